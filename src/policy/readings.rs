//! One path, every reading.
//!
//! Apps disagree about what a path means. Each disagreement is a rewrite of the path's text, and
//! apps combine them in any order, so the readings of a path are all that rewrites can reach.

use std::borrow::Cow;

use percent_encoding::percent_decode_str;

/// No real path comes near this, and each reading costs a lookup.
const MAX_SPELLINGS: usize = 64;

/// The same for all readings of a WebDAV destination together.
pub const MAX_FOR_DESTINATION: usize = 64;

const REWRITES: [fn(&str) -> String; 7] = [
    drop_params,
    merge_slashes,
    drop_authority,
    |path| path.replace('\\', "/"),
    |path| path.replace("%2F", "/").replace("%2f", "/"),
    |path| path.replace("%5C", "\\").replace("%5c", "\\"),
    |path| path.replace("%3B", ";").replace("%3b", ";"),
];

#[derive(Clone, Debug, PartialEq)]
pub struct Reading<'a> {
    /// Still percent-encoded, so that no segment is ever decoded twice.
    pub path: Cow<'a, str>,
    pub ignores_case: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum BadPath {
    NotAbsolute,
    DotSegment,
    ControlCharacter,
    Fragment,
    TooAmbiguous,
}

impl BadPath {
    pub fn sentence(self) -> &'static str {
        match self {
            Self::NotAbsolute => "The path does not start with a slash.",
            Self::DotSegment => "The path has a . or .. segment.",
            Self::ControlCharacter => "The path holds a control character.",
            Self::Fragment => "The path holds a # sign.",
            Self::TooAmbiguous => "The path can be read in too many ways.",
        }
    }
}

/// The literal reading, and the others.
pub fn of(
    path: &str,
    patterns_have_capitals: bool,
) -> Result<(Reading<'_>, Vec<Reading<'_>>), BadPath> {
    if !path.starts_with('/') {
        return Err(BadPath::NotAbsolute);
    }
    let literal = Reading { path: path.into(), ignores_case: false };
    let mut others = Vec::new();
    let mut case_matters = patterns_have_capitals;
    if is_plain(path) {
        case_matters |= path.bytes().any(|b| b.is_ascii_uppercase());
    } else {
        let decoded = decode(path);
        if path.contains('#') {
            return Err(BadPath::Fragment);
        } else if decoded.contains(char::is_control) {
            return Err(BadPath::ControlCharacter);
        }
        case_matters |= fold(&decoded) != decoded;
        others = respellings(path)?
            .into_iter()
            .map(|path| Reading { path: path.into(), ignores_case: false })
            .collect();
        if others
            .iter()
            .chain([&literal])
            .flat_map(Reading::segments)
            .any(|segment| matches!(&*segment, "." | ".."))
        {
            return Err(BadPath::DotSegment);
        }
    }
    if case_matters {
        let ignoring_case = |reading: &Reading<'_>| Reading {
            path: reading.path.to_string().into(),
            ignores_case: true,
        };
        others.extend([&literal].into_iter().chain(&others).map(ignoring_case).collect::<Vec<_>>());
    }
    Ok((literal, others))
}

/// The readings of `path` by an app that is mounted at `prefix`, written as the paths that the
/// rules know them by. The app sees `path` alone, so its start can be read as a host.
pub fn below(
    prefix: &str,
    path: &str,
    patterns_have_capitals: bool,
) -> Result<Vec<Reading<'static>>, BadPath> {
    let (literal, others) = of(path, patterns_have_capitals)?;
    let mounted = |reading: Reading<'_>| Reading {
        path: [prefix, &reading.path].concat().into(),
        ignores_case: reading.ignores_case,
    };
    Ok([literal].into_iter().chain(others).map(mounted).collect())
}

/// The places where a server may take a `Destination` to end. Some keep its query as part of the
/// name, and some decode it before they look for the query or a fragment.
pub fn destination_paths(destination: &str) -> Vec<&str> {
    let upper = destination.to_ascii_uppercase();
    let ends = ["?", "%3F", "%23"].into_iter().filter_map(|mark| upper.find(mark));
    // Cut at its `#`, an editor's lock file `/a/.#b` is the folder `/a/`.
    let cut_at = |end| match destination[..end].ends_with("/.") {
        true => &destination[..end - 1],
        false => &destination[..end],
    };
    [destination].into_iter().chain(ends.map(cut_at)).collect()
}

impl Reading<'static> {
    /// For a condition that belongs to no route, and so names no part of a path.
    pub const ROOT: Self = Self { path: Cow::Borrowed("/"), ignores_case: false };
}

impl Reading<'_> {
    /// Without `base` if it starts with that, and else with it.
    pub fn with_or_without(&self, base: &str) -> Reading<'static> {
        let as_read =
            |segment: Cow<'_, str>| if self.ignores_case { fold(&segment) } else { segment.into() };
        let (names, depth) = (base.split('/').skip(1).map(decode), base.matches('/').count());
        let path = match self.segments().take(depth).map(as_read).eq(names.map(as_read)) {
            true => {
                format!("/{}", self.path.splitn(depth + 2, '/').nth(depth + 1).unwrap_or_default())
            }
            false => [base, &self.path].concat(),
        };
        Reading { path: path.into(), ignores_case: self.ignores_case }
    }

    pub fn into_owned(self) -> Reading<'static> {
        Reading { path: self.path.into_owned().into(), ignores_case: self.ignores_case }
    }
    /// Still encoded. A trailing slash adds no segment.
    pub fn raw_segments(&self) -> std::str::SplitTerminator<'_, char> {
        self.path[1..].split_terminator('/')
    }

    /// Decoded, in the case in which they were sent.
    pub fn segments(&self) -> impl Iterator<Item = Cow<'_, str>> {
        self.raw_segments().map(decode)
    }
}

pub fn decode(text: &str) -> Cow<'_, str> {
    if text.contains('%') { percent_decode_str(text).decode_utf8_lossy() } else { text.into() }
}

/// Folds case by way of upper case, as Java and .NET do, so that `ſ` meets `s` and `ı` meets `i`.
pub fn fold(text: &str) -> String {
    text.chars().map(fold_char).collect()
}

pub fn fold_char(c: char) -> char {
    if c.is_ascii() {
        return c.to_ascii_lowercase();
    }
    let mut upper = c.to_uppercase();
    let upper = if upper.len() == 1 { upper.next().unwrap_or(c) } else { c };
    upper.to_lowercase().next().unwrap_or(c)
}

/// Whether the path has only one spelling and none of the characters that are refused.
fn is_plain(path: &str) -> bool {
    let mut previous = 0;
    path.bytes().all(|byte| {
        let after_slash = std::mem::replace(&mut previous, byte) == b'/';
        match byte {
            b'%' | b';' | b'\\' | b'#' => false,
            b'/' | b'.' => !after_slash,
            other => other.is_ascii_graphic(),
        }
    })
}

fn respellings(path: &str) -> Result<Vec<String>, BadPath> {
    let mut found = vec![path.to_owned()];
    let mut next = 0;
    while next < found.len() {
        for rewrite in REWRITES {
            let rewritten = rewrite(&found[next]);
            if !found.contains(&rewritten) {
                found.push(rewritten);
            }
        }
        if found.len() > MAX_SPELLINGS {
            return Err(BadPath::TooAmbiguous);
        }
        next += 1;
    }
    Ok(found.split_off(1))
}

fn drop_params(path: &str) -> String {
    path.split('/')
        .map(|segment| segment.split(';').next().unwrap_or_default())
        .collect::<Vec<_>>()
        .join("/")
}

/// An app that resolves the path as a URL, as Node's `new URL` does, takes `//a/b` for `/b` on host `a`.
fn drop_authority(path: &str) -> String {
    match path.strip_prefix("//").map(|rest| rest.trim_start_matches('/')) {
        Some(rest) => rest.find('/').map_or("/", |at| &rest[at..]).into(),
        None => path.into(),
    }
}

fn merge_slashes(path: &str) -> String {
    let mut previous = ' ';
    path.chars().filter(|&c| std::mem::replace(&mut previous, c) != '/' || c != '/').collect()
}
