use crate::stores::{all_stores, unique};
use crate::support::local::*;
use crate::support::*;

const BO: &str = "bo@example.com";
const PAGES: [&str; 5] = ["", "/user?user=bo@example.com", "/sessions", "/access", "/events"];

async fn site_with(more: &str) -> (Site, Browser) {
    let site =
        Site::with(|yaml| format!("{yaml}console: {{ allow: {{ groups: [admins] }} }}\n{more}"))
            .await;
    site.manage("add ada@example.com --group admins").await;
    site.manage("add bo@example.com --name <script>").await;
    let admin = site.signed_in("ada@example.com").await;
    (site, admin)
}

async fn act(admin: &Browser, user: &str, fields: &[(&str, &str)]) -> browser::Reply {
    admin
        .follow(admin.submit("/_auth/console/user", &[&[("user", user)], fields].concat()).await)
        .await
}

#[tokio::test]
async fn it_opens_only_to_a_session_that_the_rule_admits() {
    let key = "dwk_0123456789abcdefghijklmnopqrstuvwxyz0123456";
    let hash: String = aws_lc_rs::digest::digest(&aws_lc_rs::digest::SHA256, key.as_bytes())
        .as_ref()
        .iter()
        .map(|b| format!("{b:02x}"))
        .collect();
    let (site, admin) =
        site_with(&format!("api_keys: [{{ name: ci, sha256: '{hash}', groups: [admins] }}]")).await;
    let (bo, program) = (site.signed_in(BO).await, site.world.browser());
    let bearer = format!("Bearer {key}");
    assert_eq!(program.send("GET", "/", &[("authorization", &bearer)], "").await.status, 200);
    for page in PAGES.map(|page| format!("/_auth/console{page}")) {
        let as_program = program.send("GET", &page, &[("authorization", &bearer)], "").await.status;
        assert_eq!(
            [admin.status(&page).await, bo.open(&page).await.status, as_program],
            [200, 403, 401],
            "{page}"
        );
    }
    assert_eq!(act(&bo, BO, &[("action", "groups"), ("groups", "admins")]).await.status, 403);
    assert_eq!(bo.submit("/_auth/console", &[("email", "eve@example.com")]).await.status, 403);
    let forged = admin.send(
        "POST",
        "/_auth/console/user",
        &[("sec-fetch-site", "same-site")],
        "user=bo@example.com&action=disable",
    );
    assert_eq!(forged.await.status, 403);

    site.world.reload(&format!("{}\nrequire: {{ allow: {{ groups: [staff] }} }}", site.yaml));
    assert_eq!(admin.status("/_auth/console").await, 403);
    site.world
        .reload(&site.yaml.replace("groups: [admins] } }", "groups: [admins], mfa: true } }"));
    admin.visit("/_auth/console").await.assert(200, "Set up two-step verification");
    site.world.reload(&site.yaml.replace("console:", "#"));
    assert_eq!(admin.status("/_auth/console").await, 404);
    for allow in ["authenticated", "{ mfa: true }", "{ not: { groups: [guests] } }"] {
        let yaml = format!("console: {{ allow: {allow} }}");
        site.world.command_on(&yaml, "check").await.assert(1, "takes a condition that says who");
    }
}

#[tokio::test]
async fn a_provider_that_ignores_the_step_up_causes_a_refusal_and_no_loop() {
    let world = World::start("console: { allow: { users: ['corp:ana'], mfa: true } }").await;
    let browser = world.signed_in().await;
    assert_eq!(browser.visit("/_auth/console/access").await.status, 403);
    world.wait(61);
    world.provider.set().id_token = json!({ "amr": ["mfa"] });
    assert_eq!(browser.visit("/_auth/console/access").await.status, 200);
}

#[tokio::test]
async fn it_invites_regroups_and_disables_after_a_recent_sign_in() {
    let (site, admin) = site_with("").await;
    let bo = site.signed_in(BO).await;
    act(&admin, BO, &[("action", "groups"), ("groups", "staff\r\n\r\na, b\r\n")])
        .await
        .assert(200, "Done");
    assert_eq!(bo.me().await["groups"], json!(["staff", "a, b"]));
    site.enrol(&bo).await;
    act(&admin, BO, &[("action", "reset_second_factor")]).await.assert(200, "Done");
    let bo = site.signed_in(BO).await;
    act(&admin, BO, &[("action", "disable")]).await.assert(200, "Disabled");
    assert_eq!(bo.status("/").await, 401);
    act(&admin, "ada@example.com", &[("action", "disable")]).await.assert(400, "your own account");

    let invited =
        admin.submit("/_auth/console", &[("email", "cy@example.com"), ("groups", "staff")]).await;
    site.world
        .browser()
        .open(&invited.between("rows=\"4\">", "<")[0])
        .await
        .assert(200, "cy@example.com");
    admin.submit("/_auth/console", &[("email", BO)]).await.assert(400, "already");

    act(&admin, "cy@example.com", &[("action", "email"), ("email", "cy@example.org")])
        .await
        .assert(200, "The link is ready");
    act(&admin, "cy@example.org", &[("action", "disable")]).await;
    admin
        .submit("/_auth/console", &[("email", "cy@example.org"), ("groups", "admins")])
        .await
        .assert(400, "disabled");
    assert_eq!(site.manage("groups cy@example.org").await, "staff\n");

    site.world.wait(601);
    act(&admin, BO, &[("action", "enable")]).await.assert(200, "Please sign in again");
    admin.open("/_auth/console/user?user=bo@example.com").await.assert(200, "Disabled");
}

#[tokio::test]
async fn it_ends_anyones_sessions_on_all_stores() {
    for store in all_stores().into_iter().chain(["cookie".into()]) {
        let (site, admin) =
            site_with(&format!("session: {{ store: '{store}', secrets: {SECRET}{} }}", unique()))
                .await;
        let subject = unique();
        site.world.provider.set().user["sub"] = subject.clone().into();
        let (outside, bo) =
            (site.world.signed_in_at("/_auth/start?provider=corp").await, site.signed_in(BO).await);
        if store != "cookie" {
            assert_eq!(admin.status("/_auth/console/sessions").await, 200);
            let other = site.signed_in(BO).await;
            let keys = admin
                .open("/_auth/console/user?user=bo@example.com")
                .await
                .between("name=\"end\" value=\"", "\"");
            act(&admin, BO, &[("end", &keys[0])]).await;
            assert_eq!(bo.status("/").await + other.status("/").await, 200 + 401, "{store}");
        }
        for (user, browser) in [(format!("corp:{subject}"), outside), (BO.into(), bo)] {
            act(&admin, &user, &[("action", "end_sessions")]).await.assert(200, "Done");
            assert_eq!(browser.status("/").await, 401, "{user} with {store}");
        }
    }
}

#[tokio::test]
async fn it_finds_users_page_by_page_and_their_text_stays_text() {
    let (site, admin) = site_with("session: { store: memory }").await;
    let rows: String = (0..120).map(|number| format!("user{number:03}@example.com\n")).collect();
    site.world.write("users.csv", format!("email\n{rows}"));
    site.manage("import users.csv").await;
    let (mut page, mut seen) = (admin.open("/_auth/console?q=USER").await, Vec::new());
    loop {
        assert!(seen.len() < 120, "the last page leads to another");
        seen.extend(page.between("\">user", "@"));
        if !page.text().contains("Next page") {
            break;
        }
        page = admin.open(&page.link("Next page")).await;
    }
    assert_eq!(seen, (0..120).map(|number| format!("{number:03}")).collect::<Vec<_>>());
    for query in ["%25", "_", "%00x'"] {
        admin.open(&format!("/_auth/console?q={query}")).await.assert(200, "No local user matches");
    }

    act(&admin, BO, &[("action", "groups"), ("groups", "</textarea><script>")]).await;
    site.signed_in(BO).await;
    for page in PAGES.iter().chain(&[
        "?q=<script>",
        "/user?user=a:<script>",
        "/access?user=<script>&url=/<script>",
    ]) {
        let page = admin
            .open(&format!("/_auth/console{}", page.replace('<', "%3C").replace('>', "%3E")))
            .await;
        assert!(page.status == 200 && !page.body.contains("<script>"), "{}", page.text());
    }
}

#[tokio::test]
async fn it_says_whether_someone_can_open_a_url_and_why() {
    let (site, admin) = site_with("session: { store: memory }").await;
    let ask = async |user: &str| {
        admin.open(&format!("/_auth/console/access?url=/staff&user={user}")).await
    };
    ask(BO).await.assert(200, "Refused by route `/staff`");
    ask("").await.assert(200, "Asked to sign in");
    ask("corp:nobody").await.assert(200, "no such local user");
    act(&admin, BO, &[("action", "groups"), ("groups", "staff")]).await;
    ask(BO).await.assert(200, "Allowed by route");
    let outside = site.world.signed_in_at("/_auth/start?provider=corp").await;
    ask(outside.me().await["user"].as_str().unwrap()).await.assert(200, "Allowed by route");
    for user in [BO, ""] {
        let url = format!("/_auth/console/access?url=https://other.example/&user={user}");
        admin.open(&url).await.assert(200, "does not reach other.example");
    }
    admin.open("/_auth/console/user?user=nobody").await.assert(400, "no such local user");
}

/// It needs a process of its own, since the gateways of one process share their unsaved events.
#[tokio::test]
async fn changes_are_events_that_name_who_made_them() {
    let world = World::without_gateway().await;
    let yaml = "providers: [{ id: local, type: password }]\naccounts: { database: 'sqlite:a.db' }\nconsole: { allow: { groups: [admins] } }";
    let link = world.command_on(yaml, "users invite ada@example.com --group admins").await.stdout;
    world.command_on(yaml, "users invite bo@example.com").await;
    let gateway = world.spawn(yaml).await;
    let admin = gateway.browser();
    admin.fill(&admin.open(link.trim()).await, &[("new_password", PASSWORD)]).await;
    act(&admin, BO, &[("action", "disable")]).await;
    world.command(&["users", "enable", BO]).await;
    gateway.browser().sign_in(BO, PASSWORD).await;

    let events = admin.open("/_auth/console/events").await;
    events.assert(200, "by ada@example.com");
    events.assert(200, "by command line");
    admin.open("/_auth/console/events?kind=attempts").await.assert(200, "A password was refused");
    assert_eq!(gateway.event("user_disabled").await["by"], admin.me().await["user"]);
    assert_eq!(gateway.event("user_enabled").await["by"], "command line");
    assert!(!gateway.log().contains(link.trim().rsplit('.').next().unwrap()));
}
