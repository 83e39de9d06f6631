//! A claim that is empty, or was not kept, must not pass for one that the user lacks.

use crate::support::*;

fn not(condition: &str, more: &str) -> String {
    format!(
        "routes: [{{ path: /other, allow: authenticated }}, {{ path: /**, allow: {{ not: {condition} }} }}]\n{more}"
    )
}

const NOT_SALES: &str = "{ claims: { department: sales } }";
const FEW: &str = "session: { claims: [floor] }";

#[tokio::test]
async fn an_empty_claim_in_userinfo_hides_none_of_the_id_token() {
    let rule = "{ any: [{ groups: [suspended] }, { claims: { org.unit: sales } }, { emails: [eve@example.com] }] }";
    let world = World::start(&not(rule, "")).await;
    world.provider.set().user = json!({ "sub": "ana", "email_verified": true });
    for (claim, value, harmless) in [
        ("groups", json!(["suspended"]), json!(["staff"])),
        ("org", json!({ "unit": "sales" }), json!({ "unit": "legal" })),
        ("email", json!("eve@example.com"), json!("ana@example.com")),
    ] {
        world.provider.set().id_token = json!({ claim: value });
        let empties =
            [json!(null), json!(""), json!([]), json!([null]), json!({}), json!({ "unit": null })];
        for (in_userinfo, status) in
            empties.into_iter().map(|empty| (empty, 403)).chain([(harmless, 200)])
        {
            let body = json!({ "sub": "ana", "email_verified": true, claim: in_userinfo });
            world.provider.set().intercept = Some(Box::new(move |call| {
                call.path.ends_with("userinfo").then(|| server::answer(200, &body))
            }));
            assert_eq!(world.signed_in().await.status("/").await, status, "{claim}: {in_userinfo}");
        }
    }
}

/// A session of someone in `department`, from before a reload to `after`.
async fn from_before(
    before: &str,
    after: &str,
    department: &str,
    refreshes: bool,
) -> (World, Browser) {
    let world = World::start(before).await;
    world.provider.set().refreshes = refreshes;
    world.provider.set().id_token = json!({ "department": department });
    let browser = world.signed_in().await;
    world.reload(after);
    (world, browser)
}

#[tokio::test]
async fn a_refresh_fetches_a_claim_that_was_not_kept() {
    for store in ["cookie", "memory", "sqlite:sessions.db"] {
        let few = format!("session: {{ claims: [floor], store: '{store}' }}");
        for (department, status) in [("sales", 403), ("legal", 200)] {
            let (world, browser) = from_before(&few, &not(NOT_SALES, &few), department, true).await;
            assert_eq!([browser.status("/").await, browser.status("/").await], [status; 2]);
            assert_eq!(world.provider.refresh_count(), 1);
        }
    }
}

#[tokio::test]
async fn without_a_refresh_the_user_signs_in_again_for_the_routes_that_read_it() {
    // The second has dropped `session.claims`, which does not bring the claim back either.
    for after in [not(NOT_SALES, FEW), not(NOT_SALES, "")] {
        for (department, status) in [("sales", 403), ("legal", 200)] {
            let (_world, browser) = from_before(FEW, &after, department, false).await;
            assert_eq!([browser.status("/").await, browser.status("/other").await], [401, 200]);
            assert_eq!(browser.open("/_auth/sign_in").await.status, 200);
            assert_eq!(browser.visit("/").await.status, status);
        }
    }
}

#[tokio::test]
async fn a_refresh_that_fails_or_brings_no_id_token_leaves_the_claim_unknown() {
    let (world, browser) = from_before(FEW, &not(NOT_SALES, FEW), "sales", true).await;
    world.provider.set().down = true;
    assert_eq!([browser.status("/").await, browser.status("/other").await], [401, 200]);
    world.provider.set().down = false;
    world.provider.set().tokens = json!({ "id_token": null });
    world.wait(6);
    for _ in 0..3 {
        assert_eq!([browser.status("/").await, browser.status("/other").await], [401, 200]);
    }
    assert_eq!(world.provider.refresh_count(), 2);
}

#[tokio::test]
async fn a_claim_that_the_user_lacks_is_still_absent() {
    let lacking = not("{ claims: { suspended: true } }", "");
    let (world, browser) = from_before("", &lacking, "sales", false).await;
    assert_eq!(browser.status("/").await, 200);
    world.reload(&format!("{lacking}\n{FEW}"));
    assert_eq!([browser.status("/").await, world.signed_in().await.status("/").await], [200, 200]);
}

#[tokio::test]
async fn other_ways_to_read_a_claim_that_was_not_kept() {
    for (before, after) in [
        ("", not("{ claims: { groups: staff } }", "")),
        ("", not("{ groups: [sales] }", "provider: { claims: { groups: department } }")),
        (FEW, format!("roles: {{ limited: {NOT_SALES} }}\n{FEW}")),
        (FEW, format!("headers: {{ X-Department: '{{claims.department}}' }}\n{FEW}")),
    ] {
        let (_world, browser) = from_before(before, &after, "sales", false).await;
        assert_eq!(browser.status("/").await, 401, "{after}");
        let (world, browser) = from_before(before, &after, "sales", true).await;
        let status = browser.status("/").await;
        assert_eq!(status, if after.contains("not:") { 403 } else { 200 }, "{after}");
        assert_eq!(world.provider.refresh_count(), 1);
    }
}

#[tokio::test]
async fn a_condition_that_is_settled_without_the_claim_needs_no_sign_in() {
    for (allow, status) in [
        (format!("{{ any: [{NOT_SALES}, {{ groups: [staff] }}] }}"), 200),
        (format!("{{ all: [{NOT_SALES}, {{ groups: [ops] }}] }}"), 403),
        (format!("{{ any: [{NOT_SALES}, {{ groups: [ops] }}] }}"), 401),
    ] {
        let after = format!("routes: {{ path: /**, allow: {allow} }}\n{FEW}");
        assert_eq!(
            from_before(FEW, &after, "sales", false).await.1.status("/").await,
            status,
            "{allow}"
        );
    }
}

/// Userinfo answers with exactly these claims, nulls included.
fn set_userinfo(world: &World, claims: Value) {
    let mut body = claims;
    body["sub"] = "ana".into();
    world.provider.set().intercept = Some(Box::new(move |call| {
        call.path.ends_with("userinfo").then(|| server::answer(200, &body))
    }));
}

/// A session whose refreshes bring no ID token.
async fn without_new_id_tokens(yaml: &str, id_token: Value, userinfo: Value) -> (World, Browser) {
    let world = World::start(yaml).await;
    world.provider.set().refreshes = true;
    world.provider.set().user = json!({ "sub": "ana" });
    world.provider.set().id_token = id_token;
    set_userinfo(&world, userinfo);
    let browser = world.signed_in().await;
    world.provider.set().tokens = json!({ "id_token": null });
    (world, browser)
}

#[tokio::test]
async fn a_refresh_without_an_id_token_keeps_what_only_the_last_one_said() {
    let rule = "{ any: [{ groups: [suspended] }, { claims: { org.status: suspended } }] }";
    let yaml = not(rule, "provider: { claims: { groups: [groups, roles] } }");
    for (state, status) in [("suspended", 403), ("active", 200)] {
        for (id_token, userinfo) in [
            (json!({ "org": { "status": state } }), json!({ "org": { "name": "x" } })),
            (json!({ "groups": [state] }), json!({ "groups": null })),
            (json!({ "groups": [state] }), json!({ "roles": null })),
            (json!({ "groups": [state] }), json!({ "roles": ["reader"] })),
        ] {
            let (world, browser) = without_new_id_tokens(&yaml, id_token, userinfo.clone()).await;
            for refreshes in 0..3 {
                assert_eq!(browser.status("/").await, status, "{userinfo}");
                assert_eq!(world.provider.refresh_count(), refreshes);
                world.wait(350);
            }
        }
    }
}

#[tokio::test]
async fn a_claim_that_userinfo_newly_empties_needs_a_new_id_token() {
    for (later, status) in [(json!({ "groups": [] }), 401), (json!({ "picture": null }), 200)] {
        let id_token = json!({ "groups": ["staff"], "picture": "a.png" });
        let (world, browser) = without_new_id_tokens("", id_token, json!({})).await;
        set_userinfo(&world, later);
        world.wait(350);
        assert_eq!(browser.status("/").await, status);
    }
}

#[tokio::test]
async fn userinfo_brings_back_a_lost_claim_only_with_a_value() {
    for (org, status) in [
        (json!(null), 401),
        (json!({ "name": "x" }), 401),
        (json!({ "unit": "sales" }), 403),
        (json!({ "unit": "legal" }), 200),
    ] {
        let id_token = json!({ "org": { "unit": "sales" } });
        let (world, browser) = without_new_id_tokens(FEW, id_token, json!({ "org": org })).await;
        world.reload(&not("{ claims: { org.unit: sales } }", FEW));
        for _ in 0..2 {
            assert_eq!(browser.status("/").await, status, "{org}");
            world.wait(350);
        }
    }
}

#[tokio::test]
async fn the_userinfo_endpoint_gives_no_role_for_a_claim_that_was_not_kept() {
    let after = format!("roles: {{ insider: {{ not: {NOT_SALES} }} }}\n{FEW}");
    let (world, browser) = from_before(FEW, &after, "legal", false).await;
    assert_eq!(browser.status("/_auth/userinfo").await, 401);
    assert!(!browser.open("/_auth/account").await.text().contains("insider"));
    let fresh = world.signed_in().await;
    assert_eq!(fresh.get("/_auth/userinfo").await.json()["roles"], json!(["insider"]));
}

#[tokio::test]
async fn another_provider_under_the_same_id_gets_no_session_or_token() {
    let (world, browser) = from_before("", "provider: { name: Renamed }", "sales", true).await;
    assert_eq!(browser.status("/").await, 200);
    let other = provider::Provider::start(world.clock.clone()).await;
    world.reload(&format!("provider: {{ issuer: '{}' }}", other.issuer));
    assert_eq!(browser.status("/").await, 401);
    world.wait(350);
    assert_eq!((browser.status("/").await, other.refresh_count()), (401, 0));
}
