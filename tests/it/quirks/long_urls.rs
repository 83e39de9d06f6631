//! By default nginx takes an answer's head of 4 KiB, and a request line of 8 KiB.

use crate::forward_auth::{behind, check};
use crate::support::browser::{PAGE, Reply};
use crate::support::*;

const TWO: &str = "providers:
  - { id: corp, type: oidc, issuer: '@ISSUER@', client_id: doorward, client_secret: a }
  - { id: other, type: oidc, issuer: '@ISSUER@', client_id: doorward, client_secret: a }";

/// Follows redirects and the pages of a sign-in, until the app answers.
async fn finish(browser: &Browser, mut reply: Reply) {
    for _ in 0..12 {
        let fields =
            reply.headers.iter().map(|(name, value)| name.as_str().len() + value.len() + 4);
        assert!(fields.sum::<usize>() + 20 < 4096, "{:?}", reply.headers);
        let next = match reply.status {
            302 | 303 => reply.location().into(),
            _ if reply.body == "from the app" => return,
            _ if reply.body.contains("Continue with corp") => reply.link("Continue with corp"),
            _ => reply.link("Continue"),
        };
        reply = browser.open(&next).await;
    }
    panic!("the sign-in did not finish");
}

#[tokio::test]
async fn a_long_address_comes_back_whole_through_short_heads() {
    for yaml in ["", TWO, "session: { store: 'sqlite:sessions.db', cookie: { same_site: strict } }"]
    {
        let world = World::start(yaml).await;
        for length in [900, 1690, 2400, 3500, 15_000] {
            for (start, unit) in [("/a?", "x"), ("/a?", "=%2F&"), ("/a?", "\\x"), ("/", "x")] {
                let (url, browser) =
                    (format!("{start}{}", unit.repeat(length / unit.len())), world.browser());
                finish(&browser, browser.open(&url).await).await;
                assert!(world.app.last().target == url, "{length} of {unit}");
            }
        }
    }
}

#[tokio::test]
async fn a_long_address_survives_a_change_of_replica_only_with_a_shared_store() {
    let url = format!("/a?{}", "x".repeat(2400));
    for (store, target) in [("sqlite:sessions.db", url.as_str()), ("cookie", "/a")] {
        let yaml = format!("session: {{ store: '{store}' }}");
        let world = World::start(&yaml).await;
        let (browser, other) = (world.browser(), world.replica(&yaml).await);
        let callback = browser.begin_login(&url).await;
        browser.copy_to(other.address).visit(&callback).await.assert(200, "from the app");
        assert_eq!(world.app.last().target, target);
    }
}

#[tokio::test]
async fn a_long_address_is_kept_for_a_front_and_for_a_link_to_sign_in() {
    let (world, url) = (World::start(&behind("traefik")).await, format!("/a?{}", "x".repeat(5000)));
    let browser = world.browser();
    finish(&browser, check(&browser, "traefik", "GET", "app.example.com", &url, PAGE).await).await;
    assert!(world.app.last().target == url);

    let (browser, url) = (world.browser(), format!("{url}z"));
    let login_url = browser.get(&url).await.json()["login_url"].as_str().unwrap().to_owned();
    finish(&browser, browser.open(&login_url).await).await;
    assert!(world.app.last().target == url);

    let (browser, url) = (world.browser(), format!("{url}y"));
    finish(&browser, browser.open(&format!("/_auth/start?{}", form(&[("rd", &url)]))).await).await;
    assert!(world.app.last().target == url);
}
