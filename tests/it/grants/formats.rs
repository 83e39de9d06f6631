//! Grants, a registered client's id and the credential file, as the release that began them wrote them.

use std::time::Duration;

use doorward::internals::open_store;

use super::*;
use crate::support::local::Site;

const SAVED: &str = include_str!("../../fixtures/formats/grants-1.json");

#[tokio::test]
async fn grants_of_format_1_open_whole() {
    let saved: Value = serde_json::from_str(SAVED).unwrap();
    let text = |key: &str| saved[key].as_str().unwrap();
    let site = Site::with(|yaml| {
        yaml.replace("routes:", "routes:\n  - { path: /mcp, allow: authenticated, mcp: true }")
            + TOKENS
    })
    .await;
    let (world, hour) = (&site.world, Duration::from_secs(3600));
    world.wait(saved["time"].as_u64().unwrap() - world.clock.now().secs());
    let store = open_store(&world.config(&site.yaml), world.folder.path()).unwrap();
    for (name, value) in saved["values"].as_object().unwrap() {
        store.swap(name, None, Some((value.as_str().unwrap(), hour))).await.unwrap();
    }
    for member in saved["members"].as_array().unwrap() {
        store
            .add_member(member[0].as_str().unwrap(), (member[1].as_str().unwrap(), hour))
            .await
            .unwrap();
    }

    let agent = Agent { browser: world.browser(), id: text("client_id").into() };
    let me = with_token(&agent.browser, text("personal"), "GET /_auth/userinfo").await.json();
    assert_eq!([&me["user"], &me["groups"]], [&json!("mail:guest@partner.test"), &json!([])]);
    for (token, request, status) in [
        ("personal", "GET /", 200),
        ("personal", "PUT /", 403),
        ("personal", "GET https://app.example.com/mcp", 200),
        ("access", "GET /mcp", 200),
        ("access", "GET /", 401),
    ] {
        assert_eq!(
            status_with(&agent.browser, text(token), request).await,
            status,
            "{token} {request}"
        );
    }
    pair(&agent.refresh(text("refresh")).await);
    pair(&agent.redeem(text("code"), &[]).await);
    let (page, mail) = site.ask(&agent.browser, "email_link", "guest@partner.test").await;
    agent.browser.fill(&page, &[("code", mail.code().unwrap())]).await;
    agent.browser.visit(&agent.url(&[])).await.assert(200, "<bdi>Agent</bdi>");
    assert_eq!(
        agent.browser.visit("/_auth/account").await.between("name=\"revoke\"", ">").len(),
        3
    );

    std::fs::create_dir(world.folder.path().join("doorward")).unwrap();
    world.write("doorward/credentials.json", saved["credentials"].to_string());
    let mut command = process::doorward(world.folder.path(), &["token", "https://app.example.com"]);
    command.env("XDG_CONFIG_HOME", world.folder.path());
    process::run(command).await.assert(0, text("access"));
}
