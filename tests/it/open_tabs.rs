//! The cookie of another host, when the secret changes or its user signs in again.

use crate::handover::{SHOP, WIKI, config};
use crate::sign_out::{back_channel, logout_claims};
use crate::stores::all_stores;
use crate::support::visitor::Visitor;
use crate::support::*;

const AGAIN: &str = "https://app.example.com/_auth/start?provider=corp";

/// A visitor who has signed in twice, and the shop's cookie from the first time.
async fn signed_in_again(world: &World, claims: Value) -> (Visitor, Browser) {
    let visitor = Visitor::new(world);
    visitor.visit(SHOP).await;
    let tab = visitor.on(SHOP).copy();
    world.provider.set().id_token = claims;
    visitor.visit(AGAIN).await;
    world.wait(20);
    (visitor, tab)
}

#[tokio::test]
async fn an_open_tab_outlasts_the_rotation_of_the_secret() {
    let with = |secrets: &str| config(&format!("store: 'sqlite:s.db', secrets: [{secrets}]"));
    let world = World::start(&with(SECRET)).await;
    let visitor = Visitor::new(&world);
    visitor.visit(SHOP).await;
    let unused = visitor.on(SHOP).copy();
    for secrets in [format!("new{SECRET}, {SECRET}"), format!("new{SECRET}")] {
        world.reload(&with(&secrets));
        assert_eq!(visitor.status(SHOP).await, 200);
    }
    assert_eq!(unused.status(SHOP).await, 401);
}

#[tokio::test]
async fn an_open_tab_follows_a_new_sign_in_of_its_user_and_keeps_its_strength_in_all_stores() {
    for store in all_stores() {
        let world = World::start(&config(&format!("store: '{store}'"))).await;
        world.provider.set().user["sub"] = crate::stores::unique().into();
        let visitor = Visitor::new(&world);
        visitor.visit(SHOP).await;
        let tab = visitor.on(SHOP).copy();
        world.provider.set().id_token = json!({ "amr": ["mfa"] });
        for _ in 0..3 {
            visitor.visit(AGAIN).await;
            world.wait(2);
            assert_eq!(
                [tab.status(SHOP).await, tab.status(&format!("{SHOP}/vault")).await],
                [200, 403]
            );
        }
        visitor.visit(&format!("{SHOP}/vault")).await.assert(200, "from the app");

        world.provider.set().user["sub"] = "bo".into();
        visitor.visit(AGAIN).await;
        world.wait(2);
        assert_eq!([tab.status(SHOP).await, visitor.status(SHOP).await], [401; 2], "another user");
    }
}

#[tokio::test]
async fn a_scripts_sign_out_ends_the_latest_session_or_says_that_it_could_not() {
    let world = World::start(&config("store: memory")).await;
    let visitor = Visitor::new(&world);
    visitor.visit(SHOP).await;
    visitor.visit(AGAIN).await;
    for (host, status, afterwards) in [(WIKI, 409, 200), (SHOP, 303, 401)] {
        let headers = [("sec-fetch-site", "same-origin"), ("sec-fetch-mode", "cors")];
        let reply =
            visitor.on(host).send("POST", &format!("{host}/_auth/sign_out"), &headers, "").await;
        assert_eq!(
            [reply.status, visitor.status("https://app.example.com/").await],
            [status, afterwards]
        );
    }
}

#[tokio::test]
async fn it_ends_with_the_logout_of_its_own_sign_in_and_with_all_other_sessions() {
    for is_logout in [true, false] {
        let world = World::start(&config("store: memory")).await;
        let (visitor, tab) = signed_in_again(&world, json!({ "sid": "second" })).await;
        assert_eq!(tab.status(SHOP).await, 200);
        if is_logout {
            let token = world.provider.token(logout_claims(json!({ "sid": "provider-session" })));
            assert_eq!(back_channel(&world.browser(), &token).await, 200);
        } else {
            visitor.on(AGAIN).submit("/_auth/account", &[("end", "others")]).await;
        }
        world.wait(2);
        assert_eq!(
            [tab.status(SHOP).await, visitor.status("https://app.example.com/").await],
            [401, 200]
        );
    }
}

#[tokio::test]
async fn it_does_not_bring_an_app_the_id_token_of_a_stronger_sign_in() {
    for (session, claims, status) in [
        ("store: memory", json!({}), 200),
        ("store: memory", json!({ "acrs": ["c1"] }), 401),
        ("store: memory, claims: [floor]", json!({ "acrs": ["c1"] }), 401),
    ] {
        let world = World::start(&(config(session) + "headers: { X-Id: '{id_token}' }")).await;
        let (_, tab) = signed_in_again(&world, claims).await;
        assert_eq!(tab.status(SHOP).await, status);
    }
}

#[tokio::test]
async fn it_has_no_gap_when_a_strict_cookies_session_ends_at_once() {
    let world = World::start(&config("store: memory, cookie: { same_site: strict }")).await;
    let visitor = Visitor::new(&world);
    visitor.visit(SHOP).await;
    let callback = visitor.go(AGAIN, "/callback").await.unwrap_err();
    // A strict cookie does not come back from the provider.
    let browser = visitor.on(AGAIN);
    browser.set_cookie(&browser.session_cookie().unwrap().0, "");
    assert_eq!(visitor.status(SHOP).await, 200);
    visitor.visit(&callback).await;
    assert_eq!(visitor.status(SHOP).await, 200);
}

#[tokio::test]
async fn its_user_can_still_ask_for_another_sign_in() {
    let world = World::start(&config("store: memory")).await;
    let (visitor, _) = signed_in_again(&world, json!({})).await;
    let page = visitor.visit(&format!("{SHOP}/_auth/sign_in?switch=1")).await;
    assert!(page.url.contains("/_auth/sign_in"), "{page:?}");
}

#[tokio::test]
async fn a_new_sign_in_revives_no_cookie_that_had_ended_or_was_overdue() {
    for is_overdue in [true, false] {
        let world = World::start(&config("store: memory")).await;
        world.provider.set().refreshes = is_overdue;
        let visitor = Visitor::new(&world);
        visitor.visit(SHOP).await;
        if is_overdue {
            world.wait(500);
        } else {
            world.reload(&(config("store: memory") + "provider: { trust_email: true }"));
        }
        let browser = visitor.on(AGAIN);
        browser.open(&browser.begin_login(AGAIN).await).await;
        world.wait(20);
        assert_eq!([browser.status("/").await, visitor.status(SHOP).await], [200, 401]);
    }
}

#[tokio::test]
async fn it_ends_when_its_own_session_is_signed_out_just_after_the_new_sign_in() {
    let world = World::start(&config("store: memory")).await;
    let visitor = Visitor::new(&world);
    visitor.visit(SHOP).await;
    let replaced = visitor.on(AGAIN).copy();
    visitor.visit(AGAIN).await;
    replaced.submit("/_auth/sign_out", &[]).await;
    world.wait(2);
    assert_eq!(
        [visitor.status("https://app.example.com/").await, visitor.status(SHOP).await],
        [200, 401]
    );
}

#[tokio::test]
async fn a_claim_about_its_sign_in_that_was_not_kept_stays_unknown() {
    let yaml = config("store: memory, claims: []");
    let world = World::start(&yaml).await;
    world.provider.set().id_token = json!({ "acr": "weak" });
    let visitor = Visitor::new(&world);
    visitor.visit(SHOP).await;
    let tab = visitor.on(SHOP).copy();
    let route = "routes:\n  - { hosts: [shop.example.org], path: /firm, allow: { not: { claims: { acr: weak } } } }\n";
    world.reload(&yaml.replacen("routes:\n", route, 1));
    visitor.visit(AGAIN).await;
    world.wait(20);
    assert_eq!([tab.status(SHOP).await, tab.status(&format!("{SHOP}/firm")).await], [200, 401]);
}
