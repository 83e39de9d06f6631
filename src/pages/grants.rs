//! What each template for tokens, terminals and MCP clients is given, as `page`.

use serde::Serialize;

use super::page::{Page, pages};
use crate::grants::Kind;

pages! {
    NewToken<'_> => "new_token.html",
    TokenMade<'_> => "token_made.html",
    Consent<'_> => "consent.html",
    ClientMistake<'_> => "client_mistake.html",
    DeviceCode<'_> => "device_code.html",
    DeviceApproval => "device_approval.html",
    DeviceAnswered => "device_answered.html",
}

#[derive(Serialize)]
pub struct GrantRow {
    pub id: String,
    pub kind: Kind,
    pub name: String,
    /// Its owner, and their page in the console.
    pub who: String,
    pub owner_url: String,
    /// What it may reach.
    pub access: String,
    pub last_used: Option<String>,
    pub expires: String,
    pub is_paused: bool,
    /// Whether the config refuses it.
    pub is_unusable: bool,
}

#[derive(Serialize)]
pub struct NewToken<'a> {
    /// A hidden field that goes back with the form, as on the other pages that make a grant.
    pub form: &'a str,
    pub name: &'a str,
    pub lifetimes: Vec<LifetimeChoice>,
    pub apps: Vec<AppChoice>,
    pub read_only: bool,
    pub error: Option<&'a str>,
}

#[derive(Serialize)]
pub struct LifetimeChoice {
    pub seconds: u64,
    pub label: String,
    pub is_chosen: bool,
}

#[derive(Serialize)]
pub struct AppChoice {
    pub name: String,
    pub is_chosen: bool,
}

#[derive(Serialize)]
pub struct TokenMade<'a> {
    pub name: &'a str,
    pub token: &'a str,
    pub expires: String,
    pub site: String,
}

#[derive(Serialize)]
pub struct Consent<'a> {
    pub client: &'a str,
    /// The host of the client's metadata document. `None` for a client that registered itself.
    pub publisher: Option<&'a str>,
    pub redirect_host: String,
    pub is_local: bool,
    pub resource: String,
    pub title: Option<&'a str>,
    pub lifetime: String,
    pub who: String,
    pub switch_account: String,
    pub form: String,
}

/// A client's request is wrong, and the user may carry the error back to it.
#[derive(Serialize)]
pub struct ClientMistake<'a> {
    pub sentence: &'a str,
    pub redirect_host: String,
    pub back: String,
}

#[derive(Serialize)]
pub struct DeviceCode<'a> {
    pub code: &'a str,
    pub error: Option<&'a str>,
}

#[derive(Serialize)]
pub struct DeviceApproval {
    pub code: String,
    pub url: String,
    pub who: String,
    pub program: String,
    pub address: String,
    /// Whether the terminal has another address than this browser.
    pub is_elsewhere: bool,
    pub asked: String,
    pub lifetime: String,
    pub form: String,
}

#[derive(Serialize)]
pub struct DeviceAnswered {
    pub is_approved: bool,
}
