//! The kinds of mistake that have let requests past other gateways, tried by every way in.

use http::HeaderMap;
use tokio::io::AsyncWriteExt;

use crate::forward_auth::{FRONTS, behind, check};
use crate::sign_out::logout_claims;
use crate::support::browser::{PAGE, Reply};
use crate::support::server::{self, read_until, status_of};
use crate::support::*;

const HOST: &str = "app.example.com";
const RULES: &str = "
provider: { bearer: { audiences: [api] } }
headers: { X-Assertion: '{assertion}' }
routes:
  - { path: /**, hosts: admin.example.com, allow: nobody }
  - { path: /admin/**, allow: nobody }
  - { path: /inside, from: 10.0.0.0/8, allow: anyone }
  - { path: /inside, allow: nobody }
  - { path: /records, methods: [DELETE, PUT], allow: nobody }
  - { path: /fixed/**, methods: [COPY, MOVE], allow: nobody }
  - { path: /locked/**, methods: GET, allow: anyone }
  - { path: /locked/**, allow: nobody }
  - { path: /api/admin/**, strip_prefix: /api, allow: { groups: [ops] } }
  - { path: /api/private/**, strip_prefix: /api, allow: nobody }
  - { path: /api/**, strip_prefix: /api, allow: anyone }
  - { path: /cors, cors_preflight: true, allow: authenticated }
  - { path: /members, allow: { email_domains: example.com } }
  - { path: /**, allow: anyone }";

/// HTTP/1.1, HTTP/2, or the checks of a front proxy.
struct Way {
    name: &'static str,
    world: World,
}

type Headers<'a> = &'a [(&'a str, &'a str)];

async fn on_every_way(more: &str, test: impl AsyncFn(&Way)) {
    for name in ["http1", "http2"].into_iter().chain(FRONTS) {
        println!("by {name}");
        let front = if FRONTS.contains(&name) { behind(name) } else { String::new() };
        test(&Way { name, world: World::start(&format!("{RULES}\n{front}\n{more}")).await }).await;
    }
}

impl Way {
    fn is_front(&self) -> bool {
        FRONTS.contains(&self.name)
    }

    fn visitor(&self) -> Browser {
        let mut browser = self.world.browser();
        browser.http2 = self.name == "http2";
        browser
    }

    async fn member(&self) -> Browser {
        let browser = self.visitor();
        browser.visit("/_auth/start?rd=/_auth/healthz").await;
        assert!(browser.has_session());
        browser
    }

    async fn send(
        &self,
        browser: &Browser,
        method: &str,
        host: &str,
        target: &str,
        headers: Headers<'_>,
    ) -> Reply {
        match self.is_front() {
            true => check(browser, self.name, method, host, target, headers).await,
            false => browser.send(method, target, &[&[("host", host)], headers].concat(), "").await,
        }
    }

    /// The headers that the app gets, if the request gets there. A front lays the answer's over the client's.
    async fn reaches(
        &self,
        browser: &Browser,
        request: &str,
        headers: Headers<'_>,
    ) -> Option<HeaderMap> {
        let (method, url) = request.split_once(' ').unwrap();
        let (host, target) = url.split_at(url.find('/').unwrap());
        let before = self.world.app.count();
        let reply = self
            .send(browser, method, if host.is_empty() { HOST } else { host }, target, headers)
            .await;
        if !self.is_front() {
            return (self.world.app.count() > before).then(|| self.world.app.last().headers);
        }
        let mut got: HeaderMap = headers
            .iter()
            .map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap()))
            .collect();
        got.extend(reply.headers);
        (reply.status / 100 == 2).then_some(got)
    }

    async fn refuses(&self, browser: &Browser, request: &str, headers: Headers<'_>) {
        assert_eq!(self.reaches(browser, request, headers).await, None, "{request} {headers:?}");
    }

    async fn admits(&self, browser: &Browser, request: &str, headers: Headers<'_>) -> HeaderMap {
        self.reaches(browser, request, headers)
            .await
            .unwrap_or_else(|| panic!("{request} {headers:?} was refused"))
    }
}

#[tokio::test]
async fn the_rule_and_the_app_see_different_paths_or_methods() {
    on_every_way("", async |way| {
        let paths = "/admin /admin/ /ADMIN /%61dmin //admin //x/admin /admin;a/x /;a/admin /admin%2Fx /admin%5Cx /admin\\x /%2Fadmin /x/../admin \
            /x/%2e%2e/admin /x/..;/admin /x%2F..%2Fadmin /./admin /admin%00 /adm%C4%B1n /admin?/public /admin/x.css /_auth/../admin /admin%3Ba";
        for path in paths.split(' ') {
            way.refuses(&way.visitor(), &format!("GET {path}"), &[]).await;
        }
        way.refuses(&way.visitor(), "delete /records", &[]).await;
        for path in ["/administrator", "/a?/admin", "/pkg/@scope%2Fname", "/_authors"] {
            way.admits(&way.visitor(), &format!("GET {path}"), &[]).await;
        }
        for name in ["x-original-url", "x-original-uri", "x-rewrite-url", "x-http-method-override", "x_method_override"] {
            let got = way.reaches(&way.visitor(), "POST /records", &[(name, "forged")]).await;
            assert!(got.is_none_or(|got| !got.contains_key(name)), "{name}");
        }
    }).await;
}

#[tokio::test]
async fn the_host_is_spelled_another_way() {
    on_every_way("", async |way| {
        for host in [
            "admin.example.com",
            "ADMIN.example.COM",
            "admin.example.com:8443",
            "admin.example.com.",
            "admin.example.com.:443",
            "admin.example.com..",
            "admin.example.com:",
            "app.example.com@admin.example.com",
        ] {
            way.refuses(&way.visitor(), &format!("GET {host}/"), &[]).await;
        }
        way.admits(&way.visitor(), "GET other.example.com/", &[]).await;
    })
    .await;
}

#[tokio::test]
async fn the_target_names_another_host_than_the_header() {
    let world = World::start(RULES).await;
    let gateway = world.browser().gateway;
    for (target, host) in [
        ("http://admin.example.com/", HOST),
        ("http://app.example.com/", "admin.example.com"),
        ("http://app.example.com/admin", HOST),
    ] {
        assert!(matches!(
            status_of(gateway, &format!("GET {target} HTTP/1.1\r\nhost: {host}\r\n\r\n")).await,
            400 | 403
        ));
        let request =
            http::Request::get(target).header("host", host).body(Default::default()).unwrap();
        let answer = browser::over_http2(server::send(gateway, "").await, request).await;
        assert!(answer.is_err() || matches!(answer.unwrap().status().as_u16(), 400 | 403));
    }
    assert_eq!(
        status_of(
            gateway,
            "GET / HTTP/1.1\r\nhost: app.example.com\r\nhost: admin.example.com\r\n\r\n"
        )
        .await,
        400
    );
    assert_eq!(status_of(gateway, "GET / HTTP/1.0\r\n\r\n").await, 400);
    assert_eq!(world.app.count(), 0);

    let agreeing = format!("GET http://{HOST}/ HTTP/1.1\r\nhost: {HOST}\r\n\r\n");
    assert_eq!(status_of(gateway, &agreeing).await, 200);
    let request = http::Request::get(format!("http://{HOST}/")).header("host", HOST);
    let answer = browser::over_http2(
        server::send(gateway, "").await,
        request.body(Default::default()).unwrap(),
    );
    assert_eq!(answer.await.unwrap().status(), 200);
}

#[tokio::test]
async fn a_client_sends_forwarding_headers() {
    on_every_way("", async |way| {
        // A front adds the address that it saw.
        let chain = if way.is_front() { "10.0.0.1, 192.0.2.1" } else { "10.0.0.1" };
        for header in [
            ("x-forwarded-for", chain),
            ("x-real-ip", "10.0.0.1"),
            ("forwarded", "for=10.0.0.1"),
            ("x_forwarded_for", "10.0.0.1"),
        ] {
            way.refuses(&way.visitor(), "GET /inside", &[header]).await;
        }
        way.refuses(&way.visitor(), "GET admin.example.com/", &[("x-forwarded-host", HOST)]).await;
        for name in ["x-forwarded-uri", "x-original-url"] {
            way.refuses(&way.visitor(), "GET /admin", &[(name, "/public")]).await;
        }
        way.admits(&way.visitor(), "GET /", &[("x-forwarded-for", chain)]).await;
        if way.is_front() {
            way.admits(
                &way.visitor(),
                "GET /inside",
                &[("x-forwarded-for", "192.0.2.1, 10.0.0.1")],
            )
            .await;
        }
    })
    .await;
}

#[tokio::test]
async fn a_client_sends_identity_headers_or_has_them_dropped() {
    on_every_way("", async |way| {
        for browser in [way.visitor(), way.member().await] {
            for name in "Http-X-Forwarded-Email X-Forwarded-User x_forwarded_user X.Forwarded.Groups x-forwarded~email X-Assertion x_assertion Remote-User X-Auth-Request-Email X-WebAuth-User X_WEBAUTH_EMAIL Impersonate-Group X-Authentik-Username X-Forwarded-Mail X-MS-Client-Principal-Name X-User".split(' ') {
                let got = way.reaches(&browser, "GET /", &[(name, "forged"), (name, "forged")]).await;
                assert!(got.is_none_or(|got| got.values().all(|value| value != "forged")), "{name}");
            }
        }
        assert_eq!(way.admits(&way.visitor(), "GET /", &[("x-user-agent", "kept")]).await["x-user-agent"], "kept");
        let got = way.admits(&way.member().await, "GET /members", &[("connection", "x-forwarded-user, X-Forwarded-Email")]).await;
        assert_eq!([&got["x-forwarded-user"], &got["x-forwarded-email"]], ["corp:ana", "ana@example.com"]);
    }).await;
}

#[tokio::test]
async fn only_the_listed_identity_headers_of_other_gateways_pass() {
    on_every_way("pass_headers: [Impersonate-User, X-Forwarded-Login]", async |way| {
        for name in ["impersonate-user", "x-forwarded-login"] {
            assert_eq!(way.admits(&way.visitor(), "GET /", &[(name, "bo")]).await[name], "bo");
        }
        for name in ["impersonate_user", "impersonate-group"] {
            let got = way.reaches(&way.visitor(), "GET /", &[(name, "forged")]).await;
            assert!(got.is_none_or(|got| !got.contains_key(name)), "{name}");
        }
    })
    .await;
    let world = World::without_gateway().await;
    world
        .command_on("pass_headers: [X-Forwarded-User]", "check")
        .await
        .assert(1, "sets this header itself");
    world
        .command_on("pass_headers: [X-Original-URL]", "check")
        .await
        .assert(1, "none of the identity headers");
}

#[tokio::test]
async fn a_preflight_carries_a_body_or_a_handshake() {
    on_every_way("", async |way| {
        let preflight =
            [("origin", "https://other.test"), ("access-control-request-method", "PUT")];
        let with = |more| [&preflight[..], &[more]].concat();
        way.admits(&way.visitor(), "OPTIONS /cors", &preflight).await;
        way.refuses(&way.visitor(), "OPTIONS /cors", &[preflight[0], (preflight[1].0, "")]).await;
        way.admits(&way.visitor(), "OPTIONS /cors", &with(("content-length", "0"))).await;
        way.refuses(&way.visitor(), "OPTIONS /cors", &with(("sec-websocket-version", "13"))).await;
        if way.is_front() {
            for sign in [
                ("x-original-body", "5"),
                ("x-original-body", "chunked"),
                ("content-type", "text/plain"),
            ] {
                way.refuses(&way.visitor(), "OPTIONS /cors", &with(sign)).await;
            }
        } else {
            assert_eq!(
                way.visitor().send("OPTIONS", "/cors", &preflight, "body").await.status,
                401
            );
        }
        if way.name == "envoy" {
            let check = way.visitor().send("OPTIONS", "/_auth/auth/cors", &preflight, "body").await;
            assert_eq!(check.status, 401);
        }
    })
    .await;
}

#[tokio::test]
async fn the_app_reads_the_path_without_its_prefix() {
    on_every_way("", async |way| {
        for path in [
            "/api/admin/x",
            "/api//h/admin/x",
            "/api///h/admin",
            "/api/\\h/admin",
            "/api/%2Fh/ADMIN",
            "/%61pi//h/admin",
            "/api/;a/h/admin",
        ] {
            way.refuses(&way.visitor(), &format!("GET {path}"), &[]).await;
        }
        for path in ["/api/h/admin/x", "/api//h/other", "/api//", "/api"] {
            way.admits(&way.visitor(), &format!("GET {path}"), &[]).await;
        }
    })
    .await;
}

#[tokio::test]
async fn webdav_names_a_second_path() {
    on_every_way("", async |way| {
        let refused = "/locked/b https://app.example.com/locked/b HTTP://other.test/LOCKED/b /%6cocked/b //h/locked/b /pub/../locked/b \
            https://app.example.com/pub/%2e%2e/locked/b /locked;a/b /pub%2F..%2Flocked /records%3F /records?x /records%23 /fixed/b \
            https://admin.example.com/pub/b locked/b https://a@app.example.com/locked/b https://a\\locked@b/pub/b /locked/.%23b https://app.example.com%2Flocked/b ftp://a/pub/b";
        for method in ["MOVE", "COPY", "move"] {
            for destination in refused.split(' ') {
                way.refuses(&way.visitor(), &format!("{method} /pub/a"), &[("destination", destination)]).await;
            }
            for destination in ["/pub/b", "https://app.example.com/pub/caf%C3%A9%3F", "/pub/a b é", "/lockedx", "/pub/.%23b", "https://a@app.example.com/pub/b"] {
                let headers = [("destination", destination)];
                assert_eq!(way.send(&way.visitor(), method, HOST, "/pub/a", &headers).await.status, 200, "{destination}");
            }
        }
        way.refuses(&way.visitor(), "MOVE /pub/a", &[("destination", "/pub/b"), ("destination", "/locked/b")]).await;
        way.admits(&way.visitor(), "GET /locked/b", &[("destination", "/locked/b")]).await;
        for costly in [format!("/pub/{}", "a".repeat(8192)), "/pub//x;a/b%2Fc\\d%5Ce/A%23%3F?".into()] {
            way.refuses(&way.visitor(), "MOVE /pub/a", &[("destination", &costly)]).await;
        }

        // Behind a prefix, the app may take the destination for a path of its own.
        way.refuses(&way.visitor(), "MOVE /api/a", &[("destination", "/private/b")]).await;
        way.refuses(&way.visitor(), "MOVE /api/a", &[("destination", "/api/private/b")]).await;
        way.admits(&way.visitor(), "MOVE /pub/a", &[("destination", "/private/b")]).await;
        way.admits(&way.visitor(), "MOVE /api/a", &[("destination", "/api/b")]).await;

        way.refuses(&way.visitor(), "MOVE /pub/a", &[("destination", "/members")]).await;
        way.admits(&way.member().await, "MOVE /pub/a", &[("destination", "/members")]).await;
    })
    .await;
}

#[tokio::test]
async fn identity_headers_come_as_trailers() {
    let app = app::App::start().await;
    let world = World::start(&format!("{RULES}\nupstream: h2c://{}", app.address)).await;
    let trailers =
        ["x-forwarded-user", "x_assertion", "x-forwarded-for", "cookie", "host", "x-sum"];
    let lines: String = trailers.map(|name| format!("{name}: 1\r\n")).concat();
    let request = format!(
        "POST / HTTP/1.1\r\nhost: a\r\ntransfer-encoding: chunked\r\n\r\n1\r\nx\r\n0\r\n{lines}\r\n"
    );
    assert_eq!(status_of(world.browser().gateway, &request).await, 200);
    assert_eq!(app.last().trailers.keys().collect::<Vec<_>>(), ["x-sum"]);

    let trailers = trailers.into_iter().map(|name| (name.parse().unwrap(), 2.into())).collect();
    let body = http_body_util::StreamBody::new(futures_util::stream::iter([Ok::<_, String>(
        hyper::body::Frame::<bytes::Bytes>::trailers(trailers),
    )]));
    let io = hyper_util::rt::TokioIo::new(server::send(world.browser().gateway, "").await);
    let (mut sender, connection) =
        hyper::client::conn::http2::handshake(hyper_util::rt::TokioExecutor::new(), io)
            .await
            .unwrap();
    tokio::spawn(connection);
    sender.send_request(http::Request::post("http://a/").body(body).unwrap()).await.unwrap();
    assert_eq!(
        app.last()
            .trailers
            .iter()
            .map(|(name, value)| format!("{name} {value:?}"))
            .collect::<Vec<_>>(),
        ["x-sum \"2\""]
    );
}

#[tokio::test]
async fn a_security_header_or_parameter_is_repeated() {
    on_every_way("", async |way| {
        let token = format!("Bearer {}", way.world.provider.token(json!({ "aud": "api", "sub": "bo", "email": "bo@example.com", "email_verified": true })));
        way.admits(&way.visitor(), "GET /members", &[("authorization", &token)]).await;
        way.refuses(&way.visitor(), "GET /members", &[("authorization", &token), ("authorization", "Bearer other")]).await;

        let member = way.member().await;
        way.admits(&member, "POST /members", &[("origin", "https://app.example.com")]).await;
        way.refuses(&member, "POST /members", &[("origin", "https://app.example.com"), ("origin", "https://evil.test")]).await;
        way.refuses(&member, "POST /members", &[("sec-fetch-site", "same-origin"), ("sec-fetch-site", "cross-site")]).await;

        let visitor = way.visitor();
        let callback = visitor.begin_login("/_auth/start").await;
        for url in [format!("{callback}&code=other"), format!("{callback}&state=other"), "/_auth/start?rd=/a&rd=//evil.test".into()] {
            assert_eq!(visitor.open(&url).await.status, 400);
        }
    }).await;
}

#[tokio::test]
async fn a_body_hides_a_second_request() {
    let world = World::start(RULES).await;
    let hidden = "GET /admin HTTP/1.1\r\nhost: a\r\n\r\n";
    // The statuses of all answers. With a length, the hidden request is a body. With chunks it is a
    // request of its own, which the rules refuse. With both, the connection is closed after the chunks.
    for (framing, statuses) in [
        ("content-length: 38\r\ntransfer-encoding: chunked", "200"),
        ("transfer-encoding: chunked\r\ncontent-length: 5", "200"),
        ("content-length: 5\r\ncontent-length: 38", "400"),
        ("content-length: 5, 38", "400"),
        ("content-length: +5", "400"),
        ("transfer-encoding: chunked, identity", "400"),
        ("transfer-encoding: gzip, chunked", "400 403 200"),
        ("transfer-encoding: chunked\r\ntransfer-encoding: chunked", "400 403 200"),
        ("transfer-encoding : chunked", "400"),
        ("transfer-encoding:\r\n chunked", "400"),
        ("connection: content-length\r\ncontent-length: 37", "200 200"),
        ("connection: transfer-encoding\r\ntransfer-encoding: chunked", "200 403 200"),
        ("transfer-encoding: chunked", "200 403 200"),
    ] {
        for method in ["POST", "GET"] {
            let request = format!(
                "{method} / HTTP/1.1\r\nhost: a\r\n{framing}\r\n\r\n0\r\n\r\n{hidden}GET /last HTTP/1.1\r\nhost: a\r\nconnection: close\r\n\r\n"
            );
            let answers =
                read_until(&mut server::send(world.browser().gateway, &request).await, "never")
                    .await;
            let got: Vec<_> =
                answers.split("HTTP/1.1 ").skip(1).map(|answer| &answer[..3]).collect();
            assert_eq!(got.join(" "), statuses, "{method} {framing}");
        }
    }
    let mut browser = world.browser();
    browser.http2 = true;
    for length in ["0", "1"] {
        let request = http::Request::post("http://a/")
            .header("content-length", length)
            .body(hidden.into())
            .unwrap();
        let answer = browser::over_http2(server::send(browser.gateway, "").await, request).await;
        // A request with no body is whole at once, and may be answered before the surplus arrives.
        let is_refused = !answer.is_ok_and(|answer| answer.status().is_success());
        assert!(is_refused || length == "0" && world.app.last().body.is_empty(), "{length}");
    }
    assert_eq!(browser.send("GET", "/", &[], hidden).await.status, 200);
    assert_eq!(world.app.last().body, hidden.as_bytes());
    let seen = world.app.all();
    assert!(
        seen.iter().all(|seen| seen.target != "/admin"
            && !(seen.headers.contains_key("content-length")
                && seen.headers.contains_key("transfer-encoding"))),
        "{seen:?}"
    );
}

#[tokio::test]
async fn an_upgrade_or_connect_opens_a_tunnel_past_the_rules() {
    let world = World::start(RULES).await;
    for upgrade in ["websocket", "h2c", "websocket, h2c"] {
        let request = format!(
            "GET / HTTP/1.1\r\nhost: a\r\nconnection: upgrade, http2-settings\r\nupgrade: {upgrade}\r\nhttp2-settings: AAMAAABk\r\n\r\n"
        );
        let mut stream = server::send(world.browser().gateway, &request).await;
        assert!(read_until(&mut stream, "from the app").await.starts_with("HTTP/1.1 200"));
        assert!(
            world.app.got("upgrade").is_none_or(|got| got == "websocket")
                && world.app.got("http2-settings").is_none()
        );
        stream.write_all(b"GET /admin HTTP/1.1\r\nhost: a\r\n\r\n").await.unwrap();
        assert_eq!(read_until(&mut stream, "\r\n").await, "HTTP/1.1 403 Forbidden\r\n");
    }
    let target = world.app.address.to_string();
    assert_eq!(
        status_of(
            world.browser().gateway,
            &format!("CONNECT {target} HTTP/1.1\r\nhost: {target}\r\n\r\n")
        )
        .await,
        405
    );
    let request = http::Request::connect(&target).body(Default::default()).unwrap();
    let answer =
        browser::over_http2(server::send(world.browser().gateway, "").await, request).await;
    assert!(!answer.is_ok_and(|answer| answer.status().is_success()));
    assert_eq!(world.app.count(), 3);

    let eager = server::raw(|mut stream, _| async move {
        read_until(&mut stream, "\r\n\r\n").await;
        stream
            .write_all(b"HTTP/1.1 101 OK\r\nconnection: upgrade\r\nupgrade: h2c\r\n\r\n")
            .await
            .unwrap();
    });
    let world = crate::proxy::in_front_of(format!("http://{}", eager.await)).await;
    for headers in ["", crate::streams::UPGRADE] {
        assert_eq!(
            status_of(
                world.browser().gateway,
                &format!("GET / HTTP/1.1\r\nhost: a\r\n{headers}\r\n")
            )
            .await,
            502
        );
    }
}

#[tokio::test]
async fn a_sign_in_ends_on_another_site() {
    on_every_way("", async |way| {
        for rd in [
            "//evil.test",
            "/\\evil.test",
            "/\t/evil.test",
            "https://evil.test",
            "https://app.example.com@evil.test",
            "https://app.example.com.evil.test",
            "javascript:x",
        ] {
            for endpoint in ["sign_in", "start"] {
                assert_eq!(
                    way.member()
                        .await
                        .open(&format!("/_auth/{endpoint}?{}", form(&[("rd", rd)])))
                        .await
                        .status,
                    400,
                    "{rd}"
                );
            }
        }
        for (host, target) in [("evil.test", "/members"), (HOST, "//evil.test/members")] {
            let login_url =
                way.send(&way.visitor(), "GET", host, target, &[]).await.json()["login_url"]
                    .as_str()
                    .unwrap()
                    .to_owned();
            let back = way.member().await.open(&login_url).await;
            assert_eq!(
                url::Url::parse(&login_url).unwrap().join(back.location()).unwrap().host_str(),
                Some(HOST)
            );
        }
    })
    .await;
}

#[tokio::test]
async fn a_token_is_for_another_purpose_issuer_or_audience() {
    on_every_way("", async |way| {
        let (provider, stranger) = (&way.world.provider, provider::Provider::start(way.world.clock.clone()).await);
        let claims = |more: Value| provider::overlay(json!({ "aud": "api", "sub": "bo", "email": "bo@example.com", "email_verified": true }), &more);
        let (member, visitor) = (way.member().await, way.visitor());
        let tokens = [
            provider.token(claims(json!({ "aud": "doorward" }))),
            provider.token(claims(json!({ "iss": stranger.issuer }))),
            provider.token(logout_claims(claims(json!({})))),
            provider.token(claims(json!({ "typ": "Refresh" }))),
            stranger.token(claims(json!({ "iss": provider.issuer }))),
            way.admits(&member, "GET /members", &[]).await["x-assertion"].to_str().unwrap().into(),
            query(&visitor.begin_login("/_auth/start").await)["state"].clone(),
        ];
        for token in tokens {
            way.refuses(&visitor, "GET /members", &[("authorization", &format!("Bearer {token}"))]).await;
            way.refuses(&visitor, "GET /members", &[("cookie", &format!("__Host-doorward={token}"))]).await;
        }
        way.refuses(&visitor, "GET /members", &[("authorization", &format!("Bearer {}", member.session_cookie().unwrap().1))]).await;
        way.admits(&visitor, "GET /members", &[("authorization", &format!("Bearer {}", provider.token(claims(json!({})))))]).await;
    }).await;
}

#[tokio::test]
async fn an_address_only_looks_as_if_it_were_ours() {
    on_every_way("", async |way| {
        for email in [
            "a@evil.test@example.com",
            "a@example.com@evil.test",
            "\"a@example.com\"@evil.test",
            "a@evilexample.com",
            "a@example.com.evil.test",
            "@example.com",
            "a@evil.test\n@example.com",
        ] {
            way.world.provider.set().user["email"] = email.into();
            way.refuses(&way.member().await, "GET /members", &[]).await;
        }
        way.world.provider.set().user["email"] = "a@example.com".into();
        way.admits(&way.member().await, "GET /members", &[]).await;
    })
    .await;
}

#[tokio::test]
async fn a_session_is_planted_before_the_sign_in() {
    for store in ["cookie", "memory"] {
        on_every_way(&format!("session: {{ store: {store} }}"), async |way| {
            let made_up = way.visitor();
            made_up.set_cookie("__Host-doorward", &format!("t1.{}", "a".repeat(43)));
            way.world.provider.set().user["email"] = "eve@evil.test".into();
            way.world.provider.set().user["sub"] = "eve".into();
            let (own, callback) =
                (way.member().await, way.visitor().begin_login("/_auth/start").await);
            way.world.provider.set().user["email"] = "ana@example.com".into();
            way.world.provider.set().user["sub"] = "ana".into();
            for planter in [made_up, own] {
                let victim = planter.copy();
                victim.visit("/_auth/start?rd=/_auth/healthz").await;
                way.admits(&victim, "GET /members", &[]).await;
                way.refuses(&planter, "GET /members", &[]).await;
            }
            let victim = way.visitor();
            victim.send("GET", &callback, PAGE, "").await;
            assert!(!victim.has_session());
        })
        .await;
    }
}

#[tokio::test]
async fn an_error_is_taken_for_a_yes() {
    let (dead, _kept) = server::dead_end();
    on_every_way(&format!("session: {{ store: 'redis://{dead}' }}"), async |way| {
        let ticket = format!("__Host-doorward=t1.{}", "a".repeat(43));
        way.world.provider.set().down = true;
        way.world.wait(90_000);
        let token =
            format!("Bearer {}", way.world.provider.token(json!({ "aud": "api", "sub": "bo" })));
        for credential in [("cookie", &*ticket), ("authorization", &token)] {
            for kind in ["text/plain", "application/grpc"] {
                way.refuses(&way.visitor(), "POST /members", &[credential, ("content-type", kind)])
                    .await;
            }
            assert_eq!(
                way.send(&way.visitor(), "GET", HOST, "/members", &[credential]).await.status,
                503
            );
            assert!(
                way.admits(&way.visitor(), "GET /", &[credential])
                    .await
                    .get("x-forwarded-user")
                    .is_none_or(|user| user.is_empty())
            );
        }
    })
    .await;
}
