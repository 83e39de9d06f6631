//! NTLM and Negotiate, which authenticate a connection to the app.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;

use crate::support::server::{self, answer, read_until};
use crate::support::*;

/// An app that takes `SCHEME hello` and then `SCHEME NAME` on one connection, and from then on
/// serves that connection as NAME.
async fn start(scheme: &str, more: &str) -> World {
    let users = Arc::<Mutex<HashMap<usize, String>>>::default();
    let app = server::http(move |request, connection| {
        let given = request.headers().get("authorization").map(|value| value.to_str().unwrap());
        let mut users = users.lock();
        let user = users.entry(connection).or_default();
        match given.and_then(|given| given.split(' ').nth(1)) {
            Some("hello") if user.is_empty() => *user = "hello".into(),
            Some(name) if user == "hello" || name == "ticket" => *user = name.into(),
            _ => {}
        }
        let is_known = !["", "hello"].contains(&user.as_str());
        let status = if is_known && user != "unwelcome" { 200 } else { 401 };
        let mut answer = answer(status, format!("<{user}>"));
        let challenge = if user == "hello" { "NTLM challenge" } else { "NTLM" };
        answer.headers_mut().insert("www-authenticate", challenge.parse().unwrap());
        std::future::ready(answer)
    })
    .await;
    let routes = "routes: [{ path: /**, allow: anyone }]";
    World::start(&format!("upstream: {scheme}://{app}\nworkers: 1\n{routes}\n{more}")).await
}

/// Whom the app took the request for.
async fn ask(connection: &mut TcpStream, headers: &str) -> String {
    let request = format!("GET / HTTP/1.1\r\nhost: a\r\n{headers}\r\n");
    connection.write_all(request.as_bytes()).await.unwrap();
    read_until(connection, ">").await.rsplit('<').next().unwrap().trim_end_matches('>').into()
}

async fn connect(world: &World) -> TcpStream {
    server::send(world.browser().gateway, "").await
}

#[tokio::test]
async fn an_authenticated_connection_serves_its_own_client_and_no_other() {
    for scheme in ["NTLM", "Negotiate", "negotiate", "Kerberos"] {
        let world = start("http", "").await;
        let (mut ana, mut bo) = (connect(&world).await, connect(&world).await);
        assert_eq!(ask(&mut ana, &format!("authorization: {scheme} hello\r\n")).await, "hello");
        assert_eq!(ask(&mut bo, "").await, "");
        assert_eq!(ask(&mut ana, &format!("authorization: {scheme} ana\r\n")).await, "ana");
        assert_eq!([ask(&mut bo, "").await, ask(&mut ana, "").await], ["", "ana"]);
        drop(ana);
        assert_eq!([ask(&mut bo, "").await, ask(&mut connect(&world).await, "").await], ["", ""]);
    }
}

#[tokio::test]
async fn a_front_proxys_connection_is_not_one_client() {
    let world = start("http", "trusted_proxies: 127.0.0.1").await;
    let mut front = connect(&world).await;
    for cookie in [
        String::new(),
        format!("cookie: {}\r\n", world.signed_in_at("/_auth/start").await.cookie_header()),
    ] {
        assert_eq!(
            ask(&mut front, &format!("{cookie}authorization: NTLM hello\r\n")).await,
            "hello"
        );
        assert_eq!(ask(&mut front, "").await, "");
        assert_eq!(ask(&mut front, &format!("{cookie}authorization: NTLM ana\r\n")).await, "ana");
        assert_eq!(ask(&mut front, "").await, "");
        assert_eq!(ask(&mut front, &format!("{cookie}x-forwarded-for: 192.0.2.1\r\n")).await, "");
        assert_eq!(ask(&mut front, &cookie).await, if cookie.is_empty() { "" } else { "ana" });
    }
}

#[tokio::test]
async fn a_401_without_a_challenge_ends_a_visitors_handshake() {
    let world = start("http", "trusted_proxies: 127.0.0.1").await;
    let mut front = connect(&world).await;
    for (given, taken_for) in [("hello", "hello"), ("unwelcome", "unwelcome"), ("other", "")] {
        assert_eq!(ask(&mut front, &format!("authorization: NTLM {given}\r\n")).await, taken_for);
    }
}

#[tokio::test]
async fn white_space_does_not_hide_the_scheme() {
    let world = start("http", "").await;
    let mut ana = world.browser();
    ana.http2 = true;
    let reply = ana.send("GET", "/", &[("authorization", "\tNegotiate ticket")], "").await;
    assert_eq!([reply.body, world.browser().get("/").await.body], ["<ticket>", "<>"]);
}

#[tokio::test]
async fn such_a_request_shares_no_http2_connection() {
    let world = start("h2c", "").await;
    let (mut ana, mut bo) = (connect(&world).await, connect(&world).await);
    assert_eq!(ask(&mut bo, "").await, "");
    assert_eq!(ask(&mut ana, "authorization: Negotiate ticket\r\n").await, "ticket");
    assert_eq!(ask(&mut bo, "").await, "");
}
