//! Which groups and which strength a token has, and that looking at tokens changes nothing.

use super::*;
use crate::grants::{make_token, status_with};

#[tokio::test]
async fn a_lost_group_does_not_come_back_by_the_refresh_of_an_older_session() {
    let all = Everything::start().await;
    let world = &all.site.world;
    world.provider.set().refreshes = true;
    let older = all.by_oidc().await;
    let token = make_token(&older, &[]).await;
    assert_eq!(status_with(&older, &token, "GET /staff").await, 200);
    world.wait(1);
    world.provider.set().user["groups"] = json!([]);
    all.by_oidc().await;

    world.provider.set().tokens = json!({ "id_token": null });
    world.provider.set().userinfo = json!({ "groups": null, "name": "Ana Renamed" });
    world.wait(400);
    assert_eq!(older.me().await["name"], "Ana Renamed");
    world.wait(2);
    assert_eq!(status_with(&older, &token, "GET /staff").await, 403);
}

#[tokio::test]
async fn a_group_that_is_lost_while_tokens_are_off_stays_lost() {
    let all = Everything::start().await;
    let world = &all.site.world;
    let earlier = make_token(&all.by_oidc().await, &[]).await;
    assert_eq!(status_with(&world.browser(), &earlier, "GET /staff").await, 200);
    world.reload(&all.site.yaml.replace("tokens:", "#"));
    world.provider.set().user["groups"] = json!([]);
    let demoted = all.by_oidc().await;
    world.reload(&all.site.yaml);
    for token in [earlier, make_token(&demoted, &[]).await] {
        assert_eq!(status_with(&demoted, &token, "GET /staff").await, 403);
    }
}

#[tokio::test]
async fn a_token_has_the_strength_of_its_own_sign_in() {
    let all = Everything::start().await;
    let world = &all.site.world;
    let mut tokens = Vec::new();
    for amr in ["pwd", "hwk", "pwd", "hwk"] {
        world.provider.set().id_token["amr"] = json!([amr]);
        tokens.push((make_token(&all.by_oidc().await, &[]).await, amr == "hwk"));
        world.wait(2);
        for (token, is_strong) in &tokens {
            let status = status_with(&world.browser(), token, "GET /hardware").await;
            assert_eq!(status, if *is_strong { 200 } else { 403 });
        }
    }
}

#[tokio::test]
async fn userinfo_refuses_the_token_of_someone_who_may_no_longer_have_one() {
    let all = Everything::start().await;
    let ana = all.by_oidc().await;
    let token = make_token(&ana, &[]).await;
    for (group, status) in [("staff", 200), ("others", 403)] {
        let rule = format!("tokens: {{ allow: {{ groups: [{group}] }} }}");
        all.site.world.reload(&all.site.yaml.replace("tokens: { allow: authenticated }", &rule));
        assert_eq!(status_with(&ana, &token, "GET /_auth/userinfo").await, status);
    }
}

#[tokio::test]
async fn a_command_that_reads_deletes_and_creates_nothing_under_another_config() {
    let all = Everything::start().await;
    let world = &all.site.world;
    all.site.manage("add bo").await;
    let bo = all.site.signed_in("bo").await;
    let token = make_token(&bo, &[]).await;
    for (from, to) in [
        ("accounts.db", "elsewhere.db"),
        ("id: local", "id: renamed"),
        (SECRET, "another-secret-another-secret-another"),
        ("lifetime: 7d, idle_timeout: 7d", "lifetime: 1s, idle_timeout: 1s"),
    ] {
        let draft = all.site.yaml.replace(from, to);
        for args in ["tokens list", "tokens list --user bo", "sessions list", "users list --all"] {
            world.command_on(&draft, args).await;
        }
        world.wait(2);
        assert_eq!(
            [bo.status("/").await, status_with(&bo, &token, "GET /").await],
            [200; 2],
            "{to}"
        );
    }
    assert!(!world.folder.path().join("elsewhere.db").exists());
}

#[tokio::test]
async fn no_refresh_makes_a_token_stronger() {
    let all = Everything::start().await;
    let world = &all.site.world;
    world.provider.set().refreshes = true;
    let ana = all.by_oidc().await;
    let token = make_token(&ana, &[]).await;
    world.provider.set().id_token["amr"] = json!(["hwk"]);
    world.wait(400);
    assert_eq!(ana.status("/hardware").await, 200);
    assert_eq!(status_with(&ana, &token, "GET /hardware").await, 403);
}

#[tokio::test]
async fn a_list_under_a_newer_secret_seals_nothing_again_in_shared_stores() {
    for store in crate::stores::shared_stores() {
        let all = Everything::with(&store, |yaml| yaml).await;
        let world = &all.site.world;
        world.provider.set().user["sub"] = unique().into();
        let token = make_token(&all.by_oidc().await, &[]).await;
        let draft = all
            .site
            .yaml
            .replace("secrets: ", &format!("secrets: [new{SECRET}, "))
            .replace(", lifetime: 7d", "], lifetime: 7d");
        world.command_on(&draft, "tokens list").await.assert(0, "active");
        assert_eq!(status_with(&world.browser(), &token, "GET /").await, 200, "{store}");
    }
}
