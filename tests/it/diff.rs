//! `doorward diff`, as the command line shows it. src/diff/tests.rs holds it against brute force.

use std::io::Write;
use std::process::Stdio;

use crate::support::process::Ran;
use crate::support::*;

async fn diff(old: &str, new: &str, flags: &[&str]) -> Ran {
    let world = World::without_gateway().await;
    world.write("old.yaml", world.config(old));
    world.write("new.yaml", world.config(new));
    world.command(&[&["diff", "old.yaml", "new.yaml"], flags].concat()).await
}

fn routes(list: &str) -> String {
    format!("session: {{ store: 'sqlite:a.db' }}\nroutes: [{list}]")
}

const ADMIN: &str = "{ name: admin-area, path: /admin/**, allow: { groups: [admins] } }";
const ASSETS: &str = "{ name: assets, path: '/*/*.css', allow: anyone }";

#[tokio::test]
async fn it_says_who_gains_and_loses_and_where() {
    let (old, new) = (routes(&format!("{ADMIN}, {ASSETS}")), routes(&format!("{ASSETS}, {ADMIN}")));
    let gained = diff(&old, &new, &[]).await;
    assert_eq!(
        (gained.code, &*gained.stdout),
        (1, "gains: anyone, GET /admin/x.css (was: admin-area, now: assets)\n")
    );
    let lost = diff(&new, &old, &[]).await;
    lost.assert(0, "loses: visitors, GET /admin/x.css (was: assets, now: admin-area)\nloses: someone signed in, GET /admin/x.css");
    lost.assert(0, "Nobody gains access.");

    let route = |more: &str| routes(&format!("{{ name: r, {more} }}"));
    let tools = |name: &str| {
        route(&format!(
            "path: /mcp, allow: authenticated, mcp: {{ tools: [{{ name: '{name}', allow: authenticated }}] }}"
        ))
    };
    for (old, new, line) in [
        (
            route("path: /a, methods: [GET], allow: anyone"),
            route("path: /a, methods: [GET, DELETE], allow: anyone"),
            "anyone, DELETE /a (was: no route",
        ),
        (
            route("path: /a, from: [10.0.0.0/16], allow: anyone"),
            route("path: /a, from: [10.0.0.0/8], allow: anyone"),
            "anyone, GET /a from 10.1.0.0 ",
        ),
        (
            route("path: /a, hosts: [a.x.org], allow: anyone"),
            route("path: /a, hosts: ['*.x.org'], allow: anyone"),
            "anyone, GET https://other.x.org/a ",
        ),
        (
            route("path: /a, allow: { emails: [bo@x.org] }"),
            route("path: /a, allow: { email_domains: [x.org] }"),
            "address someone@x.org, GET /a ",
        ),
        (
            route("path: /a, allow: { signed_in_within: 5m }"),
            route("path: /a, allow: { signed_in_within: 1h }"),
            "signed in over 5m ago, GET /a ",
        ),
        (
            route("path: /a, allow: { claims: { t: [a] } }"),
            route("path: /a, allow: { claims: { t: [a, b] } }"),
            "claim t=b, GET /a ",
        ),
        (
            route("path: /a, allow: authenticated") + "\nrequire: [{ allow: { mfa: true } }]",
            route("path: /a, allow: authenticated"),
            "someone signed in, GET /a (was: require",
        ),
        (tools("get_*"), tools("get*"), "someone signed in, POST /mcp calling get "),
        (
            route(
                "path: '/u/{id}', allow: { users: ['corp:{id}'], not: { users: ['corp:root'] } }",
            ),
            route("path: '/u/{id}', allow: { users: ['corp:{id}'] }"),
            "user corp:root, GET /u/root ",
        ),
        (
            route("path: '/{a}/{b}', allow: { groups: ['{a}'] }"),
            route("path: '/{a}/{b}', allow: { groups: ['{b}'] }"),
            "group x1, GET /x0/x1 ",
        ),
    ] {
        diff(&old, &new, &[]).await.assert(1, &format!("gains: {line}"));
    }
}

#[tokio::test]
async fn a_rewrite_that_changes_nothing_passes_and_needs_no_secrets() {
    let secrets = "session: { secrets: '${SESSION_SECRET}' }\nprovider: { client_secret: { file: missing } }\n";
    let old = "roles: { a: { groups: [a] } }\nroutes: [{ path: '/a/{u}', allow: { emails: ['{u}@x.org'] } }, { path: /**, allow: { not: { any: [{ groups: [a] }, { mfa: false }] } } }]";
    let new = "roles: { a: { groups: [a] } }
routes: [{ path: '/a/{v}', allow: { emails: ['{v}@x.org'], email_domains: [x.org] } }, { path: /**, allow: { providers: [corp], mfa: true, not: { roles: [a] } } }]";
    let ran = diff(&format!("{secrets}{old}"), &format!("{secrets}{new}"), &[]).await;
    assert_eq!((ran.code, &*ran.stdout), (0, "Nobody gains access.\n"), "{ran:?}");
    diff("", "routes: [{ path: /, alow: anyone }]", &[]).await.assert(1, "new.yaml");
    diff("", "", &["--yaml"]).await.assert(2, "Usage");
}

#[tokio::test]
async fn each_example_can_be_pasted_into_tests() {
    let with = |allow: &str| {
        routes(&format!(
            "{{ path: /a, hosts: [b.example.com], from: [10.0.0.0/8], allow: {allow} }}"
        ))
    };
    let (old, new) = (
        with("nobody"),
        with(
            "{ groups: [a, b], email_domains: [x.org], claims: { t: v }, not: { signed_in_within: 5m } }",
        ),
    );
    let found: Value = serde_json::from_str(&diff(&old, &new, &["--json"]).await.stdout).unwrap();
    assert_eq!(found["gains"].as_array().unwrap().len(), 2, "{found}");
    let world = World::without_gateway().await;
    for (yaml, expect) in [(old, "deny"), (new, "allow")] {
        let test = |gain: &Value| json!({ "request": gain["request"], "from": gain["from"], "as": gain["as"], "expect": expect });
        let tests: Value = found["gains"].as_array().unwrap().iter().map(test).collect();
        world
            .command_on(&format!("{yaml}\ntests: {tests}"), "check")
            .await
            .assert(0, "2 tests passed");
    }
}

#[tokio::test]
async fn it_names_what_widens_access_outside_the_rules() {
    let key =
        |more: &str| format!("api_keys: [{{ name: ci, sha256: '{}', {more} }}]", "a".repeat(64));
    let local = |registration: &str, links: &str| {
        format!(
            "providers: [{{ id: local, type: password }}, {{ id: mail, type: email_link, {links} }}]\nmail: {{ url: 'smtps://mail.example.com', from: a@example.com }}
accounts: {{ database: 'sqlite:a.db', registration: {registration} }}"
        )
    };
    let route =
        |more: &str| routes(&format!("{{ name: r, path: /**, allow: authenticated, {more} }}"));
    let google = |more: &str| {
        format!("providers: [{{ id: g, type: google, client_id: c, client_secret: s, {more} }}]")
    };
    let closed = local("closed", "allow: [x.org], deny: [bo@x.org]");
    for (narrow, wide, words) in [
        (String::new(), key(""), "the API key `ci`"),
        (key(""), key("groups: [admins]"), "is in the group admins"),
        (key("expires: 2030-01-01"), key(""), "expires later"),
        (
            "trusted_proxies: [10.0.0.0/16]".into(),
            "trusted_proxies: [10.0.0.0/8]".into(),
            "10.0.0.0/8 is a trusted proxy",
        ),
        (
            String::new(),
            "trusted_origins: [https://a.example]".into(),
            "https://a.example is a trusted origin",
        ),
        (
            String::new(),
            "provider: { trust_email: true }".into(),
            "takes every address as verified",
        ),
        (
            String::new(),
            "provider: { bearer: { audiences: [api] } }".into(),
            "accepts bearer tokens for api",
        ),
        (String::new(), "session: { lifetime: 300d }".into(), "`session.lifetime` is longer"),
        (
            String::new(),
            "console: { allow: { groups: [ops] } }".into(),
            "group ops now can use the console",
        ),
        (
            route(""),
            route("") + "\ntokens: { allow: authenticated }",
            "now can use personal tokens",
        ),
        (
            "roles: { r: { groups: [a] } }".into(),
            "roles: { r: { groups: [a, b] } }".into(),
            "group b now gets the role `r`",
        ),
        (String::new(), "roles: { r: { groups: [a] } }".into(), "group a now gets the role `r`"),
        (
            key("groups: [ci, ro]") + "\nrequire: [{ allow: { not: { groups: [ro] } } }]",
            key("groups: [ci], expires: 2099-01-01")
                + "\nrequire: [{ allow: { not: { groups: [ro] } } }]",
            "has left the group ro",
        ),
        (route("rate_limit: 5/1m"), route("rate_limit: 5/1s"), "has a looser `rate_limit`"),
        (route("max_body: 1MB"), route(""), "has a looser `rate_limit` or `max_body`"),
        (google("hosted_domains: [a.org]"), google(""), "the accounts of every domain"),
        (google("hosted_domains: [a.org]"), google("hosted_domains: [a.org, b.org]"), "of b.org"),
        (
            "admin: { listen: '127.0.0.1:9' }".into(),
            "admin: { listen: '0.0.0.0:9' }".into(),
            "metrics are served at 0.0.0.0:9",
        ),
        (route(""), route("cross_origin: true"), "route `r` lets other origins"),
        (
            closed.clone(),
            local("open", "allow: [x.org], deny: [bo@x.org]"),
            "registration is open to anyone",
        ),
        (
            closed.clone(),
            local("closed", "allow: [x.org, y.org], deny: [bo@x.org]"),
            "sends links to y.org",
        ),
        (closed.clone(), local("closed", "allow: [x.org]"), "no longer denies bo@x.org"),
    ] {
        diff(&narrow, &wide, &[]).await.assert(1, words);
        if !words.starts_with("has left") {
            diff(&wide, &narrow, &[]).await.assert(0, "Nobody gains");
        }
    }
    for (old, new, words) in [
        (String::new(), closed, "provider `mail` signs people in"),
        (
            String::new(),
            "provider: { issuer: 'https://other.example' }".into(),
            "signs in the users of https://other.example",
        ),
        (route(""), route("upstream: 'http://other:1'"), "to another upstream"),
        (
            route("upstream: 'https://other'"),
            route("upstream: { url: 'https://other', server_name: third }"),
            "to another upstream",
        ),
        (
            route("title: A") + "\ntokens: { allow: authenticated }",
            route("title: B") + "\ntokens: { allow: authenticated }",
            "belongs to another app",
        ),
        (
            String::new(),
            "provider: { claims: { username: nickname } }".into(),
            "`providers.corp.claims.username` has changed",
        ),
        (
            String::new(),
            "provider: { id: '${ID:-corp}', claims: { groups: nickname } }".into(),
            "`providers.corp.claims.groups` has changed",
        ),
        (String::new(), "assertion: { lifetime: 10m }".into(), "`assertion.lifetime` has changed"),
        (
            "session: { secrets: ['${A}'] }".into(),
            "session: { secrets: ['${A}', '${B}'] }".into(),
            "`session.secrets` has changed, which can affect who gets in or as whom\n",
        ),
        (
            "trusted_proxies: ['${A}']".into(),
            "trusted_proxies: ['${B}']".into(),
            "is a trusted proxy",
        ),
        (String::new(), "headers: { x-role: secret-value }".into(), "another value in x-role\n"),
    ] {
        diff(&old, &new, &[]).await.assert(1, words);
    }
}

#[tokio::test]
async fn what_it_cannot_show_or_rule_out_fails() {
    let with = |group: &str| {
        routes(&format!(
            "{{ path: '/{{a}}/{{b}}', allow: {{ groups: ['{{a}}-{{b}}'], not: {{ groups: [{group}] }}, claims: {{ c: '{{a}}' }}, users: ['corp:{{a}}{{b}}', 'corp:p-q'], emails: ['{{a}}.{{b}}@x.org'] }} }}"
        ))
    };
    let limited = with("z").replace("not: { groups: [z] }", "not: { emails: [p.q@x.org] }");
    let open = with("z").replace("not: { groups: [z] }, ", "");
    diff(&limited, &open, &[]).await.assert(1, "undecided: whether anyone gains access at GET");

    let rest = "{ path: /npm/pub/*, allow: anyone }, { path: /**, allow: authenticated }";
    let with_slash = format!("{{ path: '/npm/*%2F*', allow: anyone }}, {rest}");
    diff(&routes(rest), &routes(&with_slash), &[])
        .await
        .assert(1, "undecided: whether anyone gains");
}

#[tokio::test]
async fn a_gain_for_other_values_of_a_segment_is_found_beside_a_fixed_one() {
    let with = |more: &str| {
        routes(&format!(
            "{{ path: /1, allow: nobody }}, {more} {{ path: '/{{t}}/x', allow: {{ groups: ['{{t}}'] }} }}"
        ))
    };
    let ran = diff(&with("{ path: '/1*/x', allow: { groups: ['1'] } },"), &with(""), &[]).await;
    ran.assert(1, "/x");
}

#[tokio::test]
async fn a_config_can_come_from_a_pipe() {
    let world = World::without_gateway().await;
    let same = world.config("");
    world.write("old.yaml", &same);
    for (new, code) in [(same, 0), (world.config("provider: { userinfo: false }"), 1)] {
        let mut command =
            process::doorward(world.folder.path(), &["diff", "old.yaml", "/dev/stdin"]);
        let mut child = command.stdin(Stdio::piped()).stdout(Stdio::null()).spawn().unwrap();
        child.stdin.take().unwrap().write_all(new.as_bytes()).unwrap();
        assert_eq!(child.wait().unwrap().code(), Some(code));
    }
}

#[tokio::test]
async fn changes_that_have_no_say_in_access_pass() {
    let changed = "log: { level: debug }\nbranding: { name: B }\nprovider: { name: Other }";
    diff("", changed, &[]).await.assert(0, "Nobody gains access.");
}

#[tokio::test]
async fn a_change_to_a_thousand_routes_is_a_short_list() {
    let list: Vec<_> =
        (0..1000).map(|n| format!("{{ path: /team{n}/**, allow: authenticated }}")).collect();
    let with = |groups| {
        format!("{}\nrequire: [{{ allow: {{ groups: [{groups}] }} }}]", routes(&list.join(",")))
    };
    let ran = diff(&with("a"), &with("a, b"), &[]).await;
    ran.assert(1, "and 990 more like these");
    assert_eq!(ran.stdout.lines().count(), 11);
}
