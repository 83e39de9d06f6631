//! Opaque tokens of a provider, and API keys that expire.

use super::*;
use crate::support::server::answer;

#[tokio::test]
async fn an_opaque_token_is_what_the_provider_says_for_half_a_minute() {
    let world = World::start("provider: { introspect_url: '@ISSUER@/introspect', bearer: { audiences: [api], introspect: true } }\nroutes: [{ path: /**, allow: authenticated }]").await;
    let say = |status: u16, changes: Value| {
        let claims =
            provider::overlay(json!({ "active": true, "sub": "bot", "aud": "api" }), &changes);
        world.provider.set().intercept = Some(Box::new(move |call| {
            (call.path == "/introspect").then(|| answer(status, &claims))
        }));
    };
    let ask = async || status_with(&world.browser(), "opaque", "GET /").await;
    for (changes, user) in [
        (json!({}), Some("corp:bot")),
        (
            json!({ "aud": null, "sub": null, "client_id": "api", "token_type": "Bearer" }),
            Some("corp:client:api"),
        ),
        (json!({ "active": false }), None),
        (json!({ "active": "true" }), None),
        (json!({ "aud": "other", "client_id": "api", "token_type": "Bearer" }), None),
        (json!({ "aud": null, "client_id": "api" }), None),
        (json!({ "token_type": "refresh_token" }), None),
        (json!({ "token_use": "refresh_token" }), None),
        (json!({ "iss": "https://other.example" }), None),
        (json!({ "exp": 1 }), None),
        (json!({ "cnf": { "jkt": "a" } }), None),
    ] {
        world.wait(30);
        say(200, changes.clone());
        let (before, expected) =
            (world.provider.calls("introspect").len(), if user.is_some() { 200 } else { 401 });
        assert_eq!([ask().await, ask().await], [expected; 2], "{changes}");
        assert_eq!(world.provider.calls("introspect").len(), before + 1);
        assert!(user.is_none() || world.app.got("x-forwarded-user").as_deref() == user);
    }
    let call = world.provider.last("introspect");
    assert!(call.param("token") == Some("opaque") && call.headers.contains_key("authorization"));
    world.wait(30);
    for status in [401, 503] {
        say(status, json!({}));
        assert_eq!(ask().await, 503);
    }

    world.reload(
        "provider: { introspect_url: '@ISSUER@/introspect', bearer: { audiences: [api] } }",
    );
    say(200, json!({}));
    assert_eq!(ask().await, 401);
    let entry = |id| {
        format!(
            "{{ id: {id}, type: oidc, issuer: '@ISSUER@', client_id: a, client_secret: b, bearer: {{ audiences: [a], introspect: true }} }}"
        )
    };
    world
        .command_on(&format!("providers: [{}, {}]", entry("a"), entry("b")), "check")
        .await
        .assert(1, "only one provider");
}

#[tokio::test]
async fn an_api_key_can_expire() {
    let mut world = World::without_gateway().await;
    let made: Value = serde_json::from_str(
        &world.command(&["keys", "new", "ci", "--expires-in", "1h", "--json"]).await.stdout,
    )
    .unwrap();
    let old = format!("{{ name: old, sha256: '{}', expires: 2020-01-31 }}", "a".repeat(64));
    let yaml = format!(
        "api_keys: [{{ name: ci, groups: [staff], sha256: {}, expires: {} }}, {old}]",
        made["sha256"], made["expires"]
    );
    world.restart(&yaml).await;
    let ask =
        async |request| status_with(&world.browser(), made["key"].as_str().unwrap(), request).await;
    assert_eq!(ask("GET /").await, 200);
    world.wait(3600);
    assert_eq!([ask("GET /").await, ask("GET /public/").await], [401, 200]);
    assert_eq!(world.app.got("authorization"), None);

    let listed = world.command_on(&yaml, "keys list").await;
    listed.assert(0, "ci    staff   active");
    listed.assert(0, "old   -       expired  2020-01-31T00:00:00.000Z");
    world
        .command_on(&yaml.replace("2020-01-31", "2020-02-31"), "check")
        .await
        .assert(1, "expected a date");
}
