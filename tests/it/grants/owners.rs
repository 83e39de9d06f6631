//! How a grant follows its owner, and what administrators can do about it.

use super::*;
use crate::support::local::*;

#[tokio::test]
async fn a_local_owner_is_checked_as_their_sessions_are() {
    let site = Site::with(|yaml| yaml + TOKENS).await;
    site.manage("add bo@example.com").await;
    let browser = site.signed_in("bo@example.com").await;
    let token = make_token(&browser, &[]).await;
    assert_eq!(site.inbox.unasked("A new personal token").await.to, "bo@example.com");
    let status = async |path| {
        site.world.wait(2);
        status_with(&browser, &token, &format!("GET {path}")).await
    };
    assert_eq!(status("/staff").await, 403);
    site.manage("groups bo@example.com --add staff").await;
    assert_eq!(status("/staff").await, 200);
    browser.submit("/_auth/sign_out", &[]).await;
    site.world.reload(&site.yaml.replace("sessions.db'", "sessions.db', lifetime: 1h"));
    site.world.wait(7200);
    assert_eq!(status("/").await, 200, "it does not pause");

    site.manage("disable bo@example.com").await;
    assert_eq!(status("/").await, 401);
    site.manage("enable bo@example.com").await;
    assert_eq!(status("/").await, 401);
    assert_eq!(site.world.command(&["tokens", "list", "--json"]).await.stdout.trim(), "[]");
}

#[tokio::test]
async fn an_outside_owner_has_their_latest_claims_and_pauses_without_them() {
    let yaml = |more: &str| {
        format!(
            "session: {{ store: 'sqlite:sessions.db', lifetime: 1d, claims: [sub] }}\ntokens: {{ allow: authenticated }}\n{more}"
        )
    };
    let world = World::start(&yaml("")).await;
    world.provider.set().refreshes = true;
    let browser = world.signed_in().await;
    let token = make_token(&browser, &[]).await;
    let ask = async || {
        world.wait(1);
        with_token(&browser, &token, "GET /").await
    };

    world.provider.set().user["groups"] = json!([]);
    assert_eq!(ask().await.status, 200);
    world.wait(400);
    assert_eq!(browser.status("/").await, 403, "the session is refreshed");
    assert_eq!(ask().await.status, 403);
    world.provider.set().user["groups"] = json!(["staff"]);
    let later = world.signed_in().await;
    assert_eq!(ask().await.status, 200);

    // The older session's provider sends nothing new, and then refuses it.
    world.provider.set().tokens = json!({ "id_token": null });
    world.provider.set().userinfo = json!({ "groups": [] });
    world.wait(400);
    assert_eq!([browser.status("/").await, ask().await.status], [403, 200]);
    world.provider.set().live_refresh_tokens.clear();
    world.wait(400);
    assert_eq!([browser.status("/").await, ask().await.status], [401, 200]);
    assert_eq!(later.status("/").await, 401);
    ask().await.assert(401, "paused");
    world.provider.set().tokens = json!({});
    world.provider.set().userinfo = json!({});
    world.signed_in().await;
    assert_eq!(ask().await.status, 200);

    world.wait(86_400);
    ask().await.assert(401, "paused until its owner signs in again");
    world.signed_in().await;
    assert_eq!(ask().await.status, 200);

    world.reload(&yaml("routes: [{ path: /**, allow: { not: { claims: { banned: 'true' } } } }]"));
    ask().await.assert(401, "paused");
    world.signed_in().await;
    assert_eq!(ask().await.status, 200);

    // Another provider under the same id has a user of the same name.
    let another = provider::Provider::start(world.clock.clone()).await;
    world.reload(&yaml(&format!("provider: {{ issuer: '{}' }}", another.issuer)));
    world.signed_in().await;
    ask().await.assert(401, "not valid");
}

#[tokio::test]
async fn a_session_from_before_the_config_had_tokens_can_make_one() {
    let world = World::start("session: { store: 'sqlite:sessions.db' }").await;
    let browser = world.signed_in().await;
    world.reload(TOKENS);
    assert_eq!(status_with(&browser, &make_token(&browser, &[]).await, "GET /").await, 200);
}

#[tokio::test]
async fn ending_all_sessions_revokes_the_grants() {
    let world = World::start(TOKENS).await;
    let browser = world.signed_in().await;
    let token = make_token(&browser, &[]).await;
    browser.submit("/_auth/account", &[("end", "others")]).await;
    assert_eq!(status_with(&browser, &token, "GET /").await, 401);

    let token = make_token(&browser, &[]).await;
    browser.submit("/_auth/sign_out", &[]).await;
    let while_off = world
        .command_on(
            "session: { store: 'sqlite:sessions.db' }",
            "sessions revoke --user ana@example.com",
        )
        .await;
    while_off.assert(0, "0 sessions ended, 1 token revoked");
    assert_eq!(status_with(&browser, &token, "GET /").await, 401);
}

#[tokio::test]
async fn the_command_line_and_the_console_list_and_revoke_and_no_secret_is_kept() {
    let world = World::without_gateway().await;
    let process =
        world.spawn(&format!("{TOKENS}console: {{ allow: {{ groups: [staff] }} }}")).await;
    world.provider.set().id_token = json!({ "auth_time": world.provider.now() });
    let browser = process.browser();
    let mut tokens = Vec::new();
    for _ in 0..3 {
        tokens.push(make_token(&browser, &[]).await);
    }
    assert_eq!(status_with(&browser, &tokens[0], "GET /used").await, 200);
    assert_eq!(process.event("/used").await["grant"], id_of(&tokens[0]));
    assert_eq!(process.event("grant_created").await["user"], "corp:ana");

    let listed: Value = serde_json::from_str(
        &world.command(&["tokens", "list", "--json", "--user", "ANA@example.com"]).await.stdout,
    )
    .unwrap();
    assert_eq!(
        [&listed[2]["id"], &listed[2]["kind"], &listed[2]["status"]],
        [id_of(&tokens[0]), "personal", "active"]
    );
    assert!(listed[2]["last_used"].is_string() && listed[0]["last_used"].is_null());
    browser.visit("/_auth/console/tokens").await.assert(200, "ana@example.com</a> · laptop");
    browser.visit("/_auth/console/user?user=corp:ana").await.assert(200, id_of(&tokens[1]));

    let stored = ["sessions.db", "sessions.db-wal"]
        .map(|name| std::fs::read(world.folder.path().join(name)).unwrap_or_default())
        .concat();
    for text in [String::from_utf8_lossy(&stored).into_owned(), process.log()] {
        assert!(text.contains(id_of(&tokens[0])) && !text.contains(&tokens[0][21..]));
    }

    browser
        .submit("/_auth/console/user", &[("user", "corp:ana"), ("revoke", id_of(&tokens[1]))])
        .await;
    assert_eq!(process.event("grant_revoked").await["by"], "corp:ana");
    world
        .command(&["tokens", "revoke", "--id", id_of(&tokens[2])])
        .await
        .assert(0, "1 token revoked");
    world
        .command(&["tokens", "revoke", "--user", "ana@example.com"])
        .await
        .assert(0, "1 token revoked");
    world.command(&["tokens", "revoke", "--user", "corp:ana"]).await.assert(1, "no such token");
    for token in &tokens {
        eventually("the token was refused", async || {
            status_with(&browser, token, "GET /").await == 401
        })
        .await;
    }
}
