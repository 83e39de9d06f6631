use std::os::unix::fs::PermissionsExt;

use crate::support::process::{Process, doorward};
use crate::support::*;

#[tokio::test]
async fn what_it_writes_protects_an_app() {
    let world = World::without_gateway().await;
    let flags = format!(
        "init --public-url https://app.example.com --upstream http://{} --provider oidc --issuer {} --client-id doorward --client-secret client-secret --allow bo@other.test,@example.com",
        world.app.address, world.provider.issuer
    );
    world
        .command(&flags.split(' ').collect::<Vec<_>>())
        .await
        .assert(0, "https://app.example.com/_auth/callback/oidc");
    world.command(&["check", "--strict", "--online"]).await.assert(0, "1 test passed");
    for name in ["session.secret", "client.secret"] {
        assert_eq!(
            world.folder.path().join(name).metadata().unwrap().permissions().mode() & 0o777,
            0o600
        );
    }
    let written = std::fs::read_to_string(world.folder.path().join("doorward.yaml")).unwrap();
    assert!(!written.contains("client-secret"));

    world.write("doorward.yaml", written + "listen: 127.0.0.1:0");
    let gateway = Process::start(doorward(world.folder.path(), &["run"])).await;
    gateway.browser().visit("/").await.assert(200, "from the app");
    world.provider.set().user["email"] = "eve@other.test".into();
    assert_eq!(gateway.browser().visit("/").await.status, 403);
}

#[tokio::test]
async fn with_no_flags_it_sets_up_passwords_and_a_secret_of_its_own() {
    let mut secrets = Vec::new();
    for _ in 0..2 {
        let world = World::without_gateway().await;
        world.command(&["init"]).await.assert(0, "doorward users add");
        world.command(&["check", "--strict"]).await.assert(0, "ok");
        secrets.push(std::fs::read(world.folder.path().join("session.secret")).unwrap());
    }
    assert_ne!(secrets[0], secrets[1]);
}

#[tokio::test]
async fn it_overwrites_nothing_and_writes_nothing_after_a_mistake() {
    let google = ["init", "--provider", "google", "--client-id", "a", "--client-secret", "b"];
    for existing in ["doorward.yaml", "session.secret", "client.secret"] {
        let world = World::without_gateway().await;
        let path = world.write(existing, "mine");
        world.command(&google).await.assert(2 - i32::from(existing != "client.secret"), "error");
        world
            .command(&[&google[..], &["--allow", "example.com"]].concat())
            .await
            .assert(1, "nothing is overwritten");
        assert_eq!(
            (std::fs::read(path).unwrap(), world.folder.path().read_dir().unwrap().count()),
            (b"mine".into(), 1)
        );
    }
    let world = World::without_gateway().await;
    world.command(&["init", "--upstream", "ftp://localhost"]).await.assert(1, "--upstream: ");
    world.command(&["init", "--provider", "keycloak"]).await.assert(2, "needs --issuer");
    assert_eq!(world.folder.path().read_dir().unwrap().count(), 0);
}

#[tokio::test]
async fn it_takes_a_bare_address_and_says_who_serves_https() {
    let cases = [
        ("--upstream 127.0.0.1:3000", "upstream: \"http://127.0.0.1:3000\""),
        ("--upstream 8000", "store: \"sqlite:doorward.db\""),
        ("--public-url app.example.com", "trusted_proxies: [\"127.0.0.1\"]"),
        ("--public-url https://app.example.com --trusted-proxy 10.0.0.0/24", "10.0.0.0/24"),
        (
            "--public-url https://app.example.com --acme-email ops@example.com",
            "listen: 0.0.0.0:443\ntls:\n  acme:",
        ),
    ];
    for (flags, written) in cases {
        let world = World::without_gateway().await;
        world.command(&["run"]).await.assert(1, "doorward init");
        let args: Vec<_> = ["init"].into_iter().chain(flags.split(' ')).collect();
        world.command(&args).await.assert(0, "Wrote");
        let text = std::fs::read_to_string(world.folder.path().join("doorward.yaml")).unwrap();
        assert!(text.contains(written), "{text}");
        world.command(&["check", "--strict"]).await.assert(0, "ok");
    }
}
