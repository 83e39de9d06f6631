//! One client cannot take what others need: connections, streams and requests.

use std::net::SocketAddr;
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpSocket, TcpStream};

use crate::forward_auth::{FRONTS, behind, check};
use crate::limits::{PREFACE, frame};
use crate::streams::{UPGRADE, assert_closed, echoes, streaming_app};
use crate::support::server::{self, read_until};
use crate::support::*;

const GET: &str = "GET /_auth/healthz HTTP/1.1\r\nhost: a\r\n\r\n";
const TRICKLE: &str =
    "POST /public/ HTTP/1.1\r\nhost: a\r\nexpect: 100-continue\r\ncontent-length: 1000\r\n\r\n";

/// From 127.0.0.`client`.
async fn connect(gateway: SocketAddr, client: u8, bytes: impl AsRef<[u8]>) -> TcpStream {
    let socket = TcpSocket::new_v4().unwrap();
    socket.bind(([127, 0, 0, client], 0).into()).unwrap();
    let mut stream = socket.connect(gateway).await.unwrap();
    // One that is turned away may be closed already.
    let _ = stream.write_all(bytes.as_ref()).await;
    stream
}

/// A connection that has been answered with this status, and has nothing more to read.
async fn answered(gateway: SocketAddr, client: u8, request: &str, status: u16) -> TcpStream {
    let mut stream = connect(gateway, client, request).await;
    let end = match status {
        200 => "ok\n",
        101 => "hello",
        _ => "\r\n\r\n",
    };
    let answer = read_until(&mut stream, end).await;
    assert!(answer.starts_with(&format!("HTTP/1.1 {status}")), "{answer}");
    stream
}

async fn still_answers(stream: &mut TcpStream) -> bool {
    stream.write_all(GET.as_bytes()).await.is_ok()
        && read_until(stream, "ok\n").await.ends_with("ok\n")
}

#[tokio::test]
async fn a_full_table_costs_the_client_with_the_most_and_its_idle_connections_first() {
    let world = World::start(&format!(
        "max_connections: 5\nworkers: 2\nupstream: {}",
        streaming_app().await
    ))
    .await;
    let gateway = world.browser().gateway;
    let socket = format!("GET /public/ HTTP/1.1\r\nhost: a\r\n{UPGRADE}\r\n");
    let mut bystander = answered(gateway, 4, GET, 200).await;
    let (mut oldest, mut second) =
        (answered(gateway, 2, &socket, 101).await, answered(gateway, 2, &socket, 101).await);
    let (_third, mut idle) =
        (answered(gateway, 2, &socket, 101).await, answered(gateway, 2, GET, 200).await);

    let _first_newcomer = answered(gateway, 3, &socket, 101).await;
    assert_closed(&mut idle).await;
    assert!(echoes(&mut oldest).await);
    let _second_newcomer = answered(gateway, 5, &socket, 101).await;
    assert_closed(&mut oldest).await;
    assert!(echoes(&mut second).await && still_answers(&mut bystander).await);

    // With even shares, only an idle connection gives way, and only to a client that has fewer.
    answered(gateway, 2, "", 503).await;
    answered(gateway, 3, "", 503).await;
    assert!(echoes(&mut second).await && still_answers(&mut bystander).await);
}

#[tokio::test]
async fn among_equals_an_idle_connection_gives_way_and_then_one_in_a_request_head() {
    let world = World::start("max_connections: 2\nworkers: 1").await;
    let gateway = world.browser().gateway;
    let (mut in_head, mut idle) =
        (answered(gateway, 2, GET, 200).await, answered(gateway, 3, GET, 200).await);
    in_head.write_all(b"GET /").await.unwrap();
    assert!(still_answers(&mut idle).await);
    let _newcomer = answered(gateway, 4, TRICKLE, 100).await;
    assert_closed(&mut idle).await;
    answered(gateway, 4, "", 503).await;
    let _another = answered(gateway, 5, TRICKLE, 100).await;
    assert_closed(&mut in_head).await;
}

#[tokio::test]
async fn a_trusted_proxy_is_no_hoarder() {
    let world = World::start(
        "max_connections: 3\ntrusted_proxies: [127.0.0.2]\nlimits: { connections_per_client: 1 }",
    )
    .await;
    let gateway = world.browser().gateway;
    let mut direct = answered(gateway, 3, TRICKLE, 100).await;
    let mut busy = Vec::new();
    for _ in 0..3 {
        busy.push(answered(gateway, 2, TRICKLE, 100).await);
    }
    assert_closed(&mut direct).await;
    answered(gateway, 3, "", 503).await;
}

#[tokio::test]
async fn connections_for_each_client_can_be_limited() {
    let world = World::start("").await;
    let gateway = world.browser().gateway;
    let held = (answered(gateway, 2, GET, 200).await, answered(gateway, 2, GET, 200).await);
    world.reload("limits: { connections_per_client: 2 }");
    answered(gateway, 2, "", 429).await;
    answered(gateway, 3, GET, 200).await;
    drop(held);
    eventually("its room was free again", async || {
        still_answers(&mut connect(gateway, 2, "").await).await
    })
    .await;
}

#[tokio::test]
async fn a_good_client_is_served_beside_one_that_hoards_trickles_or_does_not_read() {
    let endless = server::raw(|mut stream, _| async move {
        read_until(&mut stream, "\r\n\r\n").await;
        let _ = stream
            .write_all(b"HTTP/1.1 200 OK\r\ncontent-length: 99999999\r\n\r\nmore to come")
            .await;
        read_until(&mut stream, "never").await;
    });
    let routes = format!(
        "routes: [{{ path: /, allow: anyone, upstream: 'http://{}' }}, {{ path: /**, allow: anyone }}]",
        endless.await
    );
    // A window of zero, and then GET http://a/ on twenty streams.
    let streams = (1..40).step_by(2).map(|id| frame(1, 5, id, b"\x82\x86\x84\x01\x01a"));
    let unread = [PREFACE.to_vec(), frame(4, 0, 0, &[0, 4, 0, 0, 0, 0])]
        .into_iter()
        .chain(streams)
        .collect::<Vec<_>>()
        .concat();
    for misuse in [&b""[..], b"GET / HT", TRICKLE.as_bytes(), &unread] {
        let world = World::start(&format!("max_connections: 30\nworkers: 1\n{routes}")).await;
        let (mut good, mut held) = (world.browser(), Vec::new());
        for round in 0..20 {
            for _ in 0..10 {
                held.push(connect(good.gateway, 2, misuse).await);
            }
            good.http2 = round % 2 == 0;
            let requests = (0..3)
                .map(|_| good.clone())
                .map(|good| async move { good.send("POST", "/a", &[], "body").await.status });
            assert_eq!(together(requests).await, [200; 3]);
        }
    }
}

#[tokio::test]
async fn an_upload_has_a_least_speed() {
    let world =
        World::start("routes: [{ path: /**, allow: anyone, response_timeout: 300ms }]").await;
    let gateway = world.browser().gateway;
    let upload = async |piece: usize| {
        let head = format!("POST / HTTP/1.1\r\nhost: a\r\ncontent-length: {}\r\n\r\n", piece * 100);
        let mut stream = connect(gateway, 2, head).await;
        let (mut reader, mut writer) = stream.split();
        let sending = async {
            while writer.write_all(&vec![b'a'; piece]).await.is_ok() {
                tokio::time::sleep(Duration::from_millis(30)).await;
            }
            std::future::pending().await
        };
        tokio::select! { status = read_until(&mut reader, "\r\n") => status, never = sending => never }
    };
    let (slow, steady) = tokio::join!(upload(1), upload(1000));
    assert_eq!([slow.trim(), steady.trim()], ["HTTP/1.1 408 Request Timeout", "HTTP/1.1 200 OK"]);
}

#[tokio::test]
async fn claiming_to_be_grpc_does_not_lift_the_least_speed_for_an_http1_app() {
    let world =
        World::start("routes: [{ path: /**, allow: anyone, response_timeout: 300ms }]").await;
    // POST http://a/ with `content-type: application/grpc`.
    let head = frame(1, 4, 1, b"\x83\x86\x84\x01\x01a\x0f\x10\x10application/grpc");
    let opening = [PREFACE.to_vec(), frame(4, 0, 0, &[]), head].concat();
    let mut stream = connect(world.browser().gateway, 2, opening).await;
    let (mut reader, mut writer) = stream.split();
    let sending = async {
        while writer.write_all(&frame(0, 0, 1, b"a")).await.is_ok() {
            tokio::time::sleep(Duration::from_millis(30)).await;
        }
        std::future::pending().await
    };
    // The `grpc-message` of a 408, "timed out", in HPACK's Huffman code.
    let refusal = async {
        let mut seen = Vec::new();
        while !seen.windows(7).any(|bytes| bytes == b"\x49\xa9\x2c\x8a\x1e\xd4\xff") {
            assert_ne!(reader.read_buf(&mut seen).await.unwrap(), 0, "{seen:x?}");
        }
    };
    let ended = async {
        tokio::select! { () = refusal => {}, () = sending => {} }
    };
    tokio::time::timeout(Duration::from_secs(30), ended).await.unwrap();
}

const LIMITED: &str = "routes:
  - { path: /search/**, allow: authenticated, rate_limit: 3/1h }
  - { path: /public/**, allow: anyone, rate_limit: 2/h }
  - { path: /**, allow: authenticated }";

#[tokio::test]
async fn a_rate_limit_is_for_each_user_and_holds_in_every_spelling_and_across_a_reload() {
    let world = World::start(LIMITED).await;
    let (ana, ana_elsewhere) = (world.signed_in().await, world.signed_in().await);
    for path in ["/search", "/SEARCH", "//search/a"] {
        assert_eq!(ana.status(path).await, 200);
    }
    world.reload(&LIMITED.replace("routes:", "routes:\n  - { path: /new, allow: nobody }"));
    let (before, refused) = (world.app.count(), ana_elsewhere.get("/search").await);
    assert_eq!(
        (refused.status, refused.json()["error"].as_str(), world.app.count()),
        (429, Some("rate_limited"), before)
    );
    let wait: u64 = refused.header("retry-after").unwrap().parse().unwrap();
    assert!((1100..=1200).contains(&wait), "{wait}");
    assert_eq!(
        [
            ana.status("/Search").await,
            ana.status("/other").await,
            world.browser().status("/search").await
        ],
        [429, 200, 401]
    );

    world.provider.set().user["sub"] = "bo".into();
    assert_eq!(world.signed_in().await.status("/search").await, 200);
    world.wait(wait);
    assert_eq!([ana.status("/search").await, ana.status("/search").await], [200, 429]);
    for bad in ["0/1m", "60", "60/1", "a/1m", "60/0s"] {
        world.command_on(&LIMITED.replace("3/1h", bad), "check").await.assert(1, "like 60/1m");
    }
}

#[tokio::test]
async fn visitors_are_counted_by_address_also_behind_a_front_proxy() {
    for front in FRONTS {
        let world = World::start(&format!("{LIMITED}\n{}", behind(front))).await;
        for (client, status) in [
            ("2001:db8::1", 200),
            ("2001:db8::2", 200),
            ("2001:db8::3", 429),
            ("2001:db8:1::1", 200),
            ("192.0.2.1", 200),
        ] {
            let reply = check(
                &world.browser(),
                front,
                "GET",
                "app.example.com",
                "/public/",
                &[("x-forwarded-for", client)],
            )
            .await;
            assert_eq!(reply.status, status, "{front} {client}");
        }
    }
}

#[tokio::test]
async fn a_call_to_an_mcp_server_counts_once() {
    let world = World::start("session: { store: 'sqlite:a.db' }\nroutes: [{ path: /**, allow: anyone, mcp: true, rate_limit: 2/1h }]").await;
    for status in [200, 200, 429] {
        assert_eq!(
            world
                .browser()
                .send("POST", "/", &[("content-type", "application/json")], "{}")
                .await
                .status,
            status
        );
    }
}
