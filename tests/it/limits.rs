//! The limits that docs/security.md states, from both sides.

use std::process::Command;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::support::process::Process;
use crate::support::server::{self, read_until, status_of};
use crate::support::*;

#[tokio::test]
async fn headers_addresses_and_forms_have_a_size_limit() {
    let world = World::start("").await;
    for http2 in [false, true] {
        let mut browser = world.browser();
        browser.http2 = http2;
        for (bytes, status) in [(60_000, 200), (70_000, 431)] {
            assert_eq!(
                browser.send("GET", "/public", &[("x-big", &"a".repeat(bytes))], "").await.status,
                status
            );
        }
        for (count, status) in [(80, 200), (101, 431)] {
            assert_eq!(
                browser.send("GET", "/public", &vec![("x-one", "1"); count], "").await.status,
                status
            );
        }
        for (bytes, status) in [(16_000, 200), (17_000, 414)] {
            assert_eq!(browser.status(&format!("/public?{}", "a".repeat(bytes))).await, status);
        }
        for (bytes, status) in [(253, 200), (254, 400)] {
            assert_eq!(
                browser.send("GET", "/public", &[("host", &"a".repeat(bytes))], "").await.status,
                status
            );
        }
        for (bytes, status) in [(65_000, 303), (66_000, 413)] {
            assert_eq!(
                browser.send("POST", "/_auth/sign_out", &[], &"a".repeat(bytes)).await.status,
                status
            );
        }
        // HTTP/2 lets a browser send each cookie as a field of its own.
        assert_eq!(
            browser.send("GET", "/public", &vec![("cookie", "a=1"); 180], "").await.status,
            if http2 { 200 } else { 431 }
        );
    }
}

#[tokio::test]
async fn a_user_with_three_hundred_groups_can_sign_in() {
    for (store, http2) in [("cookie", false), ("cookie", true), ("memory", false)] {
        let world = World::start(&format!("session: {{ store: {store} }}")).await;
        let groups: Vec<_> = (0..299)
            .map(|n| format!("{n:08}-1111-2222-3333-444444444444"))
            .chain(["staff".into()])
            .collect();
        world.provider.set().user["groups"] = groups.clone().into();
        let mut browser = world.browser();
        browser.http2 = http2;
        browser.visit("/").await.assert(200, "from the app");
        assert_eq!(world.app.got("x-forwarded-groups").unwrap(), groups.join(","));
    }
}

#[tokio::test]
async fn a_config_has_limits_of_size_depth_and_expansion() {
    let world = World::without_gateway().await;
    let doubling: String =
        (1..40).map(|n| format!("a{n}: &a{n} [*a{0}, *a{0}]\n", n - 1)).collect();
    for (text, words) in [
        ("#".repeat(9 << 20), "larger than 8 MiB"),
        (format!("routes: {}{}", "[".repeat(70), "]".repeat(70)), "nested more than 64 deep"),
        (format!("a0: &a0 x\n{doubling}"), "aliases"),
        ("routes: &loop [*loop]".into(), "nested more than 64 deep"),
    ] {
        world.write("doorward.yaml", text);
        world.command(&["check"]).await.assert(1, words);
    }
}

#[tokio::test]
async fn a_slow_head_or_form_is_hung_up_on() {
    let world = World::start("").await;
    let slow = async |start| {
        read_until(&mut server::send(world.browser().gateway, start).await, "\r\n").await
    };
    let (head, form) = tokio::join!(
        slow("GET /public HTTP/1.1\r\nhost: a\r\n"),
        slow("POST /_auth/sign_out HTTP/1.1\r\nhost: a\r\ncontent-length: 9\r\n\r\na")
    );
    assert_eq!([head, form], ["", "HTTP/1.1 408 Request Timeout\r\n"]);
}

#[tokio::test]
async fn a_connection_over_the_limit_is_turned_away_until_there_is_room() {
    // Several workers may accept the three connections in another order.
    let world = World::start("max_connections: 2\nworkers: 1").await;
    let (gateway, request) = (world.browser().gateway, "GET /public HTTP/1.1\r\nhost: a\r\n\r\n");
    let held = [server::send(gateway, "").await, server::send(gateway, "").await];
    assert_eq!(status_of(gateway, "").await, 503);
    drop(held);
    eventually("there was room", async || {
        read_until(&mut server::send(gateway, request).await, "\r\n").await.contains("200")
    })
    .await;
}

pub const PREFACE: &[u8] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n";

pub fn frame(kind: u8, flags: u8, stream: u32, payload: &[u8]) -> Vec<u8> {
    [&(payload.len() as u32).to_be_bytes()[1..], &[kind, flags], &stream.to_be_bytes(), payload]
        .concat()
}

/// Sends these HTTP/2 frames, and returns the stream and error code of the first RST_STREAM or GOAWAY.
async fn first_refusal(
    gateway: std::net::SocketAddr,
    frames: impl Iterator<Item = Vec<u8>>,
) -> (u32, u8) {
    let mut stream = server::send(gateway, "").await;
    stream
        .write_all(&[PREFACE.into(), frame(4, 0, 0, b""), frames.flatten().collect()].concat())
        .await
        .unwrap();
    loop {
        let mut head = [0; 9];
        stream.read_exact(&mut head).await.unwrap();
        let mut payload = vec![0; usize::from(head[1]) << 8 | usize::from(head[2])];
        stream.read_exact(&mut payload).await.unwrap();
        match head[3] {
            3 => return (u32::from_be_bytes(*head.last_chunk().unwrap()), payload[3]),
            7 => return (0, payload[7]),
            _ => {}
        }
    }
}

#[tokio::test]
async fn http2_streams_and_resets_are_limited() {
    const REFUSED_STREAM: u8 = 7;
    const ENHANCE_YOUR_CALM: u8 = 11;
    let silent =
        server::raw(|mut stream, _| async move { drop(read_until(&mut stream, "never").await) })
            .await;
    let world = crate::proxy::in_front_of(format!("http://{silent}")).await;
    let (gateway, ids) = (world.browser().gateway, (1..).step_by(2));
    // GET http://a/ from HPACK's static table.
    let get = |id| frame(1, 5, id, b"\x82\x86\x84\x01\x01a");
    assert_eq!(first_refusal(gateway, ids.clone().take(201).map(get)).await, (401, REFUSED_STREAM));
    let cancelled = ids.take(100).map(|id| [get(id), frame(3, 0, id, &[0, 0, 0, 8])].concat());
    assert_eq!(first_refusal(gateway, cancelled).await, (0, ENHANCE_YOUR_CALM));

    let few = World::start(&format!("upstream: http://{silent}\nmax_connections: 6")).await;
    let public = |id| frame(1, 5, id, b"\x82\x86\x04\x07/public\x01\x01a");
    assert_eq!(
        first_refusal(few.browser().gateway, [1, 3, 5, 7].into_iter().map(public)).await,
        (7, REFUSED_STREAM)
    );
}

#[tokio::test]
async fn running_out_of_descriptors_neither_spins_nor_kills_it() {
    let world = World::without_gateway().await;
    world.write("doorward.yaml", world.config("listen: 127.0.0.1:0\nworkers: 1"));
    let mut command = Command::new("sh");
    command
        .args(["-c", "ulimit -n 40 && exec \"$0\" run", env!("CARGO_BIN_EXE_doorward")])
        .current_dir(world.folder.path());
    let gateway = Process::start(command).await;
    let mut held = Vec::new();
    for _ in 0..60 {
        held.push(TcpStream::connect(gateway.address).await.unwrap());
    }
    let failures = || gateway.log().matches("cannot accept").count();
    eventually("it failed to accept a few times", async || failures() >= 3).await;
    // One that spun would have logged thousands by now.
    assert!(failures() < 100, "{}", failures());
    held[0].write_all(b"GET /public HTTP/1.1\r\nhost: a\r\n\r\n").await.unwrap();
    assert_eq!(read_until(&mut held[0], "\r\n").await, "HTTP/1.1 502 Bad Gateway\r\n");
    drop(held);
    eventually("it recovered", async || gateway.browser().status("/public").await == 200).await;
}
