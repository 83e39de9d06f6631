//! What a release has stored must open in every later one. The files in `fixtures/formats/` were
//! written by the release that began each format, and never change.

use std::path::Path;
use std::time::Duration;

use sqlx::{Connection, SqliteConnection};

use crate::passkeys::with_passkeys;
use crate::stores::{shared_stores, unique};
use crate::support::authenticator::Authenticator;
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

/// A database of the kind of `store` with these tables, and its URL.
pub async fn restore(store: &str, folder: &Path, dump: &str) -> String {
    let url = if store.starts_with("postgres") {
        let (schema, joint) = (unique(), if store.contains('?') { '&' } else { '?' });
        run(store, &format!("CREATE SCHEMA {schema}")).await;
        format!("{store}{joint}options=--search_path%3D{schema}")
    } else {
        format!("sqlite:{}/old.db", folder.display())
    };
    run(&url, dump).await;
    url
}

/// Returns whether the script's answer has a row, on PostgreSQL.
async fn run(url: &str, script: &str) -> bool {
    if !url.starts_with("postgres") {
        let mut connection = SqliteConnection::connect(&format!("{url}?mode=rwc")).await.unwrap();
        sqlx::raw_sql(sqlx::AssertSqlSafe(script.to_owned()))
            .execute(&mut connection)
            .await
            .unwrap();
        return false;
    }
    let (client, connection) =
        tokio_postgres::connect(url.split('?').next().unwrap(), tokio_postgres::NoTls)
            .await
            .unwrap();
    tokio::spawn(connection);
    let schema = url.split_once("search_path%3D").map_or("public", |(_, schema)| schema);
    let answer =
        client.simple_query(&format!("SET search_path TO {schema}; {script}")).await.unwrap();
    answer.iter().any(|message| matches!(message, tokio_postgres::SimpleQueryMessage::Row(_)))
}

/// A trigger holds the migration at its last statement, when the tables have been changed already.
async fn kill_a_migration(url: &str, folder: &Path) {
    let is_postgres = url.starts_with("postgres");
    let (stall, undo) = match is_postgres {
        true => (
            "CREATE FUNCTION stall() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN PERFORM pg_sleep(8); RETURN NEW; END';
             CREATE TRIGGER stall BEFORE INSERT ON doorward_schema FOR EACH ROW EXECUTE FUNCTION stall()",
            "DROP TRIGGER stall ON doorward_schema",
        ),
        false => (
            "CREATE TRIGGER stall BEFORE INSERT ON doorward_schema BEGIN
               SELECT (WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n) SELECT count(*) FROM n); END",
            "DROP TRIGGER stall",
        ),
    };
    run(url, stall).await;
    let world = World::without_gateway().await;
    world.write(
        "doorward.yaml",
        world.config(&format!(
            "providers: [{{ id: local, type: password }}]\naccounts: {{ database: '{url}' }}"
        )),
    );
    let mut command =
        process::doorward(world.folder.path(), &["users", "enable", "ana"]).spawn().unwrap();
    eventually("the migration was under way", async || match is_postgres {
        true => run(url, "SELECT 1 FROM pg_stat_activity WHERE wait_event = 'PgSleep'").await,
        false => folder.join("old.db-journal").exists(),
    })
    .await;
    command.kill().unwrap();
    assert_eq!(command.wait().unwrap().code(), None);
    run(url, undo).await;
}

#[tokio::test]
async fn accounts_of_schema_2_open_with_passkeys_sealed_keys_and_links() {
    let fixtures = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/formats/accounts-2");
    let read = |name| std::fs::read_to_string(fixtures.join(name)).unwrap();
    let (folder, saved): (_, Value) =
        (tempfile::tempdir().unwrap(), serde_json::from_str(&read("client.json")).unwrap());
    let text = |name: &str| saved[name].as_str().unwrap();
    for store in shared_stores().into_iter().filter(|store| !store.starts_with("redis")) {
        let site =
            site_of_schema_2(&restore(&store, folder.path(), &read("database.sql")).await).await;
        site.world.wait(60);
        let key = data_encoding::HEXLOWER.decode(text("passkey").as_bytes()).unwrap();
        let (by_passkey, by_code) = (site.world.browser(), site.world.browser());
        Authenticator::saved(&key, saved["user_handle"].clone())
            .sign_in(&by_passkey)
            .await
            .assert(200, "from the app");
        let code = site.totp(text("totp_key"));
        by_code
            .fill(&by_code.sign_in("ana", PASSWORD).await, &[("code", &code)])
            .await
            .assert(200, "from the app");
        site.world.browser().open(text("invitation")).await.assert(200, "Welcome");
    }
}

async fn site_of_schema_2(database: &str) -> Site {
    let site = site_on(database, "cookie").await;
    let yaml = with_passkeys(site.yaml.clone())
        .replace("registration:", &format!("secrets: accounts{SECRET}, registration:"));
    site.world.reload(&format!("{yaml}\nconsole: {{ allow: {{ groups: [ops] }} }}"));
    site
}

#[tokio::test]
async fn commands_that_only_look_leave_an_older_database_as_it_is() {
    let world = World::without_gateway().await;
    let url = restore("sqlite:", world.folder.path(), DATABASE).await;
    let yaml =
        format!("providers: [{{ id: local, type: password }}]\naccounts: {{ database: '{url}' }}");
    let explain = ["explain", "GET", "/", "--provider", "local", "--email", "ana@example.com"];
    let is_outdated = async || {
        let ran = world.command(&explain).await;
        format!("{ran:?}").contains("`doorward run` migrates them")
    };
    world.command_on(&yaml, "check").await.assert(0, "ok");
    assert!(!world.command(&["check", "--online"]).await.stdout.contains("earlier release"));
    assert!(is_outdated().await && is_outdated().await);
    world.command(&["users", "list"]).await.assert(1, "`doorward run` migrates them");
    world.command(&["users", "enable", "ana"]).await.assert(0, "ana@example.com");
    assert!(!is_outdated().await);
}

#[tokio::test]
async fn a_database_opens_with_its_sessions_passwords_codes_and_links_after_a_killed_migration() {
    let folder = tempfile::tempdir().unwrap();
    for store in shared_stores().into_iter().filter(|store| !store.starts_with("redis")) {
        let url = restore(&store, folder.path(), DATABASE).await;
        kill_a_migration(&url, folder.path()).await;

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
