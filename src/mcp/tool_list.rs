//! Takes the tools that a caller may not call out of the answers to `tools/list`.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use http::{HeaderValue, Response, header};
use hyper::body::{Body as HttpBody, Frame};
use serde_json::value::RawValue;
use tokio::time::error::Elapsed;
use tokio::time::timeout;

use super::json::Members;
use crate::buffers::{Budget, Lender, Reservation};
use crate::proxy::{Body, BodyError, StreamedBody};
use crate::request::{Fault, list_items};

/// Of one JSON answer, or one event of a stream.
const MAX_MESSAGE_BYTES: usize = 16 * 1024 * 1024;
const ROOM_DEADLINE: Duration = Duration::from_secs(30);

type MayCall = Box<dyn Fn(&str) -> bool + Send + Sync>;

/// An event stream goes on event by event, and any other answer when it is complete.
pub fn filter_tool_lists(
    response: Response<Body>,
    budget: Arc<Budget>,
    may_call: MayCall,
) -> Result<Response<Body>, Fault> {
    let (mut head, body) = response.into_parts();
    let kind =
        head.headers.get(header::CONTENT_TYPE).map(|kind| kind.as_bytes().to_ascii_lowercase());
    let events = match kind {
        Some(kind) if kind.starts_with(b"text/event-stream") => Some(Events::default()),
        Some(kind) if kind.starts_with(b"application/json") => None,
        _ => return Ok(Response::from_parts(head, body)),
    };
    if body.is_end_stream() {
        return Ok(Response::from_parts(head, body));
    }
    if list_items(&head.headers, header::CONTENT_ENCODING)
        .any(|coding| !coding.eq_ignore_ascii_case(b"identity"))
    {
        return Err(Fault::app_down(
            "the MCP server compressed an answer although it was asked not to",
        ));
    }
    head.headers.remove(header::CONTENT_LENGTH);
    head.headers.remove(header::ETAG);
    head.headers.insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store, no-transform"));
    let filtered = Filtered {
        body: Some(body),
        held: Vec::new(),
        room: budget.empty(),
        awaited_room: None,
        budget,
        lender: Lender::default(),
        events,
        may_call,
    };
    Ok(Response::from_parts(head, Body::Streamed(Box::pin(filtered))))
}

struct Filtered {
    /// `None` once it has ended.
    body: Option<Body>,
    /// The start of a message that is not complete yet.
    held: Vec<u8>,
    budget: Arc<Budget>,
    /// For `held`.
    room: Reservation,
    /// Has the reservation while it waits to grow.
    awaited_room: Option<BoxFuture<'static, Result<Reservation, Elapsed>>>,
    lender: Lender,
    /// `None` for a JSON answer.
    events: Option<Events>,
    may_call: MayCall,
}

/// Finds the ends of events. A line ends with CR, LF or both, and an empty line ends an event.
#[derive(Default)]
struct Events {
    is_in_line: bool,
    follows_cr: bool,
}

impl Events {
    /// Takes the next byte of the stream, and says whether an event ends with it.
    fn ends_at(&mut self, byte: u8) -> bool {
        let follows_cr = std::mem::replace(&mut self.follows_cr, byte == b'\r');
        match byte {
            b'\n' if follows_cr => false,
            b'\r' | b'\n' => !std::mem::take(&mut self.is_in_line),
            _ => {
                self.is_in_line = true;
                false
            }
        }
    }
}

impl Filtered {
    /// Returns what can be passed on now.
    fn take_in(&mut self, data: &[u8]) -> Vec<u8> {
        let Some(events) = &mut self.events else {
            self.held.extend_from_slice(data);
            return Vec::new();
        };
        let mut ready = Vec::new();
        for &byte in data {
            self.held.push(byte);
            // The LF of a CRLF that ended the last event goes on at once, since some clients wait for it.
            if events.ends_at(byte) || self.held == b"\n" {
                let event = std::mem::take(&mut self.held);
                ready
                    .extend(filter_event(&event, &self.may_call).map_or(event, String::into_bytes));
            }
        }
        ready
    }

    fn poll_room(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Elapsed>> {
        if self.awaited_room.is_none() && !self.room.covers_message(self.held.len()) {
            let growing = self.take_room().cover_message(self.held.len());
            self.awaited_room = Some(timeout(ROOM_DEADLINE, growing).boxed());
        }
        if let Some(awaited) = &mut self.awaited_room {
            let grown = ready!(awaited.poll_unpin(cx));
            self.awaited_room = None;
            self.room = grown?;
        }
        Poll::Ready(Ok(()))
    }

    fn take_room(&mut self) -> Reservation {
        std::mem::replace(&mut self.room, self.budget.empty())
    }

    fn take_rest(&mut self) -> Vec<u8> {
        let rest = std::mem::take(&mut self.held);
        let filtered = match self.events {
            Some(_) => filter_event(&rest, &self.may_call),
            None => filter_message(
                String::from_utf8_lossy(&rest).trim_start_matches('\u{feff}'),
                &self.may_call,
            ),
        };
        filtered.map_or(rest, String::into_bytes)
    }
}

impl StreamedBody for Filtered {
    fn waits_for_client(&self) -> bool {
        self.lender.lent() > 0
    }
}

impl HttpBody for Filtered {
    type Data = Bytes;
    type Error = BodyError;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BodyError>>> {
        while self.body.is_some() {
            ready!(self.lender.poll_at_most(0, cx));
            if ready!(self.poll_room(cx)).is_err() {
                tracing::warn!("`limits.buffer_memory` has no room for an MCP server's message");
                return Poll::Ready(Some(Err("there is no room for the message".into())));
            }
            let Some(body) = &mut self.body else { break };
            let ready = match ready!(Pin::new(body).poll_frame(cx)).transpose()? {
                Some(frame) => self.take_in(frame.data_ref().map_or(&[], |data| data)),
                None => {
                    self.body = None;
                    self.take_rest()
                }
            };
            if self.held.len() > MAX_MESSAGE_BYTES {
                tracing::warn!(
                    "an MCP server's message is over 16 MiB, so its answer is broken off"
                );
                return Poll::Ready(Some(Err("the message is too large to filter".into())));
            }
            if !ready.is_empty() {
                let ready = self.take_room().keep_for(ready.into());
                return Poll::Ready(Some(Ok(Frame::data(self.lender.lend(ready, None)))));
            }
        }
        Poll::Ready(None)
    }
}

/// `None` if the event has no list of tools.
fn filter_event(event: &[u8], may_call: &MayCall) -> Option<String> {
    let text = String::from_utf8_lossy(event);
    let lines =
        text.trim_start_matches('\u{feff}').split(['\r', '\n']).filter(|line| !line.is_empty());
    let (data, fields): (Vec<_>, Vec<_>) = lines.partition(|line| line.starts_with("data:"));
    // Between the tokens of JSON, a space means the same as the line break that it replaces.
    let json = data.iter().map(|line| &line["data:".len()..]).collect::<Vec<_>>().join(" ");
    let data = format!("data: {}", filter_message(&json, may_call)?);
    // It ends as the event did, in case the LF of a CRLF is still to come.
    let end = if event.ends_with(b"\r") { "\r\n\r" } else { "\n\n" };
    Some(fields.into_iter().chain([&*data]).collect::<Vec<_>>().join("\n") + end)
}

/// `None` if the message has no list of tools. All else in it stays as it was written.
fn filter_message(json: &str, may_call: &MayCall) -> Option<String> {
    let message = Members::parse(json)?;
    let result = Members::parse(message.get("result")?)?;
    let tools: Vec<&RawValue> = serde_json::from_str(result.get("tools")?).ok()?;
    let is_open = |tool: &&str| {
        Members::parse(tool).and_then(|tool| tool.text("name")).is_some_and(|name| may_call(&name))
    };
    let open: Vec<_> = tools.iter().map(|tool| tool.get()).filter(is_open).collect();
    let result = result
        .write_with(&[("tools", &format!("[{}]", open.join(","))), ("cacheScope", "\"private\"")]);
    Some(message.write_with(&[("result", &result)]))
}
