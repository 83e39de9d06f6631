use crate::stores::{all_stores, unique};
use crate::support::authenticator::Authenticator;
use crate::support::local::*;
use crate::support::*;

const ADA: &str = "ada@example.com";
const REFUSED: &str = "That passkey was not accepted";

pub fn with_passkeys(yaml: String) -> String {
    yaml.replace("type: password }", "type: password, passkeys: true }")
}

async fn with_passkey(site: &Site, login: &str) -> (Browser, Authenticator) {
    site.manage(&format!("add {login}")).await;
    let (browser, device) = (site.signed_in(login).await, Authenticator::new());
    device.add(&browser).await;
    (browser, device)
}

#[tokio::test]
async fn it_signs_in_with_no_name_and_counts_as_two_factors() {
    let mut site = Site::with(with_passkeys).await;
    site.manage("add ada@example.com").await;
    let (browser, elsewhere, device) =
        (site.signed_in(ADA).await, site.signed_in(ADA).await, Authenticator::new());
    let enrol = browser.visit("/vault").await;
    let page = browser.open(&enrol.link("Use a passkey instead")).await;
    device.use_on(&browser, &page).await.assert(200, "from the app");
    assert_eq!(elsewhere.status("/").await, 401);
    assert_eq!(site.inbox.unasked("A passkey was added").await.to, ADA);

    site.world.restart(&site.yaml).await;
    let browser = site.world.browser();
    device.sign_in(&browser).await.assert(200, "from the app");
    assert_eq!(browser.status("/vault").await, 200);
    assert_eq!(browser.me().await["email"], ADA);
    assert!(site.manage("list").await.contains("password,passkey"));

    site.manage("disable ada@example.com").await;
    device.sign_in(&site.world.browser()).await.assert(403, "disabled");
}

#[tokio::test]
async fn a_wrong_origin_key_or_age_or_no_user_verification_is_refused() {
    let site = Site::with(with_passkeys).await;
    let ((_, mut ada), (_, bo)) = (with_passkey(&site, ADA).await, with_passkey(&site, "bo").await);
    let browser = site.world.browser();

    ada.origin = "https://evil.app.example.com";
    ada.sign_in(&browser).await.assert(400, REFUSED);
    (ada.origin, ada.verifies_user) = ("https://app.example.com", false);
    ada.sign_in(&browser).await.assert(400, REFUSED);
    ada.verifies_user = true;

    bo.use_on(&browser, &browser.sign_in(ADA, PASSWORD).await).await.assert(400, REFUSED);
    *bo.user_handle.lock() = ada.user_handle.lock().clone();
    bo.sign_in(&browser).await.assert(400, REFUSED);

    let old = ada.answer(&browser.open("/_auth/sign_in").await);
    site.world.wait(1801);
    old.send(&browser).await.assert(400, REFUSED);
    browser
        .submit("/_auth/passkey", &[("challenge", "x"), ("credential", "{")])
        .await
        .assert(400, REFUSED);
    assert!(!browser.has_session());
}

#[tokio::test]
async fn a_challenge_works_once_across_replicas_on_all_stores() {
    for store in all_stores().into_iter().chain(["cookie".into()]) {
        let site = Site::with(|yaml| {
            format!(
                "{}session: {{ store: '{store}', secrets: {SECRET}{} }}",
                with_passkeys(yaml),
                unique()
            )
        })
        .await;
        let ((_, device), replica) =
            (with_passkey(&site, ADA).await, site.world.replica(&site.yaml).await);
        let answer = device.answer(&site.world.browser().open("/_auth/sign_in").await);
        let tries =
            [site.world.browser().gateway, replica.address].repeat(8).into_iter().map(|gateway| {
                let answer = answer.clone();
                async move { answer.send(&Browser::new(gateway)).await.status }
            });
        assert_eq!(
            together(tries).await.iter().filter(|status| **status == 303).count(),
            1,
            "{store}"
        );
    }
}

#[tokio::test]
async fn no_password_mail_or_reset_link_skips_it() {
    let site = Site::with(with_passkeys).await;
    let (_, device) = with_passkey(&site, ADA).await;
    for way in ["password", "email_link", "forgot", "operator"] {
        let browser = site.world.browser();
        let new_password = [("new_password", NEW_PASSWORD)];
        let page = match way {
            "password" => browser.sign_in(ADA, PASSWORD).await,
            "operator" => {
                let form = browser.open(site.manage("reset ada@example.com").await.trim()).await;
                assert!(!form.text().contains("data-passkey"));
                browser.fill(&form, &new_password).await
            }
            purpose => {
                let (_, mail) = site.ask(&browser, purpose, ADA).await;
                browser.fill(&browser.open(mail.link()).await, &new_password).await
            }
        };
        page.assert(200, "Use your passkey");
        assert_eq!(browser.submit("/_auth/second_factor", &[("code", "123456")]).await.status, 400);
        assert!(!browser.has_session(), "{way}");
        device.use_on(&browser, &page).await.assert(200, "from the app");
        assert_eq!(browser.status("/vault").await, 200);
    }

    // Turning passkeys off leaves the account closed, and not open to its password alone.
    site.world.reload(&site.yaml.replace(", passkeys: true", ""));
    site.world.browser().sign_in(ADA, NEW_PASSWORD).await.assert(200, "has turned passkeys off");
    assert_eq!(site.world.browser().submit("/_auth/passkey", &[]).await.status, 404);
    site.manage("reset-second-factor ada@example.com").await;
    site.world.browser().sign_in(ADA, NEW_PASSWORD).await.assert(200, "from the app");
}

#[tokio::test]
async fn changes_need_a_fresh_sign_in_and_leave_a_way_in() {
    let site = Site::with(with_passkeys).await;
    let (browser, device) = with_passkey(&site, ADA).await;
    let id = browser.open("/_auth/account").await.between("name=\"id\" value=\"", "\"").remove(0);
    let post = async |path: &str, fields: &[(&str, &str)]| {
        browser.follow(browser.submit(&format!("/_auth/account/{path}"), fields).await).await
    };
    let remove = [("id", &*id), ("action", "remove")];

    post("passkeys", &[("id", &id), ("name", "<script>")])
        .await
        .assert(200, "value=\"&lt;script&gt;\"");
    post("password", &[("action", "remove")]).await.assert(200, "Your password is removed");
    site.world.browser().sign_in(ADA, PASSWORD).await.assert(400, "do not match");
    post("passkeys", &remove).await.assert(200, "last way to sign in");

    let unsent = Authenticator::new().answer(&browser.open("/_auth/account/passkeys").await);
    site.world.wait(601);
    assert!(unsent.send(&browser).await.location().contains("switch=again"));
    post("passkeys", &remove).await.assert(200, "Please sign in again");
    let again = post("password", &[("new_password", NEW_PASSWORD)]).await;
    device.use_on(&browser, &again).await.assert(200, "Set a password");
    post("password", &[("new_password", NEW_PASSWORD)])
        .await
        .assert(200, "Your password is changed");
    post("passkeys", &remove).await.assert(200, "That passkey is removed");
    post("password", &[("action", "remove")]).await.assert(200, "last way to sign in");
    assert_eq!(browser.status("/vault").await, 403);
    device.sign_in(&site.world.browser()).await.assert(400, REFUSED);
    for words in
        ["password was removed", "password of your account was changed", "passkey was removed"]
    {
        assert_eq!(site.inbox.unasked(words).await.to, ADA);
    }
}

#[tokio::test]
async fn only_a_post_changes_a_passkey_and_only_the_one_that_it_names() {
    let site = Site::with(with_passkeys).await;
    let (browser, device) = with_passkey(&site, ADA).await;
    Authenticator::new().add(&browser).await;
    let other = site.world.browser();
    device.sign_in(&other).await.assert(200, "from the app");
    let ids = async || browser.open("/_auth/account").await.between("name=\"id\" value=\"", "\"");
    let before = ids().await;

    let page =
        browser.open(&format!("/_auth/account/passkeys?id={}&action=remove", before[0])).await;
    assert!(page.status == 200 && !page.text().contains(REFUSED));
    browser.submit("/_auth/account/passkeys", &[("id", "unknown"), ("action", "remove")]).await;
    assert_eq!((ids().await, other.status("/").await), (before.clone(), 200));

    browser.submit("/_auth/account/passkeys", &[("id", &before[0]), ("name", "Phone")]).await;
    assert_eq!(browser.open("/_auth/account").await.text().matches("value=\"Phone\"").count(), 1);
}

#[tokio::test]
async fn a_passkey_is_asked_for_only_where_one_can_be_given() {
    let site = Site::with(with_passkeys).await;
    site.manage(&format!("add {ADA}")).await;
    site.enrol(&site.signed_in(ADA).await).await;
    let browser = site.world.browser();
    let second_step = browser.sign_in(ADA, PASSWORD).await;
    assert!(
        second_step.text().contains("name=\"code\"") && !second_step.text().contains("passkey")
    );
    assert!(browser.open("/_auth/passkey").await.location().contains("/_auth/sign_in"));
}

#[tokio::test]
async fn an_account_has_twenty_at_most() {
    let site = Site::with(with_passkeys).await;
    let (browser, _) = with_passkey(&site, ADA).await;
    for _ in 1..19 {
        Authenticator::new().add(&browser).await;
    }
    let surplus = Authenticator::new().answer(&browser.open("/_auth/account/passkeys").await);
    Authenticator::new().add(&browser).await;
    surplus.send(&browser).await.assert(400, "can have 20 passkeys");
}

#[tokio::test]
async fn a_public_url_where_browsers_have_none_is_refused() {
    let world = World::without_gateway().await;
    for url in ["http://127.0.0.1:4180", "http://app.example.com", "https://[::1]"] {
        let yaml = format!(
            "public_url: '{url}'\nproviders: [{{ id: a, type: password, passkeys: true }}]\naccounts: {{ database: 'sqlite:a.db' }}"
        );
        world.command_on(&yaml, "check").await.assert(1, "browsers offer passkeys only");
    }
}
