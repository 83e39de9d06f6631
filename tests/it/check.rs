use crate::support::mail::Inbox;
use crate::support::*;

const RULES: &str = "
session: { cookie: { domain: example.com } }
roles: { admin: { any: [{ emails: [ana@example.com] }, { groups: [ops] }] } }
require: { name: onboarded, allow: { not: { claims: { state.new: true } } } }
routes:
  - { path: /metrics, from: 10.0.0.0/8, allow: anyone }
  - { name: admin-area, path: /admin/**, allow: { roles: admin, mfa: true, signed_in_within: 1h } }
  - { path: '/users/{id}', methods: PUT, allow: { claims: { sub: '{id}' } } }
  - { path: /**, hosts: api.example.com, allow: { providers: corp } }
";

#[tokio::test]
async fn tests_in_the_config_pass_or_name_the_rule_that_decided() {
    let world = World::without_gateway().await;
    let passing = "
tests:
  - { request: GET /metrics, from: 10.1.1.1, expect: allow }
  - { request: GET /metrics, expect: deny }
  - { request: get /ADMIN?x=1, as: { groups: ops }, expect: deny }
  - { request: GET /admin/a, expect: login }
  - { request: GET /admin/a, as: { email: Ana@example.com, mfa: true }, expect: allow }
  - { request: GET /admin/a, as: { groups: ops, mfa: true, signed_in_ago: 2h }, expect: deny }
  - { request: PUT /users/bo, as: { user: 'corp:bo' }, expect: allow }
  - { request: PUT /users/bo, as: { subject: cy }, expect: deny }
  - { request: 'GET https://api.example.com/x', as: {}, expect: allow }
  - { request: 'GET https://api.example.com/a/../b', as: {}, expect: deny }";
    world
        .command_on(&format!("{RULES}{passing}"), "check --strict")
        .await
        .assert(0, "ok, 10 tests passed");

    let failing = "
tests:
  - { name: sales stay out, request: GET /admin, as: { groups: ops, mfa: true }, expect: deny }
  - { request: PUT /users/bo, as: { subject: bo, claims: { state.new: true } }, expect: allow }
  - { request: GET /other, expect: login }
  - { request: GET /_auth/account, expect: login }";
    let ran = world.command_on(&format!("{RULES}{failing}"), "check").await;
    for words in [
        "test `sales stay out` failed: expected deny, but it is allow by route `admin-area`",
        "| - name: sales stay out",
        "test `PUT /users/bo` failed: expected allow, but it is deny by requirement `onboarded`",
        "it is deny as no route matches",
        "one of Doorward's own endpoints",
        "4 of 4 tests failed",
    ] {
        ran.assert(1, words);
    }
}

#[tokio::test]
async fn warnings_name_the_cause_and_fail_only_when_strict() {
    let world = World::without_gateway().await;
    let provider = |settings: &str| {
        format!(
            "providers: {{ id: p, client_id: a, client_secret: b, {settings} }}\nroutes: {{ path: /**, allow: authenticated }}"
        )
    };
    let routes = |first: &str, second: &str| {
        format!("routes: [{{ path: {first}, allow: anyone }}, {{ path: {second}, allow: nobody }}]")
    };
    let mail = |url: &str| format!("mail: {{ url: '{url}', from: a@example.com }}\n");
    let (shadowed, open) = ("is never reached", "anyone in the world");
    for (yaml, words) in [
        (routes("/**", "/admin/**"), shadowed),
        (routes("'/a/{id}/**'", "/a/b, methods: GET, hosts: a.example.com"), shadowed),
        (
            routes(
                "'/*.css', hosts: '*.example.com'",
                "/a.css, hosts: [a.example.com, '*.b.example.com']",
            ),
            shadowed,
        ),
        (
            routes(
                "/a, from: 10.0.0.0/8, hosts: [a.test, b.test]",
                "/a/, from: 10.1.0.0/16, hosts: b.test",
            ),
            shadowed,
        ),
        ("routes: { path: /, allow: { not: { groups: Bu\u{308}ro } } }".into(), "an accent here"),
        (routes("/admin/**", "/**"), ""),
        (routes("/a", "/a/**"), ""),
        (routes("/**, methods: GET", "/a"), ""),
        (routes("/**, hosts: a.test", "/a, hosts: [a.test, b.test]"), ""),
        (routes("/**, from: 10.1.0.0/16", "/a, from: 10.0.0.0/8"), ""),
        (provider("type: google"), open),
        (provider("type: github"), open),
        (
            provider("type: google")
                + "\nrequire: { allow: { signed_in_within: 1h, not: { groups: a } } }",
            open,
        ),
        (provider("type: gitlab"), open),
        (provider("type: google").replace("authenticated", "{ email_domains: '*' }"), open),
        (
            mail("smtps://m.test")
                + "providers: { id: m, type: email_link, allow: anyone }\nroutes: { path: /, allow: authenticated }",
            open,
        ),
        (provider("type: google, hosted_domains: example.com"), ""),
        (provider("type: github, url: 'https://git.example.com'"), ""),
        (provider("type: google") + "\nrequire: { allow: { groups: a } }", ""),
        ("public_url: http://app.example.com".into(), "read the session cookie"),
        ("public_url: http://localhost:4180".into(), ""),
        (
            provider("type: oidc, issuer: 'http://sso.example.com'"),
            "http://sso.example.com is plain http",
        ),
        (mail("smtp://m.test?tls=none"), "can read the links"),
        ("trusted_proxies: [10.0.0.1, 0.0.0.0/0]".into(), "whoever is in 0.0.0.0/0"),
        ("trusted_proxies: '::/0'".into(), "whoever is in ::/0"),
        ("trusted_proxies: [10.0.0.0/8, 104.16.0.0/13]".into(), ""),
    ] {
        println!("{yaml}");
        world.command_on(&yaml, "check").await.assert(0, words);
        world.command_on(&yaml, "check --strict").await.assert((!words.is_empty()).into(), words);
    }
}

#[tokio::test]
async fn no_secrets_stands_in_for_all_but_the_rules() {
    let world = World::without_gateway().await;
    let yaml = "
public_url: ${URL}
listen: '0.0.0.0:${PORT}'
trusted_proxies: '${PROXY}'
upstream: { url: 'https://app:${APP_PORT}', ca: ca.pem }
tls: { cert: cert.pem, key: key.pem }
session: { secrets: ['${A}', { file: /run/secrets/old }], store: 'redis://:${PASSWORD}@redis' }
providers:
  - { id: a, type: entra, tenant: '${TENANT}', client_id: '${ID}', private_key: { file: client.pem } }
  - { id: b, type: oidc, issuer: '${ISSUER}', client_id: b, client_secret: { file: secret } }
  - { id: c, type: password }
accounts: { database: { file: database } }
mail: { url: '${SMTP}', from: '${FROM}' }
api_keys: [{ name: a, sha256: '${ONE}' }, { name: b, sha256: '${TWO}' }]
routes: { path: /**, allow: { groups: staff }, headers: { x-secret: '${SHARED}' } }
tests: { request: GET /, as: { groups: staff }, expect: allow }";
    world.command_on(yaml, "check").await.assert(1, "unset variables");
    world.command_on(yaml, "check --no-secrets").await.assert(0, "1 test passed");
    world
        .command_on(&yaml.replacen("groups: staff", "groups: '${GROUP}'", 1), "check --no-secrets")
        .await
        .assert(1, "unset variables: GROUP;");
    world
        .command_on(&yaml.replace("'${A}'", "short"), "check --no-secrets")
        .await
        .assert(1, "at least 32 bytes");
    world.command_on(yaml, "run --no-secrets").await.assert(2, "unexpected argument");
}

#[tokio::test]
async fn online_tries_everything_and_prints_what_to_register() {
    let (world, inbox) = (World::without_gateway().await, Inbox::start().await);
    let ran = world
        .command_on(
            &format!(
                "session: {{ store: 'sqlite:s.db' }}\nmail: {{ url: '{}', from: a@example.com }}",
                inbox.url
            ),
            "check --online",
        )
        .await;
    for words in [
        "ok      provider corp",
        "ok      session store",
        "ok      mail server",
        "ok      app http://127",
        "https://app.example.com/_auth/callback/corp",
        "/_auth/backchannel_logout/corp",
    ] {
        ran.assert(0, words);
    }
    world.provider.set().published.clear();
    world.command_on("", "check --online").await.assert(1, "no signing key");
    let (dead, _kept) = server::dead_end();
    world.provider.set().metadata = json!({ "issuer": format!("{}/", world.provider.issuer) });
    let yaml = format!(
        "upstream: http://{dead}\nsession: {{ store: 'redis://:hunter2@{dead}' }}\nmail: {{ url: 'smtp://a:hunter2@{dead}', from: a@example.com }}"
    );
    let ran = world.command_on(&yaml, "check --online").await;
    ran.assert(1, "4 connections failed");
    assert!(ran.stdout.contains("slash") && !ran.stdout.contains("hunter2"), "{ran:?}");
}

#[tokio::test]
async fn a_file_gives_the_same_result_however_it_was_saved() {
    let world = World::without_gateway().await;
    let text = "public_url: https://app.example.com\nupstream: http://127.0.0.1:3000\nworkers: \"2\"\nsession:\n  secrets: ${SECRET}\n\
        providers:\n  - { id: corp, type: oidc, issuer: 'https://sso.example.com', client_id: 0012345678901234567890.10, client_secret: x }\n\
        routes:\n  - &staff { path: /a, methods: [get], allow: { groups: [0123, café] } }\n  - { <<: *staff, path: /b }\n";
    let utf16 = |text: &str, unit: fn(u16) -> [u8; 2]| {
        text.encode_utf16().flat_map(unit).collect::<Vec<_>>()
    };
    let saved = |text: &str| {
        let marked = format!("\u{feff}{}", text.replace('\n', "\r\n"));
        [
            text.into(),
            text.trim_end().into(),
            utf16(&marked, u16::to_le_bytes),
            utf16(&marked, u16::to_be_bytes),
            utf16(text, u16::to_le_bytes),
            marked.into_bytes(),
        ]
    };
    for (config, variables) in saved(text)
        .into_iter()
        .zip(saved(&format!("# a comment\nexport SECRET=\"{SECRET}\" # another\n")))
    {
        world.write("doorward.yaml", config);
        world.write(".env", variables);
        world
            .command(&["explain", "--env-file", ".env", "GET", "/b", "--group", "0123"])
            .await
            .assert(0, "yes  groups: [0123, café]");
    }
}

#[tokio::test]
async fn completions_are_printed_for_each_shell() {
    let world = World::without_gateway().await;
    for shell in ["bash", "zsh", "fish"] {
        world.command(&["completions", shell]).await.assert(0, "no-secrets");
    }
    world.command(&["completions", "cmd"]).await.assert(2, "possible values");
}

#[tokio::test]
async fn a_stripped_prefix_that_opens_a_second_way_in_is_a_warning() {
    let world = World::without_gateway().await;
    let admin = "{ name: admin-area, path: /admin/**, allow: { groups: [ops] } }";
    let mount = "path: /api/**, strip_prefix: /api, allow: anyone";
    let exposed =
        world.command_on(&format!("routes: [{admin}, {{ {mount} }}]"), "check --strict").await;
    exposed.assert(1, "reaches the app of `admin-area` under /api");
    for routes in [
        format!("{admin}, {{ path: /api/admin/**, allow: nobody }}, {{ {mount} }}"),
        format!("{admin}, {{ {mount}, upstream: 'http://127.0.0.1:9' }}"),
    ] {
        world.command_on(&format!("routes: [{routes}]"), "check --strict").await.assert(0, "ok");
    }
}

#[tokio::test]
async fn it_warns_of_a_password_provider_with_no_users() {
    let world = World::without_gateway().await;
    let yaml = "providers: [{ id: local, type: password }]\naccounts: { database: 'sqlite:a.db' }";
    world.command_on(yaml, "check").await.assert(0, "has no users");
    assert!(!world.folder.path().join("a.db").exists());
    world.command_on(yaml, "users add ada --no-password").await.assert(0, "is added");
    assert!(!world.command_on(yaml, "check").await.stdout.contains("has no users"));
}

#[tokio::test]
async fn it_warns_of_an_upstream_that_is_doorward_itself() {
    let world = World::without_gateway().await;
    world
        .command_on("upstream: http://localhost:4180", "check")
        .await
        .assert(0, "Doorward's own `listen`");
}

#[tokio::test]
async fn it_refuses_a_directory_secret_icon_or_redirect_that_cannot_work() {
    let world = World::without_gateway().await;
    let ldap = |keys: &str| format!("providers: [{{ id: dir, type: ldap, {keys} }}]");
    let with_base = |keys: &str| ldap(&format!("url: 'ldap://127.0.0.1:1', base_dn: dc=a, {keys}"));
    let cases = [
        (ldap("url: 'https://127.0.0.1:1', base_dn: dc=a"), "expected a `url` like ldaps://"),
        (ldap("url: 'ldap://127.0.0.1:1/dc=a', base_dn: dc=a"), "only a host and a port"),
        (ldap("url: 'ldap://127.0.0.1:1'"), "`base_dn` is missing"),
        (with_base("bind_dn: cn=a"), "go together"),
        (with_base("user_filter: '(uid=ada)'"), "with {login} in it"),
        (with_base("user_filter: '(uid={login}'"), "with {login} in it"),
        ("providers: [{ id: a, type: gitlab, client_id: a, client_secret: b, url: 'ldap://127.0.0.1:1' }]".into(), "starts with https://"),
        ("providers: [{ id: a, type: password }]\naccounts: { database: 'sqlite:a.db', secrets: short }".into(), "an accounts secret needs"),
        ("routes: [{ path: /**, icon: a.svg, allow: anyone }]".into(), "add `title`"),
        ("public_url: http://app.example.com\ntls: { cert: a, key: b, redirect_http: ':80' }".into(), "must be https"),
    ];
    for (yaml, words) in cases {
        world.command_on(&yaml, "check").await.assert(1, words);
    }
}
