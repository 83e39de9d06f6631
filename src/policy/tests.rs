use std::time::Duration;

use proptest::prelude::*;
use proptest::sample::select;
use serde_json::json;

use super::readings::{self, decode, fold};
use super::*;
use crate::clock::Time;
use crate::config::Segment;
use crate::email::Email;
use crate::identity::Identity;
use crate::testing::config_with;
use crate::testing::seeded;

const NOW: Time = Time(1_000_000_000);

fn policy(rules: &str) -> Policy {
    Policy::new(config_with(rules).rules)
}

fn get(path: &str) -> Target<'_, '_> {
    Target { method: "GET", host: "app.example.com", path, client: [192, 0, 2, 1].into() }
}

fn ana() -> Identity {
    let claims = json!({
        "sub": "Ana", "level": 3, "onboarded": true, "teams": ["red", "blue"],
        "org": { "unit": "sales" }, "https://example.com/tier": "gold", "a.b": "literal", "a": { "b": "nested" },
    });
    Identity {
        provider: "corp".into(),
        subject: "Ana".into(),
        email: Email::parse("Ana@Example.com"),
        groups: vec!["staff".into(), "team-red".into()],
        claims: claims.as_object().unwrap().clone(),
        signed_in: Some(NOW - Duration::from_secs(600)),
        ..Identity::default()
    }
}

/// `allow`, `login`, `deny <rule>` or the reason for a 400.
fn outcome(policy: &Policy, target: Target<'_, '_>, identity: Option<&Identity>) -> String {
    match policy
        .select(target)
        .map(|matches| matches.decide(identity.map(|identity| Caller::new(identity, NOW))))
    {
        Ok(Decision::Allow(_)) => "allow".into(),
        Ok(Decision::SignIn(_)) => "login".into(),
        Ok(Decision::Deny(rule)) => format!("deny {}", rule.map_or("-", |rule| &rule.name)),
        Err(bad) => format!("{bad:?}"),
    }
}

fn admits(condition: &str, identity: &Identity) -> bool {
    let roles = "roles: { senior: { roles: member, claims: { level: 3 } }, member: { groups: staff }, root: { groups: root } }";
    let policy =
        policy(&format!("{roles}\nroutes: {{ path: '/{{team}}/{{id}}', allow: {condition} }}"));
    assert_eq!(
        outcome(&policy, get("/red/Ana"), None),
        "login",
        "{condition} implies a signed-in caller"
    );
    outcome(&policy, get("/red/Ana"), Some(identity)) == "allow"
}

#[test]
fn each_condition_admits_one_value_and_refuses_another() {
    let cases = [
        ("{ users: [corp:Bo, corp:Ana] }", "{ users: [other:Ana, corp:ana] }"),
        ("{ emails: ANA@example.COM }", "{ emails: bo@example.com }"),
        ("{ email_domains: EXAMPLE.com }", "{ email_domains: ['*.example.com', ample.com, com] }"),
        ("{ email_domains: '*.com' }", "{ email_domains: '*.xample.com' }"),
        ("{ groups: [ops, staff] }", "{ groups: [Staff, staf] }"),
        ("{ groups: 'team-{team}' }", "{ groups: 'team-{id}' }"),
        ("{ roles: [root, senior] }", "{ roles: root }"),
        ("{ providers: corp }", "{ providers: other }"),
        ("{ claims: { sub: '{id}' } }", "{ claims: { sub: '{team}' } }"),
        ("{ claims: { level: 3, onboarded: true } }", "{ claims: { level: 3, onboarded: false } }"),
        ("{ claims: { teams: blue } }", "{ claims: { teams: green } }"),
        ("{ claims: { org.unit: sales } }", "{ claims: { org: sales } }"),
        ("{ claims: { 'https://example.com/tier': gold } }", "{ claims: { absent: gold } }"),
        ("{ claims: { a.b: literal } }", "{ claims: { a.b: nested } }"),
        ("{ mfa: false }", "{ mfa: true }"),
        ("{ signed_in_within: 10m }", "{ signed_in_within: 599s }"),
        (
            "{ any: [{ groups: ops }, { groups: staff }] }",
            "{ any: [{ groups: ops }, { mfa: true }] }",
        ),
        (
            "{ all: [{ groups: team-red }, { groups: staff }] }",
            "{ all: [{ groups: ops }, { groups: staff }] }",
        ),
        ("{ not: { groups: ops } }", "{ not: { groups: staff } }"),
        ("{ groups: staff, providers: corp }", "{ groups: staff, providers: other }"),
    ];
    for (admitting, refusing) in cases {
        assert!(admits(admitting, &ana()), "{admitting}");
        assert!(!admits(refusing, &ana()), "{refusing}");
    }
}

#[test]
fn what_is_unknown_about_a_caller_meets_no_condition() {
    let bare = Identity { email: None, signed_in: None, ..ana() };
    for condition in [
        "{ emails: ana@example.com }",
        "{ email_domains: example.com }",
        "{ signed_in_within: 3000d }",
    ] {
        assert!(!admits(condition, &bare), "{condition}");
    }
    let kelvin = Identity { email: Email::parse("\u{212a}im@example.com"), ..ana() };
    assert!(!admits("{ emails: kim@example.com }", &kelvin));
    assert_eq!(Email::parse("ana@evil.test@example.com"), None);
}

#[test]
fn requirements_come_first_and_in_order_except_on_public_routes() {
    let policy = policy(
        "require: [{ name: staff, allow: { groups: staff } }, { name: mfa, allow: { mfa: true } }]
routes: [{ path: /open, allow: anyone }, { path: /shut, allow: nobody }, { path: /ops, allow: { groups: ops } }]",
    );
    let outsider = Identity { groups: Vec::new(), ..ana() };
    assert_eq!(outcome(&policy, get("/ops"), Some(&outsider)), "deny staff");
    assert_eq!(outcome(&policy, get("/ops"), Some(&ana())), "deny mfa");
    assert_eq!(outcome(&policy, get("/ops"), Some(&Identity { mfa: true, ..ana() })), "deny /ops");
    assert_eq!(outcome(&policy, get("/open"), Some(&outsider)), "allow");
    assert_eq!(outcome(&policy, get("/shut"), None), "deny /shut");
    assert_eq!(outcome(&policy, get("/other"), None), "deny -");
}

#[test]
fn no_spelling_slips_past_a_protected_route() {
    let policy = policy(
        "routes:
  - { name: admin, path: /admin/**, allow: { groups: ops } }
  - { name: reports, path: /Reports/*.PDF, allow: { groups: ops } }
  - { name: secret, path: /a/secret, allow: nobody }
  - { path: /**, allow: anyone }",
    );
    let admin = [
        "/admin",
        "/admin/",
        "/ADMIN/x",
        "/admin;a/x",
        "/%61dmin",
        "//admin",
        "/admin%2Fx",
        "/admin%2fx",
        "/admin\\x",
        "/admin%5Cx",
        "/admin%5cx",
        "/;x/admin",
        "/admin%3Bx",
        "/admin%3bx",
        "/%2FAdmin;a",
        "/adm%C4%B1n",
        "/%41DMIN",
        "//host/admin",
        "/\\host/admin",
        "///host/admin",
        "/\\admin",
    ];
    for path in admin {
        assert_eq!(outcome(&policy, get(path), Some(&ana())), "deny admin", "{path}");
        assert_eq!(outcome(&policy, get(path), None), "login", "{path}");
    }
    assert_eq!(outcome(&policy, get("/reports/q1.pdf"), Some(&ana())), "deny reports");
    for path in ["/a;x%2Fsecret", "/a;x%2Fy/secret", "/a//secret//", "/a/%C5%BFecret"] {
        assert_eq!(outcome(&policy, get(path), None), "deny secret", "{path}");
    }
    for path in [
        "/",
        "/pkg/@scope%2Fname",
        "/administrator",
        "/%2561dmin",
        "/100%",
        "/a%23b",
        "/.well-known/x",
        "/x/...",
        "/caf%C3%A9",
    ] {
        assert_eq!(outcome(&policy, get(path), None), "allow", "{path}");
    }
}

#[test]
fn a_refusal_under_one_reading_outranks_a_sign_in_under_another() {
    let policy =
        policy("routes: [{ path: /x/a, allow: nobody }, { path: /x/*, allow: authenticated }]");
    assert_eq!(outcome(&policy, get("/x/A"), None), "deny /x/a");
    assert_eq!(outcome(&policy, get("/X/b"), None), "deny -");
}

#[test]
fn a_captured_segment_keeps_its_case_and_must_pass_under_every_reading() {
    let policy =
        policy("routes: { name: own, path: '/users/{id}/**', allow: { claims: { sub: '{id}' } } }");
    assert_eq!(outcome(&policy, get("/users/Ana/x"), Some(&ana())), "allow");
    assert_eq!(outcome(&policy, get("/users/%41na"), Some(&ana())), "allow");
    assert_eq!(outcome(&policy, get("/users/ana/x"), Some(&ana())), "deny own");
    let odd = Identity { claims: json!({ "sub": "Ana;x" }).as_object().unwrap().clone(), ..ana() };
    assert_eq!(outcome(&policy, get("/users/Ana;x"), Some(&odd)), "deny own");
}

#[test]
fn dots_controls_and_fragments_are_bad_requests() {
    let policy = policy("routes: { path: /**, allow: anyone }");
    let cases = [
        (
            "DotSegment",
            &[
                "/..",
                "/a/./b",
                "/a/%2e%2E/b",
                "/a/..;x/b",
                "/a%2F..%2Fb",
                "/a\\..\\b",
                "/a/.%3Bx",
                "/a%5C.",
            ][..],
        ),
        ("ControlCharacter", &["/a%00", "/a%0D%0Ab", "/a%7F", "/a\tb", "/%C2%85"]),
        ("Fragment", &["/a#b"]),
        ("NotAbsolute", &["*", "a/b", ""]),
        ("TooAmbiguous", &["/a;b%2Fc%3Bd\\e;f%5Cg%3Bh//i%2F%2Fj\\\\k%5C%5Cl/;m/%3Bn"]),
    ];
    for (reason, paths) in cases {
        paths
            .iter()
            .for_each(|path| assert_eq!(outcome(&policy, get(path), None), reason, "{path}"));
    }
}

#[test]
fn a_plain_lower_case_path_has_one_reading() {
    let count = |rules: &str, path| policy(rules).select(get(path)).unwrap().iter().count();
    assert_eq!(count("routes: { path: /a/*.css, allow: anyone }", "/a/b.css/"), 1);
    assert_eq!(count("routes: { path: /a/*.css, allow: anyone }", "/a/b%20c"), 1);
    assert_eq!(count("routes: { path: /a/*.css, allow: anyone }", "/a/B"), 2);
}

#[test]
fn the_missing_assurance_is_the_least_that_would_do() {
    let missing_assurance = |allow: &str| {
        let policy = policy(&format!("routes: {{ path: /, allow: {allow} }}"));
        policy
            .select(get("/"))
            .unwrap()
            .missing_assurance(Caller::new(&ana(), NOW))
            .map(|assurance| (assurance.fresh, assurance.mfa))
    };
    assert_eq!(missing_assurance("{ signed_in_within: 1m }"), Some((true, false)));
    assert_eq!(missing_assurance("{ mfa: true, signed_in_within: 1h }"), Some((false, true)));
    assert_eq!(missing_assurance("{ mfa: true, signed_in_within: 1m }"), Some((true, true)));
    assert_eq!(missing_assurance("{ mfa: true, groups: ops }"), None);
}

fn glob(parts: &[String], text: &str) -> bool {
    let Some(rest) = text.strip_prefix(&parts[0]) else { return false };
    if parts.len() == 1 {
        rest.is_empty()
    } else {
        (0..=rest.len()).any(|at| rest.get(at..).is_some_and(|rest| glob(&parts[1..], rest)))
    }
}

/// The rule of the manual, as plainly as it can be written.
fn scan<'r>(
    routes: &'r [Route],
    target: &Target<'_, '_>,
    reading: &Reading<'_>,
) -> Option<&'r Route> {
    let spell = |text: &str| if reading.ignores_case { fold(text) } else { text.into() };
    let segments: Vec<_> = reading.segments().map(|segment| spell(&segment)).collect();
    routes.iter().find(|route| {
        let wanted = &route.pattern.segments;
        (segments.len() == wanted.len()
            || route.pattern.open_ended && segments.len() > wanted.len())
            && wanted.iter().zip(&segments).all(|(wanted, given)| match wanted {
                Segment::Literal(text) => spell(text) == *given,
                Segment::Any(_) => true,
                Segment::Glob(parts) => {
                    glob(&parts.iter().map(|part| spell(part)).collect::<Vec<_>>(), given)
                }
            })
            && (route.methods.is_empty()
                || route.methods.contains(&target.method.to_uppercase().parse().unwrap()))
            && (route.hosts.is_empty() || route.hosts.iter().any(|host| host.matches(target.host)))
            && (route.from.is_empty() || route.from[0].contains(&target.client))
    })
}

fn routes() -> impl Strategy<Value = String> {
    let segment = select(vec!["a", "b", "A", "*", "*.c", "a*", "a*b*a", "a.c"]);
    let limit = select(vec![
        "",
        "",
        "",
        "methods: GET,",
        "methods: [POST, DELETE],",
        "hosts: x.test,",
        "hosts: ['*.test', y.example],",
        "from: 10.0.0.0/8,",
    ]);
    let route = (prop::collection::vec(segment, 0..4), any::<bool>(), limit).prop_map(
        |(mut segments, open, limit)| {
            segments.extend(open.then_some("**"));
            format!("{{ path: '/{}', {limit} allow: anyone }}", segments.join("/"))
        },
    );
    prop::collection::vec(route, 1..14)
        .prop_map(|routes| format!("routes: [{}]", routes.join(", ")))
}

fn paths(bits: &'static [&'static str]) -> impl Strategy<Value = String> {
    prop::collection::vec(select(bits), 0..8).prop_map(|bits| format!("/{}", bits.concat()))
}

const ODD: &[&str] = &[
    "/", "/", "a", "A", "b", ";", ";p", "%2F", "%2f", "\\", "%5C", "%3B", "%41", "%25", ".", "%2e",
];

proptest! {
    #![proptest_config(seeded(400))]

    #[test]
    fn the_tree_finds_what_a_first_match_scan_finds(
        rules in routes(),
        requests in prop::collection::vec((
            paths(&["a/", "b/", "A/", "a.c/", "aba/", "a", "B.C", "/", "%61/", "a;p/"]),
            select(vec!["GET", "HEAD", "delete", "PUT"]),
            select(vec!["x.test", "z.test", "y.example", "test"]),
            select(vec![[10, 0, 0, 1], [192, 0, 2, 1]]),
        ), 30),
    ) {
        let policy = policy(&rules);
        for (path, method, host, client) in requests {
            let target = Target { method, host, path: &path, client: client.into() };
            for found in policy.select(target).unwrap().iter() {
                let expected = scan(&policy.rules.routes, &target, &found.reading);
                prop_assert_eq!(found.route.map(std::ptr::from_ref), expected.map(std::ptr::from_ref), "{:?}", found.reading);
            }
        }
    }
}

proptest! {
    #![proptest_config(seeded(20_000))]

    /// An app is modelled apart from the rewrites: it splits, decodes and trims in its own way.
    #[test]
    fn whichever_way_an_app_reads_a_path_is_one_of_the_readings(path in paths(ODD), habits: [bool; 6]) {
        let [raw_params, decodes_first, backslashes, late_params, merges, ignores_case] = habits;
        let cut = |segment: &str| segment.split(';').next().unwrap().to_owned();
        let mut segments: Vec<String> = path[1..].split('/').map(|raw| if raw_params { cut(raw) } else { raw.into() }).collect();
        let separators: &[char] = if backslashes { &['/', '\\'] } else { &['/'] };
        let split = |segments: &[String]| segments.iter().flat_map(|s| s.split(separators)).map(String::from).collect::<Vec<_>>();
        let decoded = |segments: &[String]| segments.iter().map(|s| decode(s).into_owned()).collect::<Vec<_>>();
        segments = if decodes_first { split(&decoded(&segments)) } else { decoded(&split(&segments)) };
        segments = segments.iter().map(|segment| if late_params { cut(segment) } else { segment.clone() }).collect();
        segments.retain(|segment| !(merges && segment.is_empty()));
        segments.pop_if(|last| last.is_empty());

        if let Ok((literal, others)) = readings::of(&path, false) {
            prop_assert!(segments.iter().all(|segment| segment != "." && segment != ".."));
            let spell = |text: &str, lower: bool| if lower { text.to_lowercase() } else { text.into() };
            let seen: Vec<_> = segments.iter().map(|segment| spell(segment, ignores_case)).collect();
            let mut all = others.iter().chain([&literal]);
            prop_assert!(all.any(|reading| reading.segments().map(|s| spell(&s, reading.ignores_case)).eq(seen.iter().cloned())));
        }
    }
}

#[test]
fn the_literal_reading_names_the_route_and_the_refusal() {
    let policy = policy(
        "routes: [{ name: upper, path: /A, allow: nobody }, { name: lower, path: /a, allow: nobody }]",
    );
    assert_eq!(policy.select(get("/a")).unwrap().route().unwrap().rule.name, "lower");
    assert_eq!(outcome(&policy, get("/a"), None), "deny lower");
}

#[test]
fn a_preflight_needs_every_reading_to_opt_in_and_to_admit_someone() {
    let policy = policy(
        "routes: [{ path: /shut, cors_preflight: true, allow: nobody }, { path: /plain, allow: authenticated }, { path: /**, cors_preflight: true, allow: authenticated }]",
    );
    let permitted = ["/a", "/shut", "/plain", "/PLAIN"]
        .map(|path| policy.select(get(path)).unwrap().permit_preflight().is_some());
    assert_eq!(permitted, [true, false, false, false]);
}

#[test]
fn a_callers_roles_are_those_whose_conditions_hold() {
    let config = config_with(
        "roles: { a: { groups: staff }, b: { groups: root }, c: { roles: a } }\nroutes: { path: /, allow: anyone }",
    );
    assert_eq!(Caller::new(&ana(), NOW).roles(&config.rules.roles).collect::<Vec<_>>(), ["a", "c"]);
}

#[test]
fn a_bad_path_is_told_its_cause() {
    assert!(readings::of("/a/../b", false).unwrap_err().sentence().contains(". or .. segment"));
}

#[test]
fn no_path_costs_more_than_64_spellings() {
    let bits = [";a", "%2F", "%3B", "\\", "%5C", "//", "/", "b"];
    proptest!(seeded(200), |(parts in prop::collection::vec(select(bits.to_vec()), 20))| {
        if let Ok((_, others)) = readings::of(&format!("/{}", parts.concat()), false) {
            prop_assert!(others.iter().filter(|reading| !reading.ignores_case).count() < 64);
        }
    });
}
