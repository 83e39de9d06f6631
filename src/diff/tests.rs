//! The comparison against brute force: every request and caller of a small world, put to the real
//! admission step under both configs.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use proptest::prelude::*;
use proptest::sample::select;

use super::{Diff, Direction, MAX_STEPS};
use crate::admission::DryRun;
use crate::admission::{AdmissionControl, Credential};
use crate::clock::Time;
use crate::config::{Case, Config, Person, Vars};
use crate::identity::Identity;
use crate::policy::{Caller, Decision};
use crate::testing::seeded;

const PATTERNS: &[&str] = &[
    "/**", "/**", "/a", "/a/**", "/A/**", "/a/b", "/*/b", "/a/*", "/*.css", "/a/*.css", "/a*/**",
    "/t/**", "/t/a/**",
];
const ALLOWS: &[&str] = &[
    "anyone",
    "anyone",
    "nobody",
    "authenticated",
    "{ groups: [g] }",
    "{ groups: [g, h] }",
    "{ not: { groups: [h] } }",
    "{ roles: [r] }",
    "{ emails: [bo@x.org] }",
    "{ email_domains: [x.org] }",
    "{ email_domains: ['*.org'] }",
    "{ users: ['corp:b'] }",
    "{ providers: [other] }",
    "{ mfa: true, groups: [g] }",
    "{ any: [{ signed_in_within: 5m }, { groups: [h] }] }",
];
const WITH_PARAMETER: &[&str] = &[
    "{ groups: ['{p}'] }",
    "{ users: ['corp:{p}'] }",
    "{ users: ['corp:{p}'], not: { users: ['corp:b'] } }",
];
const LIMITS: &[&str] = &[
    "",
    "",
    "",
    "",
    "methods: [GET],",
    "methods: [POST, PUT],",
    "hosts: [a.x.org],",
    "hosts: ['*.x.org'],",
    "from: [10.0.0.0/8],",
    "from: [10.0.0.0/16],",
    "mcp: { tools: [{ name: 'd*', allow: { groups: [h] } }, { name: '*', allow: authenticated }] },",
    "mcp: { tools: [{ name: '*e', allow: anyone }] },",
];
const TOPS: &[&str] = &[
    "roles: { r: { groups: [g] } }",
    "roles: { r: { groups: [g] } }",
    "roles: { r: { any: [{ groups: [h] }, { mfa: true }] } }",
    "roles: { r: { groups: [g] } }\nrequire: [{ allow: { not: { emails: [bo@x.org] } } }]",
];
const PATHS: &str = "/ /a /A /ab /b /x.css /a.css /a/b /a/B /A/b /a/g /a/x.css /A/x.CSS /ab/b /g/b /b/b /a/b/c /a//b /a;x/b /a%2Fb //x/a \
    /t /t/a /T/a/b /t/t/a /t/x.css /t/a/b /t/a/x.css";

fn route() -> impl Strategy<Value = String> {
    let plain = (select(PATTERNS), select(ALLOWS));
    let with_parameter = (select(&["/a/{p}", "/{p}/b"][..]), select(WITH_PARAMETER));
    (prop_oneof![6 => plain, 1 => with_parameter], select(LIMITS))
        .prop_map(|((path, allow), limit)| format!("{{ path: '{path}', {limit} allow: {allow} }}"))
}

fn config(base: &str, top: &str, routes: &[String]) -> Arc<Config> {
    let named = routes
        .iter()
        .enumerate()
        .map(|(at, route)| route.replacen('{', &format!("{{ name: r{at},"), 1));
    let yaml = format!(
        "public_url: https://app.example.com{base}\nupstream: http://127.0.0.1:3000\n\
         session: {{ secrets: only-for-tests-only-for-tests-only, store: 'sqlite:a.db' }}\n\
         providers: [{{ id: corp, type: google, client_id: a, client_secret: b }}, {{ id: other, type: google, client_id: a, client_secret: b }}]\n\
         {top}\nroutes: [{}]",
        named.collect::<Vec<_>>().join(", ")
    );
    Config::parse(&yaml, "test.yaml".as_ref(), &Vars::default())
        .unwrap_or_else(|report| panic!("{report}"))
        .into()
}

fn callers(now: Time) -> Vec<Option<Identity>> {
    let mut all = vec![None];
    for bits in 0..16_u32 {
        for user in ["corp:b", "corp:g", "other:b"] {
            for email in [None, Some("bo@x.org"), Some("cy@x.org"), Some("cy@y.org")] {
                let groups = [(1, "g"), (2, "h")]
                    .into_iter()
                    .filter(|(bit, _)| bits & bit != 0)
                    .map(|(_, group)| group.into());
                let person = Person {
                    provider: user.split(':').next().map(From::from),
                    subject: user.split(':').nth(1).map(From::from),
                    email: email.map(|email| email.parse().unwrap()),
                    groups: groups.collect(),
                    mfa: bits & 4 != 0,
                    signed_in_ago: Duration::from_secs(u64::from(bits & 8) * 100),
                    ..Person::default()
                };
                all.push(Some(person.identity("corp", now)));
            }
        }
    }
    all
}

fn requests() -> impl Iterator<Item = Case> {
    let kinds = [
        ("GET", None),
        ("PUT", None),
        ("DELETE", None),
        ("POST", None),
        ("POST", Some("de")),
        ("POST", Some("Dx")),
        ("POST", Some("e")),
    ];
    let places = ["app.example.com", "a.x.org", "b.x.org"]
        .into_iter()
        .flat_map(|host| ["9.9.9.9", "10.0.0.1", "10.1.0.1"].map(|from| (host, from)));
    places.flat_map(move |(host, from)| {
        PATHS.split_whitespace().flat_map(move |path| {
            kinds.map(|(method, tool)| Case {
                request: format!("{method} https://{host}{path}").parse().unwrap(),
                from: from.parse().ok(),
                destination: None,
                tool: tool.map(From::from),
                person: None,
            })
        })
    })
}

/// Each direction in which access changes somewhere in the small world, with the names of the route
/// that admits and the rule that refuses where the path has one reading.
fn brute_force(configs: [&Arc<Config>; 2]) -> HashSet<(Direction, Option<String>)> {
    let (controls, now) =
        (configs.map(|config| AdmissionControl::new(config.clone())), Time::system());
    let (callers, mut changes, mut seen) = (callers(now), HashSet::new(), HashSet::new());
    for case in requests() {
        let access = DryRun::new(&case, configs[0]).unwrap().access;
        // Requests with the same readings, routes and tool get the same decisions, which saves most of the time.
        let matches = controls.each_ref().map(|control| control.matches(&access).unwrap());
        let routes = matches
            .iter()
            .flat_map(|matches| matches.iter())
            .map(|found| found.route.map(|route| route.rule.name.clone()));
        if !seen.insert((
            routes.collect::<Vec<_>>(),
            access.uri.path().to_owned(),
            case.tool.clone(),
        )) {
            continue;
        }
        for identity in &callers {
            let credential =
                identity.as_ref().map(|identity| Credential::Cookie(Caller::new(identity, now)));
            let [old, new] = controls.each_ref().map(|control| {
                match control.admit(&access, Ok(credential)).unwrap().decision {
                    Decision::Allow(permit) => Some(permit.route().rule.name.clone()),
                    _ => None,
                }
            });
            let is_plain = matches
                .iter()
                .all(|matches| matches.iter().all(|found| found.reading.path == access.uri.path()));
            match (old, new) {
                (None, Some(route)) => {
                    changes.insert((Direction::Gains, is_plain.then_some(route)))
                }
                (Some(route), None) => {
                    changes.insert((Direction::Loses, is_plain.then_some(route)))
                }
                _ => false,
            };
        }
    }
    changes
}

proptest! {
    #![proptest_config(seeded(std::env::var("DIFF_CASES").map_or(60, |count| count.parse().unwrap())))]

    /// Each example is confirmed as it is found, so what remains to show is that none is missed.
    #[test]
    fn no_change_that_brute_force_finds_is_missed(
        routes in prop::collection::vec(route(), 1..5),
        (other, edit, at) in (route(), 0..5, 0..4_usize),
        tops in [select(TOPS), select(TOPS)],
        base in select(&["", "", "/t"][..]),
    ) {
        let (mut changed, at) = (routes.clone(), at % routes.len());
        match edit {
            0 => changed.insert(at, other),
            1 => changed[at] = other,
            2 if routes.len() > 1 => drop(changed.remove(at)),
            3 => changed.swap(0, at),
            _ => {}
        }
        let (old, new) = (config(base, tops[0], &routes), config(base, tops[1], &changed));
        let diff = Diff::between(&old, &new, MAX_STEPS).unwrap();
        for (direction, route) in brute_force([&old, &new]) {
            let mut found = diff.findings.iter().filter(|finding| finding.direction == direction);
            let is_found = found.any(|finding| route.is_none() || *direction.order([&finding.was, &finding.now])[0] == route);
            prop_assert!(is_found || diff.undecided.iter().any(|undecided| undecided.0 == direction), "{direction:?} {route:?}");
        }
        let has_parameter = routes.iter().chain(&changed).any(|route| route.contains("{p}"));
        prop_assert!(has_parameter || diff.undecided.is_empty(), "{:?}", diff.undecided);
    }
}

#[test]
fn a_comparison_that_runs_out_of_steps_says_nothing_else() {
    let config = config("", "", &["{ path: /a/*.css, allow: anyone }".into()]);
    assert!(Diff::between(&config, &config, 100).is_err());
    assert!(Diff::between(&config, &config, MAX_STEPS).unwrap().findings.is_empty());
}
