use tokio::io::AsyncWriteExt;

use crate::streams;
use crate::support::process::{Process, doorward, run};
use crate::support::server::{self, read_until, send};
use crate::support::*;

#[tokio::test]
async fn check_finds_its_file_and_exits_with_0_1_or_2() {
    let world = World::without_gateway().await;
    let missing = world.command(&["check"]).await;
    assert!(
        missing.code == 1 && missing.stderr.starts_with("doorward.yaml: error: cannot be read"),
        "{missing:?}"
    );

    world.write("other.yaml", world.config("session: { secrets: '${SESSION_SECRET}' }"));
    world.write(
        ".env",
        format!("export SESSION_SECRET='{}'", world.command(&["secret"]).await.stdout.trim()),
    );
    assert_eq!(world.command(&["check", "-c", "other.yaml"]).await.code, 1);
    assert_eq!(world.command(&["check", "-c", "other.yaml", "--env-file", ".env"]).await.code, 0);

    let mut overridden = doorward(world.folder.path(), &["--env-file", ".env", "check"]);
    overridden.env("DOORWARD_CONFIG", "other.yaml").env("SESSION_SECRET", "short");
    assert!(run(overridden).await.stderr.contains("at least 32 bytes"));
    assert_eq!(world.command(&["check", "--nonsense"]).await.code, 2);
    assert_eq!(world.command(&["run", "-c", "other.yaml"]).await.code, 1);
}

#[tokio::test]
async fn secrets_are_new_each_time() {
    let world = World::without_gateway().await;
    let [first, second] =
        [world.command(&["secret"]).await.stdout, world.command(&["secret"]).await.stdout];
    assert!(first.trim().len() == 43 && first != second);
}

#[tokio::test]
async fn healthcheck_says_whether_the_gateway_answers() {
    let world = World::without_gateway().await;
    let gateway = world.spawn("").await;
    world
        .write("same.yaml", world.config(&format!("listen: '0.0.0.0:{}'", gateway.address.port())));
    assert_eq!(world.command(&["healthcheck", "-c", "same.yaml"]).await.code, 0);
    assert_eq!(
        world
            .command(&["healthcheck", "--url", &format!("http://{}/", gateway.address)])
            .await
            .code,
        1
    );
    let taken = world.command(&["run", "-c", "same.yaml"]).await;
    assert!(taken.code == 1 && taken.stderr.contains("cannot listen on"), "{taken:?}");

    let (dead, _reserved) = server::dead_end();
    assert_eq!(world.command(&["healthcheck", "--url", &format!("http://{dead}/")]).await.code, 1);
}

#[tokio::test]
async fn each_request_is_one_log_line_in_which_text_stays_text() {
    let world = World::without_gateway().await;
    world.provider.set().user["sub"] = "ana\"\n{\"forged\":1}".into();
    let gateway = world.spawn("").await;
    gateway.browser().visit("/report?token=private").await;
    let line = gateway.event("\"status\":200").await;
    let fields = ["method", "host", "path", "user", "rule", "decision", "client"]
        .map(|name| line[name].as_str().unwrap());
    assert_eq!(
        fields,
        [
            "GET",
            "app.example.com",
            "/report",
            "corp:ana\"\n{\"forged\":1}",
            "staff-only",
            "allow",
            "127.0.0.1"
        ]
    );
    assert_eq!(line["request_id"], world.app.got("x-request-id").unwrap());
    assert_eq!(gateway.event("\"decision\":\"login\"").await["status"], 302);
    assert_eq!(gateway.log().matches("\"message\":\"request\"").count(), 3);

    let gateway = world.spawn("log: { format: text }").await;
    gateway.browser().visit("/").await;
    assert!(gateway.line("status=200").await.contains(r#"user="corp:ana\"\n{\"forged\":1}""#));

    let gateway = world.spawn("log: { access: false }").await;
    gateway.browser().visit("/").await;
    gateway.signal("TERM");
    gateway.line("stopping").await;
    assert!(!gateway.log().contains("\"status\""));
}

#[tokio::test]
async fn sigterm_lets_requests_finish_and_takes_no_new_ones() {
    let world = World::without_gateway().await;
    let mut gateway = world.spawn("").await;
    let mut idle = send(gateway.address, "GET /public HTTP/1.1\r\nhost: a\r\n\r\n").await;
    read_until(&mut idle, "from the app").await;
    let mut busy = send(
        gateway.address,
        "POST /public HTTP/1.1\r\nhost: a\r\nexpect: 100-continue\r\ncontent-length: 2\r\n\r\n",
    )
    .await;
    read_until(&mut busy, "100 Continue\r\n\r\n").await;

    gateway.signal("TERM");
    assert_eq!(read_until(&mut idle, "never").await, "");
    assert!(tokio::net::TcpStream::connect(gateway.address).await.is_err());
    busy.write_all(b"ok").await.unwrap();
    assert!(read_until(&mut busy, "never").await.ends_with("from the app"));
    assert_eq!(gateway.exit_code().await, Some(0));
}

#[tokio::test]
async fn a_stop_closes_websockets_and_event_streams() {
    let (world, app) = (World::without_gateway().await, streams::streaming_app().await);
    let mut gateway =
        world.spawn(&format!("upstream: {app}\nroutes: [{{ path: /**, allow: anyone }}]")).await;
    let mut socket = streams::open(&gateway.browser(), streams::UPGRADE).await;
    let mut events = streams::open(&gateway.browser(), "").await;
    assert!(streams::echoes(&mut socket).await);

    gateway.signal("TERM");
    let closed = async {
        (
            read_until(&mut socket, "never").await,
            read_until(&mut events, "never").await,
            gateway.exit_code().await,
        )
    };
    let closed = tokio::time::timeout(std::time::Duration::from_secs(2), closed).await.unwrap();
    // The event stream ends with its last chunk, rather than breaking off.
    assert_eq!(closed, ("".into(), "\r\n0\r\n\r\n".into(), Some(0)));
}

#[tokio::test]
async fn a_second_signal_exits_without_waiting_for_requests() {
    let world = World::without_gateway().await;
    let mut gateway = world.spawn("").await;
    let head =
        "POST /public HTTP/1.1\r\nhost: a\r\nexpect: 100-continue\r\ncontent-length: 2\r\n\r\n";
    let mut busy = send(gateway.address, head).await;
    read_until(&mut busy, "100 Continue\r\n\r\n").await;
    gateway.signal("INT");
    gateway.line("stopping").await;
    gateway.signal("INT");
    assert_eq!(gateway.exit_code().await, Some(1));
    assert!(!gateway.log().contains("still busy"));
}

#[tokio::test]
async fn the_demo_runs_on_loopback_with_no_config() {
    let folder = tempfile::tempdir().unwrap();
    let demo = Process::start(doorward(folder.path(), &["demo", "--port", "0"])).await;
    let url = format!("http://localhost:{}", demo.address.port());
    assert!(
        demo.address.ip().is_loopback()
            && demo.log().contains(&url)
            && demo.log().contains("path: /admin/**")
    );

    for (person, staff, admin) in [("ana", 200, 200), ("bo", 200, 403), ("cy", 403, 403)] {
        let browser = demo.browser();
        browser.open(&url).await.assert(200, "Public page");
        let at_provider = browser.open(&format!("{url}/_auth/start?provider=demo")).await;
        let (endpoint, request) = at_provider.location().split_once('?').unwrap();
        browser.open(at_provider.location()).await.assert(200, "Who do you want to be?");
        let chosen =
            browser.send("POST", endpoint, &[], &format!("{request}&person={person}")).await;
        browser.follow(chosen).await.assert(200, &format!("demo:{person}"));
        assert_eq!(
            [browser.status("/staff").await, browser.status("/admin").await],
            [staff, admin]
        );
    }
}
