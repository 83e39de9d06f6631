//! Personal tokens.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;

use super::*;
use crate::forward_auth::{FRONTS, behind, check};
use crate::stores::{shared_stores, unique};
use crate::streams::{UPGRADE, assert_closed, echoes, open, streaming_app};

#[tokio::test]
async fn a_token_is_its_owner_however_it_is_sent_and_never_reaches_the_app() {
    let world = World::start(&format!("{TOKENS}headers: {{ x-token: '{{access_token}}' }}")).await;
    let (token, program) = (make_token(&world.signed_in().await, &[]).await, world.browser());
    let wrong = format!("{token}x");
    for (token, status) in [(&token, 200), (&wrong, 401)] {
        let basic = |pair: String| format!("Basic {}", STANDARD.encode(pair));
        for (name, value) in [
            ("authorization", format!("bearer {token}")),
            ("authorization", format!("token\t\"{token}\"")),
            ("authorization", basic(format!("git:{token}"))),
            ("authorization", basic(format!("{token}:"))),
            ("x-doorward-token", token.clone()),
            ("x-api-key", token.clone()),
        ] {
            assert_eq!(
                program.send("GET", "/", &[(name, &value)], "").await.status,
                status,
                "{name}"
            );
            assert_eq!(program.send("GET", "/public/", &[(name, &value)], "").await.status, 200);
            assert_eq!(world.app.got(name), None);
            assert_eq!(world.app.got("x-forwarded-user").is_some(), status == 200);
        }
    }
    let both = [("x-doorward-token", &*token), ("authorization", "Bearer of-the-app")];
    assert_eq!(program.send("POST", "/", &both, "").await.status, 200);
    let got = ["authorization", "x-forwarded-user", "x-forwarded-groups", "x-token"]
        .map(|name| world.app.got(name));
    assert_eq!(
        got,
        [Some("Bearer of-the-app".into()), Some("corp:ana".into()), Some("staff".into()), None]
    );
    assert_eq!(program.send("GET", "/", &[both[0], both[0]], "").await.status, 400);
    assert_eq!(program.status(&format!("/?access_token={token}")).await, 401);
    let damaged = [("x-doorward-token", &token[1..])];
    assert_eq!(program.send("GET", "/public/", &damaged, "").await.status, 200);
    assert_eq!(world.app.got("x-doorward-token"), None);

    world.reload(MCP);
    assert_eq!(status_with(&program, &token, "GET /").await, 401);

    world.reload("session: { store: 'sqlite:sessions.db' }");
    assert_eq!(program.send("GET", "/public/", &both, "").await.status, 200);
    assert_eq!(
        (world.app.got("x-doorward-token"), world.app.got("x-forwarded-user")),
        (None, None)
    );
}

#[tokio::test]
async fn a_program_is_asked_for_its_password_and_a_browser_is_not() {
    let world = World::start(TOKENS).await;
    let asked = async |method, headers: &[(&str, &str)]| {
        let reply = world.browser().send(method, "/", headers, "").await;
        (
            reply.status,
            reply
                .headers
                .get_all("www-authenticate")
                .iter()
                .any(|value| value.as_bytes().starts_with(b"Basic")),
        )
    };
    assert_eq!(asked("GET", &[]).await, (401, true));
    assert_eq!(
        asked("GET", &[("accept", "text/html"), ("user-agent", "pip/25")]).await,
        (401, true)
    );
    assert_eq!(asked("GET", &[("authorization", "Basic YTpi")]).await, (401, true));
    assert_eq!(
        asked("GET", &[("authorization", "Bearer dwt_0123456789abcdef_gone")]).await,
        (401, true)
    );
    assert_eq!(asked("PROPFIND", &[("user-agent", "Mozilla/5.0 mirall/3")]).await, (401, true));
    assert_eq!(asked("GET", &[("user-agent", "Mozilla/5.0")]).await, (401, false));
    assert_eq!(
        asked("GET", &[("user-agent", "Mozilla/5.0"), ("accept", "text/html")]).await,
        (302, false)
    );
}

#[tokio::test]
async fn a_token_can_be_read_only() {
    let world = World::start(TOKENS).await;
    let browser = world.signed_in().await;
    let token = make_token(&browser, &[("read_only", "on")]).await;
    for (request, status) in [
        ("GET /", 200),
        ("PROPFIND /", 200),
        ("POST /", 403),
        ("DELETE /", 403),
        ("POST /a/git-upload-pack", 403),
    ] {
        assert_eq!(status_with(&browser, &token, request).await, status, "{request}");
    }
    let send = async |method, path, header| {
        world.browser().send(method, path, &[("x-doorward-token", &token), header], "").await
    };
    let git = ("content-type", "application/x-git-upload-pack-request");
    assert_eq!(send("POST", "/a/git-upload-pack", git).await.status, 200);
    assert_eq!(send("POST", "/a/git-upload-pack?delete=1", git).await.status, 403);
    assert_eq!(send("POST", "/delete;/git-upload-pack", git).await.status, 403);
    assert_eq!(send("POST", "/a/git-receive-pack", git).await.status, 403);
    assert_eq!(send("DELETE", "/a/git-upload-pack", git).await.status, 403);
    for method in ["GET", "PROPFIND"] {
        send(method, "/", ("upgrade", "websocket")).await.assert(403, "insufficient_scope");
    }
}

#[tokio::test]
async fn a_token_can_be_limited_to_apps() {
    let routes = "routes:
      - { path: /shop/admin/**, allow: authenticated }
      - { title: Shop, path: /shop/**, allow: authenticated }
      - { title: Vault, path: /vault/**, allow: { groups: [admins] } }
      - { hosts: [git.example.org], path: /**, allow: authenticated }
      - { title: Wiki, path: /**, allow: authenticated }";
    let world = World::start(&format!("{TOKENS}{routes}")).await;
    let browser = world.signed_in().await;
    let page = browser.visit("/_auth/account/tokens").await;
    assert_eq!(page.between("name=\"app:", "\""), ["Shop", "Wiki", "git.example.org"]);
    browser
        .fill(&page, &[("name", "a"), ("lifetime", "86400"), ("app:Gone", "on")])
        .await
        .assert(400, "choose again");

    let paths = ["/", "/shop/a", "/shop/admin/a", "/SHOP/a", "https://git.example.org/"];
    for (app, statuses) in [
        ("app:Wiki", [200, 403, 403, 403, 403]),
        ("app:Shop", [403, 200, 200, 403, 403]),
        ("app:git.example.org", [403, 403, 403, 403, 200]),
    ] {
        let token = make_token(&browser, &[(app, "on")]).await;
        for (path, status) in paths.iter().zip(statuses) {
            assert_eq!(
                status_with(&browser, &token, &format!("GET {path}")).await,
                status,
                "{app} {path}"
            );
        }
        let move_to_shop = [("x-doorward-token", &*token), ("destination", "/shop/a")];
        assert_eq!(world.browser().send("MOVE", "/a", &move_to_shop, "").await.status, 403);
    }
}

#[tokio::test]
async fn a_token_is_no_sign_in() {
    let more = "console: { allow: { groups: [staff] } }
routes: [{ path: /fresh, allow: { signed_in_within: 1h } }, { path: /vault, allow: { mfa: true } }, { path: /**, allow: authenticated }]";
    let world = World::start(&format!("{TOKENS}{more}")).await;
    world.provider.set().id_token = json!({ "auth_time": world.provider.now() });
    let browser = world.signed_in().await;
    let token = make_token(&browser, &[]).await;
    assert_eq!(browser.status("/fresh").await, 200);
    assert_eq!(status_with(&browser, &token, "GET /fresh").await, 403);
    for page in ["account", "account/tokens", "console/sessions", "device", "apps"] {
        assert_eq!(browser.status(&format!("/_auth/{page}")).await, 200, "{page}");
        assert_eq!(
            status_with(&browser, &token, &format!("GET /_auth/{page}")).await,
            401,
            "{page}"
        );
    }
    assert_eq!(
        with_token(&browser, &token, "GET /_auth/userinfo").await.json()["user"],
        "corp:ana"
    );

    world.provider.set().id_token = json!({ "amr": ["mfa"] });
    let stronger = make_token(&world.signed_in().await, &[]).await;
    world.wait(1);
    assert_eq!(status_with(&browser, &stronger, "GET /vault").await, 200);
    assert_eq!(status_with(&browser, &token, "GET /vault").await, 403);
}

#[tokio::test]
async fn making_a_token_takes_leave_a_new_session_and_the_page_itself() {
    let only = |group| {
        format!(
            "session: {{ store: 'sqlite:sessions.db' }}\ntokens: {{ allow: {{ groups: [{group}] }}, lifetime: 10d }}"
        )
    };
    let world = World::start(&only("staff")).await;
    let browser = world.signed_in().await;
    let (page, token) =
        (browser.visit("/_auth/account/tokens").await, make_token(&browser, &[]).await);
    let fields = [("name", "a"), ("lifetime", "86400")];
    browser
        .fill(&page, &[fields[0], ("lifetime", "2592000")])
        .await
        .assert(400, "when the token expires");
    browser.fill(&page, &[("name", " "), fields[1]]).await.assert(400, "a name");
    browser.submit("/_auth/account/tokens", &fields).await.assert(400, "expired");
    world.signed_in().await.fill(&page, &fields).await.assert(400, "expired");

    world.wait(901);
    browser.fill(&page, &fields).await.assert(400, "expired");
    assert!(
        browser.open("/_auth/account/tokens").await.location().starts_with(&world.provider.issuer)
    );
    browser.visit("/_auth/account/tokens").await.assert(200, "New token");

    world.reload(&only("admins"));
    world.wait(901);
    browser.open("/_auth/account/tokens").await.assert(403, "may not use tokens");
    browser.visit("/_auth/device").await.assert(403, "may not use tokens");
    with_token(&browser, &token, "GET /").await.assert(403, "may not use tokens");
}

#[tokio::test]
async fn a_token_expires_and_a_shorter_lifetime_reaches_it() {
    let config = |lifetime| {
        format!(
            "session: {{ store: 'sqlite:sessions.db', lifetime: 30d }}\ntokens: {{ allow: authenticated, lifetime: {lifetime} }}"
        )
    };
    let world = World::start(&config("90d")).await;
    let browser = world.signed_in().await;
    let token = make_token(&browser, &[]).await;
    world.wait(7 * 86_400 - 60);
    assert_eq!(status_with(&browser, &token, "GET /").await, 200);
    world.wait(60);
    assert_eq!(status_with(&browser, &token, "GET /").await, 401);

    let token = make_token(&world.signed_in().await, &[]).await;
    world.wait(7200);
    assert_eq!(status_with(&browser, &token, "GET /").await, 200);
    world.reload(&config("1h"));
    assert_eq!(status_with(&browser, &token, "GET /").await, 401);
    world.reload(&config("90d"));
    assert_eq!(status_with(&browser, &token, "GET /").await, 401);
}

#[tokio::test]
async fn a_revocation_reaches_every_replica_and_stream_on_all_stores() {
    for store in shared_stores() {
        let yaml = format!(
            "session: {{ store: '{store}' }}\ntokens: {{ allow: authenticated }}\nupstream: {}",
            streaming_app().await
        );
        let mut world = World::start(&yaml).await;
        world.provider.set().user["sub"] = unique().into();
        let browser = world.signed_in_at("/_auth/account").await;
        let (token, kept) = (make_token(&browser, &[]).await, make_token(&browser, &[]).await);
        let first = world.gateway.take();
        world.restart(&yaml).await;
        let socket_of = async |token| {
            open(&world.browser(), &format!("{UPGRADE}x-doorward-token: {token}\r\n")).await
        };
        let (mut socket, mut other) = (socket_of(&token).await, socket_of(&kept).await);
        world.reload(&yaml);
        browser.visit("/_auth/account").await.assert(200, "Last used just now");

        world.provider.set().user["sub"] = unique().into();
        world
            .signed_in_at("/_auth/account")
            .await
            .submit("/_auth/account", &[("revoke", id_of(&token))])
            .await;
        world.wait(1);
        assert_eq!(
            status_with(&world.browser(), &token, "GET /_auth/userinfo").await,
            200,
            "only its owner revokes it"
        );

        browser.submit("/_auth/account", &[("revoke", id_of(&token))]).await;
        assert_eq!(status_with(&browser, &token, "GET /_auth/userinfo").await, 401);
        world.wait(1);
        assert_eq!(
            status_with(&world.browser(), &token, "GET /_auth/userinfo").await,
            401,
            "{store}"
        );
        world.check_streams().await;
        assert_closed(&mut socket).await;
        assert!(echoes(&mut other).await);
        drop(first);
    }
}

#[tokio::test]
async fn a_user_has_fifty_grants_and_only_idle_clients_give_way() {
    let world = World::start(&format!("{MCP}tokens: {{ allow: authenticated }}")).await;
    let browser = world.signed_in().await;
    let agent = Agent::register(&browser).await;
    let (idle, _) = agent.tokens_for(SERVER).await;
    world.wait(1);
    let (busy, _) = agent.tokens_for(SERVER).await;
    let page = browser.visit("/_auth/account/tokens").await;
    let make = async || browser.fill(&page, &[("name", "a"), ("lifetime", "86400")]).await;
    for _ in 0..49 {
        assert_eq!(make().await.status, 200);
    }
    assert_eq!(
        [
            status_with(&browser, &idle, "GET /mcp").await,
            status_with(&browser, &busy, "GET /mcp").await
        ],
        [401, 200]
    );
    assert_eq!(make().await.status, 200);
    make().await.assert(400, "You have 50 tokens");
    let consent = browser.visit(&agent.url(&[])).await;
    agent.answer(&consent, "approve").await.assert(400, "You have 50 tokens");
    assert_eq!(browser.visit("/_auth/account").await.between("name=\"revoke\"", ">").len(), 50);
}

#[tokio::test]
async fn a_front_proxy_is_told_to_drop_the_token() {
    for front in FRONTS {
        let world = World::start(&format!("{TOKENS}{}", behind(front))).await;
        let token = make_token(&world.signed_in().await, &[("read_only", "on")]).await;
        for (name, value) in
            [("authorization", format!("Bearer {token}")), ("x-doorward-token", token.clone())]
        {
            let ask = async |method| {
                check(&world.browser(), front, method, "app.example.com", "/", &[(name, &value)])
                    .await
            };
            let allowed = ask("GET").await;
            assert_eq!(
                (allowed.header("x-forwarded-user"), allowed.header(name)),
                (Some("corp:ana"), Some("")),
                "{front}"
            );
            assert_eq!(ask("PUT").await.status, 403);
        }
        let metadata = "/.well-known/oauth-authorization-server";
        check(&world.browser(), front, "GET", "app.example.com", metadata, &[])
            .await
            .assert(400, "without a check");
    }
}

#[tokio::test]
async fn a_used_token_moves_to_a_new_secret() {
    let with = |secrets: &str| {
        format!(
            "session: {{ store: 'sqlite:sessions.db', secrets: [{secrets}] }}\ntokens: {{ allow: authenticated }}"
        )
    };
    let new = "another-secret-of-at-least-32-bytes";
    let world = World::start(&with(SECRET)).await;
    let browser = world.signed_in().await;
    let (used, unused) = (make_token(&browser, &[]).await, make_token(&browser, &[]).await);
    assert_eq!(status_with(&browser, &used, "GET /").await, 200);
    world.reload(&with(&format!("{new}, {SECRET}")));
    assert_eq!(status_with(&browser, &used, "GET /").await, 200);
    world.reload(&with(new));
    assert_eq!(
        [
            status_with(&browser, &used, "GET /").await,
            status_with(&browser, &unused, "GET /").await
        ],
        [200, 401]
    );
}

#[tokio::test]
async fn nothing_opens_unless_the_config_asks_and_a_config_that_cannot_keep_tokens_is_refused() {
    let world = World::start("routes: [{ path: /**, allow: anyone }]").await;
    for path in [
        "account/tokens",
        "device",
        "oauth/token",
        "oauth/authorize",
        "oauth/register",
        "oauth/device",
        "oauth/revoke",
    ] {
        assert_eq!(world.browser().open(&format!("/_auth/{path}")).await.status, 404, "{path}");
    }
    for path in
        ["/.well-known/oauth-authorization-server", "/.well-known/oauth-protected-resource/mcp"]
    {
        world.browser().get(path).await.assert(200, "from the app");
    }

    let tools = "routes: [{ path: /**, allow: authenticated, mcp: { tools: [{ name: a, allow: authenticated }] } }]";
    let store = "session: { store: 'sqlite:sessions.db' }\n";
    for (yaml, words) in [
        ("tokens: { allow: authenticated }".into(), "set `session.store`"),
        (format!("session: {{ store: memory }}\n{tools}"), "set `session.store`"),
        (format!("{TOKENS}public_url: http://app.example.com"), "only over https"),
        (format!("{store}tokens: {{ allow: anyone }}"), "write `authenticated`"),
        (format!("{store}{tools}\n{}", behind("nginx")), "the tool is named in the body"),
        (format!("{store}routes: [{{ path: /a%20b, allow: anyone, mcp: true }}]"), "only letters"),
        (
            format!("{store}routes: [{{ path: /a, allow: anyone, mcp: maybe }}]"),
            "expected true, false",
        ),
        ("tests: [{ request: POST /, tool: a, expect: login }]".into(), "no route has `mcp`"),
    ] {
        world.command_on(&yaml, "check").await.assert(1, words);
    }
    world.command_on(&format!("{store}{tools}"), "check --strict").await.assert(0, "ok");
    let beside_all =
        tools.replace("/**", "/mcp").replace("} }]", "} }, { path: /**, allow: authenticated }]");
    world
        .command_on(&format!("{store}{beside_all}"), "check")
        .await
        .assert(0, "end the path in /**");
}
