use crate::support::*;

#[tokio::test]
async fn explain_and_tests_take_a_webdav_destination() {
    let world = World::without_gateway().await;
    let yaml =
        "routes: [{ path: /locked/**, methods: PUT, allow: nobody }, { path: /**, allow: anyone }]
tests:
  - { request: MOVE /a, destination: /locked/b, expect: deny }
  - { request: MOVE /a, destination: 'https://app.example.com/b', expect: allow }";
    world.command_on(yaml, "check").await.assert(0, "2 tests passed");
    let ran = world.command_on(yaml, "explain MOVE /a --destination /locked/b").await;
    ran.assert(0, "Destination read as PUT /locked/b on app.example.com");
    ran.assert(0, "Decision: deny by route `/locked/**`");
}

const RULES: &str = "
upstream: http://127.0.0.1:3000
roles: { admin: { any: [{ emails: ana@example.com }, { groups: ops }] } }
require: { name: onboarded, allow: { claims: { onboarded: true } } }
routes:
  - { name: admin-area, path: /admin/**, allow: { roles: admin, not: { groups: interns } } }
  - { path: /**, allow: anyone }
";

#[tokio::test]
async fn it_shows_each_reading_and_each_condition() {
    let world = World::without_gateway().await;
    let expected = "\
GET /Admin/x on app.example.com, from 203.0.113.1, as corp:bo@example.com

Read as /Admin/x
  route 2, `/**`, path /**
    yes  anyone

Read as /Admin/x, ignoring case
  requirement `onboarded`
    yes  claims: { onboarded: [true] }
  route 1, `admin-area`, path /admin/**
    no   all of
      no   roles: [admin]
        no   any of
          no   emails: [ana@example.com]
          no   groups: [ops]
      yes  not
        no   groups: [interns]

Decision: deny by route `admin-area` (allow: { all: [{ roles: [admin] }, { not: { groups: [interns] } }] })
";
    assert_eq!(
        world
            .command_on(RULES, "explain get /Admin/x --email bo@example.com --claim onboarded=true")
            .await
            .stdout,
        expected
    );
    world.command_on(RULES, "explain GET /admin").await.assert(0, "Decision: login");
    world.command_on(RULES, "explain GET /a/%2e%2e/admin").await.assert(0, "deny with a 400");
    for mistake in ["GOT /", "GET admin", "GET / --provider other", "GET / --claim x"] {
        world.command_on(RULES, &format!("explain {mistake}")).await.assert(2, "error");
    }
}

#[tokio::test]
async fn it_agrees_with_the_gateway_on_decisions_and_headers() {
    let yaml = "roles: { reader: { groups: staff } }\nheaders: { X-Hello: 'Hi {name}' }\n\
        routes: [{ path: /admin/**, allow: nobody }, { path: /**, allow: { groups: staff } }]";
    let world = World::start(yaml).await;
    world.provider.set().user["name"] = "Zoë".into();
    let browser = world.signed_in().await;
    for path in ["/admin;a/x", "//admin", "/a%2Fb"] {
        let ran = world.command_on(yaml, &format!("explain GET {path} --user corp:ana --email ana@example.com --group staff --name Zoë --username ana --from 127.0.0.1")).await;
        let allowed = browser.status(path).await == 200;
        assert_eq!(ran.stdout.contains("Decision: allow"), allowed, "{path}");
        for (name, value) in
            world.app.last().headers.iter().filter(|(name, _)| allowed && *name != "x-request-id")
        {
            ran.assert(0, &format!("  {name}: {}\n", value.to_str().unwrap()));
        }
    }
}

#[tokio::test]
async fn it_prints_nothing_that_would_work_as_a_credential() {
    let world = World::without_gateway().await;
    let yaml = "headers: { X-Who: 'JWT {assertion}', X-Proxy-Secret: hunter2, X-Sig: '${SIG}:{user}', Authorization: 'Bearer {access_token}' }\n\
        app_cookie: { format: react-router, secret: s, data: { id: '{user}' } }";
    world.write(".env", "SIG=hunter2");
    let ran = world.command_on(yaml, "explain GET / --group staff --env-file .env").await;
    ran.assert(0, "x-sig: <SIG>:corp:someone");
    ran.assert(0, "authorization: Bearer <access token>");
    assert!(["hunter2", "eyJ"].iter().all(|secret| !ran.stdout.contains(secret)), "{ran:?}");
}

#[tokio::test]
async fn it_reads_a_local_users_groups() {
    let site = local::Site::start().await;
    let explain = async |flags: &str| {
        site.world
            .command_on(&site.yaml, &format!("explain GET /staff --provider local {flags}"))
            .await
    };
    explain("--email ada@example.com").await.assert(0, "has no user ada@example.com");
    site.manage("add ada@example.com --group staff").await;
    explain("--email ada@example.com").await.assert(0, "Decision: allow");
    explain("--email ada@example.com --group sales").await.assert(0, "Decision: deny");
}
