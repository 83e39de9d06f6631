//! The stand-in's tokens last 400 seconds, so a refresh is due after 300.

use crate::support::server::answer;
use crate::support::*;

pub async fn refreshing(yaml: &str) -> (World, Browser) {
    let world = World::start(yaml).await;
    world.provider.set().refreshes = true;
    let browser = world.signed_in().await;
    (world, browser)
}

#[tokio::test]
async fn tokens_and_claims_are_renewed_before_they_expire() {
    let (world, browser) = refreshing("headers: { Authorization: 'Bearer {access_token}' }").await;
    let first = world.app.got("authorization").unwrap();
    world.wait(240);
    assert_eq!((browser.status("/").await, world.provider.refresh_count()), (200, 0));
    world.wait(61);
    assert_eq!((browser.status("/").await, world.provider.refresh_count()), (200, 1));
    assert!(
        first.starts_with("Bearer access-token-")
            && world.app.got("authorization").unwrap() != first
    );

    world.provider.set().user["groups"] = Value::Null;
    world.wait(301);
    assert_eq!(browser.status("/").await, 403);
    world.provider.set().user["groups"] = json!(["staff"]);
    world.wait(301);
    assert_eq!((browser.status("/").await, world.provider.refresh_count()), (200, 3));
}

#[tokio::test]
async fn two_hundred_requests_cause_one_refresh_and_the_old_cookie_has_a_short_grace() {
    let (world, browser) = refreshing("").await;
    let old = browser.copy();
    world.wait(301);
    let statuses =
        together((0..200).map(|_| old.copy()).map(|tab| async move { tab.status("/").await }))
            .await;
    assert_eq!((statuses, world.provider.refresh_count()), (vec![200; 200], 1));

    assert_eq!([browser.status("/").await, browser.status("/").await], [200, 200]);
    assert_ne!(browser.session_cookie(), old.session_cookie());
    assert_eq!(old.copy().status("/").await, 200);
    world.wait(31);
    assert_eq!([old.copy().status("/").await, browser.status("/").await], [401, 200]);
    world.wait(301);
    assert_eq!([browser.status("/").await, old.copy().status("/").await], [200, 401]);
    assert_eq!(world.provider.refresh_count(), 2);
}

#[tokio::test]
async fn a_rotated_token_is_not_lost_when_the_new_cookie_never_arrives() {
    let (world, browser) = refreshing("").await;
    world.wait(301);
    let held = world.provider.gate.lock().await;
    let leaving = browser.copy();
    let request = tokio::spawn(async move { leaving.status("/").await });
    eventually("the refresh began", async || world.provider.refresh_count() == 1).await;
    request.abort();
    drop(held);
    for round in 1..4 {
        assert_eq!(
            (browser.copy().status("/").await, world.provider.refresh_count()),
            (200, round)
        );
        world.wait(301);
    }
}

#[tokio::test]
async fn invalid_grant_or_another_user_ends_the_session() {
    for another_user in [false, true] {
        let (world, browser) = refreshing("").await;
        if another_user {
            world.provider.set().user["sub"] = "bo".into();
        } else {
            world.provider.set().live_refresh_tokens.clear();
        }
        world.wait(301);
        assert_eq!([browser.status("/").await, browser.status("/").await], [401, 401]);
        assert_eq!(world.provider.refresh_count(), 1);
    }
}

#[tokio::test]
async fn an_outage_ends_no_session_but_brings_503_after_the_grace() {
    let (world, browser) = refreshing("provider: { outage_grace: 10m }").await;
    world.provider.set().down = true;
    world.wait(900);
    for _ in 0..10 {
        assert_eq!(browser.status("/").await, 200);
    }
    assert!(world.provider.refresh_count() < 4);

    world.wait(101);
    let reply = browser.get("/").await;
    assert_eq!(
        (reply.status, reply.header("retry-after"), reply.set_cookies().len()),
        (503, Some("5"), 0)
    );
    assert_eq!(browser.status("/_auth/sign_in").await, 200);
    assert_eq!((browser.status("/public").await, world.app.got("x-forwarded-user")), (200, None));

    world.provider.set().down = false;
    world.wait(6);
    assert_eq!(browser.status("/").await, 200);
}

#[tokio::test]
async fn a_wrong_client_secret_ends_no_session() {
    let (world, browser) = refreshing("").await;
    world.provider.set().intercept =
        Some(Box::new(|_| Some(answer(401, json!({ "error": "invalid_client" })))));
    world.wait(2000);
    assert_eq!(browser.status("/").await, 503);
    world.provider.set().intercept = None;
    world.wait(6);
    assert_eq!(browser.status("/").await, 200);
}

#[tokio::test]
async fn new_tokens_are_kept_when_their_claims_cannot_be_read_but_buy_no_time() {
    let (world, browser) = refreshing("").await;
    world.provider.set().intercept =
        Some(Box::new(|call| call.path.ends_with("userinfo").then(|| answer(500, ""))));
    world.wait(301);
    assert_eq!(browser.status("/").await, 200);
    world.wait(1000);
    assert_eq!(browser.status("/").await, 503);
    world.provider.set().intercept = None;
    world.wait(6);
    assert_eq!((browser.status("/").await, world.provider.refresh_count()), (200, 3));
}

#[tokio::test]
async fn a_refresh_may_bring_neither_an_id_token_nor_a_new_refresh_token() {
    let world = World::start("headers: { X-Floor: '{claims.floor}' }").await;
    world.provider.set().refreshes = true;
    world.provider.set().id_token = json!({ "floor": 3 });
    world.provider.set().userinfo = json!({ "email_verified": null });
    let browser = world.signed_in().await;
    world.provider.set().tokens =
        json!({ "id_token": null, "refresh_token": null, "expires_in": "400" });
    let lasting = world.provider.set().live_refresh_tokens.clone();

    world.wait(301);
    assert_eq!(browser.status("/").await, 200);
    assert_eq!(
        [world.app.got("x-floor").unwrap(), world.app.got("x-forwarded-email").unwrap()],
        ["3", "ana@example.com"]
    );

    world.provider.set().live_refresh_tokens = lasting;
    world.provider.set().user["groups"] = Value::Null;
    world.wait(301);
    assert_eq!(browser.status("/").await, 403);
}

#[tokio::test]
async fn refresh_interval_caps_long_lived_tokens() {
    let (world, browser) = refreshing("provider: { refresh_interval: 1m }").await;
    world.wait(46);
    assert_eq!((browser.status("/").await, world.provider.refresh_count()), (200, 1));
}

#[tokio::test]
async fn without_a_refresh_token_the_session_outlives_its_tokens() {
    let world = World::start("").await;
    let browser = world.signed_in().await;
    world.wait(20_000);
    assert_eq!((browser.status("/").await, world.provider.calls("token").len()), (200, 1));
}

#[tokio::test]
async fn only_tokens_that_the_config_needs_are_kept() {
    let mut world = World::start("").await;
    let before = world.signed_in().await;
    world.restart("headers: { X-Access: '{access_token}', X-Id: '{id_token}' }").await;
    assert_eq!(before.copy_to(world.browser().gateway).status("/").await, 200);
    assert_eq!([world.app.got("x-access"), world.app.got("x-id")], [None, None]);
    world.signed_in().await;
    assert!(world.app.got("x-access").is_some() && world.app.got("x-id").is_some());
}

#[tokio::test]
async fn a_refresh_that_is_denied_is_no_outage() {
    let (world, browser) = refreshing("").await;
    world.provider.set().intercept =
        Some(Box::new(|_| Some(answer(400, json!({ "error": "access_denied" })))));
    world.wait(301);
    assert_eq!(browser.status("/").await, 401);
}

#[tokio::test]
async fn only_an_outage_or_our_own_credentials_spare_a_session_whose_refresh_fails() {
    let error = |code: &str| json!({ "error": code }).to_string();
    for (path, status, body, ends) in [
        ("token", 400, error("invalid_request"), true),
        ("token", 403, error("mfa_required"), true),
        ("token", 401, error("invalid_token"), true),
        ("token", 200, error("something_new"), true),
        ("token", 403, "<html>Forbidden".into(), true),
        ("userinfo", 401, String::new(), true),
        ("userinfo", 403, String::new(), true),
        ("token", 400, error("invalid_client"), false),
        ("token", 400, error("unauthorized_client"), false),
        ("token", 401, error("access_denied"), false),
        ("token", 401, String::new(), false),
        ("token", 400, error("temporarily_unavailable"), false),
        ("token", 408, String::new(), false),
        ("token", 429, error("slow_down"), false),
        ("token", 502, error("invalid_grant"), false),
        ("jwks", 404, String::new(), false),
    ] {
        let (world, browser) = refreshing("").await;
        let case = format!("{path} {status} {body}");
        world.provider.rotate(keys::Key::new("second", jsonwebtoken::Algorithm::ES256));
        world.provider.set().intercept =
            Some(Box::new(move |call| call.path.ends_with(path).then(|| answer(status, &body))));
        world.wait(301);
        assert_eq!(browser.status("/").await, if ends { 401 } else { 200 }, "{case}");
        world.wait(2000);
        assert_eq!(browser.status("/").await, if ends { 401 } else { 503 }, "{case}");
    }
}

#[tokio::test]
async fn the_page_of_an_outage_offers_a_new_sign_in() {
    let (world, browser) = refreshing("").await;
    world.provider.set().intercept =
        Some(Box::new(|call| call.param("refresh_token").map(|_| answer(500, ""))));
    world.wait(2000);
    let page = browser.open("/orders?page=2").await;
    page.assert(503, "Try again");
    let choices = browser.visit(&page.link("Sign in again")).await;
    browser.visit(&choices.link("Continue with corp")).await.assert(200, "from the app");
    assert_eq!(world.app.last().target, "/orders?page=2");
}

#[tokio::test]
async fn failed_refreshes_back_off_and_heed_retry_after() {
    let (world, browser) = refreshing("").await;
    let attempts_after = async |seconds| {
        world.wait(seconds);
        let before = world.provider.refresh_count();
        assert_eq!(browser.status("/").await, 200);
        world.provider.refresh_count() - before
    };
    world.provider.set().down = true;
    assert_eq!(attempts_after(301).await, 1);
    for pause in [5, 10, 20, 40, 60, 60] {
        assert_eq!(
            [attempts_after(pause / 2).await, attempts_after(pause / 2 + 1).await],
            [0, 1],
            "{pause}"
        );
    }

    world.provider.set().intercept = Some(Box::new(|_| {
        http::Response::builder().status(429).header("retry-after", "300").body("".into()).ok()
    }));
    assert_eq!(
        [attempts_after(61).await, attempts_after(280).await, attempts_after(21).await],
        [1, 0, 1]
    );
}

#[tokio::test]
async fn a_rotated_token_reaches_the_browser_even_with_a_503() {
    let (mut world, mut browser) = refreshing("").await;
    world.provider.set().intercept =
        Some(Box::new(|call| call.path.ends_with("userinfo").then(|| answer(503, ""))));
    world.wait(2000);
    assert_eq!(browser.status("/").await, 503);
    world.provider.set().intercept = None;
    world.restart("").await;
    browser.gateway = world.browser().gateway;
    assert_eq!(browser.status("/").await, 200);
}

#[tokio::test]
async fn a_401_blames_the_client_secret_only_if_it_says_nothing_of_the_user() {
    for (code, status) in [("unauthorized", 401), ("access_denied", 200)] {
        let (world, browser) = refreshing("").await;
        world.provider.set().intercept = Some(Box::new(move |call| {
            call.path.ends_with("token").then(|| answer(401, json!({ "error": code })))
        }));
        world.wait(350);
        assert_eq!(browser.status("/").await, status, "{code}");
    }
}

#[tokio::test]
async fn a_long_retry_after_for_the_metadata_is_cut_short_and_a_reload_ends_it() {
    for by_reload in [false, true] {
        let mut world = World::without_gateway().await;
        world.provider.set().intercept = Some(Box::new(|_| {
            let mut busy = answer(503, "");
            busy.headers_mut().insert("retry-after", 3600.into());
            Some(busy)
        }));
        world.restart("").await;
        let start = async || world.browser().open("/_auth/start").await.status;
        assert_eq!(start().await, 503);
        world.provider.set().intercept = None;
        world.wait(10);
        assert_eq!(start().await, 503);
        if by_reload {
            world.reload("");
        } else {
            world.wait(21);
        }
        assert_eq!(start().await, 302);
    }
}
