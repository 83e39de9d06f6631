//! A linked identity is its account, whichever of the two an operator names.

use super::*;
use crate::grants::{make_token, status_with};
use crate::linking::link;

/// The account `bo`, to which `corp:ana` is linked. The two have different addresses.
async fn link_to_bo(all: &Everything) -> Browser {
    all.site.manage("add bo@example.com --username bo").await;
    let bo = all.site.signed_in("bo").await;
    link(&bo).await.assert(200, "Linked.");
    bo
}

#[tokio::test]
async fn a_block_or_a_revocation_of_the_identity_reaches_the_account() {
    for args in [
        "users block ana@example.com",
        "users block corp:ana",
        "sessions revoke --user corp:ana",
        "sessions revoke --user ana@example.com",
    ] {
        let all = Everything::with("cookie", |yaml| yaml).await;
        let browsers = [link_to_bo(&all).await, all.by_oidc().await];
        assert_eq!(browsers[1].me().await["username"], "bo");
        assert_eq!(all.site.world.command_on(&all.site.yaml, args).await.code, 0);
        all.site.world.wait(2);
        for browser in &browsers {
            assert!(!is_signed_in(browser).await, "{args}");
        }
        let again = all.site.world.browser().sign_in("bo", PASSWORD).await;
        assert_eq!(again.status == 403, args.contains("block"), "{args}");
    }
}

#[tokio::test]
async fn a_group_from_before_the_link_can_still_be_taken_away() {
    for name in ["corp:ana", "bo"] {
        let all = Everything::start().await;
        all.site.world.provider.set().user["groups"] = json!([]);
        all.change("groups corp:ana --add staff").await;
        let token = all.site.world.provider.token(json!({ "sub": "ana", "aud": "api" }));
        let bo = link_to_bo(&all).await;
        assert_eq!(status_with(&bo, &token, "GET /staff").await, 200);
        all.change(&format!("groups {name} --remove staff")).await;
        assert_eq!(status_with(&bo, &token, "GET /staff").await, 403);
    }
}

#[tokio::test]
async fn an_identity_that_is_blocked_meanwhile_is_not_linked() {
    let all = Everything::start().await;
    all.site.manage("add bo").await;
    let bo = all.site.signed_in("bo").await;
    let proposal = bo.follow(bo.submit("/_auth/account/links", &[("link", "corp")]).await).await;
    all.change("block corp:ana").await;
    let confirm = [("confirm", &*proposal.between("value=\"", "\"")[0])];
    bo.submit("/_auth/account/links", &confirm).await.assert(403, "blocked");
}

#[tokio::test]
async fn linking_ends_what_the_identity_had_and_its_name_then_finds_the_accounts_tokens() {
    let all = Everything::start().await;
    let ana = all.by_oidc().await;
    let earlier = make_token(&ana, &[]).await;
    let bo = link_to_bo(&all).await;
    let later = make_token(&all.by_oidc().await, &[]).await;
    assert!(!is_signed_in(&ana).await);
    for (token, status) in [(&earlier, 401), (&later, 200)] {
        assert_eq!(status_with(&bo, token, "GET /").await, status);
    }
    all.site.world.command(&["tokens", "revoke", "--user", "corp:ana"]).await.assert(0, "1 token");
}

#[tokio::test]
async fn a_link_of_an_earlier_release_is_found_by_the_address_in_its_label() {
    for (label, blocked) in [
        ("ana@example.com", "ANA@example.com"),
        ("Ana+x@example.com", "ana@example.com"),
        ("ana@bücher.example", "ana@xn--bcher-kva.example"),
    ] {
        let all = Everything::with("cookie", |yaml| yaml).await;
        let bo = link_to_bo(&all).await;
        let forget =
            format!("DELETE FROM doorward_people; UPDATE doorward_links SET label = '{label}'");
        run_sql(&all.site.world, "accounts.db", &forget).await;
        assert!(all.change(&format!("block {blocked}")).await.contains("which covers local:"));
        assert!(!is_signed_in(&bo).await);
    }
}

#[tokio::test]
async fn a_link_is_confirmed_at_public_url_if_the_callback_is_on_a_sibling_host() {
    let site = Site::with(|yaml| {
        yaml.replace("id: corp,", "id: corp, redirect_url: 'https://wiki.example.com/back',")
            + "session: { cookie: { domain: example.com } }"
    })
    .await;
    site.manage("add bo").await;
    let bo = site.signed_in("bo").await;
    let proposal = bo.follow(bo.submit("/_auth/account/links", &[("link", "corp")]).await).await;
    assert!(proposal.url.starts_with("https://app.example.com/back"), "{proposal:?}");
    proposal.assert(200, "name=\"confirm\"");
}

#[tokio::test]
async fn a_reset_ends_what_an_identity_has_from_before_an_earlier_release_linked_it() {
    let all = Everything::start().await;
    all.site.manage("add bo").await;
    let ana = all.by_oidc().await;
    let link = "INSERT INTO doorward_links (provider, subject, account, label) \
        SELECT 'corp', 'ana', id, 'Ana' FROM doorward_accounts";
    run_sql(&all.site.world, "accounts.db", link).await;
    assert!(is_signed_in(&ana).await);
    all.change("passwd bo").await;
    assert!(!is_signed_in(&ana).await);
}
