//! A stand-in LDAP server. It takes every filter for a list of alternatives, and the same password
//! for every entry. tests/interop has a real one.

use std::sync::Arc;

use parking_lot::Mutex;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use super::local::PASSWORD;
use super::server;

const BASE: &str = "dc=example,dc=com";

// The BER tags of RFC 4511.
const STRING: u8 = 0x04;
const ENUMERATED: u8 = 0x0a;
const SEQUENCE: u8 = 0x30;
const SET: u8 = 0x31;
const BIND: u8 = 0x60;
const BIND_DONE: u8 = 0x61;
const SEARCH: u8 = 0x63;
const SEARCH_ENTRY: u8 = 0x64;
const SEARCH_DONE: u8 = 0x65;
const FILTER_OR: u8 = 0xa1;
const FILTER_EQUALS: u8 = 0xa3;
const INVALID_CREDENTIALS: u8 = 49;

/// Pairs of an attribute and one of its values. The first value is the entry's `cn`.
type Entry = Vec<(String, String)>;

pub struct Directory {
    /// The provider `dir`, for a config. It reads a user again after a second.
    pub provider: String,
    entries: Arc<Mutex<Vec<Entry>>>,
}

impl Directory {
    pub async fn start() -> Self {
        let entries = Arc::<Mutex<Vec<Entry>>>::default();
        let shared = entries.clone();
        let address = server::raw(move |stream, _| serve(stream, shared.clone())).await;
        let provider = format!(
            "{{ id: dir, type: ldap, url: 'ldap://{address}', base_dn: '{BASE}', refresh_interval: 1s }}"
        );
        Self { provider, entries }
    }

    /// Adds or replaces a user, who is `dir:id-<name>`.
    pub fn set_user(&self, name: &str, more: &[(&str, &str)]) {
        self.set(name, &[&[("uid", name), ("entryUUID", &format!("id-{name}"))], more].concat());
    }

    /// Adds or replaces a group, which names its members by `uid`.
    pub fn set_group(&self, name: &str, members: &[&str]) {
        self.set(name, &members.iter().map(|uid| ("memberUid", *uid)).collect::<Vec<_>>());
    }

    pub fn remove(&self, name: &str) {
        self.entries.lock().retain(|entry| entry[0].1 != name);
    }

    fn set(&self, name: &str, pairs: &[(&str, &str)]) {
        self.remove(name);
        let pairs = [("cn", name)].into_iter().chain(pairs.iter().copied());
        self.entries.lock().push(pairs.map(|(name, value)| (name.into(), value.into())).collect());
    }
}

async fn serve(mut stream: TcpStream, entries: Arc<Mutex<Vec<Entry>>>) {
    stream.set_nodelay(true).unwrap();
    while let Some(message) = read_message(&mut stream).await {
        let parts = elements(&message);
        let (operation, fields) = (parts[1].0, elements(parts[1].1));
        let done =
            |tag, code| element(tag, &[element(ENUMERATED, &[code]), text(""), text("")].concat());
        let answers = match operation {
            BIND if fields[1].1.is_empty() || fields[2].1 == PASSWORD.as_bytes() => {
                vec![done(BIND_DONE, 0)]
            }
            BIND => vec![done(BIND_DONE, INVALID_CREDENTIALS)],
            SEARCH => {
                let entries = entries.lock();
                let found = entries.iter().filter(|entry| matches(entry, fields[6]));
                found.map(encode_entry).chain([done(SEARCH_DONE, 0)]).collect()
            }
            _ => return,
        };
        let id = element(parts[0].0, parts[0].1);
        let answers =
            answers.iter().flat_map(|answer| element(SEQUENCE, &[&id[..], answer].concat()));
        if stream.write_all(&answers.collect::<Vec<_>>()).await.is_err() {
            return;
        }
    }
}

fn matches(entry: &Entry, (tag, filter): (u8, &[u8])) -> bool {
    let parts = elements(filter);
    match tag {
        FILTER_OR => parts.into_iter().any(|part| matches(entry, part)),
        FILTER_EQUALS => entry.iter().any(|(name, value)| {
            name.as_bytes() == parts[0].1 && value.as_bytes().eq_ignore_ascii_case(parts[1].1)
        }),
        _ => panic!("the stand-in does not know the filter {tag:#x}"),
    }
}

fn encode_entry(entry: &Entry) -> Vec<u8> {
    let names: std::collections::BTreeSet<_> = entry.iter().map(|(name, _)| name).collect();
    let attribute = |name: &String| {
        let values = entry.iter().filter(|pair| pair.0 == *name).flat_map(|pair| text(&pair.1));
        element(SEQUENCE, &[text(name), element(SET, &values.collect::<Vec<_>>())].concat())
    };
    let attributes: Vec<_> = names.into_iter().flat_map(attribute).collect();
    let dn = text(&format!("cn={},{BASE}", entry[0].1));
    element(SEARCH_ENTRY, &[dn, element(SEQUENCE, &attributes)].concat())
}

fn text(text: &str) -> Vec<u8> {
    element(STRING, text.as_bytes())
}

/// A tag, a length in its two-byte form, and the content.
fn element(tag: u8, content: &[u8]) -> Vec<u8> {
    [&[tag, 0x82][..], &u16::try_from(content.len()).unwrap().to_be_bytes(), content].concat()
}

/// The tag and the content of each element in `bytes`.
fn elements(mut bytes: &[u8]) -> Vec<(u8, &[u8])> {
    let mut found = Vec::new();
    while let [tag, first, rest @ ..] = bytes {
        let (more, rest) = rest.split_at(more_length_bytes(*first));
        let (content, rest) = rest.split_at(length(*first, more));
        found.push((*tag, content));
        bytes = rest;
    }
    found
}

async fn read_message(stream: &mut TcpStream) -> Option<Vec<u8>> {
    let [_, first] = stream.read_u16().await.ok()?.to_be_bytes();
    let mut more = vec![0; more_length_bytes(first)];
    stream.read_exact(&mut more).await.ok()?;
    let mut message = vec![0; length(first, &more)];
    stream.read_exact(&mut message).await.ok()?;
    Some(message)
}

fn more_length_bytes(first: u8) -> usize {
    first.saturating_sub(0x80).into()
}

fn length(first: u8, more: &[u8]) -> usize {
    match more {
        [] => first.into(),
        _ => more.iter().fold(0, |length, byte| length * 256 + usize::from(*byte)),
    }
}
