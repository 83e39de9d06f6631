//! What each template of the console is given, as `page`.

use serde::Serialize;

use super::grants::GrantRow;
use super::page::{Page, pages};

pages! {
    Users<'_> => "console_users.html",
    UserPage<'_> => "console_user.html",
    LinkMade<'_> => "console_link.html",
    Sessions => "console_sessions.html",
    Tokens => "console_tokens.html",
    Access<'_> => "console_access.html",
    Events => "console_events.html",
}

#[derive(Serialize)]
pub struct Users<'a> {
    pub query: &'a str,
    pub users: Vec<UserRow>,
    /// The address of the next page, if there is one.
    pub next: Option<String>,
}

#[derive(Serialize)]
pub struct UserRow {
    pub url: String,
    pub login: String,
    pub email: Option<String>,
    pub name: Option<String>,
    pub groups: Vec<String>,
    pub factors: Vec<&'static str>,
    pub has_second_factor: bool,
    pub disabled: bool,
    pub last_sign_in: Option<String>,
}

#[derive(Serialize)]
pub struct UserPage<'a> {
    pub user: &'a str,
    /// What their latest session calls them.
    pub label: Option<String>,
    /// Present for a local account.
    pub account: Option<UserRow>,
    /// `None` with cookie sessions, which cannot be listed.
    pub sessions: Option<Vec<SessionRow>>,
    /// `None` unless the config has `tokens` or an `mcp` route.
    pub grants: Option<Vec<GrantRow>>,
    pub is_self: bool,
    pub is_blocked: bool,
    /// Each with the time at which it is taken away, if there is one.
    pub added_groups: Vec<String>,
}

#[derive(Serialize)]
pub struct Tokens {
    pub grants: Vec<GrantRow>,
    pub next: Option<String>,
}

#[derive(Serialize)]
pub struct LinkMade<'a> {
    pub login: &'a str,
    pub link: &'a str,
    pub is_mailed: bool,
    pub back: String,
}

#[derive(Serialize)]
pub struct Sessions {
    /// `None` with cookie sessions.
    pub sessions: Option<Vec<SessionRow>>,
    pub next: Option<String>,
}

#[derive(Serialize)]
pub struct SessionRow {
    pub id: String,
    pub who: String,
    /// The page of its user.
    pub url: String,
    pub browser: String,
    pub address: Option<String>,
    pub last_seen: String,
}

#[derive(Serialize)]
pub struct Access<'a> {
    pub user: &'a str,
    pub url: &'a str,
    pub method: &'a str,
    /// `None` unless the config has an `mcp` route.
    pub tool: Option<&'a str>,
    pub from: &'a str,
    pub verdict: Option<Verdict>,
    pub error: Option<String>,
}

#[derive(Serialize)]
pub struct Verdict {
    /// `allow`, `deny` or `login`.
    pub decision: String,
    pub why: String,
    /// Where the person's groups and claims come from.
    pub basis: &'static str,
    pub steps: String,
    /// Why nobody can sign in on that host, if that is so.
    pub no_sign_in: Option<String>,
}

#[derive(Serialize)]
pub struct Events {
    pub are_attempts: bool,
    pub events: Vec<EventRow>,
    pub next: Option<String>,
}

#[derive(Serialize)]
pub struct EventRow {
    pub at: String,
    pub message: String,
    pub user: Option<String>,
    pub by: Option<String>,
    pub detail: Option<String>,
    pub client: Option<String>,
}
