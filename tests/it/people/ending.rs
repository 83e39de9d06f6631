//! Ending everything of a person.

use super::*;
use crate::grants::{make_token, status_with};
use crate::stores::{all_stores, shared_stores};

#[tokio::test]
async fn no_token_that_is_made_meanwhile_survives_in_shared_stores_with_or_without_accounts() {
    for store in shared_stores() {
        for accounts in ["", "accounts: { database: 'sqlite:accounts.db' }"] {
            let yaml = format!(
                "session: {{ store: '{store}' }}\ntokens: {{ allow: authenticated }}\n{accounts}"
            );
            let world = World::start(&yaml).await;
            let name = unique();
            world.provider.set().user["sub"] = name.clone().into();
            let thief = world.signed_in().await;
            let revoke = format!("sessions revoke --user corp:{name}");
            let ending =
                async { world.command_on(&yaml, &revoke).await.assert(0, "1 session ended") };
            let tokens = while_making_tokens(&thief, ending).await;
            world.wait(2);
            for token in tokens {
                assert_eq!(status_with(&thief, &token, "GET /").await, 401, "{yaml}");
            }
            let later = make_token(&world.signed_in().await, &[]).await;
            assert_eq!(status_with(&thief, &later, "GET /").await, 200);
        }
    }
}

#[tokio::test]
async fn the_console_reaches_all_that_is_tied_to_an_account_in_all_stores() {
    for store in all_stores().into_iter().chain(["cookie".into()]) {
        let all = Everything::with(&store, |yaml| yaml).await;
        let site = &all.site;
        let name = unique();
        let address = format!("{name}@example.com");
        all.directory.set_user(&name, &[("mail", &address.to_uppercase())]);
        site.manage("add admin --group admins").await;
        site.manage(&format!("add {address}")).await;
        let admin = site.signed_in("admin").await;
        let browsers = [
            site.signed_in(&address).await,
            site.signed_in(&name).await,
            all.by_mail(&address).await,
        ];
        let link = site.manage(&format!("reset {address}")).await;
        let working = async || {
            let mut working = vec![site.world.browser().open(link.trim()).await.status == 200];
            for browser in &browsers {
                working.push(is_signed_in(browser).await);
            }
            working
        };
        assert_eq!(working().await, [true; 4]);
        admin
            .submit("/_auth/console/user", &[("user", &address), ("action", "end_sessions")])
            .await;
        site.world.wait(2);
        assert_eq!(working().await, [false; 4], "with {store}");
        assert!(is_signed_in(&admin).await);
    }
}

#[tokio::test]
async fn with_accounts_the_command_ends_cookie_sessions_for_good() {
    let mut all = Everything::with("cookie", |yaml| yaml).await;
    let [ana, em] = [all.by_oidc().await, all.by_mail("em@example.com").await];
    let world = &mut all.site.world;
    world
        .command(&["sessions", "revoke", "--user", "Ana@example.com"])
        .await
        .assert(0, "are ended");
    world.restart(&all.site.yaml).await;
    let gateway = world.browser().gateway;
    assert!(!is_signed_in(&ana.copy_to(gateway)).await);
    assert!(is_signed_in(&em.copy_to(gateway)).await);
}

#[tokio::test]
async fn a_newer_setup_link_stops_a_reset_that_waits_for_its_second_step() {
    let site = Site::start().await;
    site.manage("add bo").await;
    let (_, recovery_codes) = site.enrol(&site.signed_in("bo").await).await;
    for (is_replaced, code) in [true, false].into_iter().zip(recovery_codes) {
        let browser = site.world.browser();
        let form = browser.open(site.manage("reset bo").await.trim()).await;
        let second_step = browser.fill(&form, &[("new_password", NEW_PASSWORD)]).await;
        if is_replaced {
            site.manage("reset bo").await;
        }
        browser.fill(&second_step, &[("code", &code)]).await;
        assert_eq!(is_signed_in(&browser).await, !is_replaced);
    }
}

#[tokio::test]
async fn tokens_are_revoked_by_the_address_that_they_have_now_or_had() {
    let all = Everything::start().await;
    let world = &all.site.world;
    for (made_as, now, named) in [("a", "b", "B"), ("c", "d", "c")] {
        world.provider.set().user["email"] = format!("{made_as}@example.com").into();
        let token = make_token(&all.by_oidc().await, &[]).await;
        world.provider.set().user["email"] = format!("{now}@example.com").into();
        let browser = all.by_oidc().await;
        assert_eq!(status_with(&browser, &token, "GET /").await, 200);
        let user = format!("{named}@example.com");
        world.command(&["tokens", "revoke", "--user", &user]).await.assert(0, "1 token revoked");
        world.wait(2);
        assert_eq!(status_with(&browser, &token, "GET /").await, 401);
    }
}

#[tokio::test]
async fn an_email_link_asks_both_accounts_at_its_address_and_ends_with_either() {
    let site = Site::start().await;
    for address in ["ana@example.com", "ana+x@example.com"] {
        site.manage(&format!("add {address}")).await;
    }
    let untagged = site.signed_in("ana@example.com").await;
    let (key, _) = site.enrol(&untagged).await;
    for is_ended in [true, false] {
        let browser = site.world.browser();
        let (page, mail) = site.ask(&browser, "email_link", "ana+x@example.com").await;
        if is_ended {
            untagged.submit("/_auth/account", &[("end", "others")]).await;
        }
        browser.fill(&page, &[("code", mail.code().unwrap())]).await;
        assert!(!is_signed_in(&browser).await);
        browser.submit("/_auth/second_factor", &[("code", &site.totp(&key))]).await;
        assert_eq!(is_signed_in(&browser).await, !is_ended);
    }
}
