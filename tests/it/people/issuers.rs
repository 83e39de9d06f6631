//! A provider's id that is given to another issuer, or to another type.

use super::*;
use crate::grants::status_with;
use crate::linking::link;
use crate::support::provider::Provider;

#[tokio::test]
async fn a_namesake_at_another_issuer_gets_neither_a_linked_account_nor_added_groups() {
    let all = Everything::start().await;
    let site = &all.site;
    site.manage("add root --group admins").await;
    site.world.provider.set().user["sub"] = "root".into();
    link(&site.signed_in("root").await).await.assert(200, "Linked.");
    all.change("groups corp:ana --add ops").await;
    let groups_of = async |provider: &Provider, subject: &str| {
        provider.set().user["sub"] = subject.into();
        all.by_oidc().await.me().await["groups"].clone()
    };

    let other = Provider::start(site.world.clock.clone()).await;
    site.world.reload(&site.yaml.replace("@ISSUER@", &other.issuer));
    for subject in ["root", "ana"] {
        assert_eq!(groups_of(&other, subject).await, json!(["staff"]));
    }
    site.world.reload(&site.yaml);
    assert_eq!(groups_of(&site.world.provider, "root").await, json!(["admins"]));
    assert_eq!(groups_of(&site.world.provider, "ana").await, json!(["staff", "ops"]));
}

#[tokio::test]
async fn no_session_outlasts_the_reuse_of_its_providers_id_for_another_type() {
    const IDS: [&str; 4] = ["corp", "local", "mail", "dir"];
    for store in ["cookie", SQLITE] {
        for shift in 1..IDS.len() {
            let all = Everything::with(store, |yaml| yaml).await;
            all.directory.set_user("dee", &[("mail", "dee@example.com")]);
            all.site.manage("add bo@example.com").await;
            let browsers = [
                all.by_oidc().await,
                all.by_mail("em@example.com").await,
                all.site.signed_in("bo@example.com").await,
                all.site.signed_in("dee").await,
            ];
            let mut yaml = all.site.yaml.clone();
            for (at, id) in IDS.iter().enumerate() {
                let next = IDS[(at + shift) % IDS.len()];
                yaml = yaml.replace(&format!("id: {id},"), &format!("id: '{next}',"));
            }
            for (yaml, stands) in [(&all.site.yaml, true), (&yaml, false)] {
                all.site.world.reload(yaml);
                for browser in &browsers {
                    assert_eq!(is_signed_in(browser).await, stands, "{yaml}");
                }
            }
        }
    }
}

#[tokio::test]
async fn a_subject_means_someone_else_from_another_claim_or_another_oauth_server() {
    const OAUTH: &str = "type: oauth2, authorize_url: '@ISSUER@/one/authorize', token_url: '@ISSUER@/token', userinfo_url: '@ISSUER@/userinfo'";
    for (kind, from, to) in [
        (
            "type: oidc, issuer: '@ISSUER@'",
            "id: corp,",
            "id: corp, claims: { subject: preferred_username },",
        ),
        (OAUTH, "/one/", "/two/"),
    ] {
        let site = Site::with(|yaml| yaml.replace("type: oidc, issuer: '@ISSUER@'", kind)).await;
        let sign_in = async || site.world.signed_in_at("/_auth/start?provider=corp").await;
        site.world.provider.set().user["sub"] = "other".into();
        let unlinked = sign_in().await;
        site.world.provider.set().user["sub"] = "ana".into();
        site.manage("add root").await;
        link(&site.signed_in("root").await).await.assert(200, "Linked.");
        assert_eq!(sign_in().await.me().await["username"], "root");
        assert!(is_signed_in(&unlinked).await);
        site.world.reload(&site.yaml.replace(from, to));
        assert_eq!(sign_in().await.me().await["user"], "corp:ana");
        assert!(!is_signed_in(&unlinked).await);
    }
}

#[tokio::test]
async fn a_block_on_an_address_spares_a_namesake_at_the_next_issuer() {
    let all = Everything::with("cookie", |yaml| yaml).await;
    let world = &all.site.world;
    all.by_oidc().await;
    let other = Provider::start(world.clock.clone()).await;
    other.set().user["email"] = "namesake@example.com".into();
    let yaml = all.site.yaml.replace("@ISSUER@", &other.issuer);
    world.reload(&yaml);
    world
        .command_on(&yaml, "users block ana@example.com")
        .await
        .assert(0, "corp:ana at an earlier issuer");
    all.by_oidc().await;
}

#[tokio::test]
async fn the_end_of_an_account_spares_the_namesake_of_its_link_at_the_next_issuer() {
    let all = Everything::start().await;
    let world = &all.site.world;
    all.site.manage("add root").await;
    link(&all.site.signed_in("root").await).await.assert(200, "Linked.");
    let other = Provider::start(world.clock.clone()).await;
    let yaml = all.site.yaml.replace("@ISSUER@", &other.issuer);
    world.reload(&yaml);
    let namesake = all.by_oidc().await;
    world.command_on(&yaml, "users disable root").await.assert(0, "");
    world.wait(3);
    assert!(is_signed_in(&namesake).await);
}

#[tokio::test]
async fn a_block_while_the_provider_has_another_issuer_still_reaches_the_linked_account() {
    for forget in ["SELECT 1", "DELETE FROM doorward_people"] {
        let all = Everything::with("cookie", |yaml| yaml).await;
        let world = &all.site.world;
        all.site.manage("add root").await;
        link(&all.site.signed_in("root").await).await.assert(200, "Linked.");
        run_sql(world, "accounts.db", forget).await;
        let other = Provider::start(world.clock.clone()).await;
        other.set().user["email"] = "namesake@example.com".into();
        let yaml = all.site.yaml.replace("@ISSUER@", &other.issuer);
        world.reload(&yaml);
        let namesake = all.by_oidc().await;
        world.command_on(&yaml, "users block ana@example.com").await.assert(0, "covers local:");
        world.wait(3);
        assert!(is_signed_in(&namesake).await);
        world.browser().sign_in("root", PASSWORD).await.assert(403, "blocked");
    }
}

#[tokio::test]
async fn what_is_taken_away_under_another_issuer_stays_away_when_the_first_is_back() {
    for (is_linked, command, status) in [
        (true, "users groups root --remove staff", 403),
        (false, "users block ana@example.com", 401),
    ] {
        let all = Everything::with("cookie", |yaml| yaml).await;
        let world = &all.site.world;
        world.provider.set().user["groups"] = json!([]);
        all.by_oidc().await;
        all.change("groups corp:ana --add staff").await;
        all.site.manage("add root").await;
        if is_linked {
            link(&all.site.signed_in("root").await).await.assert(200, "Linked.");
        }
        let token = world.provider.token(json!({ "sub": "ana", "aud": "api" }));
        assert_eq!(status_with(&world.browser(), &token, "GET /staff").await, 200);
        let other = Provider::start(world.clock.clone()).await;
        world
            .command_on(&all.site.yaml.replace("@ISSUER@", &other.issuer), command)
            .await
            .assert(0, "");
        world.wait(3);
        assert_eq!(status_with(&world.browser(), &token, "GET /staff").await, status);
    }
}

/// As the last release left it: with no record of the issuer.
async fn site_with_old_link() -> Site {
    let mut site = Site::start().await;
    site.manage("add root").await;
    link(&site.signed_in("root").await).await.assert(200, "Linked.");
    site.world.gateway = None;
    let forget = "DELETE FROM doorward_link_issuers; DELETE FROM doorward_first_issuers";
    run_sql(&site.world, "accounts.db", forget).await;
    site
}

#[tokio::test]
async fn an_old_link_fits_the_issuer_of_the_first_start_and_none_if_its_provider_was_gone() {
    for (first_id, username) in [("id: corp", "root"), ("id: other", "ana")] {
        let mut site = site_with_old_link().await;
        site.world.restart(&site.yaml.replace("id: corp", first_id)).await;
        site.signed_in("root").await.open("/_auth/account").await;
        site.world.reload(&site.yaml);
        let browser = site.world.signed_in_at("/_auth/start?provider=corp").await;
        assert_eq!(browser.me().await["username"], username);
    }
}

#[tokio::test]
async fn a_block_finds_an_old_link_before_any_gateway_has_started() {
    let mut site = site_with_old_link().await;
    site.manage("block corp:ana").await;
    site.world.restart(&site.yaml).await;
    site.world.browser().sign_in("root", PASSWORD).await.assert(403, "blocked");
}
