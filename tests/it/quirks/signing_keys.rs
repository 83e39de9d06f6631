//! The spellings of a key set.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use jsonwebtoken::Algorithm;

use crate::grants::status_with;
use crate::support::keys::{Key, base64, base64url};
use crate::support::provider::overlay;
use crate::support::*;

fn bytes(jwk: &Value, name: &str) -> Vec<u8> {
    URL_SAFE_NO_PAD.decode(jwk[name].as_str().unwrap()).unwrap()
}

#[tokio::test]
async fn a_key_is_read_in_the_spellings_that_providers_use() {
    let mut world = World::without_gateway().await;
    let (rsa, curve) = (Key::new("7", Algorithm::RS256), Key::new("7", Algorithm::ES256));
    let (n, x) = (bytes(&rsa.jwk(), "n"), bytes(&curve.jwk(), "x"));
    let certificate = |key: &Key| {
        let pair = rcgen::KeyPair::from_pem(&key.pem).unwrap();
        base64(rcgen::CertificateParams::default().self_signed(&pair).unwrap().der())
    };
    for (key, patch) in [
        (&rsa, json!({ "n": base64url(&n) + "==" })),
        (&rsa, json!({ "n": base64(&n), "x5c": ["broken"] })),
        (&rsa, json!({ "n": base64url([&[0], &n[..]].concat()), "e": "AAEAAQ==" })),
        (&rsa, json!({ "kid": 7, "alg": "RSA", "use": "signature", "key_ops": "verify" })),
        (&rsa, json!({ "kid": null, "alg": "rs256", "kty": "rsa" })),
        (&rsa, json!({ "n": null, "e": null, "x5c": [certificate(&rsa)] })),
        (&curve, json!({ "x": base64([&[0], &x[..]].concat()) })),
        (&curve, json!({ "x": null, "y": null, "x5c": [certificate(&curve)] })),
    ] {
        world.provider.rotate(key.clone());
        world.provider.set().published =
            vec![json!("junk"), json!({ "kty": "DSA" }), overlay(key.jwk(), &patch)];
        world.restart("").await;
        assert_eq!(world.browser().visit("/").await.status, 200, "{patch}");
    }
}

#[tokio::test]
async fn the_log_says_why_a_key_was_skipped() {
    let world = World::without_gateway().await;
    let key = Key::new("k", Algorithm::RS256);
    world.provider.rotate(key.clone());
    for (patch, cause) in [
        (json!({ "n": "!" }), "skipped: `n` is missing, or is not base64"),
        (json!({ "n": base64url([255; 128]) }), "skipped: it has fewer than 2048 bits"),
        (json!({ "use": "enc" }), "skipped: it is not for signatures"),
        (json!({ "alg": "PS256" }), "which its key is not for"),
        (json!({ "kid": "other" }), "does not publish"),
    ] {
        world.provider.set().published = vec![overlay(key.jwk(), &patch)];
        let gateway = world.spawn("").await;
        assert_eq!(gateway.browser().visit("/").await.status, 400);
        gateway.line(cause).await;
    }
}

#[tokio::test]
async fn a_key_that_was_rotated_a_moment_ago_fails_no_sign_in() {
    let world = World::start("").await;
    for id in ["second", "third", "fourth"] {
        world.provider.rotate(Key::new(id, Algorithm::ES256));
        world.signed_in().await;
    }
    assert_eq!(world.provider.calls("jwks").len(), 3);
}

#[tokio::test]
async fn keys_that_cannot_be_read_are_an_outage_and_end_no_session() {
    let yaml = "provider: { bearer: { audiences: [api] } }";
    let mut world = World::start(yaml).await;
    world.provider.set().refreshes = true;
    let ana = world.signed_in().await;
    world.provider.set().intercept = Some(Box::new(|call| {
        call.path.ends_with("jwks").then(|| server::answer(200, "<h1>Welcome to nginx</h1>"))
    }));
    world.restart(yaml).await;
    world.wait(400);
    let ana = ana.copy_to(world.browser().gateway);
    let token = world.provider.token(json!({ "sub": "job", "aud": "api", "groups": ["staff"] }));
    let statuses = async || [ana.status("/").await, status_with(&ana, &token, "GET /").await];
    assert_eq!(statuses().await, [200, 503]);
    world.provider.set().intercept = None;
    world.wait(120);
    assert_eq!(statuses().await, [200, 200]);
}
