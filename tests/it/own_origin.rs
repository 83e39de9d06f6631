//! The console, the account pages, passkeys, consent and tokens belong to the origin of `public_url`.

use crate::grants::TOKENS;
use crate::passkeys::with_passkeys;
use crate::support::local::*;
use crate::support::*;

const OWN: &str = "https://app.example.com";
const WIKI: &str = "https://wiki.example.com";
const TRUSTED: &str = "https://app.example.com:8443";
const PAGES: [&str; 10] = [
    "console",
    "console/user?user=bo",
    "console/sessions",
    "account",
    "account/password",
    "account/totp",
    "account/passkeys",
    "account/tokens",
    "oauth/authorize",
    "device",
];

/// The browser's one cookie goes to every host, as it does with `cookie.domain`.
async fn site() -> (Site, Browser) {
    let site = Site::with(|yaml| {
        let route = "routes:\n  - { hosts: [wiki.example.com], path: /**, allow: authenticated, mcp: true }";
        with_passkeys(yaml).replace("routes:", route)
            + &TOKENS.replace("db' }", "db', cookie: { domain: example.com } }")
            + &format!("console: {{ allow: {{ groups: [admins] }} }}\ntrusted_origins: ['{WIKI}', '{TRUSTED}']")
    })
    .await;
    site.manage("add root --group admins").await;
    site.manage("add bo").await;
    let root = site.signed_in("root").await;
    (site, root)
}

#[tokio::test]
async fn on_another_origin_their_pages_lead_to_public_url() {
    let (_site, root) = site().await;
    for origin in [WIKI, TRUSTED] {
        for path in ["/", "/_auth/userinfo"] {
            assert_eq!(root.status(&format!("{origin}{path}")).await, 200);
        }
        for page in PAGES {
            let reply = root.open(&format!("{origin}/_auth/{page}")).await;
            assert!(reply.location().starts_with(&format!("{OWN}/_auth/")), "{page}: {reply:?}");
        }
        let sign_in =
            Browser::new(root.gateway).open(&format!("{origin}/_auth/sign_in?rd=/a")).await;
        assert_eq!(
            query(sign_in.location())["rd"],
            format!("{origin}/a"),
            "a passkey works only there"
        );
    }
    root.visit(&format!("{WIKI}/_auth/console/user?user=bo")).await.assert(200, "Save groups");
}

#[tokio::test]
async fn their_forms_are_taken_only_from_public_url() {
    let (site, root) = site().await;
    for (to, origin, fetch_site, is_taken) in [
        (WIKI, WIKI, "same-origin", false),
        (WIKI, OWN, "same-site", false),
        (TRUSTED, TRUSTED, "same-origin", false),
        (OWN, WIKI, "same-site", false),
        (OWN, TRUSTED, "same-site", false),
        ("https://unnamed.example.com", "https://unnamed.example.com", "same-origin", false),
        (OWN, OWN, "same-origin", true),
    ] {
        let headers = [("origin", origin), ("sec-fetch-site", fetch_site)];
        let url = format!("{to}/_auth/console/user");
        root.send("POST", &url, &headers, "user=bo&action=groups&groups=admins").await;
        assert_eq!(site.manage("groups bo").await == "admins\n", is_taken, "{origin} to {to}");

        let other = site.signed_in("root").await;
        root.send("POST", &format!("{to}/_auth/account"), &headers, "end=others").await;
        assert_eq!(other.status("/").await == 401, is_taken, "{origin} to {to}");
    }
}

#[tokio::test]
async fn behind_a_proxy_that_hides_the_host_they_are_refused_and_do_not_loop() {
    let (site, root) = site().await;
    for host in ["doorward:4180", "wiki.example.com"] {
        let hidden = [("host", host), ("origin", "null"), ("sec-fetch-site", "same-origin")];
        let form = "user=bo&action=groups&groups=admins";
        root.send("POST", "/_auth/console/user", &hidden, form).await;
        assert_eq!(site.manage("groups bo").await, "");
        let redirect = root.send("GET", "/_auth/console", &hidden, "").await;
        assert_eq!(root.send("GET", redirect.location(), &hidden, "").await.status, 403);
        assert_eq!(root.status(redirect.location()).await, 200);
    }
}
