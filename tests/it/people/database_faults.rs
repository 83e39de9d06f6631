//! A read that fails is never taken for "there is no such row".

use super::*;

#[tokio::test]
async fn columns_that_a_newer_release_adds_change_nothing() {
    let all = Everything::start().await;
    let site = &all.site;
    all.directory.set_user("bo", &[("mail", "bo@example.com")]);
    for args in ["add ana", "add bo@example.com", "disable bo@example.com"] {
        site.manage(args).await;
    }
    let ana = site.signed_in("ana").await;
    for column in ["one", "two"] {
        for table in ["accounts", "links", "people", "register", "directory_accounts"] {
            let sql = format!("ALTER TABLE doorward_{table} ADD COLUMN {column} TEXT");
            run_sql(&site.world, "accounts.db", &sql).await;
        }
        site.world.browser().sign_in("bo", PASSWORD).await.assert(403, "disabled");
        assert_eq!(ana.status("/").await, 200);
    }
}

#[tokio::test]
async fn while_the_database_is_down_outside_sessions_go_by_the_last_records_for_their_grace() {
    let all = Everything::start().await;
    let site = &all.site;
    site.manage("add bo").await;
    let [bo, ana] = [site.signed_in("bo").await, all.by_oidc().await];
    site.world.provider.set().user["sub"] = "cy".into();
    let cy = all.by_oidc().await;
    all.change("block corp:cy").await;
    let statuses = async || [ana.status("/").await, bo.status("/").await, cy.status("/").await];
    assert_eq!(statuses().await, [200, 200, 401]);

    run_sql(&site.world, "accounts.db", "ALTER TABLE doorward_changes RENAME TO gone").await;
    assert_eq!(statuses().await, [200, 503, 401]);
    site.world.provider.set().user["sub"] = "new".into();
    assert_eq!(site.world.browser().visit("/_auth/start?provider=corp").await.status, 503);
    site.world.wait(900);
    assert_eq!(ana.status("/").await, 503);

    run_sql(&site.world, "accounts.db", "ALTER TABLE gone RENAME TO doorward_changes").await;
    eventually("the sessions went on", async || statuses().await == [200, 200, 401]).await;
}

#[tokio::test]
async fn damaged_rows_keep_their_people_out() {
    let all = Everything::start().await;
    let site = &all.site;
    site.manage("add bo@example.com --username bo").await;
    let bo = site.signed_in("bo").await;
    all.change("groups corp:ana --add ops").await;
    let ana = all.by_oidc().await;
    assert_eq!([bo.status("/").await, ana.status("/").await], [200, 200]);

    let damage = "UPDATE doorward_accounts SET email = 'no address';
        UPDATE doorward_changes SET latest = latest + 1;
        UPDATE doorward_register SET entry = '{', change_number = (SELECT latest FROM doorward_changes)";
    run_sql(&site.world, "accounts.db", damage).await;
    assert_eq!([bo.status("/").await, ana.status("/").await], [503, 401]);
}

#[tokio::test]
async fn a_damaged_counter_does_not_start_again_at_zero() {
    let all = Everything::start().await;
    let world = &all.site.world;
    all.site.manage("add bo").await;
    assert_eq!(world.browser().sign_in("bo", "wrong").await.status, 400);
    run_sql(
        world,
        "sessions.db",
        "UPDATE doorward_values SET value = 'x' WHERE name LIKE 'limit:%'",
    )
    .await;
    assert_eq!(world.browser().sign_in("bo", PASSWORD).await.status, 503);
}

#[tokio::test]
async fn a_strict_sign_in_does_not_begin_if_the_session_that_it_replaces_cannot_be_read() {
    let yaml = "session: { store: 'sqlite:sessions.db', cookie: { same_site: strict } }";
    let world = World::start(yaml).await;
    let ana = world.signed_in().await;
    assert_eq!(ana.open("/_auth/start?provider=corp").await.status, 302);
    run_sql(&world, "sessions.db", "ALTER TABLE doorward_values RENAME TO gone").await;
    assert_eq!(ana.open("/_auth/start?provider=corp").await.status, 503);
}

#[tokio::test]
async fn a_replica_that_never_served_a_directory_session_knows_in_an_outage_whether_it_has_ended() {
    let all = Everything::with("cookie", |yaml| yaml).await;
    let site = &all.site;
    let second = site.world.replica(&site.yaml).await;
    let mut browsers = Vec::new();
    for name in ["kept", "tied", "enrolled"] {
        all.directory.set_user(name, &[("mail", &format!("{name}@example.com"))]);
        browsers.push(site.signed_in(name).await.copy_to(second.address));
    }
    site.manage("add tied@example.com").await;
    site.signed_in("tied@example.com").await.submit("/_auth/account", &[("end", "others")]).await;
    let enrolling = browsers[2].copy_to(site.world.browser().gateway);
    site.enrol(&enrolling).await;
    browsers.push(enrolling.copy_to(second.address));
    assert!(is_signed_in(&all.by_oidc().await.copy_to(second.address)).await);

    let outage =
        "ALTER TABLE doorward_changes RENAME TO a; ALTER TABLE doorward_accounts RENAME TO b";
    run_sql(&site.world, "accounts.db", outage).await;
    for (browser, status) in browsers.iter().zip([200, 401, 401, 200]) {
        assert_eq!(browser.status("/").await, status);
    }
}
