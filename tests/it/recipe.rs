//! `doorward recipe`. The interop tests run its output in the real fronts.

use crate::support::*;

const FRONTS: [&str; 4] = ["nginx", "traefik", "caddy", "envoy"];

#[tokio::test]
async fn the_manual_shows_what_it_prints() {
    let (world, manual) =
        (World::without_gateway().await, include_str!("../../docs/forward-auth.md"));
    for front in FRONTS {
        let yaml = format!(
            "public_url: http://app.example.com:8080\nupstream: http://127.0.0.1:3000\nforward_auth: {front}\ntrusted_proxies: [127.0.0.1]"
        );
        let printed = world.command_on(&yaml, &format!("recipe {front}")).await;
        assert!(
            printed.code == 0 && manual.contains(&printed.stdout),
            "{}{}",
            printed.stdout,
            printed.stderr
        );
    }
}

#[tokio::test]
async fn it_has_every_header_host_cookie_and_callback() {
    let world = World::without_gateway().await;
    for front in FRONTS {
        let yaml = format!(
            "forward_auth: {front}
trusted_proxies: [127.0.0.1]
session: {{ store: memory, cookie: {{ name: gate }} }}
provider: {{ redirect_url: 'https://app.example.com/oauth2/callback' }}
headers: {{ X-Team: '{{groups}}' }}
routes:
  - {{ hosts: [shop.example.org], path: /**, upstream: 'http://shop:81', headers: {{ X-Shop-User: '{{email}}' }}, allow: authenticated }}"
        );
        let printed =
            world.command_on(&yaml, &format!("recipe {front}")).await.stdout.to_lowercase();
        for word in [
            "x-team",
            "x-shop-user",
            "x-forwarded-user",
            "app.example.com",
            "shop.example.org",
            "/oauth2/callback",
            "81",
        ] {
            assert!(printed.contains(word), "{front} lacks {word}:\n{printed}");
        }
        assert_eq!(printed.contains("__host-gate.7"), front == "traefik");
    }
}

#[tokio::test]
async fn it_prints_nothing_that_would_be_wrong() {
    let world = World::without_gateway().await;
    let nginx = "forward_auth: nginx\ntrusted_proxies: [127.0.0.1]\n";
    let cases = [
        ("", "set `forward_auth: nginx`"),
        (
            &format!("{nginx}routes: [{{ path: /a/**, strip_prefix: /a, allow: authenticated }}]"),
            "has `strip_prefix`",
        ),
        (&format!("{nginx}headers: {{ X-A$b: '{{email}}' }}"), "cannot go into"),
        (
            &format!(
                "{nginx}routes: [{{ path: /a/**, upstream: 'http://a', allow: anyone }}, {{ path: /**, allow: authenticated }}]"
            ),
            "several",
        ),
    ];
    for (yaml, words) in cases {
        let ran = world.command_on(yaml, "recipe nginx").await;
        ran.assert(1, words);
        assert_eq!(ran.stdout, "");
    }
}
