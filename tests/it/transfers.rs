//! Large, slow and broken transfers, and what a stop or an app's GOAWAY does to a request.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use bytes::Bytes;
use http::{Request, Response};
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper::client::conn::http2::SendRequest;
use hyper_util::rt::{TokioExecutor, TokioIo};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::proxy::in_front_of;
use crate::support::server::{self, answer, read_until, send};
use crate::support::*;

const OPEN: &str = "routes: { path: /**, allow: anyone }";

async fn http2_to(gateway: SocketAddr) -> SendRequest<Full<Bytes>> {
    let io = TokioIo::new(send(gateway, "").await);
    let (sender, connection) =
        hyper::client::conn::http2::handshake(TokioExecutor::new(), io).await.unwrap();
    tokio::spawn(connection);
    sender
}

/// Uploads without end, and returns the first line of the answer.
async fn upload_for_ever(gateway: SocketAddr) -> String {
    let head = "POST / HTTP/1.1\r\nHost: a\r\nContent-Length: 9000000000\r\n\r\n";
    let (mut reading, mut writing) = send(gateway, head).await.into_split();
    let upload =
        tokio::spawn(async move { while writing.write_all(&[0; 65_536]).await.is_ok() {} });
    let line = read_until(&mut reading, "\r\n").await;
    upload.abort();
    line
}

#[tokio::test]
async fn bodies_arrive_whole_in_every_protocol_however_little_memory_they_may_take() {
    let body: Bytes = (0..1_500_000_u32).map(|at| (at % 251) as u8).collect();
    for (scheme, memory) in [("http", "1KiB"), ("h2c", "1KiB"), ("http", "8MiB"), ("h2c", "8MiB")] {
        let app = server::http(async |request: Request<Incoming>, _| {
            Response::new(Full::new(request.into_body().collect().await.unwrap().to_bytes()))
        });
        let yaml = format!(
            "upstream: {scheme}://{}\nlimits: {{ buffer_memory: {memory} }}\n{OPEN}",
            app.await
        );
        let world = World::start(&yaml).await;
        let gateway = world.browser().gateway;
        let http2 = http2_to(gateway).await;
        let echoes = (0..8).map(async |number| {
            let request = Request::post("http://a/")
                .header("host", "a")
                .body(Full::new(body.clone()))
                .unwrap();
            let answer = if number % 2 == 0 {
                http2.clone().send_request(request).await
            } else {
                let io = TokioIo::new(send(gateway, "").await);
                let (mut sender, connection) =
                    hyper::client::conn::http1::handshake(io).await.unwrap();
                tokio::spawn(connection);
                sender.send_request(request).await
            };
            answer.unwrap().into_body().collect().await.unwrap().to_bytes() == body
        });
        assert_eq!(futures_util::future::join_all(echoes).await, [true; 8], "{scheme} {memory}");
    }
}

#[tokio::test]
async fn an_apps_early_refusal_of_an_upload_reaches_the_client() {
    let app = server::raw(async |mut stream, _| {
        read_until(&mut stream, "\r\n\r\n").await;
        let _ = stream
            .write_all(b"HTTP/1.1 413 No\r\nConnection: close\r\nContent-Length: 0\r\n\r\n")
            .await;
    });
    let world = in_front_of(format!("http://{}", app.await)).await;
    for _ in 0..20 {
        assert_eq!(upload_for_ever(world.browser().gateway).await, "HTTP/1.1 413 No\r\n");
    }
}

#[tokio::test]
async fn an_app_that_accepts_early_and_will_close_still_gets_the_whole_upload() {
    let (sender, mut lengths) = tokio::sync::mpsc::unbounded_channel();
    let app = server::raw(move |mut stream, _| {
        let sender = sender.clone();
        async move {
            read_until(&mut stream, "\r\n\r\n").await;
            stream
                .write_all(b"HTTP/1.0 202 Accepted\r\nContent-Length: 2\r\n\r\nok")
                .await
                .unwrap();
            sender.send(stream.read_to_end(&mut Vec::new()).await.unwrap()).unwrap();
        }
    });
    let world = in_front_of(format!("http://{}", app.await)).await;
    let head = "POST / HTTP/1.1\r\nHost: a\r\nContent-Length: 400000\r\n\r\n";
    let mut client = send(world.browser().gateway, head).await;
    read_until(&mut client, "\r\n\r\nok").await;
    client.write_all(&vec![0; 400_000]).await.unwrap();
    assert_eq!(lengths.recv().await, Some(400_000));
}

#[tokio::test]
async fn an_upload_that_timed_out_gives_up_its_connection_to_the_app() {
    let (sender, mut streams) = tokio::sync::mpsc::unbounded_channel();
    let app = server::raw(move |stream, _| {
        sender.send(stream).unwrap();
        async {}
    });
    let world =
        in_front_of(format!("{{ url: 'http://{}', response_timeout: 1s }}", app.await)).await;
    assert!(upload_for_ever(world.browser().gateway).await.contains(" 504 "));
    // The app has still read nothing. A socket that is closed answers what it is sent with a reset.
    let mut hung = streams.recv().await.unwrap();
    eventually("the connection was closed", async || hung.write_all(b"x").await.is_err()).await;
}

#[tokio::test]
async fn a_204_with_a_length_reaches_an_http2_client() {
    let app = server::raw(async |mut stream, _| {
        read_until(&mut stream, "\r\n\r\n").await;
        stream.write_all(b"HTTP/1.1 204 No Content\r\nContent-Length: 2\r\n\r\n").await.unwrap();
    });
    let world = in_front_of(format!("http://{}", app.await)).await;
    let request = Request::delete("http://a/").body(Full::default()).unwrap();
    let answer = http2_to(world.browser().gateway).await.send_request(request).await.unwrap();
    assert_eq!((answer.status().as_u16(), answer.headers().get("content-length")), (204, None));
}

#[tokio::test]
async fn over_http2_a_request_has_at_most_100_fields() {
    let world = World::start(OPEN).await;
    let mut http2 = http2_to(world.browser().gateway).await;
    for (count, status) in [(90, 200), (101, 431), (0, 200)] {
        let request = (0..count)
            .fold(Request::get("http://a/"), |request, number| request.header("x-same", number));
        let before = world.app.count();
        let answer = http2.send_request(request.body(Full::default()).unwrap()).await.unwrap();
        assert_eq!(
            (answer.status().as_u16(), world.app.count() - before),
            (status, usize::from(status == 200)),
            "{count}"
        );
    }
}

#[tokio::test]
async fn posts_that_an_h2c_app_did_not_take_before_its_goaway_are_sent_again_and_run_once() {
    let ran = Arc::new(AtomicUsize::new(0));
    let counted = ran.clone();
    let app = server::raw(move |stream, _| {
        let ran = counted.clone();
        async move {
            let was_asked = Arc::new(tokio::sync::Notify::new());
            let asked = was_asked.clone();
            let service = hyper::service::service_fn(move |request: Request<Incoming>| {
                asked.notify_one();
                let ran = ran.clone();
                async move {
                    let body = request.into_body().collect().await?.to_bytes();
                    ran.fetch_add(1, Ordering::Relaxed);
                    Ok::<_, hyper::Error>(answer(200, str::from_utf8(&body).unwrap()))
                }
            });
            let server = hyper::server::conn::http2::Builder::new(TokioExecutor::new());
            let mut connection =
                std::pin::pin!(server.serve_connection(TokioIo::new(stream), service));
            tokio::select! {
                _ = &mut connection => return,
                () = was_asked.notified() => connection.as_mut().graceful_shutdown(),
            }
            let _ = connection.await;
        }
    });
    let world = in_front_of(format!("h2c://{}", app.await)).await;
    let clients = (0..8).map(async |client| {
        for number in 0..25 {
            let body = format!("post {client} {number}");
            world.browser().send("POST", "/", &[], &body).await.assert(200, &body);
        }
    });
    futures_util::future::join_all(clients).await;
    assert_eq!(ran.load(Ordering::Relaxed), 200);
}

#[tokio::test]
async fn a_stop_answers_the_requests_that_are_just_arriving() {
    let world = World::without_gateway().await;
    let mut gateway = world.spawn(OPEN).await;
    let request = "GET / HTTP/1.1\r\nHost: a\r\n\r\n";
    let accepted = send(gateway.address, "").await;
    let mut reused = send(gateway.address, request).await;
    read_until(&mut reused, "from the app").await;
    reused.write_all(&request.as_bytes()[..10]).await.unwrap();
    let mut idle = send(gateway.address, request).await;
    read_until(&mut idle, "from the app").await;

    gateway.signal("TERM");
    idle.read_to_end(&mut Vec::new()).await.unwrap();
    for (mut client, rest) in [(accepted, request), (reused, &request[10..])] {
        client.write_all(rest.as_bytes()).await.unwrap();
        assert!(read_until(&mut client, "from the app").await.contains("HTTP/1.1 200"));
    }
    assert_eq!(gateway.exit_code().await, Some(0));
}

#[tokio::test]
async fn an_http2_upload_without_room_is_refused_and_goes_through_on_a_new_connection() {
    let app = server::http(async |request: Request<Incoming>, _| {
        if request.uri().path() == "/stuck" {
            std::future::pending::<()>().await;
        }
        answer(200, request.into_body().collect().await.unwrap().to_bytes().len())
    });
    let yaml = format!("upstream: http://{}\nlimits: {{ buffer_memory: 8MiB }}\n{OPEN}", app.await);
    let world = World::start(&yaml).await;
    let body = Bytes::from(vec![0; 20_000_000]);
    let post = |url: &str| Request::post(url).body(Full::new(body.clone())).unwrap();
    let mut first = http2_to(world.browser().gateway).await;
    let [_stuck @ .., refused] = [(); 37].map(|()| first.send_request(post("http://a/stuck")));
    let refusal = refused.await.unwrap_err();
    assert!(format!("{refusal:?}").contains("REFUSED_STREAM"), "{refusal:?}");

    let answer = http2_to(world.browser().gateway).await.send_request(post("http://a/")).await;
    assert_eq!(answer.unwrap().into_body().collect().await.unwrap().to_bytes(), "20000000");
}
