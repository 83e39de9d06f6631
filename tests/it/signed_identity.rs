//! `{assertion}` and `app_cookie`.

use base64::Engine;
use hmac::{Hmac, KeyInit, Mac};
use percent_encoding::percent_decode_str;

use crate::support::keys::{Key, base64, verify};
use crate::support::*;

const ASSERTING: &str = "headers: { X-Assertion: '{assertion}' }
roles: { member: { groups: [staff] } }
provider: { bearer: { audiences: ['https://app.example.com'] } }";

async fn assertion(world: &World, browser: &Browser, url: &str) -> String {
    browser.get(url).await.assert(200, "from the app");
    world.app.got("x-assertion").unwrap()
}

async fn jwks(browser: &Browser) -> Value {
    browser.get("/_auth/jwks.json").await.json()["keys"].clone()
}

#[tokio::test]
async fn an_assertion_is_checkable_reused_and_no_credential() {
    let world =
        World::start(&format!("{ASSERTING}\nsession: {{ cookie: {{ domain: example.com }} }}"))
            .await;
    let browser = world.signed_in().await;
    let (token, keys) = (assertion(&world, &browser, "/").await, jwks(&world.browser()).await);
    let claims = verify(&token, &keys[0]).unwrap();
    assert_eq!(
        json!([
            claims["iss"],
            claims["aud"],
            claims["sub"],
            claims["email"],
            claims["roles"],
            keys[0]["alg"],
            keys[0]["d"]
        ]),
        json!([
            "https://app.example.com",
            "https://app.example.com",
            "corp:ana",
            "ana@example.com",
            ["member"],
            "ES256",
            null
        ])
    );
    assert_eq!(jsonwebtoken::decode_header(&token).unwrap().kid.unwrap(), keys[0]["kid"]);
    assert!(claims["exp"].as_u64().unwrap() - claims["iat"].as_u64().unwrap() <= 301);

    let sibling = assertion(&world, &browser, "https://WIKI.example.com:8443/").await;
    assert_eq!(verify(&sibling, &keys[0]).unwrap()["aud"], "https://wiki.example.com:8443");
    assert_eq!(assertion(&world, &browser, "/again").await, token);
    world.wait(151);
    assert_ne!(assertion(&world, &browser, "/").await, token);

    let (bearer, cookie) = (format!("Bearer {token}"), format!("__Secure-doorward={token}"));
    for header in [("authorization", &*bearer), ("x-assertion", &token), ("cookie", &cookie)] {
        assert_eq!(world.browser().send("GET", "/", &[header], "").await.status, 401);
    }
}

#[tokio::test]
async fn a_client_cannot_choose_the_audience_of_an_assertion() {
    let routes = "routes: [{ path: /x, hosts: ['*.apps.example.org'], allow: nobody }, { path: /**, allow: authenticated }]";
    let world = World::start(&format!("{ASSERTING}\n{routes}")).await;
    let browser = world.signed_in().await;
    for host in ["other.test", "wiki.example.com", "apps.example.org", "app.example.com.other.test"]
    {
        browser.get(&format!("https://{host}/")).await.assert(200, "from the app");
        assert_eq!(world.app.got("x-assertion"), None, "{host}");
    }
    let key = &jwks(&browser).await[0];
    for origin in ["https://app.example.com", "https://a.apps.example.org"] {
        let token = assertion(&world, &browser, &format!("{origin}/")).await;
        assert_eq!(verify(&token, key).unwrap()["aud"], origin);
    }
}

#[tokio::test]
async fn assertion_keys_follow_the_session_secrets_or_a_file() {
    let mut world = World::start(ASSERTING).await;
    let before = jwks(&world.browser()).await;
    world.restart(&format!("{ASSERTING}\nsession: {{ secrets: [a-new-secret-a-new-secret-a-new-secret, {SECRET}] }}")).await;
    let (token, after) =
        (assertion(&world, &world.signed_in().await, "/").await, jwks(&world.browser()).await);
    assert!(
        after[1] == before[0]
            && verify(&token, &after[0]).is_some()
            && verify(&token, &after[1]).is_none()
    );

    let key = Key::new("", jsonwebtoken::Algorithm::ES256);
    world.write("key.pem", &key.pem);
    world.restart(&format!("{ASSERTING}\nassertion: {{ keys: {{ file: key.pem }} }}")).await;
    assert!(verify(&assertion(&world, &world.signed_in().await, "/").await, &key.jwk()).is_some());
    assert_eq!(jwks(&world.browser()).await[0]["x"], key.jwk()["x"]);
}

fn signed(data: &Value, secret: &str) -> String {
    let payload = base64(data.to_string());
    let mac = Hmac::<sha2::Sha256>::new_from_slice(secret.as_bytes())
        .unwrap()
        .chain_update(&payload)
        .finalize()
        .into_bytes();
    format!("{payload}.{}", base64(mac).trim_end_matches('='))
}

#[tokio::test]
async fn the_apps_cookie_keeps_its_own_data_and_never_its_own_identity() {
    let world = World::start("app_cookie: { format: react-router, secret: [new, old], data: { userId: '{user}', groups: '{groups}', hi: 'Hi {name}' } }").await;
    world.provider.set().user["name"] = "Zoë".into();
    let (ana, visitor) = (world.signed_in().await, world.browser());
    let session = async |browser: &Browser, sent: &str| {
        browser
            .send(
                "GET",
                "/public",
                &[("cookie", &format!("a=1; {sent}; {}", browser.cookie_header()))],
                "",
            )
            .await;
        let cookies = world.app.got("cookie").unwrap();
        let (own, _) =
            cookies.strip_prefix("__session=").and_then(|rest| rest.split_once("; a=1"))?;
        let own = percent_decode_str(own).decode_utf8().unwrap();
        let data = serde_json::from_slice(
            &base64::engine::general_purpose::STANDARD
                .decode(own.split('.').next().unwrap())
                .unwrap(),
        )
        .unwrap();
        assert!(own == signed(&data, "new") && cookies.matches("__session").count() == 1);
        Some(data)
    };
    let identity = json!({ "userId": "corp:ana", "groups": ["staff"], "hi": "Hi Zoë" });
    let own = json!({ "cart": [1], "__flash_note__": "saved" });
    let stale = provider::overlay(
        own.clone(),
        &json!({ "userId": "corp:boss", "__flash_userId__": "corp:boss" }),
    );

    let twice = format!("__session={0}; __session ={0}", signed(&stale, "old"));
    assert_eq!(session(&ana, &twice).await, Some(provider::overlay(own.clone(), &identity)));
    assert_eq!(session(&visitor, &twice).await, Some(own));
    let forged = format!("__session={}", signed(&stale, "guessed"));
    assert_eq!(
        [session(&ana, &forged).await, session(&visitor, &forged).await],
        [Some(identity), Some(json!({}))]
    );
    assert!(world.app.got("cookie").unwrap().ends_with("; a=1"));
}
