//! What a release has stored must open in every later one. The files in `fixtures/formats/` were
//! written by the release that began each format, and never change.

use std::time::Duration;

use sqlx::{Connection, SqliteConnection};

use crate::stores::{shared_stores, unique};
use crate::support::local::*;
use crate::support::tls::Authority;
use crate::support::*;

const DATABASE: &str = include_str!("../fixtures/formats/1/database.sql");

fn saved() -> Value {
    serde_json::from_str(include_str!("../fixtures/formats/1/client.json")).unwrap()
}

/// The site that wrote them, at the time when it did.
async fn site_on(database: &str, store: &str) -> Site {
    let headers = "headers: { x-token: '{access_token}' }\ntrusted_proxies: 127.0.0.1";
    let site = Site::with(|yaml| {
        format!(
            "{}{headers}\nsession: {{ store: '{store}' }}",
            yaml.replace("sqlite:accounts.db", database)
        )
    })
    .await;
    site.world.clock.advance(Duration::from_secs(
        saved()["time"].as_u64().unwrap() - site.world.clock.now().secs(),
    ));
    site
}

async fn assert_opens(site: &Site, name: &str) {
    let (browser, saved) = (site.world.browser(), &saved()[name]);
    for (name, value) in saved["cookies"].as_object().unwrap() {
        browser.set_cookie(name, value.as_str().unwrap());
    }
    assert_eq!(browser.me().await, saved["userinfo"], "{name}");
    assert_eq!(browser.status("/fresh").await, 200);
    assert_eq!(json!(site.world.app.got("x-token")), saved["access_token"]);
}

#[tokio::test]
async fn a_cookie_opens_whole_and_the_assertion_key_is_the_same() {
    let site = site_on("sqlite:accounts.db", "cookie").await;
    assert_opens(&site, "cookie session").await;
    assert_eq!(site.world.browser().get("/_auth/jwks.json").await.json(), saved()["jwks"]);
}

#[tokio::test]
async fn a_database_opens_with_its_sessions_passwords_codes_and_links() {
    let folder = tempfile::tempdir().unwrap();
    for store in shared_stores().into_iter().filter(|store| !store.starts_with("redis")) {
        let schema = unique();
        let url = if store.starts_with("postgres") {
            let server = store.split('?').next().unwrap();
            let (client, connection) =
                tokio_postgres::connect(server, tokio_postgres::NoTls).await.unwrap();
            tokio::spawn(connection);
            let script = format!("CREATE SCHEMA {schema}; SET search_path TO {schema}; {DATABASE}");
            client.batch_execute(&script).await.unwrap();
            let joint = if store.contains('?') { '&' } else { '?' };
            format!("{store}{joint}options=--search_path%3D{schema}")
        } else {
            let url = format!("sqlite:{}/old.db", folder.path().display());
            let mut connection =
                SqliteConnection::connect(&format!("{url}?mode=rwc")).await.unwrap();
            sqlx::raw_sql(DATABASE).execute(&mut connection).await.unwrap();
            url
        };

        let site = site_on(&url, &url).await;
        for name in ["stored session", "account session", "cookie session"] {
            assert_opens(&site, name).await;
        }
        let saved = saved();
        assert!(site.manage("list").await.contains("ana@example.com  ana       staff,ops"));
        let (by_password, by_link) = (site.world.browser(), site.world.browser());
        site.lock_out("ana").await;
        by_password.set_cookie("__Host-doorward.known", saved["known browser"].as_str().unwrap());
        by_password
            .fill(
                &by_password.sign_in("ana", PASSWORD).await,
                &[("code", &site.totp(saved["totp_key"].as_str().unwrap()))],
            )
            .await;
        by_link
            .fill(
                &by_link.visit("/_auth/start?provider=corp").await,
                &[("code", saved["recovery_code"].as_str().unwrap())],
            )
            .await;
        for browser in [by_password, by_link] {
            assert_eq!(browser.me().await, saved["account session"]["userinfo"]);
        }
    }
}

#[tokio::test]
async fn a_config_with_every_key_is_accepted_and_decides_as_it_did() {
    let (world, authority) = (World::without_gateway().await, Authority::new());
    let (certificate, key) = authority.issue("app.example.com");
    let config = include_str!("../fixtures/formats/1/config.yaml").into();
    for (name, text) in [
        ("doorward.yaml", config),
        ("cert.pem", certificate),
        ("key.pem", key),
        ("ca.pem", authority.pem()),
        ("secret", SECRET.into()),
        (".env", format!("SECRET={SECRET}")),
        ("logo.svg", "<svg/>".into()),
    ] {
        world.write(name, text);
    }
    std::fs::create_dir(world.folder.path().join("templates")).unwrap();
    world.command(&["check", "--env-file", ".env"]).await.assert(0, "5 tests passed");
}
