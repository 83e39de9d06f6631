//! Accounts schema 3, and the records that came with it, as the release that began them wrote them.

use super::*;
use crate::formats_on_stores::restore;
use crate::grants::status_with;
use crate::stores::shared_stores;
use crate::support::authenticator::Authenticator;

const DATABASE: &str = include_str!("../../fixtures/formats/accounts-3/database.sql");
const CLIENT: &str = include_str!("../../fixtures/formats/accounts-3/client.json");

/// The sessions and the accounts are in one database.
async fn site_on(database: &str, issuer: &str) -> Everything {
    let all = Everything::with(SQLITE, |yaml| {
        yaml.replace(SQLITE, database)
            .replace("sqlite:accounts.db", database)
            .replace("type: ldap,", "type: ldap, passkeys: true,")
            .replace("@ISSUER@", issuer)
            .replace("tokens:", "#")
            + "tokens: { allow: authenticated, lifetime: 400d }"
    })
    .await;
    all.directory.set_user("dee", &[("mail", "dee@example.com")]);
    all.directory.set_user("gone", &[("mail", "gone@example.com")]);
    all
}

#[tokio::test]
async fn people_of_schema_3_open_whole_on_sql_stores() {
    let saved: Value = serde_json::from_str(CLIENT).unwrap();
    let text = |name: &str| saved[name].as_str().unwrap();
    for store in shared_stores().into_iter().filter(|store| !store.starts_with("redis")) {
        let folder = tempfile::tempdir().unwrap();
        let all = site_on(&restore(&store, folder.path(), DATABASE).await, text("issuer")).await;
        let (site, world) = (&all.site, &all.site.world);
        world.wait(saved["time"].as_u64().unwrap() + 60 - world.clock.now().secs());
        let with_cookie = |name: &str| {
            let browser = world.browser();
            browser.set_cookie("__Host-doorward", text(name));
            browser
        };
        assert_eq!(json!(all.listed().await), saved["listed"]);

        let replaced = with_cookie("replaced host cookie");
        assert_eq!(replaced.status(SHOP).await, 200);
        assert_eq!(world.app.got("x-forwarded-groups").unwrap(), "ops", "the other has lapsed");
        assert_eq!(status_with(&replaced, text("token"), "GET /").await, 200);
        assert_eq!(with_cookie("session").status("/vault").await, 200);

        let [by_code, by_passkey] = [world.browser(), world.browser()];
        let second_step = by_code.sign_in("dee", PASSWORD).await;
        by_code
            .fill(&second_step, &[("code", &site.totp(text("totp_key")))])
            .await
            .assert(200, "from the app");
        let key = data_encoding::HEXLOWER.decode(text("passkey").as_bytes()).unwrap();
        let device = Authenticator::saved(&key, saved["user_handle"].clone());
        device.sign_in(&by_passkey).await.assert(200, "from the app");

        world.browser().sign_in("gone", PASSWORD).await.assert(403, "blocked");
        assert_eq!(site.manage("groups corp:ana").await, "admins\n", "it is linked to an account");
    }
}
