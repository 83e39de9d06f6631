//! What load balancers, front proxies and unusual clients send.

use std::time::Duration;

use crate::forward_auth::{FRONTS, behind, check};
use crate::support::browser::PAGE;
use crate::support::server::{read_until, send, status_of};
use crate::support::*;

#[tokio::test]
async fn a_probe_needs_no_host_and_nothing_else_does_without() {
    let world = World::start("routes: { path: /**, allow: anyone }").await;
    for (line, status) in [
        ("OPTIONS /", 200),
        ("OPTIONS /_auth/healthz", 200),
        ("GET /_auth/readyz", 200),
        ("POST /_auth/healthz", 405),
        ("GET /", 400),
        ("OPTIONS /a", 400),
        ("GET /_auth/sign_in", 400),
    ] {
        assert_eq!(
            status_of(world.browser().gateway, &format!("{line} HTTP/1.0\r\n\r\n")).await,
            status,
            "{line}"
        );
    }
    assert_eq!(world.app.count(), 0);
}

#[tokio::test]
async fn every_form_of_a_client_is_read_and_an_unknown_one_is_in_no_network() {
    let world = World::start(
        "trusted_proxies: [127.0.0.1, '::/0']
routes: [{ path: /inside, from: [0.0.0.0/0, '::/0'], allow: anyone }, { path: /, allow: anyone }]",
    )
    .await;
    let ask = async |path, chain| {
        world.browser().send("GET", path, &[("x-forwarded-for", chain)], "").await.status
    };
    for (chain, client) in [
        ("192.0.2.1:4711", "192.0.2.1"),
        ("::ffff:192.0.2.1:4711", "192.0.2.1"),
        ("198.51.100.1 192.0.2.1 127.0.0.1", "192.0.2.1, 127.0.0.1"),
        ("For=192.0.2.1:_port;proto=http", "192.0.2.1"),
        ("[2001:db8::1]", "2001:db8::1"),
        ("for=\"[2001:db8::1]:4711\"", "2001:db8::1"),
        ("fe80::1%eth0", "fe80::1"),
        ("unknown", "unknown"),
        ("_hidden", "unknown"),
        ("192.0.2.1, unix:", "unknown"),
        ("192.0.2.1, unknown, 127.0.0.1", "unknown, 127.0.0.1"),
    ] {
        assert_eq!(ask("/", chain).await, 200, "{chain}");
        assert_eq!(world.app.got("x-forwarded-for").unwrap(), format!("{client}, 127.0.0.1"));
        assert_eq!(
            ask("/inside", chain).await,
            if client.starts_with("unknown") { 403 } else { 200 },
            "{chain}"
        );
    }
}

#[tokio::test]
async fn a_check_may_have_headers_that_only_repeat_the_request() {
    for front in FRONTS {
        let world = World::start(&behind(front)).await;
        for (name, value, status) in [
            ("x-original-url", "/public/a?b", 200),
            ("x-original-url", "https://app.example.com:443/public/a?b", 200),
            ("x-original-url", "/admin", 403),
            ("x-original-uri", "/public/a?b", 200),
            ("x-original-uri", "https://other.test/public/a?b", 403),
            ("x-http-method-override", "GET", 200),
            ("x-http-method-override", "DELETE", 403),
            ("x-auth-request-redirect", "/public/a?b", 200),
            ("x-auth-request-user", "ana", 403),
        ] {
            // To nginx, that header is the request.
            if (front, name) != ("nginx", "x-original-url") {
                let reply = check(
                    &world.browser(),
                    front,
                    "GET",
                    "app.example.com",
                    "/public/a?b",
                    &[(name, value)],
                )
                .await;
                assert_eq!(reply.status, status, "{front} {name}: {value}");
            }
        }
    }
}

#[tokio::test]
async fn our_own_pages_can_post_through_a_front_that_replaces_host() {
    let world = World::without_gateway().await;
    let gateway = world.spawn("routes: [{ path: /**, hosts: wiki.example.com, allow: authenticated }, { path: /**, allow: authenticated }]").await;
    let browser = gateway.browser();
    browser.visit("/").await;
    for (host, origin, status) in [
        ("doorward:4180", "https://app.example.com", 200),
        ("app.example.com:4180", "https://app.example.com", 200),
        ("doorward:4180", "https://other.test", 403),
        ("wiki.example.com", "https://app.example.com", 403),
    ] {
        let headers = [("host", host), ("origin", origin)];
        assert_eq!(browser.send("POST", "/", &headers, "").await.status, status, "{host} {origin}");
        let own = browser.send("POST", "/_auth/account", &headers, "theme=dark").await;
        let is_sent_to_public_url =
            own.header("location") == Some("https://app.example.com/_auth/account?redirected=1");
        assert_eq!(own.status == 403 || is_sent_to_public_url, status == 403, "{own:?}");
    }
    gateway.line("Host differs from `public_url`").await;
}

#[tokio::test]
async fn a_page_load_through_a_service_worker_is_a_navigation() {
    let world = World::start("").await;
    let (mode, html) = (("sec-fetch-mode", "same-origin"), ("accept", "text/html"));
    let upgrade = ("upgrade-insecure-requests", "1");
    for (headers, status) in [
        (&[mode, html, upgrade][..], 302),
        (PAGE, 302),
        (&[mode, html], 401),
        (&[mode, upgrade], 401),
    ] {
        assert_eq!(
            world.browser().send("GET", "/", headers, "").await.status,
            status,
            "{headers:?}"
        );
    }
}

#[tokio::test]
async fn a_request_that_the_parser_refuses_is_told_why() {
    let world = World::start("").await;
    let (good, many) =
        ("GET /public/?a={%22b%22:1} HTTP/1.1\r\nhost: a\r\n\r\n", "a: b\r\n".repeat(101));
    for (request, words) in [
        (good.replace("%22", "\""), "\" is %22"),
        (format!("GET / HTTP/1.1\r\n{many}\r\n"), "more than 100 header fields"),
    ] {
        let mut connection = send(world.browser().gateway, good).await;
        assert!(read_until(&mut connection, "from the app").await.starts_with("HTTP/1.1 200"));
        tokio::io::AsyncWriteExt::write_all(&mut connection, request.as_bytes()).await.unwrap();
        let answer = read_until(&mut connection, "never").await;
        assert!(answer.starts_with("HTTP/1.1 4") && answer.contains(words), "{answer}");
    }
}

#[tokio::test]
async fn the_idle_limit_closes_a_connection_and_follows_a_reload() {
    let world = World::start("limits: { idle_connection: 1s }").await;
    let probe = "GET /_auth/healthz HTTP/1.1\r\nhost: a\r\n\r\n";
    let closes_within = async |seconds| {
        let mut connection = send(world.browser().gateway, probe).await;
        tokio::time::timeout(Duration::from_secs(seconds), read_until(&mut connection, "never"))
            .await
            .is_ok()
    };
    assert!(closes_within(30).await);
    world.reload("limits: { idle_connection: 620s }");
    assert!(!closes_within(2).await);
}
