//! Flows and claims that need a setting. Each is refused without it.

use jsonwebtoken::Algorithm;

use crate::support::browser::PAGE;
use crate::support::keys::{self, Key};
use crate::support::server::answer;
use crate::support::*;

/// The log has `cause` without the setting, and the sign-in works with it.
async fn needs_setting(world: &World, setting: &str, cause: &str) {
    let gateway = world.spawn("").await;
    assert_eq!(gateway.browser().visit("/").await.status, 400);
    gateway.line(cause).await;
    let gateway = world.spawn(&format!("provider: {{ {setting} }}")).await;
    gateway.browser().visit("/").await.assert(200, "from the app");
}

#[tokio::test]
async fn userinfo_that_refuses_the_token_can_be_turned_off() {
    let world = World::without_gateway().await;
    world.provider.set().intercept =
        Some(Box::new(|call| call.path.ends_with("userinfo").then(|| answer(401, ""))));
    needs_setting(&world, "userinfo: false", "set `userinfo: false`").await;
}

#[tokio::test]
async fn a_reply_with_an_id_token_needs_no_access_token() {
    let mut world = World::without_gateway().await;
    world.provider.set().refreshes = true;
    world.provider.set().tokens =
        json!({ "access_token": null, "expires_in": null, "id_token_expires_in": 400 });
    needs_setting(&world, "userinfo: false", "no usable access_token").await;

    world.provider.set().metadata = json!({ "userinfo_endpoint": null });
    world.restart("").await;
    let browser = world.signed_in().await;
    world.wait(350);
    assert_eq!((browser.status("/").await, world.provider.refresh_count()), (200, 1));
    world.provider.set().tokens = json!({ "access_token": null, "id_token": null });
    world.wait(350);
    assert_eq!(browser.status("/").await, 401);
}

#[tokio::test]
async fn the_nonce_and_pkce_can_be_left_out_with_a_warning() {
    let world = World::without_gateway().await;
    world.provider.set().id_token = json!({ "nonce": null });
    needs_setting(&world, "nonce: false, pkce: false", "set `nonce: false`").await;
    let (asked, redeemed) = (world.provider.last("authorize"), world.provider.last("token"));
    assert_eq!(
        [asked.param("nonce"), asked.param("code_challenge"), redeemed.param("code_verifier")],
        [None; 3]
    );
    for (settings, warns) in
        [("nonce: false, pkce: false", true), ("nonce: false", false), ("pkce: false", false)]
    {
        let ran = world.command_on(&format!("provider: {{ {settings} }}"), "check").await;
        assert_eq!(format!("{ran:?}").contains("neither PKCE nor a nonce"), warns);
    }
}

#[tokio::test]
async fn other_audiences_must_be_trusted() {
    let mut world = World::without_gateway().await;
    world.provider.set().id_token = json!({ "aud": ["doorward", "api"] });
    needs_setting(&world, "trusted_audiences: [api]", "trusted_audiences").await;
    world.restart("provider: { trusted_audiences: [api] }").await;
    for claims in [
        json!({ "aud": ["doorward", "api", "other"] }),
        json!({ "aud": "api" }),
        json!({ "azp": "api" }),
    ] {
        world.provider.set().id_token = claims;
        assert_eq!(world.browser().visit("/").await.status, 400);
    }
}

#[tokio::test]
async fn form_post_finishes_only_in_the_browser_that_set_out() {
    let world = World::start("provider: { response_mode: form_post }").await;
    let post = async |browser: &Browser, callback: &str, cookies: &str| {
        let (url, form) = callback.split_once('?').unwrap();
        let headers = [PAGE[0], ("sec-fetch-site", "cross-site"), ("cookie", cookies)];
        browser.follow(browser.send("POST", url, &headers, form).await).await
    };
    let browser = world.browser();
    let callback = browser.begin_login("/a").await;
    assert_eq!(world.provider.last("authorize").params["response_mode"], "form_post");
    post(&world.browser(), &callback, "a=b").await.assert(400, "did not send back the cookie");
    post(&browser, &callback, "a=b").await.assert(200, "from the app");
    assert_eq!(world.app.last().target, "/a");

    let browser = world.browser();
    let callback = browser.begin_login("/b").await;
    world.reload("");
    assert_eq!(post(&browser, &callback, &browser.cookie_header()).await.status, 405);
    world.reload("provider: { response_mode: form_post }");
    post(&browser, &callback, &browser.cookie_header()).await.assert(200, "from the app");
}

#[tokio::test]
async fn front_channel_logout_ends_the_sessions_of_its_sid() {
    const ON: &str = "provider: { frontchannel_logout: true }";
    for store in ["cookie", "memory", "sqlite:sessions.db"] {
        let world = World::start(&format!("{ON}\nsession: {{ store: '{store}' }}")).await;
        let browser = world.signed_in().await;
        world.wait(1);
        for (query, answer, afterwards) in [
            ("", 400, 200),
            ("sid=another", 200, 200),
            ("sid=provider-session&iss=https://other.test", 400, 200),
            ("sid=provider-session", 200, 401),
        ] {
            let reply =
                world.browser().open(&format!("/_auth/frontchannel_logout/corp?{query}")).await;
            assert!(answer != 200 || reply.header("content-security-policy").is_none());
            assert_eq!((reply.status, browser.status("/").await), (answer, afterwards), "{query}");
        }
    }
    let world = World::start("").await;
    assert_eq!(world.browser().status("/_auth/frontchannel_logout/corp?sid=a").await, 404);
    world.reload(ON);
    for number in 0..=200 {
        let status =
            world.browser().status(&format!("/_auth/frontchannel_logout/corp?sid={number}")).await;
        assert_eq!(status, if number < 200 { 200 } else { 429 });
    }
}

#[tokio::test]
async fn entras_v1_tokens_are_bearers_and_no_id_tokens() {
    const TENANT: &str = "11111111-2222-3333-4444-555555555555";
    const OTHER: &str = "99999999-2222-3333-4444-555555555555";
    let mut world = World::without_gateway().await;
    world.provider.set().metadata =
        json!({ "issuer": format!("{}/{TENANT}/v2.0", world.provider.issuer) });
    world.restart(&format!("provider: {{ type: entra, issuer: null, tenant: {TENANT}, url: '@ISSUER@', bearer: {{ audiences: ['api://a'] }} }}")).await;
    let v1 = |issuing, tid| json!({ "iss": format!("https://sts.windows.net/{issuing}/"), "tid": tid, "oid": "o", "upn": "ana@x.test", "groups": ["staff"] });
    for (issuing, tid, status) in [(OTHER, OTHER, 401), (TENANT, OTHER, 401), (TENANT, TENANT, 200)]
    {
        let token =
            world.provider.token(provider::overlay(v1(issuing, tid), &json!({ "aud": "api://a" })));
        let reply = world
            .browser()
            .send("GET", "/", &[("authorization", &format!("Bearer {token}"))], "")
            .await;
        assert_eq!(reply.status, status);
    }
    assert_eq!(world.app.got("x-forwarded-preferred-username").unwrap(), "ana@x.test");
    world.provider.set().id_token = v1(TENANT, TENANT);
    assert_eq!(world.browser().visit("/").await.status, 400);
}

#[tokio::test]
async fn the_audience_of_a_client_assertion_is_the_presets_or_the_configs() {
    let (mut world, key) = (World::without_gateway().await, Key::new("k", Algorithm::ES256));
    world.write("key.pem", &key.pem);
    world.provider.set().refreshes = true;
    for (setting, paths) in [
        ("type: oidc", ["/token", "/token"]),
        ("type: okta", ["/token", "/revoke"]),
        ("type: auth0", ["", ""]),
        ("type: okta, client_assertion_audience: issuer", ["", ""]),
    ] {
        world
            .restart(&format!(
                "provider: {{ client_secret: null, private_key: {{ file: key.pem }}, {setting} }}"
            ))
            .await;
        world.signed_in().await.submit("/_auth/sign_out", &[]).await;
        for (endpoint, path) in ["token", "revoke"].into_iter().zip(paths) {
            let claims =
                keys::verify(&world.provider.last(endpoint).params["client_assertion"], &key.jwk());
            assert_eq!(
                claims.unwrap()["aud"],
                format!("{}{path}", world.provider.issuer),
                "{setting}"
            );
        }
    }
}

#[tokio::test]
async fn an_authorize_endpoint_on_another_host_than_the_issuer_stays_there() {
    let mut world = World::without_gateway().await;
    for (issuer, path, is_moved) in [
        ("https://sso.test/realm", "realm", true),
        ("https://sso.test/id/v2.0/", "name/policy", false),
    ] {
        world.provider.set().metadata = json!({ "issuer": issuer });
        world.restart(&format!("provider: {{ issuer: '{issuer}', discovery_url: '@ISSUER@/{path}/.well-known/openid-configuration' }}")).await;
        let host = if is_moved { "https://sso.test" } else { &world.provider.issuer };
        assert!(
            world.browser().open("/").await.location().starts_with(&format!("{host}/authorize?"))
        );
    }
}

#[tokio::test]
async fn claims_are_found_in_lists_maps_and_joined_text() {
    let mut world = World::without_gateway().await;
    for (value, mapping, groups) in [
        (
            json!([{ "id": "a" }, { "id": "b" }, { "name": "c" }]),
            "groups: given.id",
            json!(["a", "b"]),
        ),
        (json!([{ "roles": ["a"] }, { "roles": ["b"] }]), "groups: given.roles", json!(["a", "b"])),
        (json!([{ "roles": ["a"] }, { "roles": ["b"] }]), "groups: given.1.roles", json!(["b"])),
        (
            json!({ "a": { "1": "org" }, "b": true, "c": false, "d": "false", "e": null, "f": 0 }),
            "groups: given",
            json!(["a", "b"]),
        ),
        (json!("a, b,"), "groups: given, groups_separator: ','", json!(["a", "b"])),
        (json!("a, b"), "groups: given", json!(["a, b"])),
    ] {
        world.provider.set().user =
            json!({ "sub": "ana", "given": value, "emails": ["a@example.com", "b@example.com"] });
        world
            .restart(&format!(
                "provider: {{ trust_email: true, claims: {{ email: emails.0, {mapping} }} }}"
            ))
            .await;
        let who = world.signed_in().await.get("/_auth/userinfo").await.json();
        assert_eq!(
            json!([who["groups"], who["email"]]),
            json!([groups, "a@example.com"]),
            "{mapping}"
        );
    }

    world.restart("routes: { path: /**, allow: { not: { claims: { teams.id: sales } } } }").await;
    for (team, status) in [("sales", 403), ("legal", 200)] {
        world.provider.set().user =
            json!({ "sub": "ana", "teams": [{ "id": "ops" }, { "id": team }] });
        assert_eq!(world.browser().visit("/").await.status, status);
    }
}

#[tokio::test]
async fn userinfo_replaces_a_map_of_groups_whole_and_turning_it_off_ends_sessions() {
    let world = World::start("").await;
    world.provider.set().id_token = json!({ "groups": { "staff": true, "other": true } });
    world.provider.set().userinfo = json!({ "groups": { "other": true } });
    let browser = world.signed_in().await;
    assert_eq!(browser.status("/").await, 403);
    world.reload("provider: { userinfo: false }");
    assert_eq!([browser.status("/").await, world.signed_in().await.status("/").await], [401, 200]);
}

#[tokio::test]
async fn a_user_is_found_inside_a_list() {
    let mut world = World::without_gateway().await;
    for (body, path) in
        [(json!({ "data": [{ "id": 7 }] }), "data.0.id"), (json!([{ "id": 7 }]), "0.id")]
    {
        world.provider.set().intercept =
            Some(Box::new(move |call| call.path.ends_with("userinfo").then(|| answer(200, &body))));
        let urls = "authorize_url: '@ISSUER@/authorize', token_url: '@ISSUER@/token', userinfo_url: '@ISSUER@/userinfo'";
        world.restart(&format!("provider: {{ type: oauth2, issuer: null, {urls}, claims: {{ subject: '{path}' }} }}")).await;
        assert_eq!(world.signed_in().await.get("/_auth/userinfo").await.json()["user"], "corp:7");
    }
}

#[tokio::test]
async fn the_log_gives_the_shape_of_an_unusable_claim_and_not_its_value() {
    let world = World::without_gateway().await;
    world.provider.set().user =
        json!({ "sub": "ana", "groups": [{ "id": "hunter2" }], "email": ["hunter2@example.com"] });
    let gateway = world.spawn("").await;
    assert_eq!(gateway.browser().visit("/").await.status, 403);
    assert_eq!(gateway.event("a list with an object with the fields id").await["claim"], "groups");
    assert_eq!(gateway.event("a list with text").await["claim"], "email");
    assert!(!gateway.log().contains("hunter2"));
}

#[tokio::test]
async fn offline_access_asks_for_consent_and_warns_if_it_brings_nothing() {
    let world = World::without_gateway().await;
    let offline = "scopes: [openid, offline_access]";
    for (settings, prompt, warns) in [
        (offline.into(), Some("consent"), true),
        (format!("{offline}, authorize_params: {{ prompt: null }}"), None, true),
        (format!("{offline}, type: okta"), None, true),
        ("scopes: [openid]".to_owned(), None, false),
    ] {
        let gateway = world.spawn(&format!("provider: {{ {settings} }}")).await;
        gateway.browser().visit("/").await;
        gateway.line("signed_in").await;
        assert_eq!(world.provider.last("authorize").param("prompt"), prompt);
        assert_eq!(gateway.log().contains("brought no refresh token"), warns);
    }
}

#[tokio::test]
async fn gitlab_is_asked_for_a_new_sign_in_without_max_age_zero() {
    for (kind, max_age) in [("gitlab", "315360000"), ("oidc", "0")] {
        let world = World::start(&format!("provider: {{ type: {kind} }}\nroutes: {{ path: /**, allow: {{ signed_in_within: 5m }} }}")).await;
        let asked = query(world.browser().open("/_auth/start?switch=again").await.location());
        assert_eq!([&asked["prompt"], &asked["max_age"]], ["login", max_age]);
    }
}
