//! One thing that is stuck or oversized must not hold up the rest.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use http_body_util::{BodyExt, Full, StreamBody};
use hyper::body::{Frame, Incoming};
use hyper_util::rt::{TokioExecutor, TokioIo};

use crate::proxy::in_front_of;
use crate::support::server::{self, answer};
use crate::support::*;

#[tokio::test]
async fn an_http2_upload_that_the_app_does_not_read_holds_up_no_other() {
    for scheme in ["http", "h2c"] {
        let app = server::http(async |request: http::Request<Incoming>, _| {
            if request.uri().path() == "/stuck" {
                std::future::pending::<()>().await;
            }
            answer(200, request.into_body().collect().await.unwrap().to_bytes().len())
        });
        let world = in_front_of(format!("{scheme}://{}", app.await)).await;
        let io = TokioIo::new(server::send(world.browser().gateway, "").await);
        let (mut sender, connection) =
            hyper::client::conn::http2::handshake(TokioExecutor::new(), io).await.unwrap();
        tokio::spawn(connection);

        let sent = Arc::new(AtomicUsize::new(0));
        for _ in 0..4 {
            let sent = sent.clone();
            let endless = stream::repeat_with(move || {
                sent.fetch_add(1, Ordering::Relaxed);
                Ok(Frame::data(Bytes::from(vec![0; 65_536])))
            });
            let body = BodyExt::boxed_unsync(StreamBody::new(endless.boxed()));
            tokio::spawn(
                sender.send_request(http::Request::post("http://a/stuck").body(body).unwrap()),
            );
        }
        eventually("the uploads filled every buffer", async || {
            let before = sent.load(Ordering::Relaxed);
            tokio::time::sleep(Duration::from_millis(500)).await;
            before > 0 && before == sent.load(Ordering::Relaxed)
        })
        .await;

        // The uploads stay stuck for `response_timeout`, which is a minute.
        let small = http::Request::post("http://a/")
            .body(Full::new(Bytes::from(vec![0; 2048])).boxed_unsync());
        let answer =
            tokio::time::timeout(Duration::from_secs(20), sender.send_request(small.unwrap()));
        let body = answer.await.expect(scheme).unwrap().into_body().collect().await.unwrap();
        assert_eq!(body.to_bytes(), "2048");
    }
}

#[tokio::test]
async fn small_bodies_that_an_http2_app_does_not_read_hold_up_no_other() {
    let (sender, mut stuck) = tokio::sync::mpsc::unbounded_channel();
    let app = server::http(move |request: http::Request<Incoming>, connection| {
        let sender = sender.clone();
        async move {
            if request.uri().path() == "/stuck" {
                sender.send(connection).unwrap();
                std::future::pending::<()>().await;
            }
            answer(200, connection)
        }
    });
    let routes = "routes: { path: /**, allow: anyone }";
    let world = World::start(&format!("upstream: h2c://{}\nworkers: 1\n{routes}", app.await)).await;
    for expected in 0..3 {
        let browser = world.browser();
        tokio::spawn(async move { browser.send("POST", "/stuck", &[], &"a".repeat(60_000)).await });
        assert_eq!(stuck.recv().await, Some(expected));
    }
    for (length, connection) in [(2_000, "0"), (6_000, "3"), (6_000, "3")] {
        assert_eq!(
            world.browser().send("POST", "/", &[], &"a".repeat(length)).await.body,
            connection
        );
    }
}

/// Parsed as they stand, the nested ones would take hours, and the last more memory than there is.
#[test]
fn a_config_far_past_a_limit_is_refused() {
    let refusal = |yaml: String| doorward::internals::check(&yaml, ".".as_ref(), &[]).unwrap_err();
    for level in ["[", "{a: ", "[\"]\",\n"] {
        assert!(
            refusal(format!("routes: {}", level.repeat(1_000_000)))
                .contains("nested more than 64 deep")
        );
    }
    for (before, words) in [
        ("--- ", "nested"),
        ("a: rock\n  'n roll\nb: ", "nested"),
        ("# a\u{85}b: ", "nested"),
        ("a: !x b\nc: ", "as a tag"),
        ("a: b\n---\nc: ", "more than one document"),
    ] {
        assert!(refusal(format!("{before}{}", "[".repeat(1_000_000))).contains(words), "{before}");
    }
    let numbers = format!("a: &a 1.{}\nb: [{}]", "0".repeat(200_000), "*a,".repeat(340));
    assert!(refusal(numbers).contains("larger than 64 MiB"));
    assert!(
        refusal(format!("routes: [{}]", "a,".repeat(4_000_000))).contains("over 1000000 values")
    );
    let aliases = format!("a: &a '{}'\nb: [{}]", "x".repeat(4_000_000), "*a,".repeat(100_000));
    assert!(refusal(aliases).contains("larger than 64 MiB"));
}

#[tokio::test]
async fn brackets_in_text_are_no_nesting() {
    let (world, many) = (World::without_gateway().await, "[".repeat(80));
    for name in [format!("a{many}"), format!("a\n    {many}"), format!("|-\n    {many}")] {
        let yaml = format!("{}branding:\n  name: {name}\n", world.config(""));
        assert_eq!(doorward::internals::check(&yaml, world.folder.path(), &[]), Ok(()));
    }
}
