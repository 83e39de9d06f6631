//! WebSockets and event streams, and their end when the caller's access ends.

use std::time::Duration;

use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;

use crate::support::server::{self, read_until, send};
use crate::support::*;

pub const UPGRADE: &str =
    "connection: keep-alive, Upgrade\r\nupgrade: websocket\r\nsec-websocket-version: 13\r\n";

/// An app that echoes after an upgrade, and otherwise sends one event and keeps the stream open.
pub async fn streaming_app() -> String {
    let address = server::raw(|mut stream, _| async move {
        let answer = match read_until(&mut stream, "\r\n\r\n").await.contains("Upgrade: websocket")
        {
            true => {
                "HTTP/1.1 101 OK\r\nconnection: upgrade\r\nupgrade: websocket\r\nsec-websocket-accept: abc\r\n\r\nhello"
            }
            false => {
                "HTTP/1.1 200 OK\r\ncontent-type: text/event-stream\r\ntransfer-encoding: chunked\r\n\r\n5\r\nhello\r\n"
            }
        };
        stream.write_all(answer.as_bytes()).await.unwrap();
        let (mut reader, mut writer) = stream.split();
        let _ = tokio::io::copy(&mut reader, &mut writer).await;
    });
    format!("http://{}", address.await)
}

pub async fn open(browser: &Browser, headers: &str) -> TcpStream {
    let request = format!(
        "GET /stream HTTP/1.1\r\nhost: app.example.com\r\ncookie: {}\r\n{headers}\r\n",
        browser.cookie_header()
    );
    let mut stream = send(browser.gateway, &request).await;
    let start = read_until(&mut stream, "hello").await;
    assert!(
        start.ends_with("hello")
            && start.contains("sec-websocket-accept") == headers.contains(UPGRADE),
        "{start}"
    );
    stream
}

pub async fn echoes(socket: &mut TcpStream) -> bool {
    socket.write_all(b"ping").await.is_ok() && read_until(socket, "ping").await == "ping"
}

/// The manual promises five seconds.
const PROMISE: Duration = Duration::from_secs(5);

pub async fn assert_closed(stream: &mut TcpStream) {
    let rest = tokio::time::timeout(PROMISE, read_until(stream, "never")).await;
    assert_eq!(rest.expect("the stream stayed open").trim(), "");
}

/// After checks that have closed it if anything was going to.
async fn stays_open(world: &World, socket: &mut TcpStream) -> bool {
    world.check_streams().await;
    echoes(socket).await
}

async fn routes(allow: &str) -> String {
    let app = streaming_app().await;
    format!(
        "routes: [{{ path: /stream, upstream: '{app}', allow: {allow} }}, {{ path: /**, allow: authenticated }}]"
    )
}

async fn start(more: &str) -> World {
    World::start(&format!("{}\n{more}", routes("{ groups: [staff] }").await)).await
}

#[tokio::test]
async fn signing_out_closes_that_sessions_streams_and_no_others() {
    for store in ["cookie", "memory"] {
        let world = start(&format!("session: {{ store: {store} }}")).await;
        let (leaving, staying) = (world.signed_in().await, world.signed_in().await);
        let (mut kept, mut socket, mut events) = (
            open(&staying, UPGRADE).await,
            open(&leaving, UPGRADE).await,
            open(&leaving, "").await,
        );
        assert!(echoes(&mut socket).await);
        leaving.submit("/_auth/sign_out", &[]).await;
        assert_closed(&mut socket).await;
        assert_closed(&mut events).await;
        assert!(echoes(&mut kept).await);
    }
}

#[tokio::test]
async fn a_silent_stream_is_no_activity_but_lives_on_while_its_session_is_used() {
    for store in ["cookie", "memory"] {
        let world = start(&format!("session: {{ store: {store}, idle_timeout: 1h }}")).await;
        let (idle, active) = (world.signed_in().await, world.signed_in().await);
        let (mut kept, mut lost) = (open(&active, UPGRADE).await, open(&idle, UPGRADE).await);
        world.wait(3000);
        active.get("/").await;
        world.wait(700);
        assert_closed(&mut lost).await;
        assert!(echoes(&mut kept).await);
    }
}

#[tokio::test]
async fn a_stream_follows_refreshes_and_closes_when_a_group_goes() {
    let world = start("session: { store: memory }").await;
    world.provider.set().refreshes = true;
    let mut socket = open(&world.signed_in().await, UPGRADE).await;
    world.wait(301);
    eventually("the session was refreshed", async || world.provider.calls("userinfo").len() == 2)
        .await;
    assert!(echoes(&mut socket).await);
    world.provider.set().user["groups"] = json!([]);
    eventually("the group was seen to go", async || {
        world.wait(30);
        !echoes(&mut socket).await
    })
    .await;
    assert!(world.provider.refresh_count() >= 2);
}

#[tokio::test]
async fn a_bearer_tokens_stream_ends_with_the_token() {
    let world = start("provider: { bearer: { audiences: [api] } }").await;
    let token = world.provider.token(json!({ "aud": "api", "sub": "job", "groups": ["staff"] }));
    let mut events =
        open(&world.browser(), &format!("{UPGRADE}authorization: Bearer {token}\r\n")).await;
    world.check_streams().await;
    assert!(echoes(&mut events).await);
    world.wait(361);
    assert_closed(&mut events).await;
}

#[tokio::test]
async fn an_upload_is_cut_off_at_sign_out() {
    let world = start("").await;
    let browser = world.signed_in().await;
    let head = format!(
        "PUT / HTTP/1.1\r\nhost: a\r\ncookie: {}\r\nexpect: 100-continue\r\ntransfer-encoding: chunked\r\n\r\n",
        browser.cookie_header()
    );
    let mut upload = send(browser.gateway, &head).await;
    read_until(&mut upload, "100 Continue\r\n\r\n").await;
    browser.submit("/_auth/sign_out", &[]).await;
    assert!(read_until(&mut upload, "\r\n").await.contains("403"));
}

#[tokio::test]
async fn a_client_that_stops_reading_holds_up_nobody_and_is_still_cut_off() {
    let (sender, mut ended) = tokio::sync::mpsc::unbounded_channel();
    let app = server::raw(move |mut stream, _| {
        let sender = sender.clone();
        async move {
            read_until(&mut stream, "\r\n\r\n").await;
            stream.write_all(b"HTTP/1.1 200 OK\r\n\r\nhello").await.unwrap();
            while stream.write_all(&[0; 65_536]).await.is_ok() {}
            sender.send(()).unwrap();
        }
    });
    let routes = format!(
        "routes: [{{ path: /stream, upstream: 'http://{}', allow: authenticated }}, {{ path: /**, allow: authenticated }}]",
        app.await
    );
    let world =
        World::start(&format!("{routes}\nsession: {{ store: 'sqlite:sessions.db' }}")).await;
    let browser = world.signed_in().await;
    let mut stream = open(&browser, "").await;
    for _ in 0..8 {
        tokio::time::sleep(Duration::from_millis(500)).await;
        tokio::io::AsyncReadExt::read_exact(&mut stream, &mut vec![0; 300_000]).await.unwrap();
        assert_eq!([browser.status("/").await, browser.status("/_auth/readyz").await], [200, 200]);
    }
    browser.submit("/_auth/sign_out", &[]).await;
    tokio::time::timeout(PROMISE, ended.recv()).await.expect("the app's connection stayed open");
}

#[tokio::test]
async fn a_long_poll_ends_with_its_session() {
    let (sender, mut arrived) = tokio::sync::mpsc::unbounded_channel();
    let app = server::raw(move |stream, _| {
        sender.send(stream).unwrap();
        async {}
    })
    .await;
    let world = World::start(&format!("routes: [{{ path: /poll, upstream: 'http://{app}', allow: authenticated }}, {{ path: /**, allow: authenticated }}]")).await;
    let browser = world.signed_in().await;
    let sign_out =
        async { (arrived.recv().await, browser.copy().submit("/_auth/sign_out", &[]).await) };
    tokio::join!(browser.get("/poll"), sign_out).0.assert(403, "session ended");
}

#[tokio::test]
async fn a_reload_closes_the_streams_whose_session_it_ends() {
    const NEW: &str = "a-new-secret-a-new-secret-a-new-secret";
    let other = "providers: [{ id: other, type: oidc, issuer: '@ISSUER@', client_id: a, client_secret: b }]";
    for store in ["cookie", "memory", "sqlite:sessions.db"] {
        let session = |more: &str| format!("session: {{ store: '{store}', {more} }}");
        for (change, survives) in [
            (session(""), true),
            (session(&format!("secrets: [{NEW}, {SECRET}]")), true),
            (session(&format!("secrets: [{NEW}]")), false),
            (session("lifetime: 1m"), false),
            (session("cookie: { name: other }"), store != "cookie"),
            (format!("{}\n{other}", session("")), false),
        ] {
            let world = start(&session("")).await;
            let mut socket = open(&world.signed_in().await, UPGRADE).await;
            world.wait(61);
            world.reload(&format!("{}\n{change}", routes("authenticated").await));
            assert_eq!(stays_open(&world, &mut socket).await, survives, "{change}");
        }
    }
}

#[tokio::test]
async fn a_reload_closes_the_streams_that_would_no_longer_be_admitted() {
    let (open_to_all, foreign) =
        (routes("anyone").await, format!("{UPGRADE}origin: https://admin.test\r\n"));
    let trusting = "trusted_origins: [https://admin.test]";
    let world = World::start(&format!("{open_to_all}\n{trusting}")).await;
    let member = world.signed_in().await;
    let mut of_visitor = open(&world.browser(), UPGRADE).await;
    let (mut of_member, mut from_admin) =
        (open(&member, UPGRADE).await, open(&member, &foreign).await);

    world.reload(&open_to_all);
    assert!(stays_open(&world, &mut of_visitor).await);
    assert_closed(&mut from_admin).await;
    world.reload(&routes("authenticated").await);
    assert_closed(&mut of_visitor).await;
    assert!(stays_open(&world, &mut of_member).await);
    world.reload(&routes("nobody").await);
    assert_closed(&mut of_member).await;
}

#[tokio::test]
async fn a_stream_spends_no_refresh_token_of_a_cookie_session() {
    let mut world = start("").await;
    world.provider.set().refreshes = true;
    let browser = world.signed_in().await;
    let mut socket = open(&browser, UPGRADE).await;
    world.wait(350);
    assert!(stays_open(&world, &mut socket).await);
    assert_eq!(browser.status("/").await, 200);
    world.wait(350);
    assert!(stays_open(&world, &mut socket).await);

    // Nobody vouches for the claims any more, so the client has to connect again.
    world.wait(60);
    assert_closed(&mut socket).await;
    assert_eq!(world.provider.refresh_count(), 1);
    world.restart("").await;
    assert_eq!(browser.copy_to(world.browser().gateway).status("/").await, 200);
}

#[tokio::test]
async fn what_a_websockets_client_sends_is_activity_but_its_pongs_are_not() {
    const PONG: &[u8] = b"\x8a\x84masktext";
    for store in ["cookie", "memory"] {
        let world = start(&format!("session: {{ store: {store}, idle_timeout: 1h }}")).await;
        let (typing, away) = (world.signed_in().await, world.signed_in().await);
        let (mut kept, mut lost) = (open(&typing, UPGRADE).await, open(&away, UPGRADE).await);
        world.wait(3000);
        assert!(echoes(&mut kept).await);
        lost.write_all(PONG).await.unwrap();
        read_until(&mut lost, "text").await;
        world.check_streams().await;
        world.wait(700);
        assert_closed(&mut lost).await;
        assert!(stays_open(&world, &mut kept).await);
        assert_eq!([typing.status("/").await, away.status("/").await], [200, 401]);
    }
}

#[tokio::test]
async fn a_reload_during_an_outage_keeps_bearer_tokens_and_their_streams() {
    let yaml = |more: &str| format!("provider: {{ bearer: {{ audiences: [api] }}, {more} }}");
    let world = start(&yaml("")).await;
    let claims = json!({ "aud": "api", "sub": "job", "groups": ["staff"], "exp": world.provider.now() + 9000 });
    let bearer = format!("Bearer {}", world.provider.token(claims));
    let status =
        async || world.browser().send("GET", "/", &[("authorization", &bearer)], "").await.status;
    let mut socket = open(&world.browser(), &format!("{UPGRADE}authorization: {bearer}\r\n")).await;

    world.provider.set().down = true;
    world.wait(4000);
    let routes = routes("authenticated").await;
    world.reload(&format!("{routes}\n{}", yaml("client_secret: another")));
    assert!(stays_open(&world, &mut socket).await);
    assert_eq!(status().await, 200);

    // Keys from another address must not be taken for the old ones.
    world.reload(&format!("{routes}\n{}", yaml("jwks_url: '@ISSUER@/other/jwks'")));
    assert_eq!(status().await, 503);
    assert_closed(&mut socket).await;
}

#[tokio::test]
async fn events_that_answer_a_post_are_not_cut_when_the_tokens_expire() {
    let world = start("").await;
    world.provider.set().refreshes = true;
    let browser = world.signed_in().await;
    let head = format!("host: app.example.com\r\ncookie: {}", browser.cookie_header());
    let post = format!("POST /stream HTTP/1.1\r\n{head}\r\ncontent-length: 0\r\n\r\n");
    let (mut of_post, mut of_get) = (send(browser.gateway, &post).await, open(&browser, "").await);
    read_until(&mut of_post, "hello\r\n").await;
    world.wait(401);
    world.check_streams().await;
    assert_closed(&mut of_get).await;
    let more = tokio::time::timeout(Duration::from_millis(200), read_until(&mut of_post, "\n"));
    assert!(more.await.is_err());
    world.wait(900);
    assert_closed(&mut of_post).await;
}
