//! The access log.

use std::cell::RefCell;
use std::net::IpAddr;
use std::time::Duration;

use super::line::Line;
use super::sink;
use super::terminal::{self, Colour, name_of, paint, time};
use crate::request::client_text;

const MAX_PATH_CHARS: usize = 60;

/// What became of a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DecisionLabel {
    Allow,
    Deny,
    Login,
    /// One of Doorward's own endpoints answered.
    Endpoint,
    /// The request was malformed, or could not be decided.
    Error,
}

impl DecisionLabel {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Allow => "allow",
            Self::Deny => "deny",
            Self::Login => "login",
            Self::Endpoint => "endpoint",
            Self::Error => "error",
        }
    }
}

pub struct Access<'a> {
    pub id: &'a str,
    pub client: IpAddr,
    pub method: &'a str,
    pub host: Option<&'a str>,
    /// Without the query, where codes and tokens travel.
    pub path: &'a str,
    pub status: u16,
    pub elapsed: Duration,
    pub user: Option<&'a str>,
    /// The id of the grant that the caller came with.
    pub grant: Option<&'a str>,
    /// The MCP tool that is called.
    pub tool: Option<&'a str>,
    pub rule: Option<&'a str>,
    pub decision: DecisionLabel,
    pub traceparent: Option<&'a str>,
}

impl Access<'_> {
    pub fn log(&self) {
        if terminal::is_on() {
            return sink::append(|out| terminal_line(out, self));
        }
        sink::append(|out| {
            let mut line = Line::start(out, "info", "request");
            line.text("method", self.method)
                .maybe("host", self.host)
                .text("path", self.path)
                .number("status", self.status.into())
                .text("decision", self.decision.as_str())
                .maybe("rule", self.rule)
                .maybe("user", self.user)
                .maybe("grant", self.grant)
                .maybe("tool", self.tool);
            with_client_text(self.client, |client| line.text("client", client))
                .milliseconds("duration_ms", self.elapsed)
                .text("request_id", self.id)
                .maybe("traceparent", self.traceparent)
                .end();
        });
    }
}

/// Requests come in runs from one client, so its address is formatted once for each run.
fn with_client_text<T>(client: IpAddr, read: impl FnOnce(&str) -> T) -> T {
    thread_local!(static LAST: RefCell<(Option<IpAddr>, String)> = RefCell::default());
    LAST.with_borrow_mut(|(last, text)| {
        if *last != Some(client) {
            (*last, *text) = (Some(client), client_text(client));
        }
        read(text)
    })
}

/// The line for a person who reads the log on a terminal.
fn terminal_line(out: &mut Vec<u8>, access: &Access<'_>) {
    let colour = match access.status {
        ..300 => Colour::Green,
        300..400 => Colour::Cyan,
        400..500 => Colour::Yellow,
        _ => Colour::Red,
    };
    time(out);
    paint(out, colour, &format!("{:<5}", access.status));
    let mut path: String = access.path.chars().take(MAX_PATH_CHARS).collect();
    path.extend((path.len() < access.path.len()).then_some('…'));
    let user = access.user.map_or(String::new(), |user| format!(" {}", name_of(user)));
    let tool = access.tool.map_or(String::new(), |tool| format!(" tool {tool}"));
    let text = format!(" {} {}{path}{tool}{user} ", access.method, access.host.unwrap_or_default());
    // Nothing that a client sends may reach the terminal as an escape code.
    out.extend(text.escape_debug().to_string().bytes());
    let mut detail = format!("{}ms", access.elapsed.as_millis());
    if let (DecisionLabel::Deny, Some(rule)) = (access.decision, access.rule) {
        detail += &format!(" denied by {}", rule.escape_debug());
    }
    // The page of a refusal or an error shows this id.
    if access.status >= 403 && access.decision != DecisionLabel::Allow || access.status >= 500 {
        detail += &format!(" id {}", access.id.escape_debug());
    }
    paint(out, Colour::Dim, &detail);
    out.push(b'\n');
}
