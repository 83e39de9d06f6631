//! The launcher, and the app's name on other pages.

use crate::support::*;

const APPS: &str = "
session: { store: memory }
routes:
  - { hosts: [closed.example.org], path: /**, allow: nobody }
  - { title: 'Wiki <b>', hosts: [wiki.example.org], path: /**, allow: { groups: [staff] } }
  - { title: Payroll, hosts: [pay.example.org], path: /**, allow: { groups: [hr] } }
  - { title: Shadowed, hosts: [closed.example.org], path: /app/**, allow: authenticated }
  - { title: Vault, path: /vault/**, allow: { mfa: true } }
  - { title: Reports, path: /reports/**, allow: { groups: [hr] } }
";

#[tokio::test]
async fn it_lists_what_the_rules_let_this_user_open() {
    let world = World::start(APPS).await;
    let page = world.browser().visit("/").await;
    page.assert(200, "Wiki &lt;b&gt;");
    assert!(page.url.ends_with("/_auth/apps"));
    for link in ["https://wiki.example.org/", "https://app.example.com/vault/"] {
        page.assert(200, &format!("href=\"{link}\""));
    }
    for hidden in ["Payroll", "Shadowed", "Reports", "<script"] {
        assert!(!page.body.contains(hidden), "{hidden}");
    }
}

#[tokio::test]
async fn a_visitor_sees_no_list_and_a_script_is_not_led_to_it() {
    let world = World::start(APPS).await;
    let refused = world.browser().get("/_auth/apps").await;
    assert!(refused.status != 200 && !refused.body.contains("Wiki"));
    assert_eq!(world.browser().status("/").await, 403);
    assert_eq!(world.browser().open("https://unnamed.example.org/").await.status, 403);
}

#[tokio::test]
async fn the_denied_page_names_the_app_and_no_pattern() {
    let world = World::start(APPS).await;
    let page = world.signed_in().await.open("/reports/2026").await;
    page.assert(403, "Reports");
    assert!(!page.text().contains("/**"));
}

#[tokio::test]
async fn the_sign_in_page_names_the_app() {
    let world = World::start(&format!("{APPS}providers: [{{ id: local, type: password }}]\naccounts: {{ database: 'sqlite:a.db' }}")).await;
    world.browser().visit("https://pay.example.org/").await.assert(200, "Payroll");
    world.browser().visit("/reports/").await.assert(200, "Reports");
}
