use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use tokio::io::AsyncWriteExt;

use crate::support::app::App;
use crate::support::server::{self, read_until, send, status_of};
use crate::support::*;

const OK: &[u8] = b"HTTP/1.1 200 OK\r\ncontent-length: 2\r\n\r\nok";

pub async fn in_front_of(upstream: impl std::fmt::Display) -> World {
    World::start(&format!("upstream: {upstream}\nroutes: [{{ path: /**, allow: anyone }}]")).await
}

#[tokio::test]
async fn a_clients_copy_of_an_identity_header_never_arrives() {
    let world = World::start(
        "headers: { X-Team: '{claims.team}' }
routes: [{ path: /own, headers: { X-Route-User: '{user}' }, allow: authenticated }, { path: /**, allow: anyone }]",
    )
    .await;
    let names = "X-Forwarded-User x_forwarded_user X.Forwarded.Email X-Forwarded-Groups X-Forwarded-Roles X_Forwarded-Preferred.Username \
        X-Team x_team X-Route-User X-Auth-Request-User X_Auth_Request_Email Remote-User Remote_Groups X-Original-URL X-Rewrite-URL \
        X-HTTP-Method-Override X-HTTP-Method X-Method-Override Forwarded X-Real-IP X_Real_IP X-Forwarded-For X-Forwarded-Host \
        X-Forwarded-Proto X-Forwarded-Prefix X-Request-Id X_Request_Id Proxy Proxy-Authorization Keep-Alive";
    let forged: Vec<_> =
        names.split(' ').map(|name| (name, "forged")).chain([("x-ordinary_one", "kept")]).collect();
    for browser in [world.browser(), world.signed_in_at("/own").await] {
        assert_eq!(browser.send("GET", "/", &forged, "").await.status, 200);
        let got = world.app.last().headers;
        assert!(got.values().all(|value| value != "forged"), "{got:?}");
        assert_eq!(got["x-ordinary_one"], "kept");
        assert_eq!(got.contains_key("x-forwarded-user"), browser.has_session());
    }
    let got = ["host", "x-forwarded-host", "x-forwarded-proto", "x-forwarded-for"]
        .map(|name| world.app.got(name).unwrap());
    assert_eq!(got, ["app.example.com", "app.example.com", "https", "127.0.0.1"]);
}

#[tokio::test]
async fn a_trusted_proxy_is_believed_about_the_hop_but_not_about_identity() {
    let world = World::start("trusted_proxies: [127.0.0.0/8]\nroutes: [{ path: /**, hosts: [wiki.example.com], allow: anyone }]").await;
    let sent = [
        ("x-forwarded-host", "forged.example.com, wiki.example.com"),
        ("x-forwarded-proto", "http"),
        ("x-forwarded-port", "8080"),
        ("x-request-id", "front-1"),
        ("x-forwarded-user", "forged"),
        ("x_forwarded_for", "forged"),
    ];
    assert_eq!(world.browser().send("GET", "/", &sent, "").await.status, 200);
    let got = ["host", "x-forwarded-host", "x-forwarded-proto", "x-forwarded-port", "x-request-id"]
        .map(|name| world.app.got(name).unwrap());
    assert_eq!(got, ["wiki.example.com", "wiki.example.com", "http", "8080", "front-1"]);
    assert_eq!([world.app.got("x-forwarded-user"), world.app.got("x_forwarded_for")], [None, None]);
}

#[tokio::test]
async fn connection_cannot_remove_identity_and_trailers_cannot_add_it() {
    let world = World::start("").await;
    let browser = world.signed_in().await;
    browser
        .send(
            "GET",
            "/",
            &[("connection", "X-Forwarded-User, x-forwarded-for, host, x-hop"), ("x-hop", "1")],
            "",
        )
        .await;
    assert_eq!(
        [world.app.got("x-forwarded-user"), world.app.got("x-hop"), world.app.got("connection")],
        [Some("corp:ana".into()), None, None]
    );
    assert!(world.app.got("x-forwarded-for").is_some() && world.app.got("host").is_some());

    let request = "POST /public HTTP/1.1\r\nhost: a\r\ntransfer-encoding: chunked\r\ntrailer: x-forwarded-user, remote_user, x-api-key, x-doorward-token, x-sum\r\n\r\n\
        2\r\nhi\r\n0\r\nx-forwarded-user: forged\r\nremote_user: forged\r\nx-api-key: a\r\nx-doorward-token: b\r\nx-sum: 7\r\n\r\n";
    assert_eq!(status_of(browser.gateway, request).await, 200);
    let seen = world.app.last();
    assert_eq!(
        (&seen.body[..], seen.trailers.keys().map(|name| name.as_str()).collect()),
        (&b"hi"[..], vec!["x-sum"])
    );
}

#[tokio::test]
async fn header_values_are_encoded_and_routes_add_or_drop_their_own() {
    let world = World::start(
        "roles: { admin: { groups: [ops] }, member: { groups: [staff] }, recent: { signed_in_within: 1m } }
headers: { X-Name: 'Dr {name}', X-Forwarded-Email: null, X-Fixed: '{{on}}', X-Half: 'a {claims.absent}', X-List: '{claims.list}' }
routes:
  - { path: /own, headers: { X-Id: '{provider}/{subject}', X-Name: null }, allow: authenticated }
  - { path: /**, allow: anyone }",
    )
    .await;
    world.provider.set().id_token = json!({ "auth_time": world.provider.now() });
    world.provider.set().userinfo = json!({ "name": "Zoë 100%\r\nX-Evil: 1", "groups": ["staff", "a,b", " ops"], "list": [1, "x,y"] });
    let browser = world.signed_in_at("/own").await;
    assert_eq!([world.app.got("x-id"), world.app.got("x-name")], [Some("corp/ana".into()), None]);

    browser.get("/").await;
    let got = ["x-name", "x-forwarded-groups", "x-forwarded-roles", "x-fixed", "x-list"]
        .map(|name| world.app.got(name).unwrap());
    assert_eq!(
        got,
        [
            "Dr Zo%C3%AB 100%25%0D%0AX-Evil: 1",
            "staff,a%2Cb,%20ops",
            "member,recent",
            "{on}",
            "1,x%2Cy"
        ]
    );
    assert_eq!(
        ["x-forwarded-email", "x-half", "x-id"].map(|name| world.app.got(name)),
        [None, None, None]
    );
    world.wait(61);
    browser.get("/").await;
    assert_eq!(world.app.got("x-forwarded-roles").unwrap(), "member");
    world.browser().get("/").await;
    assert_eq!([world.app.got("x-fixed"), world.app.got("x-name")], [Some("{on}".into()), None]);
}

#[tokio::test]
async fn doorwards_cookies_stay_its_own_and_all_others_pass() {
    let world = World::start("").await;
    let browser = world.signed_in().await;
    let cookies = format!("a=\"1 2\"; {}; doorward_theme=é; bare", browser.cookie_header());
    let set = [
        "__Host-doorward=x",
        "doorward.1=x",
        "__host-doorward.login.a=x",
        "=__Host-doorward=x",
        "doorward_theme=dark",
        "b=2",
    ];
    let headers: Vec<_> = set
        .iter()
        .map(|line| ("x-reply-set-cookie", *line))
        .chain([("cookie", &*cookies)])
        .collect();
    let reply = browser.send("GET", "/", &headers, "").await;
    assert_eq!(world.app.got("cookie").unwrap(), "a=\"1 2\"; doorward_theme=é; bare");
    assert_eq!(reply.set_cookies(), ["doorward_theme=dark", "b=2"]);
}

#[tokio::test]
async fn routes_choose_their_upstream_by_the_literal_path() {
    let api = App::start().await;
    let routes = format!(
        "routes: [{{ path: /api/**, upstream: 'http://{}', allow: anyone }}, {{ path: /**, allow: anyone }}]",
        api.address
    );
    let world = World::start(&routes).await;
    world.browser().send("PUT", "/api/x", &[], "payload").await;
    world.browser().get("/API/x").await;
    assert_eq!(
        (&*api.last().method, &api.last().body[..], api.count()),
        ("PUT", &b"payload"[..], 1)
    );
    assert_eq!(world.app.last().target, "/API/x");
}

#[tokio::test]
async fn connections_to_the_app_are_reused() {
    let world = World::start("").await;
    let mut stream = send(world.browser().gateway, "").await;
    for _ in 0..5 {
        stream.write_all(b"GET /public HTTP/1.1\r\nhost: a\r\n\r\n").await.unwrap();
        read_until(&mut stream, "from the app").await;
    }
    assert_eq!((world.app.count(), world.app.last().connection), (5, 0));
}

#[tokio::test]
async fn only_a_bodiless_idempotent_request_is_repeated_when_a_connection_closes_under_it() {
    let cases = [
        ("GET", "\r\n", "200", 3),
        ("POST", "content-length: 0\r\n\r\n", "502", 2),
        ("PUT", "content-length: 1\r\n\r\nx", "502", 2),
    ];
    for (method, rest, status, arrivals) in cases {
        let count = Arc::new(AtomicUsize::new(0));
        let counter = count.clone();
        let app = server::raw(move |mut stream, _| {
            let counter = counter.clone();
            async move {
                while !read_until(&mut stream, "\r\n\r\n").await.is_empty()
                    && counter.fetch_add(1, Ordering::SeqCst) != 1
                {
                    stream.write_all(OK).await.unwrap();
                }
            }
        });
        let world = in_front_of(format!("http://{}", app.await)).await;
        let mut stream = send(world.browser().gateway, "GET / HTTP/1.1\r\nhost: a\r\n\r\n").await;
        read_until(&mut stream, "\r\n\r\nok").await;
        stream
            .write_all(format!("{method} / HTTP/1.1\r\nhost: a\r\n{rest}").as_bytes())
            .await
            .unwrap();
        assert_eq!(
            (&read_until(&mut stream, "\r\n").await[9..12], count.load(Ordering::SeqCst)),
            (status, arrivals),
            "{method}"
        );
    }
}

#[tokio::test]
async fn bodies_stream_in_both_directions_at_once() {
    let app = server::raw(|mut stream, _| async move {
        read_until(&mut stream, "first").await;
        stream
            .write_all(b"HTTP/1.1 200 OK\r\ntransfer-encoding: chunked\r\n\r\n3\r\none\r\n")
            .await
            .unwrap();
        read_until(&mut stream, "second\r\n0\r\n\r\n").await;
        stream.write_all(b"3\r\ntwo\r\n0\r\n\r\n").await.unwrap();
    });
    let world = in_front_of(format!("http://{}", app.await)).await;
    let mut stream = send(
        world.browser().gateway,
        "POST / HTTP/1.1\r\nhost: a\r\ntransfer-encoding: chunked\r\n\r\n5\r\nfirst\r\n",
    )
    .await;
    assert!(read_until(&mut stream, "one").await.ends_with("one"));
    stream.write_all(b"6\r\nsecond\r\n0\r\n\r\n").await.unwrap();
    assert!(read_until(&mut stream, "two").await.ends_with("two"));
}

#[tokio::test]
async fn an_app_that_does_not_read_holds_up_the_client() {
    let app = server::raw(|stream, _| async move {
        std::future::pending::<()>().await;
        drop(stream);
    });
    let world =
        in_front_of(format!("{{ url: 'http://{}', response_timeout: 500ms }}", app.await)).await;
    let mut stream = send(
        world.browser().gateway,
        "POST / HTTP/1.1\r\nhost: a\r\ncontent-length: 9999999999\r\n\r\n",
    )
    .await;
    let (megabyte, mut sent) = (vec![0; 1 << 20], 0);
    let (mut reader, mut writer) = stream.split();
    let upload = async {
        while sent < 200 && writer.write_all(&megabyte).await.is_ok() {
            sent += 1;
        }
    };
    tokio::select! { () = upload => {}, _ = read_until(&mut reader, "\r\n") => {} }
    assert!(sent < 100, "{sent} MiB went nowhere");
}

#[tokio::test]
async fn an_app_that_is_down_slow_or_garbled_gets_a_page_or_json() {
    let (dead, _reserved) = server::dead_end();
    let world = in_front_of(format!("http://{dead}")).await;
    let page = world.browser().open("/").await;
    page.assert(502, page.header("x-request-id").unwrap());
    assert!(!page.body.contains(&dead.to_string()));
    assert_eq!(world.browser().get("/").await.json()["error"], "bad_gateway");

    for (answer, status) in
        [("", 504), ("nonsense\r\n\r\n", 502), ("HTTP/1.1 101 OK\r\nupgrade: x\r\n\r\n", 502)]
    {
        let app = server::raw(move |mut stream, _| async move {
            read_until(&mut stream, "\r\n\r\n").await;
            stream.write_all(answer.as_bytes()).await.unwrap();
            read_until(&mut stream, "never").await;
        });
        let timeout = if status == 504 { "100ms" } else { "1m" };
        let world =
            in_front_of(format!("{{ url: 'http://{}', response_timeout: {timeout} }}", app.await))
                .await;
        assert_eq!(world.browser().status("/").await, status);
    }
}

#[tokio::test]
async fn a_connection_that_is_never_accepted_times_out() {
    let (address, socket) = server::dead_end();
    let _listener = socket.listen(0).unwrap();
    let _backlog = send(address, "").await;
    let world = in_front_of(format!(
        "{{ url: 'http://{address}', connect_timeout: 100ms, response_timeout: 1h }}"
    ))
    .await;
    assert_eq!(world.browser().status("/").await, 504);
}

#[tokio::test]
async fn a_client_that_stalls_its_upload_is_blamed_for_it() {
    let world = World::start("upstream: { url: 'http://@APP@', response_timeout: 200ms }").await;
    assert_eq!(
        status_of(
            world.browser().gateway,
            "POST /public HTTP/1.1\r\nhost: a\r\ncontent-length: 9\r\n\r\nhalf"
        )
        .await,
        408
    );
}

#[tokio::test]
async fn no_empty_cookie_header_is_left_behind() {
    let world = World::start("").await;
    world.signed_in().await;
    assert_eq!(world.app.got("cookie"), None);
}
