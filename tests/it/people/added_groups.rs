//! `users groups` for people of any provider, and for a time.

use super::*;
use crate::grants::{make_token, status_with};
use crate::streams::{UPGRADE, assert_closed, echoes, open, streaming_app};

#[tokio::test]
async fn they_join_the_providers_groups_for_rules_and_headers_in_every_kind_of_session() {
    for store in ["cookie", "memory", SQLITE] {
        let all = Everything::with(store, |yaml| yaml).await;
        all.site.world.provider.set().user["groups"] = json!(["own"]);
        all.directory.set_user("dee", &[("mail", "Dee@Example.com")]);
        all.directory.set_group("own", &["dee"]);
        all.site.manage("add bo --group own").await;
        for (browser, name, groups) in [
            (all.by_oidc().await, "corp:ana", "own,staff"),
            (all.site.signed_in("dee").await, "dee@example.com", "own,staff"),
            (all.site.signed_in("bo").await, "bo", "own,staff"),
            (all.by_mail("em@example.com").await, "mail:Em@example.com", "staff"),
        ] {
            assert_eq!(browser.status("/staff").await, 403, "{name}");
            all.change(&format!("groups {name} --add staff")).await;
            assert_eq!(browser.status("/staff").await, 200, "{name}");
            assert_eq!(all.site.world.app.got("x-forwarded-groups").unwrap(), groups);
            all.change(&format!("groups {name} --remove staff")).await;
            assert_eq!(browser.status("/staff").await, 403, "{name}");
        }
    }
}

#[tokio::test]
async fn at_its_time_a_group_is_taken_from_sessions_tokens_and_streams() {
    let app = streaming_app().await;
    let route = format!(
        "routes:\n  - {{ path: /stream, upstream: '{app}', allow: {{ groups: [staff] }} }}"
    );
    let all = Everything::with(SQLITE, |yaml| yaml.replace("routes:", &route)).await;
    let world = &all.site.world;
    world.provider.set().user["groups"] = json!([]);
    world.provider.set().refreshes = true;
    all.site.manage("add bo").await;
    let mut holders = Vec::new();
    for (name, browser) in
        [("corp:ana", all.by_oidc().await), ("bo", all.site.signed_in("bo").await)]
    {
        all.change(&format!("groups {name} --add staff --for 1h")).await;
        let token = make_token(&browser, &[]).await;
        holders.push((open(&browser, UPGRADE).await, browser, token));
    }
    let bearer = world
        .provider
        .token(json!({ "sub": "ana", "aud": "api", "exp": world.provider.now() + 9000 }));
    assert_eq!(all.listed().await[1]["added_groups"][0]["name"], "staff");

    for (wait, status) in [(3000, 200), (700, 403)] {
        world.wait(wait);
        world.check_streams().await;
        for (stream, browser, token) in &mut holders {
            assert_eq!(browser.status("/staff").await, status);
            assert_eq!(status_with(browser, token, "GET /staff").await, status);
            assert_eq!(status_with(browser, &bearer, "GET /staff").await, status);
            match status {
                200 => assert!(echoes(stream).await),
                _ => assert_closed(stream).await,
            }
        }
    }
}

#[tokio::test]
async fn a_group_goes_to_one_person_and_not_to_whoever_has_their_address() {
    let all = Everything::start().await;
    all.site.world.provider.set().user["groups"] = json!([]);
    let [by_oidc, by_mail] = [all.by_oidc().await, all.by_mail("ana@example.com").await];
    all.site
        .users("groups ana@example.com --add staff", "")
        .await
        .assert(1, "corp:ana, mail:ana@example.com");
    all.site.users("groups nobody@example.com --add staff", "").await.assert(1, "no such user");
    all.site.users("groups corp:ana --for 1h", "").await.assert(2, "--add");
    assert_eq!(all.change("groups corp:ana --add staff").await, "staff\n");
    assert_eq!([by_oidc.status("/staff").await, by_mail.status("/staff").await], [200, 403]);
}
