use crate::passkeys::with_passkeys;
use crate::sign_out::{back_channel, logout_claims};
use crate::support::authenticator::Authenticator;
use crate::support::browser::Reply;
use crate::support::local::*;
use crate::support::*;

const ANA: &str = "ana@example.com";

async fn act(browser: &Browser, name: &str, value: &str) -> Reply {
    browser.follow(browser.submit("/_auth/account/links", &[(name, value)]).await).await
}

pub async fn link(browser: &Browser) -> Reply {
    act(browser, "confirm", &act(browser, "link", "corp").await.between("value=\"", "\"")[0]).await
}

async fn through_corp(site: &Site) -> Browser {
    site.world.signed_in_at("/_auth/start?provider=corp").await
}

async fn linked() -> (Site, Browser) {
    let site = Site::start().await;
    site.manage("add ana@example.com --group local-only").await;
    let browser = site.signed_in(ANA).await;
    link(&browser).await.assert(200, "Linked.");
    (site, browser)
}

#[tokio::test]
async fn a_matching_address_joins_nothing() {
    let site = Site::start().await;
    site.manage("add ana@example.com --group local-only").await;
    let by_mail = site.world.browser();
    let (page, mail) = site.ask(&by_mail, "email_link", ANA).await;
    by_mail.fill(&page, &[("code", mail.code().unwrap())]).await;
    for (browser, user) in
        [(through_corp(&site).await, "corp:ana"), (by_mail, "mail:ana@example.com")]
    {
        let me = browser.me().await;
        assert!(
            me["user"] == user
                && me["email"] == ANA
                && !me["groups"].to_string().contains("local-only")
        );
        assert_eq!(browser.open("/_auth/account/totp").await.status, 404);
        assert_eq!(act(&browser, "link", "corp").await.status, 404);
    }
}

#[tokio::test]
async fn a_linked_identity_signs_in_as_the_account_until_it_is_unlinked() {
    let (site, browser) = linked().await;
    let other = through_corp(&site).await;
    assert_eq!(other.me().await, browser.me().await);
    act(&browser, "unlink", "corp").await.assert(200, "Not linked");
    assert_eq!([browser.status("/").await, other.status("/").await], [200, 401]);
    assert_eq!(through_corp(&site).await.me().await["user"], "corp:ana");
}

#[tokio::test]
async fn the_last_way_in_cannot_be_unlinked() {
    let site = Site::with(with_passkeys).await;
    site.manage("add ana@example.com").await;
    let browser = site.signed_in(ANA).await;
    link(&browser).await.assert(200, "Linked.");
    Authenticator::new().add(&browser).await;
    browser.submit("/_auth/account/password", &[("action", "remove")]).await;
    site.manage("reset-second-factor ana@example.com").await;

    site.world.provider.set().id_token = json!({ "auth_time": site.world.clock.now().secs() });
    let browser = through_corp(&site).await;
    act(&browser, "unlink", "corp").await.assert(200, "last way to sign in");
    assert_ne!(through_corp(&site).await.me().await["user"], "corp:ana");
}

#[tokio::test]
async fn it_takes_a_fresh_sign_in_the_same_session_and_a_free_identity() {
    let (site, ana) = linked().await;
    site.manage("add bo").await;
    let bo = site.signed_in("bo").await;
    link(&bo).await.assert(200, "Nothing was linked");

    site.world.provider.set().user["sub"] = "other".into();
    let token = act(&ana, "link", "corp").await.between("value=\"", "\"").remove(0);
    act(&bo, "confirm", &token).await.assert(200, "expired");
    site.world.wait(700);
    act(&bo, "link", "corp").await.assert(200, "sign in again");
    act(&ana, "unlink", "corp").await.assert(200, "sign in again");
    assert_eq!(through_corp(&site).await.me().await["user"], "corp:other");
}

#[tokio::test]
async fn the_providers_logout_the_second_factor_and_disabling_all_apply() {
    let (site, browser) = linked().await;
    let other = through_corp(&site).await;
    site.world.wait(1);
    assert_eq!(
        back_channel(&other, &site.world.provider.token(logout_claims(json!({ "sub": "ana" }))))
            .await,
        200
    );
    assert_eq!([browser.status("/").await, other.status("/").await], [200, 401]);

    let (key, _) = site.enrol(&browser).await;
    let page = other.visit("/_auth/start?provider=corp").await;
    assert_eq!(other.status("/").await, 401);
    other.fill(&page, &[("code", &site.totp(&key))]).await.assert(200, "from the app");

    site.manage("disable ana@example.com").await;
    site.world.browser().visit("/_auth/start?provider=corp").await.assert(403, "disabled");
    site.manage("remove ana@example.com").await;
    assert_eq!(through_corp(&site).await.me().await["user"], "corp:ana");
}

#[tokio::test]
async fn a_reset_removes_links() {
    let (site, browser) = linked().await;
    site.manage("passwd ana@example.com").await;
    assert_eq!(through_corp(&site).await.me().await["user"], "corp:ana");
    link(&site.signed_in(ANA).await).await.assert(200, "Linked.");
    let (_, mail) = site.ask(&browser, "forgot", ANA).await;
    browser.fill(&browser.open(mail.link()).await, &[("new_password", NEW_PASSWORD)]).await;
    assert_eq!(through_corp(&site).await.me().await["user"], "corp:ana");
}

#[tokio::test]
async fn a_linked_sign_in_is_as_fresh_as_the_provider_says() {
    let (site, _) = linked().await;
    site.world.provider.set().id_token = json!({ "auth_time": null });
    let browser = through_corp(&site).await;
    let page = browser.visit("/fresh").await;
    site.world.provider.set().id_token = json!({ "auth_time": site.world.clock.now().secs() });
    browser.visit(&page.link("Continue with corp")).await.assert(200, "from the app");
    assert_eq!(site.world.provider.last("authorize").params["max_age"], "0");
}
