use crate::support::browser::PAGE;
use crate::support::server::answer;
use crate::support::*;

const TWO: &str = "providers:
  - { id: corp, type: oidc, name: Corporate <login>, issuer: '@ISSUER@', client_id: doorward, client_secret: s }
  - { id: partner, type: oidc, issuer: '@ISSUER@', client_id: doorward, client_secret: s }";

#[tokio::test]
async fn a_visitor_signs_in_and_returns_to_the_exact_url() {
    let world = World::start("").await;
    let (browser, url) = (world.browser(), "/reports/Q1%202026?a=1&b=%2F%26&c=x+y&a=2");
    let first = browser.open(url).await;
    assert_eq!((first.status, world.app.count()), (302, 0));
    let asked = query(first.location());
    assert_eq!(asked["redirect_uri"], "https://app.example.com/_auth/callback/corp");
    assert_eq!(
        [&asked["response_type"], &asked["code_challenge_method"], &asked["scope"]],
        ["code", "S256", "openid email profile"]
    );

    browser.follow(first).await.assert(200, "from the app");
    assert_eq!(world.app.last().target, url);
    let got = ["user", "email", "preferred-username", "groups"]
        .map(|name| world.app.got(&format!("x-forwarded-{name}")).unwrap());
    assert_eq!(got, ["corp:ana", "ana@example.com", "ana", "staff"]);
}

#[tokio::test]
async fn odd_urls_come_back_whole() {
    let world = World::start("").await;
    for url in [format!("/search?q={}", "a,b;%22c".repeat(150)), "//twice/x".into()] {
        let browser = world.browser();
        let first = browser.open(&url).await;
        assert!(query(first.location())["state"].len() < 1200);
        browser.follow(first).await.assert(200, "from the app");
        assert_eq!(world.app.last().target, url);
        assert!(browser.cookie_header().len() < 1200);
    }
}

#[tokio::test]
async fn only_a_page_navigation_starts_a_login() {
    let world = World::start("routes: [{ path: /api/**, api: true, allow: authenticated }, { path: /**, allow: authenticated }]").await;
    let status =
        async |method, path, headers| world.browser().send(method, path, headers, "").await.status;
    assert_eq!(status("GET", "/", &[("accept", "text/html,*/*")][..]).await, 302);
    assert_eq!(status("POST", "/", PAGE).await, 303);
    assert_eq!(
        status("GET", "/", &[("accept", "text/html"), ("sec-fetch-mode", "cors")]).await,
        401
    );
    assert_eq!(status("GET", "/api/x", PAGE).await, 401);

    let reply = world.browser().get("/a?b=c").await;
    let login_url = "https://app.example.com/_auth/sign_in?rd=%2Fa%3Fb%3Dc";
    assert_eq!(
        (reply.status, reply.json()),
        (401, json!({ "error": "unauthenticated", "login_url": login_url }))
    );
    assert!(reply.set_cookies().is_empty());
}

#[tokio::test]
async fn several_providers_get_a_page_and_their_users_never_collide() {
    let world = World::start(TWO).await;
    let browser = world.browser();
    let page = browser.visit("/a?b=c").await;
    page.assert(200, "Continue with Corporate &lt;login&gt;");
    assert!(
        page.header("content-security-policy")
            .unwrap()
            .starts_with("default-src 'none'; style-src 'sha256-")
    );
    assert_eq!(page.header("cache-control"), Some("no-store"));
    assert!(page.header("x-request-id").is_some());
    let script = page.body.split("<script>").nth(1).unwrap().split("</script>").next().unwrap();
    let pinned = format!(
        "; script-src 'sha256-{}'",
        keys::base64(<sha2::Sha256 as sha2::Digest>::digest(script))
    );
    assert!(page.header("content-security-policy").unwrap().ends_with(&pinned));

    browser.visit(&page.link("Continue with partner")).await.assert(200, "from the app");
    assert_eq!(
        (&*world.app.last().target, &*world.app.got("x-forwarded-user").unwrap()),
        ("/a?b=c", "partner:ana")
    );
    assert_eq!(browser.open("/_auth/sign_in?rd=/x").await.location(), "/x");
    assert_eq!(browser.status("/_auth/start?provider=nobody").await, 400);
}

#[tokio::test]
async fn ten_tabs_finish_in_any_order() {
    let world = World::start("").await;
    for at_the_same_instant in [false, true] {
        let (browser, mut callbacks) = (world.browser(), Vec::new());
        for tab in 0..10 {
            let sender = if at_the_same_instant { world.browser() } else { browser.clone() };
            callbacks.push(sender.begin_login(&format!("/tab/{tab}")).await);
            sender.cookies().iter().for_each(|(name, value)| browser.set_cookie(name, value));
        }
        for tab in [7, 0, 9, 3, 1, 8, 2, 6, 5, 4] {
            browser.visit(&callbacks[tab]).await.assert(200, "from the app");
            assert_eq!(world.app.last().target, format!("/tab/{tab}"));
        }
    }
}

#[tokio::test]
async fn abandoned_logins_do_not_pile_up_cookies() {
    let world = World::start("").await;
    let browser = world.browser();
    for _ in 0..40 {
        browser.open("/").await;
    }
    assert_eq!(browser.cookies().len(), 1);
    let mut callbacks = Vec::new();
    for tab in 0..10 {
        callbacks.push(browser.begin_login(&format!("/{tab}?{}{tab}", "x".repeat(1600))).await);
    }
    assert!(browser.cookie_header().len() < 6500);
    assert_eq!(
        browser.copy().open(&callbacks[0]).await.location(),
        "/0",
        "the oldest loses only its query"
    );
    (0..40).for_each(|n| browser.set_cookie(&format!("__Host-doorward.login.{n}"), "left-over"));
    browser.open("/").await;
    assert_eq!(browser.cookie_header().matches(".login.").count(), 16);
}

#[tokio::test]
async fn an_expired_callback_offers_to_try_again_and_says_so_once() {
    let world = World::start("").await;
    let browser = world.browser();
    let callback = browser.begin_login("/a?b=c").await;
    world.wait(31 * 60);
    let page = browser.visit(&callback).await;
    page.assert(200, "Your sign-in expired");
    assert!(!browser.has_session() && !browser.open(&page.url).await.body.contains("expired"));
    browser.visit(&page.link("Continue with corp")).await.assert(200, "from the app");
    assert_eq!(world.app.last().target, "/a?b=c");
}

#[tokio::test]
async fn a_reloaded_callback_offers_to_try_again_without_reusing_its_code() {
    let world = World::start("").await;
    let browser = world.browser();
    let callback = browser.begin_login("/").await;
    tokio::join!(browser.open(&callback), browser.open(&callback));
    browser.visit(&callback).await.assert(200, "already used");
    assert_eq!((world.provider.calls("token").len(), browser.status("/").await), (1, 200));
}

#[tokio::test]
async fn a_callback_works_only_in_the_browser_that_began_it_and_only_unaltered() {
    let world = World::start("").await;
    let (attacker, victim) = (world.browser(), world.browser());
    let callback = attacker.begin_login("/").await;
    victim.open("/").await;
    victim.open(&callback).await.assert(400, "Try again");
    for forged in
        [callback.replace("state=1.", "state=1.x"), callback.split("&state").next().unwrap().into()]
    {
        attacker.visit(&forged).await.assert(200, "Your sign-in expired");
    }
    assert_eq!(attacker.status(&format!("{callback}&code=other")).await, 400);
    assert!(
        !victim.has_session()
            && !attacker.has_session()
            && world.provider.calls("token").is_empty()
    );
}

#[tokio::test]
async fn a_code_from_another_sign_in_fails_pkce() {
    let world = World::start("").await;
    let stolen = query(&world.browser().begin_login("/").await)["code"].clone();
    let browser = world.browser();
    let own = browser.begin_login("/").await;
    browser.visit(&own.replace(&query(&own)["code"], &stolen)).await.assert(200, "try again");
    assert!(!browser.has_session());
}

#[tokio::test]
async fn an_answer_at_another_providers_callback_is_refused() {
    let world = World::start(TWO).await;
    let browser = world.browser();
    let callback = browser.begin_login("/_auth/start?provider=partner").await;
    browser
        .open(&callback.replace("/partner?", "/corp?"))
        .await
        .assert(400, "could not be accepted");
    assert!(world.provider.calls("token").is_empty());
}

#[tokio::test]
async fn the_callbacks_issuer_must_be_right_and_present_when_promised() {
    let mut world = World::without_gateway().await;
    world.provider.set().metadata =
        json!({ "authorization_response_iss_parameter_supported": true });
    world.restart("").await;
    let browser = world.browser();
    let callback = browser.begin_login("/").await;
    assert_eq!(browser.open(&callback).await.status, 400);
    assert_eq!(browser.open(&format!("{callback}&iss=https://evil.test")).await.status, 400);
    assert_eq!(
        browser.open(&format!("{callback}&iss={}", world.provider.issuer)).await.status,
        302
    );
}

#[tokio::test]
async fn a_refusal_by_the_provider_is_a_plain_sentence() {
    let world = World::start("").await;
    let browser = world.browser();
    let callback = browser.begin_login("/").await;
    let page = browser
        .open(&format!("{callback}&error=access_denied&error_description=%3Cb%3Eplanted"))
        .await;
    page.assert(400, "cancelled");
    assert!(!page.body.contains("planted") && !browser.has_session());
}

#[tokio::test]
async fn rd_cannot_lead_off_site() {
    let world = World::start("").await;
    for endpoint in ["sign_in", "start"] {
        assert_eq!(world.browser().status(&format!("/_auth/{endpoint}?rd=//evil.test")).await, 400);
        assert_eq!(world.browser().status(&format!("/_auth/{endpoint}?rd=/a&rd=/b")).await, 400);
    }
}

#[tokio::test]
async fn a_strict_cookie_gets_a_page_between_provider_and_app() {
    let world = World::start("session: { cookie: { same_site: strict } }").await;
    let browser = world.browser();
    assert!(browser.open("/").await.set_cookies()[0].contains("SameSite=Lax"));
    let page = browser.visit("/a?b=c").await;
    assert!(
        page.set_cookies()[0].contains("SameSite=Strict")
            && page.body.contains("http-equiv=\"refresh\"")
    );
    assert_eq!(page.link("Continue"), "/a?b=c");
}

#[tokio::test]
async fn a_provider_that_is_down_at_start_up_stops_only_new_logins() {
    let mut world = World::start("").await;
    let before = world.signed_in().await;
    world.provider.set().down = true;
    world.restart("").await;
    let browser = world.browser();
    assert_eq!(before.copy_to(browser.gateway).status("/").await, 200);
    let calls = world.provider.calls("openid-configuration").len();
    for _ in 0..10 {
        let page = browser.open("/").await;
        assert_eq!((page.status, page.header("retry-after")), (503, Some("5")));
    }
    assert!(world.provider.calls("openid-configuration").len() < calls + 5);

    world.provider.set().down = false;
    world.wait(3);
    browser.visit("/").await.assert(200, "from the app");
}

#[tokio::test]
async fn userinfo_is_merged_but_only_for_the_same_user() {
    let world =
        World::start("headers: { X-Desk: '{claims.desk}', X-Floor: '{claims.floor}' }").await;
    world.provider.set().id_token = json!({ "groups": null, "floor": 3 });
    world.provider.set().userinfo = json!({ "desk": "7a", "amr": ["mfa"] });
    let info = world.signed_in().await.get("/_auth/userinfo").await.json();
    assert_eq!(
        [&info["user"], &info["groups"], &info["mfa"]],
        [&json!("corp:ana"), &json!(["staff"]), &json!(false)]
    );
    assert_eq!([world.app.got("x-desk").unwrap(), world.app.got("x-floor").unwrap()], ["7a", "3"]);
    assert_eq!(world.browser().open("/_auth/userinfo").await.json()["error"], "unauthenticated");

    world.provider.set().userinfo = json!({ "sub": "bo" });
    assert_eq!(world.browser().visit("/").await.status, 400);
    world.provider.set().intercept =
        Some(Box::new(|call| call.path.ends_with("userinfo").then(|| answer(401, ""))));
    assert_eq!(world.browser().visit("/").await.status, 400);
}

#[tokio::test]
async fn an_address_counts_only_when_verified() {
    let mut world = World::start("").await;
    let cases = [
        (json!({ "email_verified": false }), json!({ "email_verified": false }), None),
        (json!({ "email_verified": null }), json!({ "email_verified": null }), None),
        (json!({}), json!({ "email": "boss@example.com", "email_verified": null }), None),
        (json!({ "email_verified": null }), json!({ "email": null }), None),
        (json!({}), json!({ "email": "a@evil.test@example.com" }), None),
        (json!({}), json!({ "email_verified": "true" }), Some("ana@example.com")),
    ];
    for (id_token, userinfo, expected) in cases {
        world.provider.set().id_token = id_token;
        world.provider.set().userinfo = userinfo.clone();
        world.signed_in().await;
        assert_eq!(world.app.got("x-forwarded-email").as_deref(), expected, "{userinfo}");
    }

    world.provider.set().userinfo = json!({ "upn": "boss@example.com" });
    for (trust, expected) in [(false, None), (true, Some("boss@example.com"))] {
        world
            .restart(&format!("provider: {{ claims: {{ email: upn }}, trust_email: {trust} }}"))
            .await;
        world.signed_in().await;
        assert_eq!(world.app.got("x-forwarded-email").as_deref(), expected);
    }

    world.restart("provider: { claims: { email_verified: checked } }").await;
    world.provider.set().id_token = json!({ "checked": true });
    world.provider.set().userinfo = json!({ "email": "boss@example.com" });
    world.signed_in().await;
    assert_eq!(world.app.got("x-forwarded-email"), None);

    world.restart("provider: { claims: { subject: email } }").await;
    world.provider.set().userinfo = json!({ "email_verified": false });
    assert_eq!(world.browser().visit("/").await.status, 400);
}

#[tokio::test]
async fn one_login_serves_sibling_hosts_only_with_a_cookie_domain() {
    let routes = "routes: [{ path: /**, hosts: [wiki.example.com, app.example.com], allow: authenticated }, { path: /**, allow: authenticated }]";
    let mut world = World::start(routes).await;
    world
        .browser()
        .open("https://wiki.example.com/page")
        .await
        .assert(403, "not set up for this host");
    let stray = world.browser().open("https://localhost/page").await;
    assert_eq!(stray.location(), "https://app.example.com/_auth/start?rd=%2Fpage");

    world.restart(&format!("{routes}\nsession: {{ cookie: {{ domain: example.com }} }}")).await;
    let browser = world.browser();
    let back = browser.open(&browser.begin_login("https://wiki.example.com/page?a=b").await).await;
    assert_eq!(back.location(), "https://wiki.example.com/page?a=b");
    assert!(
        back.set_cookies()[0].starts_with("__Secure-doorward=")
            && back.set_cookies()[0].contains("Domain=example.com")
    );
}

#[tokio::test]
async fn a_redirect_url_and_a_prefix_move_the_endpoints() {
    let world =
        World::start("prefix: /oauth2\nprovider: { redirect_url: 'https://app.example.com/back' }")
            .await;
    let browser = world.signed_in().await;
    assert_eq!(
        world.provider.last("authorize").params["redirect_uri"],
        "https://app.example.com/back"
    );
    assert_eq!(browser.get("/oauth2/userinfo").await.json()["user"], "corp:ana");
    assert_eq!(browser.status("/oauth2/nothing").await, 404);
    assert_eq!(browser.send("DELETE", "/oauth2/userinfo", &[], "").await.status, 405);
    browser.get("/oauth2x").await.assert(200, "from the app");
}
