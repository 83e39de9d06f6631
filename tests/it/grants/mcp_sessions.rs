//! `Mcp-Session-Id` belongs to the user and the server that it came from.

use super::*;

const HEADER: &str = "mcp-session-id";

#[tokio::test]
async fn only_its_own_user_can_use_or_end_a_session() {
    let other_server =
        format!("mcp: true, upstream: 'http://{}' }}", app::App::start().await.address);
    let mut world = World::start(&MCP.replacen("mcp: true }", &other_server, 1)).await;
    let ana = world.signed_in().await;
    let (token, _) = Agent::register(&ana).await.tokens_for(SERVER).await;
    world.provider.set().user["sub"] = "bo".into();
    let bo = world.signed_in().await;
    let opened = ana.send("GET", "/mcp", &[("x-reply-mcp-session-id", "s.1")], "").await;
    let id = opened.header(HEADER).unwrap();

    for method in ["GET", "DELETE"] {
        for (browser, path, id) in
            [(&bo, "/mcp", id), (&bo, "/mcp", "s.1"), (&ana, "/mcp/admin", id)]
        {
            let before = world.app.count();
            assert_eq!(browser.send(method, path, &[(HEADER, id)], "").await.status, 404);
            assert_eq!(world.app.count(), before);
        }
        assert_eq!(ana.send(method, "/mcp", &[(HEADER, id)], "").await.status, 200);
        assert_eq!(world.app.got(HEADER).unwrap(), "s.1");
    }
    for spelling in ["mcp_session_id", "mcp~session+id"] {
        bo.send("GET", "/mcp", &[(spelling, "s.1")], "").await;
        assert_eq!(world.app.got(spelling), None);
    }

    let secrets = format!("sessions.db', secrets: [new{SECRET}, {SECRET}]");
    world.restart(&MCP.replace("sessions.db'", &secrets)).await;
    let headers = [(HEADER, id), ("authorization", &format!("Bearer {token}"))];
    assert_eq!(world.browser().send("GET", "/mcp", &headers, "").await.status, 200);
}
