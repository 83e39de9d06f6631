//! Programs that act for a person, and the steps that their tests share.

mod authorization;
mod client_documents;
mod formats;
mod introspection;
mod mcp;
mod mcp_sessions;
mod owners;
mod personal;
mod terminal;

use sha2::{Digest, Sha256};

use crate::support::browser::Reply;
use crate::support::keys::base64url;
use crate::support::*;

pub const TOKENS: &str =
    "session: { store: 'sqlite:sessions.db' }\ntokens: { allow: authenticated }\n";
pub const MCP: &str = "
session: { store: 'sqlite:sessions.db' }
routes:
  - { path: /mcp/admin/**, allow: authenticated, mcp: true }
  - path: /mcp/**
    allow: { groups: [staff] }
    mcp:
      tools:
        - { name: 'delete_*', allow: { groups: [admins] } }
        - { name: [search, 'get_*', '*_x'], allow: authenticated }
  - { hosts: [tools.example.org], path: /**, allow: authenticated, mcp: true }
  - { path: /**, allow: authenticated }
";
const SERVER: &str = "https://app.example.com/mcp";
const CALLBACK: &str = "http://127.0.0.1:7777/callback";
const VERIFIER: &str = "a-verifier-that-is-long-enough-for-rfc-7636-to-accept";

/// Makes a token that lasts for a week. `fields` are added to the form.
pub async fn make_token(browser: &Browser, fields: &[(&str, &str)]) -> String {
    let page = browser.visit("/_auth/account/tokens").await;
    let made = browser
        .fill(&page, &[&[("name", "laptop"), ("lifetime", "604800")], fields].concat())
        .await;
    made.assert(200, "Copy your token");
    made.between("spellcheck=\"false\">", "<").remove(0)
}

fn id_of(token: &str) -> &str {
    &token[4..20]
}

/// A request with no cookie.
pub async fn with_token(gateway: &Browser, token: &str, request: &str) -> Reply {
    let (method, url) = request.split_once(' ').unwrap();
    Browser::new(gateway.gateway)
        .send(method, url, &[("authorization", &format!("Bearer {token}"))], "")
        .await
}

pub async fn status_with(gateway: &Browser, token: &str, request: &str) -> u16 {
    with_token(gateway, token, request).await.status
}

/// Calls one of the endpoints for OAuth clients.
async fn post(gateway: &Browser, endpoint: &str, fields: &[(&str, &str)]) -> Reply {
    Browser::new(gateway.gateway)
        .send("POST", &format!("/_auth/oauth/{endpoint}"), &[], &form(fields))
        .await
}

#[track_caller]
fn assert_error(reply: &Reply, code: &str) {
    assert_eq!((reply.status, reply.json()["error"].as_str()), (400, Some(code)), "{reply:?}");
    assert!(reply.json()["error_description"].is_string());
}

/// `usual` with `changes` in place of the fields of those names. An empty value counts as absent.
fn changed<'a>(
    usual: &[(&'a str, &'a str)],
    changes: &[(&'a str, &'a str)],
) -> Vec<(&'a str, &'a str)> {
    let kept = usual.iter().filter(|field| changes.iter().all(|change| change.0 != field.0));
    kept.chain(changes).copied().collect()
}

/// An MCP client, and its user's browser.
struct Agent {
    browser: Browser,
    id: String,
}

impl Agent {
    async fn register(browser: &Browser) -> Self {
        let metadata = json!({ "client_name": "Agent", "redirect_uris": [CALLBACK, "https://agent.example.net/back?a=1"] });
        let registered = register(browser, metadata).await;
        assert_eq!(registered.status, 201, "{registered:?}");
        Self {
            browser: browser.clone(),
            id: registered.json()["client_id"].as_str().unwrap().into(),
        }
    }

    fn url(&self, changes: &[(&str, &str)]) -> String {
        let challenge = base64url(Sha256::digest(VERIFIER));
        let usual = [
            ("response_type", "code"),
            ("client_id", &self.id),
            ("redirect_uri", CALLBACK),
            ("state", "a b&c"),
            ("code_challenge", &challenge),
            ("code_challenge_method", "S256"),
            ("resource", SERVER),
        ];
        format!("/_auth/oauth/authorize?{}", form(&changed(&usual, changes)))
    }

    /// Answers the consent page, and does not follow the redirect.
    async fn answer(&self, page: &Reply, action: &str) -> Reply {
        let sealed = page
            .between("name=\"form\" value=\"", "\"")
            .pop()
            .unwrap_or_else(|| panic!("{}", page.text()));
        self.browser
            .submit("/_auth/oauth/authorize", &[("form", &sealed), ("action", action)])
            .await
    }

    async fn code(&self, changes: &[(&str, &str)]) -> String {
        let page = self.browser.visit(&self.url(changes)).await;
        query(self.answer(&page, "approve").await.location())["code"].clone()
    }

    async fn redeem(&self, code: &str, changes: &[(&str, &str)]) -> Reply {
        let usual = [
            ("grant_type", "authorization_code"),
            ("client_id", &self.id),
            ("code", code),
            ("redirect_uri", CALLBACK),
            ("code_verifier", VERIFIER),
        ];
        post(&self.browser, "token", &changed(&usual, changes)).await
    }

    /// The access token and the refresh token.
    async fn tokens_for(&self, resource: &str) -> (String, String) {
        pair(
            &self
                .redeem(&self.code(&[("resource", resource)]).await, &[("resource", resource)])
                .await,
        )
    }

    async fn refresh(&self, token: &str) -> Reply {
        post(
            &self.browser,
            "token",
            &[("grant_type", "refresh_token"), ("client_id", &self.id), ("refresh_token", token)],
        )
        .await
    }
}

async fn register(gateway: &Browser, metadata: Value) -> Reply {
    Browser::new(gateway.gateway)
        .send("POST", "/_auth/oauth/register", &[], &metadata.to_string())
        .await
}

#[track_caller]
fn pair(reply: &Reply) -> (String, String) {
    assert_eq!((reply.status, reply.header("cache-control")), (200, Some("no-store")), "{reply:?}");
    let token = |name| reply.json()[name].as_str().unwrap().to_owned();
    (token("access_token"), token("refresh_token"))
}
