//! The authorization server, as MCP clients use it.

use super::*;
use crate::stores::{shared_stores, unique};

async fn start() -> (World, Agent) {
    let world = World::start(MCP).await;
    let agent = Agent::register(&world.browser()).await;
    (world, agent)
}

#[tokio::test]
async fn a_client_finds_its_way_from_a_401() {
    let (world, _) = start().await;
    let client = world.browser();
    for (url, metadata) in [
        (SERVER, "https://app.example.com/.well-known/oauth-protected-resource/mcp"),
        (
            "https://app.example.com/mcp/a/",
            "https://app.example.com/.well-known/oauth-protected-resource/mcp/a/",
        ),
        (
            "https://tools.example.org",
            "https://tools.example.org/.well-known/oauth-protected-resource",
        ),
    ] {
        let refused = client.open(url).await;
        let challenges: Vec<_> = refused.headers.get_all("www-authenticate").iter().collect();
        assert_eq!(refused.status, 401);
        assert_eq!(challenges, [&format!("Bearer resource_metadata=\"{metadata}\"")]);
        let expected = json!({ "resource": url, "authorization_servers": ["https://app.example.com"], "bearer_methods_supported": ["header"] });
        assert_eq!(client.get(metadata).await.json(), expected);
    }
    for token in ["made-up", "dwa_0123456789abcdef_made-up"] {
        let refused = with_token(&client, token, "POST /mcp/a%22b").await;
        let challenge = "Bearer error=\"invalid_token\", resource_metadata=\"https://app.example.com/.well-known/oauth-protected-resource/mcp\"";
        assert_eq!((refused.status, refused.header("www-authenticate")), (401, Some(challenge)));
    }

    let server = client.get("/.well-known/oauth-authorization-server").await;
    assert_eq!(server.header("access-control-allow-origin"), Some("*"));
    for (key, value) in [
        ("issuer", json!("https://app.example.com")),
        ("code_challenge_methods_supported", json!(["S256"])),
        ("token_endpoint_auth_methods_supported", json!(["none"])),
        ("authorization_response_iss_parameter_supported", json!(true)),
        ("client_id_metadata_document_supported", json!(true)),
        ("device_authorization_endpoint", Value::Null),
    ] {
        assert_eq!(server.json()[key], value, "{key}");
    }
    assert_eq!(
        client
            .send("OPTIONS", "/_auth/oauth/token", &[], "")
            .await
            .header("access-control-allow-headers"),
        Some("*")
    );
    // These stay the app's, and so need a sign-in.
    for url in [
        "/.well-known/oauth-protected-resource/other",
        "/.well-known/oauth-authorization-server/x",
        "https://tools.example.org/.well-known/oauth-authorization-server",
    ] {
        assert_eq!(client.status(url).await, 401, "{url}");
    }
}

#[tokio::test]
async fn the_user_signs_in_and_is_asked_every_time() {
    let (world, agent) = start().await;
    assert!(
        agent.browser.open(&agent.url(&[])).await.location().starts_with(&world.provider.issuer)
    );
    for action in ["approve", "deny"] {
        let page = agent.browser.visit(&agent.url(&[("scope", "admin offline_access")])).await;
        for shown in [
            "<bdi>Agent</bdi>",
            SERVER,
            "<dd>127.0.0.1</dd>",
            "a program on this computer",
            "not verified",
            "ana@example.com",
        ] {
            page.assert(200, shown);
        }
        assert!(page.header("content-security-policy").unwrap().contains("frame-ancestors 'none'"));

        let stranger = Agent { browser: world.signed_in().await, id: agent.id.clone() };
        stranger.answer(&page, "approve").await.assert(400, "expired");
        let sealed = form(&[
            ("form", &page.between("name=\"form\" value=\"", "\"")[0]),
            ("action", "approve"),
        ]);
        assert_eq!(
            agent
                .browser
                .send(
                    "POST",
                    "/_auth/oauth/authorize",
                    &[("sec-fetch-site", "cross-site")],
                    &sealed
                )
                .await
                .status,
            403
        );

        let back = agent.answer(&page, action).await;
        let params = query(back.location());
        assert!(back.location().starts_with(CALLBACK));
        assert_eq!([&params["state"], &params["iss"]], ["a b&c", "https://app.example.com"]);
        assert_eq!(
            params.get("error").map(String::as_str),
            (action == "deny").then_some("access_denied")
        );
        assert_eq!(params.contains_key("code"), action == "approve");
    }

    world.provider.set().user["groups"] = json!([]);
    world.browser().visit(&agent.url(&[])).await.assert(403, "has no access to");
}

#[tokio::test]
async fn a_bad_client_or_redirect_uri_gets_a_page() {
    let (_world, agent) = start().await;
    let oversized =
        format!("dw1.{}", base64url(json!({ "redirect_uris": vec![CALLBACK; 60] }).to_string()));
    let forged = format!("dw1.{}", base64url(r#"{"redirect_uris":["javascript:alert(1)"]}"#));
    for changes in [
        &[("client_id", "unknown")][..],
        &[("client_id", "")],
        &[("client_id", &forged), ("redirect_uri", "")],
        &[("client_id", &oversized)],
        &[("redirect_uri", "")],
        &[("redirect_uri", "http://127.0.0.1:7777/callback/x")],
        &[("redirect_uri", "http://localhost:7777/callback")],
        &[("redirect_uri", "http://127.0.0.1:7777@evil.example/callback")],
        &[("redirect_uri", "http://127.0.0.1:7777/callback?x=1")],
        &[("redirect_uri", "https://agent.example.net:8443/back?a=1")],
        &[("redirect_uri", "https://agent.example.net/back")],
    ] {
        agent.browser.visit(&agent.url(changes)).await.assert(400, "be connected");
    }
    for uri in [
        "http://127.0.0.1:50000/callback",
        "http://127.0.0.1/callback",
        "https://agent.example.net/back?a=1",
    ] {
        let page = agent.browser.visit(&agent.url(&[("redirect_uri", uri)])).await;
        assert!(agent.answer(&page, "approve").await.location().starts_with(uri));
    }
}

#[tokio::test]
async fn registration_takes_only_safe_uris_and_stores_nothing() {
    let (world, _) = start().await;
    let browser = world.browser();
    for uri in [
        "http://agent.example.net/",
        "app://back",
        "https://a.example/#x",
        "https://me@a.example/",
        "https://:secret@a.example/",
        "https://a.example/a b",
        "https://a.example\\@b/",
        "/back",
    ] {
        assert_error(
            &register(&browser, json!({ "redirect_uris": [uri] })).await,
            "invalid_redirect_uri",
        );
    }
    assert_error(
        &register(&browser, json!({ "redirect_uris": CALLBACK })).await,
        "invalid_client_metadata",
    );
    assert_error(
        &register(&browser, json!({ "redirect_uris": vec![CALLBACK; 60] })).await,
        "invalid_client_metadata",
    );
    let metadata = json!({ "client_name": "ä \u{202e}<b>\n", "application_type": "native", "token_endpoint_auth_method": "client_secret_basic", "redirect_uris": ["app://back", CALLBACK] });
    let client = register(&browser, metadata).await.json();
    assert_eq!(
        [&client["client_name"], &client["token_endpoint_auth_method"], &client["redirect_uris"]],
        [&json!("ä <b>"), &json!("none"), &json!([CALLBACK])]
    );

    let elsewhere = World::start(MCP).await;
    let agent =
        Agent { browser: elsewhere.browser(), id: client["client_id"].as_str().unwrap().into() };
    agent.browser.visit(&agent.url(&[("redirect_uri", "")])).await.assert(200, "ä &lt;b&gt;");
}

#[tokio::test]
async fn a_wrong_request_is_answered_with_its_error() {
    let (world, agent) = start().await;
    agent.browser.visit("/").await;
    for (change, error) in [
        (("code_challenge", ""), "invalid_request"),
        (("code_challenge", "short"), "invalid_request"),
        (("code_challenge_method", "plain"), "invalid_request"),
        (("code_challenge_method", ""), "invalid_request"),
        (("response_type", "token"), "unsupported_response_type"),
        (("resource", ""), "invalid_target"),
        (("resource", "https://app.example.com/other"), "invalid_target"),
        (("resource", "https://evil.example/mcp"), "invalid_target"),
        (("resource", "http://app.example.com/mcp"), "invalid_target"),
        (("resource", "https://app.example.com:8443/mcp"), "invalid_target"),
        (("resource", "https://app.example.com/mcp#a"), "invalid_target"),
    ] {
        let params = query(agent.browser.open(&agent.url(&[change])).await.location());
        assert_eq!(
            [&params["error"], &params["state"], &params["iss"]],
            [error, "a b&c", "https://app.example.com"],
            "{change:?}"
        );
    }
    let remote =
        agent
            .browser
            .open(&agent.url(&[
                ("redirect_uri", "https://agent.example.net/back?a=1"),
                ("code_challenge", ""),
            ]))
            .await;
    assert_eq!(
        (remote.status, &*query(&remote.link("Go back to agent.example.net"))["error"]),
        (400, "invalid_request")
    );

    world.reload("session: { store: 'sqlite:sessions.db' }\nroutes: [{ path: /mcp, allow: authenticated, mcp: true }]");
    let (access, _) = agent.tokens_for("").await;
    assert_eq!(
        status_with(&agent.browser, &access, "GET /mcp").await,
        200,
        "with one server, it need not be named"
    );
}

#[tokio::test]
async fn a_code_works_once_for_its_client_uri_verifier_and_resource() {
    let (world, agent) = start().await;
    let code = agent.code(&[]).await;
    let other_verifier = VERIFIER.replace('a', "b");
    for (change, error) in [
        (("code_verifier", ""), "invalid_grant"),
        (("code_verifier", &other_verifier), "invalid_grant"),
        (("client_id", "other"), "invalid_grant"),
        (("client_id", ""), "invalid_request"),
        (("redirect_uri", "http://127.0.0.1:8888/callback"), "invalid_grant"),
        (("code", &format!("{code}x")), "invalid_grant"),
        (("resource", "https://tools.example.org"), "invalid_target"),
        (("resource", "https://evil.example"), "invalid_target"),
        (("grant_type", "password"), "unsupported_grant_type"),
        (("grant_type", "urn:ietf:params:oauth:grant-type:device_code"), "unsupported_grant_type"),
    ] {
        assert_error(&agent.redeem(&code, &[change]).await, error);
    }
    assert_eq!(status_with(&agent.browser, &code, "GET /mcp").await, 401);
    let (access, _) =
        pair(&agent.redeem(&code, &[("resource", "HTTPS://APP.example.com/mcp/")]).await);
    assert_error(&agent.redeem(&code, &[("code_verifier", "")]).await, "invalid_grant");
    assert_error(&agent.redeem(&format!("{code}x"), &[]).await, "invalid_grant");
    assert_eq!(status_with(&agent.browser, &access, "GET /mcp").await, 200);
    assert_error(&agent.redeem(&code, &[]).await, "invalid_grant");
    assert_eq!(status_with(&agent.browser, &access, "GET /mcp").await, 401);

    let short = agent.code(&[("code_challenge", &base64url(Sha256::digest("short")))]).await;
    assert_error(&agent.redeem(&short, &[("code_verifier", "short")]).await, "invalid_grant");
    let late = agent.code(&[]).await;
    world.wait(60);
    assert_error(&agent.redeem(&late, &[]).await, "invalid_grant");
}

#[tokio::test]
async fn a_token_opens_its_own_server_alone() {
    let (world, agent) = start().await;
    let urls = [
        "/mcp",
        "/mcp/a",
        "/mcp/ab",
        "/mcp/admin",
        "/mcp/ADMIN",
        "/",
        "https://tools.example.org/mcp",
        "/_auth/userinfo",
    ];
    for (resource, open) in [
        (SERVER, &["/mcp", "/mcp/a", "/mcp/ab"][..]),
        ("https://app.example.com/mcp/a", &["/mcp/a"]),
        ("https://app.example.com/mcp/admin", &["/mcp/admin"]),
        ("https://tools.example.org/mcp", &["https://tools.example.org/mcp"]),
    ] {
        let (access, _) = agent.tokens_for(resource).await;
        for url in urls {
            let status = status_with(&agent.browser, &access, &format!("GET {url}")).await;
            assert_eq!(status, if open.contains(&url) { 200 } else { 401 }, "{resource} {url}");
        }
        assert_eq!(
            (world.app.got("authorization"), world.app.got("x-forwarded-user")),
            (None, Some("corp:ana".into()))
        );
    }
    let (access, _) = agent.tokens_for(SERVER).await;
    assert_eq!(world.browser().status(&format!("/mcp?access_token={access}")).await, 401);
    assert_eq!(
        status_with(&agent.browser, &access, &format!("GET /mcp?access_token={access}")).await,
        401
    );
    world.reload(&MCP.replace(
        "- path: /mcp/**",
        "- { path: /mcp/**, allow: authenticated }\n  - path: /old/**",
    ));
    assert_eq!(
        status_with(&agent.browser, &access, "GET /mcp").await,
        401,
        "the route is no MCP server any more"
    );
}

#[tokio::test]
async fn under_a_sub_path_the_metadata_follows_the_well_known_name() {
    for (pattern, arrives) in [("/tools/mcp", "/tools/mcp"), ("/mcp", "/mcp")] {
        let routes = format!("routes: [{{ path: {pattern}, allow: authenticated, mcp: true }}]");
        let world = World::start(&format!("session: {{ store: 'sqlite:sessions.db' }}\npublic_url: https://app.example.com/tools\n{routes}")).await;
        let client = world.browser();
        assert!(
            client
                .get(arrives)
                .await
                .header("www-authenticate")
                .unwrap()
                .ends_with("/.well-known/oauth-protected-resource/tools/mcp\"")
        );
        let resource = client.get("/.well-known/oauth-protected-resource/tools/mcp").await.json();
        assert_eq!(resource["authorization_servers"], json!(["https://app.example.com/tools"]));
        assert_eq!(
            client.get("/.well-known/oauth-authorization-server/tools").await.json()["issuer"],
            "https://app.example.com/tools"
        );
        let (access, _) =
            Agent::register(&client).await.tokens_for(resource["resource"].as_str().unwrap()).await;
        assert_eq!(status_with(&client, &access, &format!("GET {arrives}")).await, 200);
    }
}

#[tokio::test]
async fn refresh_tokens_rotate_and_a_reused_one_ends_the_grant_on_all_stores() {
    for store in shared_stores() {
        let yaml = MCP.replace("sqlite:sessions.db", &store);
        let world = World::start(&yaml).await;
        world.provider.set().user["sub"] = unique().into();
        let (agent, replica) =
            (Agent::register(&world.browser()).await, world.replica(&yaml).await);
        let on_replica = Agent { browser: Browser::new(replica.address), id: agent.id.clone() };
        let works =
            async |token: &str| status_with(&on_replica.browser, token, "GET /mcp").await == 200;
        let (first_access, first) = agent.tokens_for(SERVER).await;
        assert!(works(&first_access).await);
        assert_error(
            &Agent { browser: world.browser(), id: "other".into() }.refresh(&first).await,
            "invalid_grant",
        );
        assert_error(&agent.refresh(&first_access).await, "invalid_grant");
        assert_error(
            &agent.refresh(&format!("dwr_{}_made.up", id_of(&first))).await,
            "invalid_grant",
        );

        let (one, other) = tokio::join!(agent.refresh(&first), on_replica.refresh(&first));
        let (access, second) = pair(&one);
        assert_eq!(pair(&other), (access.clone(), second.clone()), "{store}");
        assert!(second != first && works(&access).await && works(&first_access).await);
        world.wait(3600);
        assert!(!works(&access).await);

        let (access, third) = pair(&agent.refresh(&second).await);
        world.wait(30);
        assert!(works(&access).await);
        assert_error(&agent.refresh(&second).await, "invalid_grant");
        world.wait(1);
        assert!(!works(&access).await);
        assert_error(&agent.refresh(&third).await, "invalid_grant");
    }
}

#[tokio::test]
async fn only_the_last_refresh_can_be_repeated() {
    let (_world, agent) = start().await;
    let (_, first) = agent.tokens_for(SERVER).await;
    let (_, second) = pair(&agent.refresh(&first).await);
    let (access, _) = pair(&agent.refresh(&second).await);
    assert_eq!(pair(&agent.refresh(&second).await).0, access);
    assert_error(&agent.refresh(&first).await, "invalid_grant");
    assert_eq!(status_with(&agent.browser, &access, "GET /mcp").await, 401);
}

#[tokio::test]
async fn a_client_can_revoke_and_a_paused_grant_is_not_refreshed() {
    let (world, agent) = start().await;
    for by_refresh_token in [true, false] {
        let (access, refresh) = agent.tokens_for(SERVER).await;
        assert_eq!(
            post(&agent.browser, "revoke", &[("token", &format!("dwa_{}_guess", id_of(&access)))])
                .await
                .status,
            200
        );
        assert_eq!(status_with(&agent.browser, &access, "GET /mcp").await, 200);
        post(
            &agent.browser,
            "revoke",
            &[("token", if by_refresh_token { &refresh } else { &access })],
        )
        .await;
        assert_eq!(status_with(&agent.browser, &access, "GET /mcp").await, 401);
        assert_error(&agent.refresh(&refresh).await, "invalid_grant");
    }
    let (_, refresh) = agent.tokens_for(SERVER).await;
    world.wait(40 * 86_400);
    agent.refresh(&refresh).await.assert(400, "paused");
    world.signed_in().await;
    let (_, refresh) = pair(&agent.refresh(&refresh).await);
    world.wait(50 * 86_400);
    world.signed_in().await;
    agent.refresh(&refresh).await.assert(400, "expired");
}
