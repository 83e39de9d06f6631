use crate::sign_out::logout_claims;
use crate::support::browser::PAGE;
use crate::support::keys::{Key, base64};
use crate::support::*;

/// A gateway with one key, made by the real command, and that key.
pub async fn with_key(more: &str) -> (World, String) {
    let mut world = World::without_gateway().await;
    let printed = world.command(&["keys", "new", "ci"]).await.stdout;
    let key = printed.split_whitespace().find(|word| word.starts_with("dwk_")).unwrap().to_owned();
    let entry = printed[printed.find("api_keys:").unwrap()..].replace(" }", ", groups: [staff] }");
    world.restart(&format!("{entry}\n{more}")).await;
    (world, key)
}

#[tokio::test]
async fn a_key_works_in_three_places_and_never_reaches_the_app() {
    let (world, key) = with_key("").await;
    let basic = format!("Basic {}", base64(format!("anyone:{key}")));
    for (name, value) in [
        ("authorization", &format!("bearer {key}")),
        ("x-api-key", &key),
        ("authorization", &basic),
    ] {
        for path in ["/", "/public"] {
            let from_elsewhere = [(name, value.as_str()), ("origin", "https://other.example")];
            world
                .browser()
                .send("POST", path, &from_elsewhere, "")
                .await
                .assert(200, "from the app");
            assert_eq!(
                (world.app.got("x-forwarded-user").unwrap(), world.app.got(name)),
                ("api_key:ci".into(), None)
            );
        }
    }
    world
        .browser()
        .send("GET", "/", &[("x-api-key", &key), ("authorization", "Bearer apps-own")], "")
        .await;
    assert_eq!(world.app.got("authorization").unwrap(), "Bearer apps-own");
    assert_eq!(
        world.browser().send("GET", "/_auth/userinfo", &[("x-api-key", &key)], "").await.json()["provider"],
        "api_key"
    );
}

#[tokio::test]
async fn a_bad_credential_is_a_401_and_never_a_redirect() {
    let (world, key) = with_key("").await;
    let (wrong, as_user) = (format!("{key}x"), format!("Basic {}", base64(format!("{key}:"))));
    for header in [
        ("x-api-key", &*wrong),
        ("x-api-key", ""),
        ("authorization", "Bearer nonsense"),
        ("authorization", &as_user),
    ] {
        let reply = world.browser().send("GET", "/", &[PAGE[0], header], "").await;
        assert_eq!(
            (reply.status, reply.header("www-authenticate")),
            (401, Some("Bearer error=\"invalid_token\"")),
            "{header:?}"
        );
    }
    assert_eq!(
        world
            .browser()
            .send("GET", "/", &[("x-api-key", &key), ("x-api-key", &key)], "")
            .await
            .status,
        400
    );
    assert_eq!(
        (world.browser().get("/").await.header("www-authenticate"), world.app.count()),
        (Some("Bearer"), 0)
    );
    world.browser().send("GET", "/public", &[("x-api-key", &wrong)], "").await;
    assert_eq!([world.app.got("x-api-key"), world.app.got("x-forwarded-user")], [None, None]);
}

#[tokio::test]
async fn the_apps_own_authorization_passes_beside_a_cookie_and_on_public_routes() {
    let (world, _) = with_key("provider: { bearer: { audiences: [api] } }").await;
    let of_same_issuer =
        format!("Bearer {}", world.provider.token(json!({ "aud": "the-apps-own", "sub": "bo" })));
    for own in ["Basic YTpi", "Bearer opaque", &of_same_issuer] {
        for (browser, path, user) in
            [(world.signed_in().await, "/", Some("corp:ana")), (world.browser(), "/public", None)]
        {
            assert_eq!(browser.send("GET", path, &[("authorization", own)], "").await.status, 200);
            assert_eq!(
                (
                    world.app.got("authorization").as_deref(),
                    world.app.got("x-forwarded-user").as_deref()
                ),
                (Some(own), user)
            );
        }
    }
    let plain = World::start("").await;
    assert_eq!(
        plain
            .browser()
            .send("GET", "/", &[PAGE[0], ("authorization", "Basic YTpi")], "")
            .await
            .status,
        302
    );
}

async fn status_with(world: &World, token: &str) -> u16 {
    world
        .browser()
        .send("GET", "/", &[("authorization", &format!("Bearer {token}"))], "")
        .await
        .status
}

#[tokio::test]
async fn a_bearer_token_must_be_for_this_audience_purpose_and_time() {
    let mut world = World::start("provider: { bearer: { audiences: [api] } }").await;
    let good = json!({ "aud": ["other", "api"], "sub": "job", "groups": ["staff"] });
    let token = world.provider.token(good.clone());
    assert_eq!(
        (status_with(&world, &token).await, world.app.got("x-forwarded-user").unwrap()),
        (200, "corp:job".into())
    );

    let now = world.provider.now();
    let patches = [
        json!({ "aud": "doorward" }),
        json!({ "aud": "other", "client_id": "api", "token_use": "access", "azp": "api" }),
        json!({ "iss": "https://evil.test" }),
        json!({ "exp": now - 61 }),
        json!({ "nbf": now + 300 }),
        json!({ "sub": "" }),
        json!({ "typ": "Refresh" }),
        logout_claims(json!({})),
    ];
    for patch in patches {
        assert_eq!(
            status_with(&world, &world.provider.token(provider::overlay(good.clone(), &patch)))
                .await,
            401,
            "{patch}"
        );
    }
    let claims = keys::verify(&token, &world.provider.set().published[0]).unwrap();
    let endless =
        world.provider.set().key.sign(&provider::overlay(claims.clone(), &json!({ "exp": null })));
    let forged = Key::new("first", jsonwebtoken::Algorithm::ES256).sign(&claims);
    assert_eq!(
        [status_with(&world, &endless).await, status_with(&world, &forged).await],
        [401, 401]
    );

    world.wait(361);
    assert_eq!(status_with(&world, &token).await, 401);
    world.restart("").await;
    assert_eq!(status_with(&world, &world.provider.token(good.clone())).await, 401);

    world.provider.set().down = true;
    world.restart("provider: { bearer: { audiences: [api] } }").await;
    assert_eq!(status_with(&world, &world.provider.token(good)).await, 503);
}

#[tokio::test]
async fn cognitos_access_tokens_name_a_client_in_place_of_an_audience() {
    let world = World::start("provider: { type: cognito, bearer: { audiences: [job] } }").await;
    for (client, purpose, status) in
        [("job", "access", 200), ("job", "id", 401), ("other", "access", 401)]
    {
        let claims = json!({ "aud": null, "sub": "x", "client_id": client, "token_use": purpose, "cognito:groups": ["staff"] });
        assert_eq!(status_with(&world, &world.provider.token(claims)).await, status);
    }
}

#[tokio::test]
async fn a_key_is_kept_from_the_app_when_sent_twice_or_withdrawn() {
    let (mut world, key) = with_key("").await;
    for yaml in [None, Some("")] {
        if let Some(yaml) = yaml {
            world.restart(yaml).await;
        }
        world
            .browser()
            .send("GET", "/public", &[("x-api-key", "x"), ("x-api-key", &key)], "")
            .await;
        assert_eq!([world.app.got("x-api-key"), world.app.got("x-forwarded-user")], [None, None]);
    }
}

#[tokio::test]
async fn programs_are_asked_for_basic_and_browsers_are_not() {
    let (world, _) = with_key("").await;
    for (agent, asked) in [("hooks/1.0", true), ("Mozilla/5.0", false)] {
        let reply = world.browser().send("POST", "/", &[("user-agent", agent)], "").await;
        assert_eq!(
            reply
                .headers
                .get_all("www-authenticate")
                .iter()
                .any(|line| line == "Basic realm=\"api\""),
            asked
        );
    }
}

#[tokio::test]
async fn id_tokens_and_tokens_bound_to_a_key_are_no_bearer_tokens() {
    let world = World::start("provider: { bearer: { audiences: [api] } }").await;
    for (more, status) in [
        (json!({}), 200),
        (json!({ "typ": "ID" }), 401),
        (json!({ "token_use": "id" }), 401),
        (json!({ "cnf": { "jkt": "x" } }), 401),
    ] {
        let token = world.provider.token(provider::overlay(
            json!({ "aud": "api", "sub": "bo", "groups": ["staff"] }),
            &more,
        ));
        assert_eq!(
            world
                .browser()
                .send("GET", "/", &[("authorization", &format!("Bearer {token}"))], "")
                .await
                .status,
            status
        );
    }
}

#[tokio::test]
async fn a_bearer_token_brings_its_own_sign_in_time_and_second_factor() {
    let world = World::start("provider: { bearer: { audiences: [api] } }\nroutes: { path: /**, allow: { mfa: true, signed_in_within: 1h } }").await;
    let now = world.provider.now();
    for (signed_in, methods, status) in
        [(now - 60, "mfa", 200), (now - 7200, "mfa", 403), (now, "pwd", 403)]
    {
        let token = world
            .provider
            .token(json!({ "aud": "api", "sub": "bo", "auth_time": signed_in, "amr": [methods] }));
        assert_eq!(
            world
                .browser()
                .send("GET", "/", &[("authorization", &format!("Bearer {token}"))], "")
                .await
                .status,
            status
        );
    }
}

#[tokio::test]
async fn another_issuers_token_is_not_even_checked_against_a_provider() {
    let mut world = World::without_gateway().await;
    world.provider.set().down = true;
    world.restart("provider: { bearer: { audiences: [api] } }").await;
    for (issuer, status) in [(&*world.provider.issuer, 503), ("https://other.example", 401)] {
        let token = world.provider.token(json!({ "iss": issuer, "aud": "api", "sub": "bo" }));
        assert_eq!(
            world
                .browser()
                .send("GET", "/", &[("authorization", &format!("Bearer {token}"))], "")
                .await
                .status,
            status
        );
    }
}

#[tokio::test]
async fn a_checked_token_is_not_checked_again_until_it_expires() {
    let world = World::start(
        "provider: { bearer: { audiences: [api] } }\nheaders: { x-jwt: '{assertion}' }",
    )
    .await;
    let token = format!("Bearer {}", world.provider.token(json!({ "aud": "api", "sub": "bo", "groups": ["staff"], "exp": world.provider.now() + 30 })));
    for _ in 0..2 {
        world.browser().send("GET", "/", &[("authorization", &token)], "").await;
    }
    // A new check would have signed a new assertion.
    assert_eq!(world.app.all()[0].headers["x-jwt"], world.app.all()[1].headers["x-jwt"]);
    world.wait(95);
    assert_eq!(
        world.browser().send("GET", "/", &[("authorization", &token)], "").await.status,
        401
    );
}

#[tokio::test]
async fn a_key_in_any_other_form_does_not_count_and_does_not_reach_the_app() {
    let (world, key) = with_key("").await;
    for value in [
        format!("token {key}"),
        format!("ApiKey {key}"),
        format!("Bearer <{key}>"),
        format!("Token key=\"{key}\""),
        format!("Basic {}", base64(format!("{key}:"))),
        key,
        "token apps-own".into(),
    ] {
        let headers = [("authorization", &*value)];
        assert_eq!(world.browser().send("GET", "/", &headers, "").await.status, 401, "{value}");
        world.browser().send("GET", "/public", &headers, "").await.assert(200, "from the app");
        assert_eq!(world.app.got("authorization").is_some(), value.contains("apps-own"), "{value}");
    }
}
