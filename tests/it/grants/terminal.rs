//! The device flow, and `doorward login`.

use std::io::{BufRead, BufReader};
use std::os::unix::fs::PermissionsExt;
use std::process::Stdio;

use super::*;
use crate::support::process::{doorward, run};

const CLI: (&str, &str) = ("client_id", "doorward-cli");

async fn begin(gateway: &Browser) -> Value {
    post(gateway, "device", &[CLI]).await.json()
}

async fn poll(gateway: &Browser, device_code: &Value, client: (&str, &str)) -> Reply {
    let grant_type = ("grant_type", "urn:ietf:params:oauth:grant-type:device_code");
    post(gateway, "token", &[grant_type, client, ("device_code", device_code.as_str().unwrap())])
        .await
}

async fn page_for(browser: &Browser, asked: &Value) -> Reply {
    browser.visit(asked["verification_uri_complete"].as_str().unwrap()).await
}

#[tokio::test]
async fn a_terminal_gets_tokens_once_its_user_approves() {
    let world = World::start(&format!("{TOKENS}trusted_proxies: [127.0.0.1]")).await;
    let (browser, from) =
        (world.browser(), [("x-forwarded-for", "198.51.100.7"), ("user-agent", "<b>/1")]);
    let asked = browser.send("POST", "/_auth/oauth/device", &from, &form(&[CLI])).await.json();
    let (device_code, user_code) = (&asked["device_code"], asked["user_code"].as_str().unwrap());
    assert_error(&poll(&browser, device_code, CLI).await, "authorization_pending");
    assert_error(&poll(&browser, device_code, CLI).await, "slow_down");
    world.wait(5);
    assert_error(&poll(&browser, device_code, CLI).await, "authorization_pending");

    let page = browser
        .visit(&format!("/_auth/device?user_code={}", user_code.to_lowercase().replace('-', "+")))
        .await;
    for shown in [
        user_code,
        "https://app.example.com",
        "198.51.100.7",
        "&lt;b&gt;",
        "not this browser’s address",
    ] {
        page.assert(200, shown);
    }
    world.signed_in().await.fill(&page, &[("action", "approve")]).await.assert(400, "expired");
    browser.fill(&page, &[("action", "approve")]).await.assert(200, "is signed in");
    browser.fill(&page, &[("action", "approve")]).await.assert(400, "wrong, used or expired");

    assert_error(&poll(&browser, &json!(format!("{user_code}.guess")), CLI).await, "invalid_grant");
    assert_error(&poll(&browser, device_code, ("client_id", "other")).await, "invalid_grant");
    let (access, refresh) = pair(&poll(&browser, device_code, CLI).await);
    assert_eq!(status_with(&browser, &access, "POST /").await, 200);
    assert_eq!(status_with(&browser, &refresh, "POST /").await, 401);
    assert_error(&poll(&browser, device_code, CLI).await, "invalid_grant");
}

#[tokio::test]
async fn a_request_can_be_denied_or_expire_and_codes_cannot_be_guessed() {
    let world = World::start(TOKENS).await;
    let browser = world.signed_in().await;
    assert_error(&post(&browser, "device", &[("client_id", "other")]).await, "invalid_client");
    assert_error(&post(&browser, "device", &[CLI, ("resource", SERVER)]).await, "invalid_target");
    let (denied, late) = (begin(&browser).await, begin(&browser).await);
    browser
        .fill(&page_for(&browser, &denied).await, &[("action", "deny")])
        .await
        .assert(200, "denied");
    page_for(&browser, &denied).await.assert(400, "wrong, used or expired");
    assert_error(&poll(&browser, &denied["device_code"], CLI).await, "access_denied");
    let page = page_for(&browser, &late).await;
    world.wait(600);
    browser.fill(&page, &[("action", "approve")]).await.assert(400, "expired");
    assert_error(&poll(&browser, &late["device_code"], CLI).await, "expired_token");

    let (browser, asked) = (world.signed_in().await, begin(&browser).await);
    for _ in 1..10 {
        assert_eq!(page_for(&browser, &asked).await.status, 200);
        assert_eq!(browser.visit("/_auth/device?user_code=BBBB-BBBB").await.status, 400);
    }
    assert_eq!(page_for(&browser, &asked).await.status, 429);
    for _ in 3..30 {
        assert!(begin(&browser).await["user_code"].is_string());
    }
    assert_eq!(post(&browser, "device", &[CLI]).await.status, 429);
}

#[tokio::test]
async fn login_token_and_logout() {
    let world = World::without_gateway().await;
    let port = std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
    let url = format!("http://127.0.0.1:{port}");
    world.write(
        "doorward.yaml",
        world.config(&format!("{TOKENS}public_url: {url}\nlisten: 127.0.0.1:{port}")),
    );
    let gateway = process::Process::start(doorward(world.folder.path(), &["run"])).await;
    let (home, browser) = (tempfile::tempdir().unwrap(), gateway.browser());
    let command = |name: &str, url: &str| {
        let mut command = doorward(home.path(), &[name, url]);
        command.env("HOME", home.path());
        command
    };
    run(command("token", &url)).await.assert(1, "not signed in");
    run(command("login", "http://app.example.com")).await.assert(1, "must start with https://");
    run(command("login", &format!("http://{}", world.app.address)))
        .await
        .assert(1, "offers no sign-in");

    let mut login =
        command("login", &format!("{url}/some/page")).stderr(Stdio::piped()).spawn().unwrap();
    let mut lines = BufReader::new(login.stderr.take().unwrap()).lines().map(Result::unwrap);
    let link = lines.find(|line| line.contains("user_code=")).unwrap();
    let page = browser.visit(link.trim()).await;
    let fields =
        [("form", &*page.between("name=\"form\" value=\"", "\"")[0]), ("action", "approve")];
    browser.submit(&format!("{url}/_auth/device"), &fields).await.assert(200, "is signed in");
    assert!(tokio::task::spawn_blocking(move || login.wait().unwrap()).await.unwrap().success());

    let file = home.path().join(".config/doorward/credentials.json");
    let mode = |path: &std::path::Path| path.metadata().unwrap().permissions().mode() & 0o777;
    assert_eq!((mode(&file), mode(file.parent().unwrap())), (0o600, 0o700));
    let first = run(command("token", &url)).await.stdout;
    assert_eq!(status_with(&browser, first.trim(), "GET /").await, 200);

    let expire = || {
        let mut stored: Value = serde_json::from_slice(&std::fs::read(&file).unwrap()).unwrap();
        stored["sites"][&url]["expires"] = 0.into();
        std::fs::write(&file, stored.to_string()).unwrap();
    };
    expire();
    let renewed = together((0..4).map(|_| run(command("token", &format!("{url}/api"))))).await;
    assert!(
        renewed.iter().all(|ran| ran.stdout == renewed[0].stdout && ran.stdout != first),
        "{renewed:?}"
    );
    assert_eq!(status_with(&browser, renewed[0].stdout.trim(), "GET /").await, 200);

    let saved = std::fs::read(&file).unwrap();
    run(command("logout", &url)).await.assert(0, "Signed out");
    assert_eq!(status_with(&browser, renewed[0].stdout.trim(), "GET /").await, 401);
    run(command("token", &url)).await.assert(1, "not signed in");
    std::fs::write(&file, saved).unwrap();
    expire();
    run(command("token", &url)).await.assert(1, "run `doorward login");
    std::fs::write(&file, r#"{ "version": 2, "sites": {} }"#).unwrap();
    run(command("token", &url)).await.assert(1, "from a newer release");
}
