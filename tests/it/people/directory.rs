//! Directory users: their ties to local accounts, and their own second factors.

use super::*;
use crate::support::authenticator::Authenticator;

fn with_passkeys(yaml: String) -> String {
    yaml.replace("type: ldap,", "type: ldap, passkeys: true,")
}

#[tokio::test]
async fn a_local_account_has_its_say_under_every_spelling_of_every_address() {
    let all = Everything::start().await;
    let site = &all.site;
    all.directory.set_user("bo", &[("mail", "Bo.Chen@Example.com")]);
    all.directory.set_user("cy", &[("mail", "cy@example.com"), ("mail", "Diaz@example.com")]);
    for (login, address) in [("bo", "bo.chen@example.com"), ("cy", "diaz@example.com")] {
        let before = site.signed_in(login).await;
        all.change(&format!("add {address}")).await;
        assert!(is_signed_in(&before).await);
        let (key, _) = site.enrol(&site.signed_in(address).await).await;
        assert!(!is_signed_in(&before).await);

        let browser = site.world.browser();
        let page = browser.sign_in(login, PASSWORD).await;
        assert!(!is_signed_in(&browser).await);
        browser.fill(&page, &[("code", &site.totp(&key))]).await.assert(200, "from the app");
        all.change(&format!("disable {address}")).await;
        assert!(!is_signed_in(&browser).await);
        site.world.browser().sign_in(login, PASSWORD).await.assert(403, "disabled");
    }
}

#[tokio::test]
async fn an_account_that_is_imported_as_disabled_ends_a_session_from_before() {
    let all = Everything::start().await;
    all.directory.set_user("bo", &[("mail", "Bo@example.com")]);
    let bo = all.site.signed_in("bo").await;
    assert!(is_signed_in(&bo).await);
    all.site.world.write("users.csv", "email,disabled\nbo@example.com,yes\n");
    all.change("import users.csv").await;
    assert!(!is_signed_in(&bo).await);
}

#[tokio::test]
async fn a_group_can_name_a_user_by_any_of_their_names() {
    let route = "routes:\n  - { path: /open, allow: { not: { groups: [suspended] } } }";
    let all = Everything::with(SQLITE, |yaml| yaml.replace("routes:", route)).await;
    all.directory.set_user("bo", &[]);
    all.directory.set_user("cy", &[("uid", "cdiaz")]);
    all.directory.set_group("suspended", &["cdiaz"]);
    for (login, status) in [("bo", 200), ("cy", 403), ("cdiaz", 403)] {
        assert_eq!(all.site.signed_in(login).await.status("/open").await, status, "{login}");
    }
}

#[tokio::test]
async fn an_authenticator_app_of_their_own_is_asked_for_also_with_many_groups() {
    for store in ["cookie", SQLITE] {
        let all = Everything::with(store, |yaml| yaml).await;
        let site = &all.site;
        all.directory.set_user("dee", &[]);
        all.directory.set_user("other", &[]);
        for number in 0..100 {
            all.directory.set_group(&format!("APP-Finance-Reporting-{number:03}-RW"), &["dee"]);
        }
        let [dee, elsewhere] = [site.signed_in("dee").await, site.signed_in("dee").await];
        assert_eq!(dee.status("/vault").await, 403);
        let (key, _) = site.enrol(&dee).await;
        assert_eq!([dee.status("/vault").await, elsewhere.status("/").await], [200, 401]);
        assert_eq!(site.signed_in("other").await.status("/vault").await, 403);

        let browser = site.world.browser();
        let page = browser.sign_in("dee", PASSWORD).await;
        assert_eq!(browser.fill(&page, &[("code", "000000")]).await.status, 400);
        assert!(!is_signed_in(&browser).await);
        browser.fill(&page, &[("code", &site.totp(&key))]).await.assert(200, "from the app");
        let me = browser.me().await;
        assert!(me["user"] == "dir:id-dee" && me["groups"].as_array().unwrap().len() == 100);

        all.change("reset-totp dir:id-dee").await;
        assert!(!is_signed_in(&browser).await);
        assert_eq!(site.signed_in("dee").await.status("/vault").await, 403);
    }
}

#[tokio::test]
async fn a_passkey_works_only_while_the_directory_has_its_user() {
    let all = Everything::with(SQLITE, with_passkeys).await;
    let world = &all.site.world;
    all.directory.set_user("dee", &[]);
    all.directory.set_group("staff", &["dee"]);
    let device = Authenticator::new();
    device.add(&all.site.signed_in("dee").await).await;
    let works = async || {
        let browser = world.browser();
        device.sign_in(&browser).await;
        browser.status("/vault").await == 200 && browser.status("/staff").await == 200
    };
    assert!(works().await);
    let browser = world.browser();
    let second_step = browser.sign_in("dee", PASSWORD).await;
    assert!(!is_signed_in(&browser).await);
    device.use_on(&browser, &second_step).await.assert(200, "from the app");

    all.directory.remove("dee");
    assert!(!works().await);
    all.directory.set_user("newcomer", &[("uid", "dee")]);
    assert!(!works().await, "another entry has her name");
    all.directory.remove("newcomer");
    all.directory.set_user("dee", &[]);
    assert!(works().await);
    all.change("block dir:id-dee").await;
    assert!(!works().await);
}

#[tokio::test]
async fn passkeys_are_offered_only_if_the_directorys_provider_has_them() {
    let all = Everything::with(SQLITE, crate::passkeys::with_passkeys).await;
    all.directory.set_user("dee", &[]);
    let dee = all.site.signed_in("dee").await;
    assert_eq!(dee.open("/_auth/account/passkeys").await.status, 404);
    assert_eq!(dee.open("/_auth/account/password").await.status, 404);

    let world = &all.site.world;
    let yaml = with_passkeys(format!("providers: [{}]", all.directory.provider));
    world.command_on(&yaml, "check").await.assert(1, "passkeys need a database");
    world.write("old.yaml", world.config(&all.site.yaml));
    world.write("new.yaml", world.config(&with_passkeys(all.site.yaml.clone())));
    let diff = world.command(&["diff", "old.yaml", "new.yaml"]).await;
    assert!(diff.stdout.contains("provider `dir` signs people in with passkeys"), "{diff:?}");
}

#[tokio::test]
async fn an_account_at_a_tagged_address_does_not_hide_the_one_without_the_tag() {
    let all = Everything::start().await;
    all.directory.set_user("cy", &[("mail", "cy+t@example.com")]);
    for address in ["cy+t@example.com", "cy@example.com"] {
        all.site.manage(&format!("add {address}")).await;
    }
    all.site.signed_in("cy").await;
    all.change("disable cy@example.com").await;
    all.site.world.browser().sign_in("cy", PASSWORD).await.assert(403, "disabled");
}

#[tokio::test]
async fn an_address_with_two_second_factors_does_not_say_which_to_remove() {
    let all = Everything::start().await;
    all.directory.set_user("dee", &[("mail", "dee@example.com")]);
    all.site.enrol(&all.site.signed_in("dee").await).await;
    all.site.manage("add dee@example.com").await;
    all.site.users("reset-second-factor dee@example.com", "").await.assert(1, "dir:id-dee");
    all.site.manage("reset-second-factor dir:id-dee").await;
    all.site.manage("reset-second-factor dee@example.com").await;
}
