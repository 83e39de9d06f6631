//! Invitations, reset links and changes of address.

use crate::passkeys::with_passkeys;
use crate::support::authenticator::Authenticator;
use crate::support::local::*;
use crate::support::*;

const ADA: &str = "ada@example.com";
const SPENT: &str = "no longer works";
const CHOSEN: &[(&str, &str)] = &[("new_password", NEW_PASSWORD)];

#[tokio::test]
async fn an_invitation_works_once_and_a_look_uses_nothing_up() {
    let site = Site::start().await;
    let link = site.manage("invite ada@example.com --group staff --name <script>").await;
    let (link, browser) = (link.trim(), site.world.browser());
    let mail = site.inbox.unasked("An account is ready").await;
    assert!(mail.to == ADA && mail.text.contains(link) && !mail.text.contains("<script>"));
    site.world.browser().open(link).await.assert(200, "Welcome");
    site.world.browser().open(&format!("{link}x")).await.assert(400, SPENT);

    let form = browser.open(link).await;
    assert_eq!(browser.fill(&form, &[("new_password", "short")]).await.status, 400);
    browser.fill(&form, CHOSEN).await.assert(200, "from the app");
    assert_eq!(browser.status("/staff").await, 200);
    site.world.browser().fill(&form, &[("new_password", PASSWORD)]).await.assert(400, SPENT);
    site.users("invite ada@example.com", "").await.assert(1, "already");

    let listed: Value = serde_json::from_str(&site.manage("list --json").await).unwrap();
    assert!(listed[0]["factors"] == json!(["password"]) && listed[0]["last_sign_in"].is_string());
}

#[tokio::test]
async fn a_link_ends_with_time_a_newer_link_or_a_change() {
    let site = Site::start().await;
    let is_spent =
        async |link: String| site.world.browser().open(link.trim()).await.assert(400, SPENT);
    let first = site.manage("invite ada@example.com").await;
    let second = site.manage("invite ada@example.com").await;
    is_spent(first).await;
    site.manage("disable ada@example.com").await;
    site.users("reset ada@example.com", "").await.assert(1, "disabled");
    site.manage("enable ada@example.com").await;
    is_spent(second).await;
    let third = site.manage("reset ada@example.com").await;
    site.world.wait(7 * 86_400 + 60);
    is_spent(third).await;
}

#[tokio::test]
async fn with_no_mail_server_a_link_sets_up_a_passkey_in_place_of_the_password() {
    let site = Site::with(|_| with_passkeys("providers: [{ id: local, type: password }]\naccounts: { database: 'sqlite:a.db' }\nroutes: [{ path: /**, allow: authenticated }]".into())).await;
    let (browser, device) = (site.world.browser(), Authenticator::new());
    let added = site.manage("add bo --no-password").await;
    device
        .use_on(&browser, &browser.open(added.lines().last().unwrap()).await)
        .await
        .assert(200, "from the app");

    let reset = site.manage("reset-second-factor bo").await;
    device.sign_in(&site.world.browser()).await.assert(400, "not accepted");
    site.world.browser().open(reset.lines().last().unwrap()).await.assert(200, "Get back into");

    site.manage("add cy").await;
    let (old, new) = (site.signed_in("cy").await, site.world.browser());
    let form = new.open(site.manage("reset cy").await.trim()).await;
    assert_eq!(old.status("/").await, 200);
    Authenticator::new().use_on(&new, &form).await.assert(200, "from the app");
    assert_eq!(old.status("/").await, 401);
    site.world.browser().sign_in("cy", PASSWORD).await.assert(400, "do not match");
}

#[tokio::test]
async fn a_new_address_ends_the_sessions_and_both_addresses_are_told() {
    let site = Site::start().await;
    site.manage("add ada@example.com").await;
    site.manage("add bo@example.com").await;
    let browser = site.signed_in(ADA).await;
    let user = browser.me().await["user"].clone();
    site.users("email ada@example.com bo@example.com", "").await.assert(1, "already");
    site.manage("email ada@example.com ada@example.org").await;
    site.world.wait(2);
    assert_eq!(browser.status("/").await, 401);
    site.world.browser().sign_in(ADA, PASSWORD).await.assert(400, "do not match");
    assert_eq!(site.signed_in("ada@example.org").await.me().await["user"], user);
    let mut told = [
        site.inbox.unasked("changed the address").await.to,
        site.inbox.unasked("changed the address").await.to,
    ];
    told.sort();
    assert_eq!(told, [ADA, "ada@example.org"]);
}
