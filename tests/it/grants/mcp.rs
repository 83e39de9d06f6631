//! Rules for tools, and the messages that they are applied to.

use tokio::io::AsyncWriteExt;

use super::*;
use crate::forward_auth::{FRONTS, behind, check};
use crate::streams::{UPGRADE, assert_closed, echoes, open, streaming_app};
use crate::support::server::{self, read_until, send};

const JSON: (&str, &str) = ("content-type", "application/json");
const LIST: &str = r#"{"jsonrpc":"2.0","id":1,"method":"tools/list"}"#;
const TOOLS: &str = r#"{"id":1,"result":{"tools":[{"name":"delete_a"},{"name":"search","z":1.0,"a":2},{"name":"unlisted"}],"cacheScope":"public"}}"#;
const FILTERED: &str =
    r#"{"id":1,"result":{"tools":[{"name":"search","z":1.0,"a":2}],"cacheScope":"private"}}"#;

fn call(tool: &str) -> String {
    json!({ "jsonrpc": "2.0", "id": 7, "method": "tools/call", "params": { "name": tool, "arguments": { "Name": 1, "name": 2 } } }).to_string()
}

#[tokio::test]
async fn the_first_rule_for_a_tool_decides_and_the_log_names_it() {
    let world = World::without_gateway().await;
    let gateway = world.spawn(MCP).await;
    let browser = gateway.browser();
    browser.visit("/").await;
    for (path, tool, status) in [
        ("/mcp", "search", 200),
        ("/mcp", "get_a", 200),
        ("/mcp", "delete_a", 403),
        ("/mcp", "unlisted", 403),
        ("/mcp", "searches", 403),
        ("/mcp", "Delete_x", 403),
        ("/MCP", "delete_a", 403),
        ("//mcp;a", "delete_a", 403),
        ("/mcp/admin", "delete_a", 200),
    ] {
        let (before, reply) = (
            world.app.count(),
            browser.send("POST", path, &[JSON, ("mcp-param-a", "b")], &call(tool)).await,
        );
        assert_eq!(
            (reply.status, world.app.count() - before),
            (status, usize::from(status == 200)),
            "{path} {tool}"
        );
    }
    assert_eq!(
        (world.app.last().body, world.app.got("mcp-param-a")),
        (call("delete_a").into_bytes(), Some("b".into()))
    );
    let refused = browser.send("POST", "/mcp/last", &[JSON], &call("delete_b")).await.json();
    assert_eq!(
        [&refused["id"], &refused["error"]["data"]["rule"]],
        [&json!(7), &json!("tool delete_*")]
    );
    let line = gateway.event("/mcp/last").await;
    assert_eq!(
        [&line["tool"], &line["decision"], &line["rule"]],
        ["delete_b", "deny", "tool delete_*"]
    );

    world.provider.set().user["groups"] = json!(["staff", "admins"]);
    let admin = gateway.browser();
    admin.visit("/").await;
    assert_eq!(admin.send("POST", "/mcp", &[JSON], &call("delete_a")).await.status, 200);
}

#[tokio::test]
async fn on_an_open_route_a_closed_tool_asks_for_a_sign_in() {
    let tools = "tools: [{ name: search, allow: anyone }, { name: '*', allow: authenticated }]";
    let yaml = format!(
        "session: {{ store: 'sqlite:s.db' }}\nroutes: [{{ path: /mcp, allow: anyone, mcp: {{ {tools} }} }}]"
    );
    let world = World::start(&yaml).await;
    assert_eq!(world.browser().send("POST", "/mcp", &[JSON], &call("search")).await.status, 200);
    let closed = world.browser().send("POST", "/mcp", &[JSON], &call("other")).await;
    assert!(
        closed.status == 401
            && closed.header("www-authenticate").unwrap().contains("resource_metadata")
    );
}

#[tokio::test]
async fn what_a_server_might_read_otherwise_is_refused() {
    let world = World::start(MCP).await;
    let (browser, good) = (world.signed_in().await, call("search"));
    let before = world.app.count();
    for body in [
        &format!("[{good}]"),
        &format!("{good}{good}"),
        &format!("\u{feff}{good}"),
        "null",
        "{",
        r#"{"method":"tools/call","params":{"name":"search","name":"delete_a"}}"#,
        r#"{"method":"tools/call","params":{"name":"search","n\u0061me":"delete_a"}}"#,
        r#"{"method":"tools/call","params":{"name":"search","NAME":"delete_a"}}"#,
        r#"{"method":"tools/call","params":{"name\u0000":"delete_a","name":"search"}}"#,
        r#"{"method":"tools/call","params":{"name":"search"},"paramſ":{"name":"delete_a"}}"#,
        r#"{"method":"ping","method":"tools/call","params":{"name":"delete_a"}}"#,
        r#"{"Method":"tools/call","params":{"name":"delete_a"}}"#,
        r#"{"me_thod":"tools/call","params":{"name":"delete_a"}}"#,
        r#"{"method":"Tools/Call","params":{"name":"delete_a"}}"#,
        r#"{"method":"tools_call","params":{"name":"delete_a"}}"#,
        r#"{"method":"tools/call\u0000x","params":{"name":"delete_a"}}"#,
        r#"{"method":["tools/call"],"params":{"name":"delete_a"}}"#,
        r#"{"method":"tools/call","params":["delete_a"]}"#,
        r#"{"method":"tools/call","params":{"name":["delete_a"]}}"#,
        &call(" delete_x"),
        &call("\u{feff}delete_x"),
        &call("delete\0_x"),
        &call(&format!("get_{}", "a".repeat(253))),
    ] {
        let reply = browser.send("POST", "/mcp", &[JSON], body).await;
        assert!(reply.status == 400 && reply.json()["error"]["code"].is_i64(), "{body}: {reply:?}");
    }
    for (headers, status) in [
        (&[JSON, ("content-encoding", "gzip")][..], 415),
        (&[("content-type", "application/json; charset=utf-7")], 415),
        (&[("content-type", "text/plain")], 415),
        (&[JSON, JSON], 415),
        (&[], 415),
        (&[JSON, ("upgrade", "websocket")], 400),
    ] {
        assert_eq!(
            browser.send("POST", "/mcp", headers, &good).await.status,
            status,
            "{headers:?}"
        );
    }
    browser.send("POST", "/mcp", &[JSON], "[]").await.assert(400, "A batch is not accepted");
    let named = call("delete_a").replace("\"id\":7", "\"id\":\"a\"");
    assert_eq!(browser.send("POST", "/mcp", &[JSON], &named).await.json()["id"], "a");
    assert_eq!(browser.send("GET", "/mcp", &[JSON], &good).await.status, 400);
    let announced = format!(
        "POST /mcp HTTP/1.1\r\nhost: app.example.com\r\ncookie: {}\r\ncontent-length: 4194305\r\n\r\n",
        browser.cookie_header()
    );
    assert_eq!(server::status_of(browser.gateway, &announced).await, 413);
    assert_eq!(world.app.count(), before);

    let deep = format!(
        r#"{{"method":"ping","params":{{"a":{}{}}}}}"#,
        "[".repeat(100_000),
        "]".repeat(100_000)
    );
    for body in [&good, r#"{"jsonrpc":"2.0","id":1,"result":{}}"#, &deep] {
        assert_eq!(
            browser
                .send("POST", "/mcp", &[("content-type", "Application/JSON; charset=UTF-8")], body)
                .await
                .status,
            200
        );
    }
}

#[tokio::test]
async fn headers_must_agree_with_the_body() {
    let world = World::start(MCP).await;
    let browser = world.signed_in().await;
    let [version, method, name] = [
        ("mcp-protocol-version", "2026-07-28"),
        ("mcp-method", "tools/call"),
        ("mcp-name", "search"),
    ];
    let claiming = call("search").replace(
        "\"arguments\"",
        r#""_meta":{"io.modelcontextprotocol/protocolVersion":"2026-07-28"},"arguments""#,
    );
    let read = r#"{"id":1,"method":"resources/read","params":{"uri":"file:///a"}}"#;
    for (headers, body, agrees) in [
        (&[version, method, name][..], &*claiming, true),
        (&[version, method, ("mcp-name", "=?base64?c2VhcmNo?=")], &claiming, true),
        (&[("mcp-protocol-version", "2025-11-25")], &call("search"), true),
        (&[("mcp-name", "file:///a")], read, true),
        (&[version], r#"{"method":"notifications/initialized"}"#, true),
        (&[method, name], &claiming, false),
        (&[("mcp-protocol-version", "2025-11-25"), method, name], &claiming, false),
        (&[version, name], &call("search"), false),
        (&[version, method], &call("search"), false),
        (&[("mcp-name", "delete_a")], &call("search"), false),
        (&[("mcp-name", "Search")], &call("search"), false),
        (&[("mcp_name", "delete_a")], &call("search"), false),
        (&[name, ("mcp-name", "delete_a")], &call("search"), false),
        (&[("mcp-name", "=?base64?!?=")], &call("search"), false),
        (&[("mcp-name", "file:///b")], read, false),
        (&[method, ("mcp-name", "delete_a")], LIST, false),
        (&[method, ("mcp-name", "delete_a")], "", false),
    ] {
        let reply = browser.send("POST", "/mcp", &[&[JSON], headers].concat(), body).await;
        reply
            .assert(if agrees { 200 } else { 400 }, if agrees { "from the app" } else { "-32020" });
    }
}

#[tokio::test]
async fn a_foreign_origin_is_refused_whoever_calls() {
    let world =
        World::start(&format!("{MCP}trusted_origins: [https://inspector.example.net]")).await;
    let (access, _) = Agent::register(&world.browser()).await.tokens_for(SERVER).await;
    for (host, origin, status) in [
        ("app.example.com", "https://app.example.com", 200),
        ("app.example.com", "https://inspector.example.net", 200),
        ("app.example.com", "https://evil.example", 403),
        ("app.example.com", "https://tools.example.org", 403),
        ("app.example.com", "null", 403),
        // These pass, and then the token is for another server.
        ("tools.example.org", "https://tools.example.org", 401),
        ("tools.example.org", "https://app.example.com", 401),
        ("evil.example", "https://evil.example", 403),
    ] {
        let headers = [("host", host), ("origin", origin), ("x-doorward-token", &access)];
        assert_eq!(
            world.browser().send("GET", "/mcp", &headers, "").await.status,
            status,
            "{origin}"
        );
    }
}

#[tokio::test]
async fn a_providers_token_does_not_reach_the_server_either() {
    let world = World::start(&format!("{MCP}provider: {{ bearer: {{ audiences: [api] }} }}")).await;
    let token = world.provider.token(json!({ "aud": "api", "sub": "bot", "groups": ["staff"] }));
    for (request, is_passed_on) in [("GET /", true), ("GET /mcp", false)] {
        assert_eq!(status_with(&world.browser(), &token, request).await, 200);
        assert_eq!(world.app.got("authorization").is_some(), is_passed_on);
    }
}

/// A server that sends `head` and then `parts`, each in a chunk, and leaves an event stream open.
async fn serving(head: &'static str, parts: Vec<String>) -> World {
    let address = server::raw(move |mut stream, _| {
        let chunks: String =
            parts.iter().map(|part| format!("{:x}\r\n{part}\r\n", part.len())).collect();
        async move {
            read_until(&mut stream, "\r\n\r\n").await;
            let end = if head.contains("event-stream") { "" } else { "0\r\n\r\n" };
            let answer = format!(
                "HTTP/1.1 200 OK\r\n{head}\r\ntransfer-encoding: chunked\r\nconnection: close\r\n\r\n{chunks}{end}"
            );
            let _ = stream.write_all(answer.as_bytes()).await;
            read_until(&mut stream, "never").await;
        }
    });
    World::start(&format!("{MCP}upstream: http://{}", address.await)).await
}

#[tokio::test]
async fn a_list_in_json_shows_only_what_the_caller_may_call() {
    let world = serving(
        "content-type: application/json\r\ncache-control: public",
        vec![TOOLS[..30].into(), TOOLS[30..].into()],
    )
    .await;
    let browser = world.signed_in().await;
    let listed = browser.send("POST", "/mcp", &[JSON], LIST).await;
    assert_eq!(
        (&*listed.body, listed.header("cache-control")),
        (FILTERED, Some("no-store, no-transform"))
    );
    assert_eq!(browser.send("POST", "/mcp", &[JSON], &call("search")).await.body, FILTERED);

    let world =
        serving("content-type: application/json\r\ncontent-encoding: gzip", vec![TOOLS.into()])
            .await;
    assert_eq!(world.signed_in().await.send("POST", "/mcp", &[JSON], LIST).await.status, 502);
}

#[tokio::test]
async fn an_answer_that_is_too_large_to_filter_is_broken_off() {
    for (padding, is_whole) in [(15 << 20, true), (17 << 20, false)] {
        let parts = vec![" ".repeat(padding), TOOLS.into()];
        let world = serving("content-type: application/json", parts).await;
        let browser = world.signed_in().await;
        let request = format!(
            "POST /mcp HTTP/1.1\r\nhost: app.example.com\r\ncookie: {}\r\nconnection: close\r\n\
            content-type: application/json\r\ncontent-length: {}\r\n\r\n{LIST}",
            browser.cookie_header(),
            LIST.len()
        );
        let answer = read_until(&mut send(browser.gateway, &request).await, FILTERED).await;
        assert_eq!((answer.contains("search"), answer.contains("delete_a")), (is_whole, false));
    }
}

#[tokio::test]
async fn a_list_in_an_event_stream_is_filtered_as_it_comes_until_the_grant_ends() {
    for newline in ["\n", "\r\n", "\r"] {
        let events = format!(
            "\u{feff}id: 4\ndata:{}\ndata: {}\n\n: ping\n\ndata: last\n\n",
            &TOOLS[..8],
            &TOOLS[8..]
        )
        .replace('\n', newline);
        let world =
            serving("content-type: text/event-stream", events.chars().map(String::from).collect())
                .await;
        let agent = Agent::register(&world.browser()).await;
        let (access, _) = agent.tokens_for(SERVER).await;
        // HTTP/1.0 has no chunks, so the events are read as they are.
        let request = format!(
            "GET /mcp HTTP/1.0\r\nhost: app.example.com\r\nlast-event-id: 3\r\nauthorization: Bearer {access}\r\n\r\n"
        );
        let mut stream = send(agent.browser.gateway, &request).await;
        let seen = read_until(&mut stream, &format!("last{newline}{newline}"))
            .await
            .replace("\r\n", "\n")
            .replace('\r', "\n");
        assert!(
            seen.ends_with(&format!("\n\nid: 4\ndata: {FILTERED}\n\n: ping\n\ndata: last\n\n")),
            "{seen:?}"
        );
        post(&agent.browser, "revoke", &[("token", &access)]).await;
        world.check_streams().await;
        assert_closed(&mut stream).await;
    }
}

#[tokio::test]
async fn a_grant_that_is_revoked_while_its_message_arrives_calls_nothing() {
    let world = World::start(MCP).await;
    let agent = Agent::register(&world.browser()).await;
    let ((access, _), body) = (agent.tokens_for(SERVER).await, call("search"));
    let head = format!(
        "POST /mcp HTTP/1.1\r\nhost: app.example.com\r\nauthorization: Bearer {access}\r\ncontent-type: application/json\r\nexpect: 100-continue\r\ncontent-length: {}\r\n\r\n",
        body.len()
    );
    let mut stream = send(agent.browser.gateway, &head).await;
    assert!(read_until(&mut stream, "\r\n\r\n").await.contains("100 Continue"));
    post(&agent.browser, "revoke", &[("token", &access)]).await;
    stream.write_all(body.as_bytes()).await.unwrap();
    assert!(read_until(&mut stream, "\r\n").await.contains("401"));
}

#[tokio::test]
async fn new_rules_for_tools_reach_what_is_open() {
    let with = |mcp: &str, app: &str| {
        format!(
            "session: {{ store: 'sqlite:s.db' }}\nupstream: {app}\nroutes: [{{ path: /**, allow: authenticated, mcp: {mcp} }}]"
        )
    };
    let app = streaming_app().await;
    let world = World::start(&with("true", &app)).await;
    let (browser, body) = (world.signed_in_at("/_auth/account").await, call("delete_a"));
    let (mut socket, mut events) = (open(&browser, UPGRADE).await, open(&browser, "").await);
    let head = format!(
        "POST /a HTTP/1.1\r\nhost: app.example.com\r\ncookie: {}\r\ncontent-type: application/json\r\nexpect: 100-continue\r\ncontent-length: {}\r\n\r\n",
        browser.cookie_header(),
        body.len()
    );
    let mut half_sent = send(browser.gateway, &head).await;
    read_until(&mut half_sent, "\r\n\r\n").await;
    world.check_streams().await;
    assert!(echoes(&mut socket).await);

    world.reload(&with("{ tools: [{ name: search, allow: authenticated }] }", &app));
    half_sent.write_all(body.as_bytes()).await.unwrap();
    assert!(read_until(&mut half_sent, "\r\n").await.contains("403"));
    assert_closed(&mut socket).await;
    assert_closed(&mut events).await;
}

#[tokio::test]
async fn tests_and_explain_take_a_tool() {
    let world = World::without_gateway().await;
    let test = |tool, expect| {
        format!(
            "{MCP}tests: [{{ request: POST /mcp, tool: {tool}, as: {{ groups: [staff] }}, expect: {expect} }}]"
        )
    };
    world.command_on(&test("search", "allow"), "check").await.assert(0, "1 test passed");
    world
        .command_on(&test("unlisted", "allow"), "check")
        .await
        .assert(1, "deny by rule `tool with no rule`");
    let explained = world.command_on(MCP, "explain POST /mcp --tool delete_a --group staff").await;
    explained.assert(0, "rule `tool delete_*`\n    no   groups: [admins]");
    explained.assert(0, "Decision: deny");
}

#[tokio::test]
async fn behind_a_front_proxy_a_server_without_rules_for_tools_is_protected() {
    for front in FRONTS {
        let routes = "routes: [{ path: /mcp, allow: authenticated, mcp: true }, { path: /**, allow: authenticated }]";
        let world = World::start(&format!(
            "session: {{ store: 'sqlite:s.db' }}\n{routes}\n{}",
            behind(front)
        ))
        .await;
        let bearer = format!(
            "Bearer {}",
            Agent::register(&world.browser()).await.tokens_for(SERVER).await.0
        );
        let ask = async |path, headers: &[(&str, &str)]| {
            check(&world.browser(), front, "POST", "app.example.com", path, headers).await
        };
        assert!(
            ask("/mcp", &[])
                .await
                .header("www-authenticate")
                .unwrap()
                .contains("resource_metadata"),
            "{front}"
        );
        let token = ("authorization", &*bearer);
        assert_eq!(ask("/mcp", &[token]).await.header("authorization"), Some(""));
        assert_eq!(ask("/", &[token]).await.status, 401);
        assert_eq!(ask("/mcp", &[token, ("origin", "https://evil.example")]).await.status, 403);
    }
}
