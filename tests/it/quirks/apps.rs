//! Apps that nginx serves.

use tokio::io::AsyncWriteExt;

use crate::forward_auth::{behind, check};
use crate::proxy::in_front_of;
use crate::streams::{UPGRADE, assert_closed, echoes};
use crate::support::server::{self, read_until, send};
use crate::support::*;

/// An app that answers with these bytes, in which `@HEAD@` stands for the request's head.
async fn answering(answer: impl Into<String>) -> World {
    let answer = answer.into();
    let app = server::raw(move |mut stream, _| {
        let answer = answer.clone();
        async move {
            let head = read_until(&mut stream, "\r\n\r\n").await;
            stream.write_all(answer.replace("@HEAD@", &head).as_bytes()).await.unwrap();
            stream.shutdown().await.unwrap();
            read_until(&mut stream, "never").await;
        }
    });
    in_front_of(format!("http://{}", app.await)).await
}

#[tokio::test]
async fn header_names_reach_the_app_in_their_usual_spelling() {
    let world = answering("HTTP/1.0 200 OK\r\n\r\n@HEAD@").await;
    let head = world.browser().send("POST", "/", &[("soapaction", "a")], "body").await.body;
    for name in ["Content-Length: 4", "Host: app", "SOAPAction: a", "X-Forwarded-For: "] {
        assert!(head.contains(name), "{name} in {head}");
    }
    let handshake = format!("GET / HTTP/1.1\r\nhost: a\r\n{UPGRADE}sec-websocket-key: k\r\n\r\n");
    let head = read_until(&mut send(world.browser().gateway, &handshake).await, "0\r\n\r\n").await;
    assert!(
        head.contains("Sec-WebSocket-Key: k") && head.contains("Connection: Upgrade"),
        "{head}"
    );
}

#[tokio::test]
async fn an_untidy_answer_passes_if_its_framing_is_clear() {
    for (fields, status) in [
        ("X-A: b\r\n".repeat(900), 200),
        ("X-A : b\r\n".into(), 200),
        ("X-A:\r\n b\r\n".into(), 200),
        ("X-A: b\n".into(), 200),
        ("Transfer-Encoding: chunked\x01\r\n".into(), 502),
        ("X-A: b\r\n".repeat(1001), 502),
        ("Content-Length : 3\r\n".into(), 502),
        ("Transfer-Encoding: chunked, chunked\r\n".into(), 502),
        ("Transfer-Encoding: rot13\r\n".into(), 502),
    ] {
        let world =
            answering(format!("HTTP/1.1 200 OK\r\n{fields}Content-Length: 2\r\n\r\nok")).await;
        let request = "GET / HTTP/1.1\r\nhost: a\r\nconnection: close\r\n\r\n";
        let answer = read_until(&mut send(world.browser().gateway, request).await, "never").await;
        assert!(answer.starts_with(&format!("HTTP/1.1 {status}")), "{fields:.40}: {answer:.200}");
        assert_eq!(answer.contains("x-a: b\r\n") && answer.ends_with("ok"), status == 200);
    }
}

#[tokio::test]
async fn a_compressing_transfer_coding_is_labelled() {
    for (status, expected) in [(200, (200, Some("gzip"))), (206, (502, None))] {
        let world = answering(format!(
            "HTTP/1.1 {status} OK\r\nTransfer-Encoding: gzip, chunked\r\n\r\n2\r\nzz\r\n0\r\n\r\n"
        ))
        .await;
        let reply = world.browser().get("/").await;
        assert_eq!((reply.status, reply.header("content-encoding")), expected);
    }
}

#[tokio::test]
async fn trace_is_never_passed_on() {
    let world = World::start(&behind("caddy")).await;
    let browser = world.signed_in().await;
    for (method, status) in [("TRACE", 405), ("trace", 405), ("TRACK", 405), ("OPTIONS", 200)] {
        assert_eq!(browser.send(method, "/", &[], "").await.status, status);
        assert_eq!(
            check(&browser, "caddy", method, "app.example.com", "/", &[]).await.status,
            status
        );
    }
}

#[tokio::test]
async fn another_upgrade_needs_its_route_to_list_it_and_is_watched() {
    let app = server::raw(|mut stream, _| async move {
        let answer = match read_until(&mut stream, "\r\n\r\n").await.contains("Upgrade: ") {
            true => "HTTP/1.1 101 OK\r\nConnection: Upgrade\r\nUpgrade: SPDY/3.1\r\n\r\n",
            false => "HTTP/1.1 204 OK\r\nConnection: close\r\n\r\n",
        };
        stream.write_all(answer.as_bytes()).await.unwrap();
        let (mut reader, mut writer) = stream.split();
        let _ = tokio::io::copy(&mut reader, &mut writer).await;
    })
    .await;
    let world = World::start(&format!(
        "upstream: http://{app}\nroutes: [{{ path: /exec, upgrades: [SPDY/3.1, tcp], allow: authenticated }}, {{ path: /**, allow: authenticated }}]"
    ))
    .await;
    let browser = world.signed_in().await;
    let mut tunnel = None;
    for (path, protocols, status) in [
        ("/", "SPDY/3.1", 204),
        ("/exec", "h2c", 204),
        ("/exec", "tcp", 502),
        ("/exec", "h2c, spdy/3.1", 101),
    ] {
        let fields = format!(
            "cookie: {}\r\nconnection: upgrade\r\nupgrade: {protocols}",
            browser.cookie_header()
        );
        let stream = tunnel.insert(
            send(
                browser.gateway,
                &format!("POST {path} HTTP/1.1\r\nhost: app.example.com\r\n{fields}\r\n\r\n"),
            )
            .await,
        );
        assert!(
            read_until(stream, "\r\n\r\n").await.starts_with(&format!("HTTP/1.1 {status}")),
            "{path} {protocols}"
        );
    }
    let mut tunnel = tunnel.unwrap();
    assert!(echoes(&mut tunnel).await);
    browser.submit("/_auth/sign_out", &[]).await;
    assert_closed(&mut tunnel).await;

    for name in ["h2c", "H2C", "HTTP/2.0", "TLS/1.2"] {
        let yaml = format!("routes: {{ path: /**, allow: anyone, upgrades: [{name}] }}");
        world.command_on(&yaml, "check").await.assert(1, "no rule sees");
    }
}

#[tokio::test]
async fn an_app_below_a_stripped_prefix_keeps_browsers_inside_it() {
    let world = World::start("routes: [{ path: /st/**, strip_prefix: /st, allow: anyone }, { path: /own/**, strip_prefix: /own, rewrite_redirects: false, allow: anyone }, { path: /shut/**, strip_prefix: /shut, allow: nobody }, { path: /**, allow: anyone }]").await;
    let (browser, inner) = (world.browser(), format!("http://{}/graph", world.app.address));
    for (path, name, given, passed_on) in [
        ("/st/", "location", "/graph?a", "/st/graph?a"),
        ("/st/", "location", "/", "/st/"),
        ("/st/", "location", "/static", "/st/static"),
        ("/st/", "location", "https://app.example.com/graph", "https://app.example.com/st/graph"),
        ("/st/", "location", &inner, "https://app.example.com/st/graph"),
        ("/st/", "refresh", "0; url=/graph", "0; url=/st/graph"),
        ("/st/", "location", "/st/graph", "/st/graph"),
        ("/st/", "location", "/_auth/sign_out", "/_auth/sign_out"),
        ("/st/", "location", "graph", "graph"),
        ("/st/", "location", "//other.test/graph", "//other.test/graph"),
        ("/st/", "location", "https://other.test/graph", "https://other.test/graph"),
        ("/other", "location", "/graph", "/graph"),
    ] {
        let reply = browser.send("GET", path, &[(&format!("x-reply-{name}"), given)], "").await;
        assert_eq!(reply.header(name), Some(passed_on));
    }
    let unchanged = browser.send("GET", "/own/", &[("x-reply-location", "/graph")], "").await;
    assert_eq!(unchanged.location(), "/graph");
    assert_eq!(browser.open("/st?a").await.location(), "/st/?a");
    for (reply, status) in [
        (browser.open("/st/").await, 200),
        (browser.get("/st").await, 200),
        (browser.submit("/st", &[]).await, 200),
        (browser.open("/shut").await, 403),
    ] {
        assert_eq!(reply.status, status);
    }
}
