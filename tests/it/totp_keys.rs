//! `accounts.secrets`.

use sqlx::{Connection, SqliteConnection};

use crate::support::local::*;
use crate::support::*;

#[tokio::test]
async fn keys_are_sealed_and_follow_a_rotation_and_a_lost_secret_opens_nothing() {
    let site = Site::start().await;
    site.manage("add ada").await;
    let (key, recovery) = site.enrol(&site.signed_in("ada").await).await;
    let url = format!("sqlite:{}/accounts.db", site.world.folder.path().display());
    let stored = async || -> String {
        let mut connection = SqliteConnection::connect(&url).await.unwrap();
        sqlx::query_scalar("SELECT totp FROM doorward_accounts")
            .fetch_one(&mut connection)
            .await
            .unwrap()
    };
    let use_secrets = |secrets: &str| {
        site.world.reload(
            &site.yaml.replace("registration:", &format!("secrets: [{secrets}], registration:")),
        )
    };
    let sign_in = async |code: &str| {
        let browser = site.world.browser();
        let reply = browser.fill(&browser.sign_in("ada", PASSWORD).await, &[("code", code)]).await;
        site.world.wait(30);
        reply.status
    };
    assert!(stored().await.contains(&key));

    let (old, new) = (format!("old{SECRET}"), format!("new{SECRET}"));
    for secrets in [old.clone(), format!("{new}, {old}")] {
        let before = stored().await;
        use_secrets(&secrets);
        eventually("the key was sealed", async || stored().await != before).await;
        assert!(!stored().await.contains(&key));
        assert_eq!(sign_in(&site.totp(&key)).await, 200);
    }
    use_secrets(&new);
    assert_eq!(sign_in(&site.totp(&key)).await, 200);

    use_secrets(&old);
    assert_eq!(sign_in(&site.totp(&key)).await, 503);
    assert_eq!(sign_in(&recovery[0]).await, 200);

    site.manage("add bo").await;
    let (key, _) = site.enrol(&site.signed_in("bo").await).await;
    let mut connection = SqliteConnection::connect(&url).await.unwrap();
    let all: Vec<String> = sqlx::query_scalar("SELECT totp FROM doorward_accounts")
        .fetch_all(&mut connection)
        .await
        .unwrap();
    assert!(!all.concat().contains(&key));
}
