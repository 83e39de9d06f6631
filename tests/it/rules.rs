use crate::support::browser::PAGE;
use crate::support::server::status_of;
use crate::support::*;

#[tokio::test]
async fn a_refusal_says_who_you_are_and_which_rule_refused() {
    let world = World::start("").await;
    world.provider.set().user = json!({ "sub": "bo", "name": "<img src=x>" });
    let browser = world.signed_in().await;
    let page = browser.open("/a").await;
    for words in ["&lt;img src=x&gt;", "staff-only", page.header("x-request-id").unwrap()] {
        page.assert(403, words);
    }
    let reply = browser.get("/a").await;
    assert_eq!(
        (reply.status, reply.json()),
        (403, json!({ "error": "forbidden", "rule": "staff-only" }))
    );
    assert_eq!(world.app.count(), 0);

    world.provider.set().user = json!({ "sub": "ana", "groups": ["staff"] });
    let choice = browser.open(&page.link("Use another account")).await;
    browser.visit(&choice.link("Continue with corp")).await.assert(200, "from the app");
    assert_eq!(
        (world.provider.last("authorize").param("prompt"), &*world.app.last().target),
        (Some("login"), "/a")
    );
}

#[tokio::test]
async fn no_matching_route_is_a_403_even_for_a_visitor() {
    let world = World::start("routes: [{ path: /only, methods: [get], allow: anyone }]").await;
    world.browser().open("/other").await.assert(403, "Nobody can open");
    assert_eq!(world.browser().send("POST", "/only", &[], "").await.status, 403);
    assert_eq!(world.browser().send("HEAD", "/only/?x=/y", &[], "").await.status, 200);
}

#[tokio::test]
async fn on_deny_redirects_pages_but_never_to_themselves() {
    let world = World::start(
        "require: [{ name: onboarded, allow: { claims: { onboarded: true } }, on_deny: { redirect: /welcome } }]
routes: [{ path: /**, allow: authenticated }]",
    )
    .await;
    let browser = world.signed_in().await;
    assert_eq!(browser.open("/a").await.location(), "/welcome");
    browser.open("/welcome").await.assert(403, "onboarded");
    assert_eq!(browser.get("/a").await.json()["rule"], "onboarded");
}

#[tokio::test]
async fn on_deny_never_redirects_in_a_circle() {
    for (redirect, circles) in [
        ("https://app.example.com/a", true),
        ("https://APP.example.com.:443/x/../a?b", true),
        ("http://app.example.com/a", true),
        ("/b", true),
        ("/_auth/sign_in?rd=/b", true),
        ("/_auth/sign_in?rd=/b&switch=1", false),
        ("/_auth/sign_in?rd=/open", false),
        ("https://wiki.example.com/a", true),
        ("/c", false),
        ("/open", false),
        ("https://app.example.com:8443/a", false),
        ("https://shop.example.org/a", false),
    ] {
        let world = World::start(&format!(
            "routes:
  - {{ path: /a, hosts: wiki.example.com, allow: nobody, on_deny: {{ redirect: 'https://app.example.com/a' }} }}
  - {{ path: /a, allow: nobody, on_deny: {{ redirect: '{redirect}' }} }}
  - {{ path: /b, allow: nobody, on_deny: {{ redirect: /a }} }}
  - {{ path: /c, allow: nobody, on_deny: {{ redirect: /open }} }}
  - {{ path: /open, allow: anyone }}"
        ))
        .await;
        let reply = world.signed_in_at("/_auth/start?rd=/open").await.open("/a").await;
        let expected = if circles { (403, None) } else { (302, Some(redirect)) };
        assert_eq!((reply.status, reply.header("location")), expected, "{redirect}");
    }
    let world = World::start(
        "routes: [{ path: /a, methods: POST, allow: nobody, on_deny: { redirect: /a } }, { path: /a, allow: anyone }]",
    )
    .await;
    assert_eq!(world.browser().submit("/a", &[]).await.location(), "/a");
}

#[tokio::test]
async fn hosts_compare_without_case_port_or_final_dot() {
    let world = World::start("routes: [{ path: /**, hosts: [admin.example.com], allow: nobody }, { path: /**, allow: anyone }]").await;
    for host in [
        "admin.example.com",
        "ADMIN.Example.com",
        "admin.example.com:8443",
        "admin.example.com.",
        "admin.example.com.:443",
    ] {
        assert_eq!(
            world.browser().send("GET", "/", &[("host", host)], "").await.status,
            403,
            "{host}"
        );
    }
    for host in [
        "admin.example.com..",
        "a@admin.example.com",
        "admin.example.com:x",
        "admin.example.com/",
        "admin%2eexample.com",
        "",
    ] {
        assert_eq!(
            world.browser().send("GET", "/", &[("host", host)], "").await.status,
            400,
            "{host}"
        );
    }
    assert_eq!(world.browser().send("GET", "/", &[("host", "[::1]:80")], "").await.status, 200);
}

#[tokio::test]
async fn from_believes_forwarding_headers_only_from_trusted_proxies() {
    let routes = "routes: [{ path: /**, from: [10.0.0.0/8], allow: anyone }]";
    let mut world = World::start(routes).await;
    let ask = async |world: &World, chain| {
        world.browser().send("GET", "/", &[("x-forwarded-for", chain)], "").await.status
    };
    assert_eq!(ask(&world, "10.1.1.1").await, 403);

    world.restart(&format!("{routes}\ntrusted_proxies: [127.0.0.1, 172.16.0.0/12]")).await;
    assert_eq!(ask(&world, "10.1.1.1, 192.0.2.7").await, 403);
    assert_eq!(ask(&world, "10.1.1.1, nonsense").await, 403);
    assert_eq!(ask(&world, "made-up, ::ffff:10.1.1.1, 172.16.0.9:5000").await, 200);
    assert_eq!(world.app.got("x-forwarded-for").unwrap(), "10.1.1.1, 172.16.0.9, 127.0.0.1");
}

#[tokio::test]
async fn odd_paths_arrive_byte_for_byte_and_dangerous_ones_not_at_all() {
    let world =
        World::start("routes: [{ path: /admin/**, allow: nobody }, { path: /**, allow: anyone }]")
            .await;
    let browser = world.browser();
    for path in ["/pkg/@scope%2Fname", "/A//b;c=d/%7e?x=%zz&&", "/caf%C3%A9/"] {
        assert_eq!((browser.status(path).await, &*world.app.last().target), (200, path));
    }
    let count = world.app.count();
    for (target, status) in [
        ("/ADMIN/x", 403),
        ("/admin;a/x", 403),
        ("/x/%2e%2e/admin", 400),
        ("/x%00", 400),
        ("/x#/../admin", 400),
        ("*", 400),
    ] {
        assert_eq!(
            status_of(browser.gateway, &format!("GET {target} HTTP/1.1\r\nhost: a\r\n\r\n")).await,
            status,
            "{target}"
        );
    }
    assert_eq!(world.app.count(), count);
}

#[tokio::test]
async fn writes_from_another_origin_cannot_use_the_cookie() {
    let world = World::start(
        "trusted_origins: [https://partner.example]
routes:
  - { path: /public, allow: anyone }
  - { path: /strict, allow: authenticated }
  - { path: /**, methods: [PUT], cross_origin: true, allow: authenticated }
  - { path: /**, allow: authenticated }",
    )
    .await;
    let browser = world.signed_in().await;
    let (site, origin) = ("sec-fetch-site", "origin");
    let cases: [(&str, &str, &[_], u16); 14] = [
        ("POST", "/a", &[(site, "cross-site")], 403),
        ("DELETE", "/a", &[(site, "same-site"), (origin, "https://wiki.example.com")], 403),
        ("POST", "/a", &[(site, "cross-site"), (origin, "https://app.example.com")], 403),
        ("POST", "/a", &[(origin, "https://evil.test")], 403),
        ("POST", "/a", &[(origin, "http://app.example.com")], 403),
        ("POST", "/a", &[(origin, "null")], 403),
        ("GET", "/a", &[(origin, "https://evil.test"), ("upgrade", "websocket")], 403),
        ("PUT", "/STRICT", &[(site, "cross-site")], 403),
        ("PUT", "/a", &[(site, "cross-site")], 200),
        ("POST", "/a", &[(site, "cross-site"), (origin, "https://partner.example")], 200),
        ("POST", "/a", &[(site, "same-origin")], 200),
        ("POST", "/a", &[(origin, "https://app.example.com")], 200),
        ("POST", "/a", &[], 200),
        ("GET", "/a", &[(site, "cross-site")], 200),
    ];
    for (method, path, headers, status) in cases {
        assert_eq!(
            browser.send(method, path, headers, "").await.status,
            status,
            "{method} {path} {headers:?}"
        );
    }
    browser
        .send("POST", "/a", &[PAGE[0], (site, "cross-site")], "")
        .await
        .assert(403, "Another website");

    assert_eq!(browser.send("POST", "/public", &[(site, "cross-site")], "").await.status, 200);
    assert_eq!(world.app.got("x-forwarded-user"), None);
    browser.send("POST", "/public", &[(site, "same-origin")], "").await;
    assert_eq!(world.app.got("x-forwarded-user").unwrap(), "corp:ana");
}
