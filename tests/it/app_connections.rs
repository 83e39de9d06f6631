//! When a connection to an HTTP/1 app is used again. No answer may reach the wrong client.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::support::server::{self, read_until, send};
use crate::support::*;

async fn one_worker_in_front_of(app: std::net::SocketAddr) -> World {
    let routes = "routes: { path: /**, allow: anyone }";
    World::start(&format!("upstream: http://{app}\nworkers: 1\n{routes}")).await
}

/// The request's path, without its slash. `None` once the connection is closed.
async fn next_request(stream: &mut TcpStream) -> Option<String> {
    let head = read_until(stream, "\r\n\r\n").await;
    Some(head.split(' ').nth(1)?[1..].into())
}

fn tagged(id: &str) -> String {
    format!("HTTP/1.1 200 OK\r\nX-For: {id}\r\nContent-Length: {}\r\n\r\n{id}", id.len())
}

/// Each of the wrong ones hides a whole second answer, which a careless reader would give to the next
/// request. The second part is sent only when that request arrives on the same connection.
fn answer_of_kind(kind: u64, id: &str) -> (String, String) {
    let (spare, ok) = (tagged(id), format!("HTTP/1.1 200 OK\r\nX-For: {id}\r\n"));
    let length = format!("Content-Length: {}\r\n", spare.len());
    let without_body =
        |status: &str, framing: &str| format!("HTTP/1.1 {status}\r\nX-For: {id}\r\n{framing}\r\n");
    let chunked = "Transfer-Encoding: chunked\r\n";
    let now = |text: String| (text, String::new());
    match kind {
        0 => now(format!("{spare}{spare}")),
        1 => now(format!("{ok}Content-Length: 0\r\n\r\n{spare}")),
        2 => now(format!("{ok}{chunked}\r\n0\r\n\r\n{spare}")),
        3 => now(format!("{ok}{chunked}\r\n1\r\nxx{spare}")),
        4 => now(format!("{}{spare}", without_body("204 No Content", ""))),
        5 => (without_body("204 No Content", &length), spare),
        6 => (without_body("304 Not Modified", &length), spare),
        7 => (without_body("304 Not Modified", chunked), spare),
        8 => (format!("{ok}{length}{chunked}\r\n0\r\n\r\n"), spare),
        9 => (format!("{ok}Content-Length: 0\r\n{length}\r\n"), spare),
        10 => (format!("{ok}Content-Length : 0\r\n\r\n"), spare),
        11 => (format!("{ok}Connection: close\r\nContent-Length: 0\r\n\r\n"), spare),
        12 => now(format!("HTTP/1.1 103 Early Hints\r\n\r\n{spare}")),
        13 => now(format!("{ok}{chunked}\r\n{:x}\r\n{spare}\r\n0\r\n\r\n", spare.len())),
        _ => now(spare),
    }
}

#[tokio::test]
async fn an_app_that_misframes_at_random_never_answers_the_wrong_request() {
    let connections = Arc::new(AtomicUsize::new(0));
    let counted = connections.clone();
    let app = server::raw(move |mut stream, _| {
        counted.fetch_add(1, Ordering::Relaxed);
        async move {
            let mut held_back = String::new();
            while let Some(id) = next_request(&mut stream).await {
                let dice = id.parse::<u64>().unwrap().wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 40;
                let (now, later) = answer_of_kind(dice % 32, &id);
                let text = std::mem::replace(&mut held_back, later) + &now;
                let _ = stream.write_all(text.as_bytes()).await;
            }
        }
    });
    let world = one_worker_in_front_of(app.await).await;
    let clients = (0..8).map(|client| {
        let browser = world.browser();
        async move {
            let mut answered = 0;
            for id in (client * 150..).take(150).map(|id: u64| id.to_string()) {
                let mut stream =
                    send(browser.gateway, &format!("GET /{id} HTTP/1.0\r\nHost: a\r\n\r\n")).await;
                let text = read_until(&mut stream, "\0").await.to_lowercase();
                let ids: Vec<_> =
                    text.split("x-for: ").skip(1).map(|rest| rest.lines().next()).collect();
                assert!(ids.iter().all(|own| *own == Some(&id)), "{id}: {text}");
                assert!(!ids.is_empty() || text.contains(" 502 "), "{id}: {text}");
                answered += usize::from(!ids.is_empty());
            }
            answered
        }
    });
    let answered: usize = futures_util::future::join_all(clients).await.into_iter().sum();
    assert!(answered > 1100, "{answered}");
    assert!((300..700).contains(&connections.load(Ordering::Relaxed)), "the sound ones are reused");
}

#[tokio::test]
async fn a_connection_on_which_the_app_speaks_while_it_is_idle_is_closed() {
    let (sender, mut streams) = tokio::sync::mpsc::unbounded_channel();
    let app = server::raw(move |mut stream, _| {
        let sender = sender.clone();
        async move {
            let id = next_request(&mut stream).await.unwrap();
            stream.write_all(tagged(&id).as_bytes()).await.unwrap();
            sender.send(stream).unwrap();
        }
    });
    let world = one_worker_in_front_of(app.await).await;
    world.browser().get("/first").await.assert(200, "first");
    let mut idle = streams.recv().await.unwrap();
    idle.write_all(tagged("first").as_bytes()).await.unwrap();
    world.browser().get("/second").await.assert(200, "second");
    assert_eq!(next_request(&mut idle).await, None);
}

#[tokio::test]
async fn a_body_that_the_app_may_not_have_read_closes_the_connection() {
    // This app reads no body, so it takes one for the next request.
    let app = server::raw(async |mut stream, _| {
        let mut held_back = None;
        while let Some(id) = next_request(&mut stream).await {
            if id == "hidden" {
                held_back = Some(id);
                continue;
            }
            let _ = stream.write_all(tagged(&held_back.take().unwrap_or(id)).as_bytes()).await;
        }
    });
    let world = one_worker_in_front_of(app.await).await;
    let hidden = "GET /hidden HTTP/1.1\r\n\r\n";
    for (method, unsent) in [("GET", 0), ("DELETE", 0), ("POST", 100), ("POST", 0)] {
        let length = hidden.len() + unsent;
        let request = format!(
            "{method} /outer HTTP/1.1\r\nHost: a\r\nContent-Length: {length}\r\n\r\n{hidden}"
        );
        let mut client = send(world.browser().gateway, &request).await;
        assert!(read_until(&mut client, "\r\n\r\nouter").await.ends_with("outer"));
        let _ = client.write_all(&b"\r\n".repeat(unsent / 2)).await;
        world.browser().get("/next").await.assert(200, "next");
    }
}

#[tokio::test]
async fn the_app_gets_one_framing_which_is_not_the_clients() {
    let (sender, mut seen) = tokio::sync::mpsc::unbounded_channel();
    let app = server::raw(move |mut stream, _| {
        let sender = sender.clone();
        async move {
            let request = read_until(&mut stream, "hello").await;
            let mut rest = vec![0; if request.contains("chunked") { 7 } else { 0 }];
            stream.read_exact(&mut rest).await.unwrap();
            sender.send(request + str::from_utf8(&rest).unwrap()).unwrap();
            let _ = stream.write_all(b"HTTP/1.1 204 X\r\nConnection: close\r\n\r\n").await;
        }
    });
    let world = one_worker_in_front_of(app.await).await;
    let in_chunks = "Transfer-Encoding: chunked\r\n\r\n5\r\nhello\r\n0\r\n\r\n";
    for (sent, end) in [
        (
            "content-length: 005\r\ncontent-length: 005\r\n\r\nhello",
            "Content-Length: 5\r\n\r\nhello",
        ),
        ("transfer-encoding: Chunked\r\n\r\n005;a=b\r\nhello\r\n0;c\r\n\r\n", in_chunks),
    ] {
        let request = format!("POST / HTTP/1.1\r\nHost: a\r\n{sent}");
        assert_eq!(server::status_of(world.browser().gateway, &request).await, 204);
        let got = seen.recv().await.unwrap();
        let before = got.strip_suffix(end).expect(&got).to_lowercase();
        assert!(!before.contains("content-length") && !before.contains("transfer-enc"), "{got}");
    }
}

#[tokio::test]
async fn a_connection_that_has_carried_a_body_serves_only_its_sender() {
    let app = server::http(async |_, connection| server::answer(200, connection)).await;
    for proxies in ["[]", "[127.0.0.1]"] {
        let routes =
            "routes: [{ path: /open, allow: anyone }, { path: /**, allow: authenticated }]";
        let yaml =
            format!("upstream: http://{app}\nworkers: 1\ntrusted_proxies: {proxies}\n{routes}");
        let world = World::start(&yaml).await;
        let ana = world.signed_in().await;
        world.provider.set().user["sub"] = "bo".into();
        let (bo, visitor) = (world.signed_in().await, world.browser());
        let connection_of = async |browser: &Browser, method: &str, body: &str| {
            browser.send(method, "/open", &[], body).await.text()
        };
        let of_visitor = connection_of(&visitor, "POST", "a").await;
        let of_ana = connection_of(&ana, "POST", "a").await;
        assert_ne!(of_ana, of_visitor);
        for other in [&bo, &visitor] {
            assert!(![&of_ana, &of_visitor].contains(&&connection_of(other, "GET", "").await));
        }
        assert_eq!(connection_of(&ana, "GET", "").await, of_ana);
    }
}
