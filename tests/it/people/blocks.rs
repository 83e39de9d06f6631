//! `users block` and `users unblock`.

use super::*;
use crate::forward_auth::{FRONTS, behind, check};
use crate::grants::{make_token, status_with};
use crate::stores::all_stores;
use crate::streams::{UPGRADE, assert_closed, echoes, open, streaming_app};
use crate::support::visitor::Visitor;

const BLOCKED: &str = "has blocked your access";

#[tokio::test]
async fn an_address_is_kept_out_at_every_provider_in_all_stores() {
    for store in all_stores().into_iter().chain(["cookie".into()]) {
        let all = Everything::with(&store, |yaml| yaml).await;
        let Everything { site, directory } = &all;
        let name = unique();
        let address = format!("{name}@example.com");
        site.world.provider.set().user["sub"] = name.clone().into();
        site.world.provider.set().user["email"] = address.to_uppercase().into();
        directory
            .set_user(&name, &[("mail", "first@example.com"), ("mail", &address.to_uppercase())]);
        directory.set_user("bystander", &[("mail", "bystander@example.com")]);
        site.manage(&format!("add {address} --username local")).await;
        let bystander = site.signed_in("bystander").await;
        let browsers = [
            all.by_oidc().await,
            all.by_mail(&format!("{name}+tag@example.com")).await,
            site.signed_in(&name).await,
            site.signed_in("local").await,
        ];
        let assert_ended = async || {
            for browser in &browsers {
                assert!(!is_signed_in(browser).await, "with {store}");
            }
            assert!(is_signed_in(&bystander).await);
        };

        let printed = all.change(&format!("block {name}@Example.COM")).await;
        assert_eq!(printed.matches("which covers").count(), 4, "{printed}");
        assert_ended().await;
        site.world.browser().visit("/_auth/start?provider=corp").await.assert(403, BLOCKED);
        for login in [&name, "local"] {
            site.world.browser().sign_in(login, PASSWORD).await.assert(403, BLOCKED);
            site.world.browser().sign_in(login, "wrong").await.assert(400, "do not match");
        }

        all.change(&format!("unblock {address}")).await;
        assert_ended().await;
        for browser in
            [all.by_oidc().await, all.by_mail(&address).await, site.signed_in(&name).await]
        {
            assert!(is_signed_in(&browser).await, "with {store}");
        }
    }
}

#[tokio::test]
async fn it_reaches_tokens_host_cookies_streams_and_other_replicas_and_outlasts_a_restart() {
    let app = streaming_app().await;
    let route =
        format!("routes:\n  - {{ path: /stream, upstream: '{app}', allow: authenticated }}");
    let mut all = Everything::with(SQLITE, |yaml| yaml.replace("routes:", &route)).await;
    let world = &all.site.world;
    let second = world.replica(&all.site.yaml).await;
    let ana = all.by_oidc().await;
    let visitor = Visitor::from_browser(&ana);
    visitor.visit(SHOP).await.assert(200, "from the app");
    let token = make_token(&ana, &[]).await;
    let bearer = || world.provider.token(json!({ "sub": "ana", "aud": "api" }));
    let old_bearer = world
        .provider
        .token(json!({ "sub": "ana", "aud": "api", "iat": world.provider.now() - 60 }));
    let elsewhere = ana.copy_to(second.address);
    let mut streams = vec![open(&elsewhere, UPGRADE).await];
    for token in [&token, &old_bearer] {
        let headers = format!("{UPGRADE}authorization: Bearer {token}\r\n");
        streams.push(open(&Browser::new(second.address), &headers).await);
    }
    let statuses = async || {
        [
            elsewhere.copy().status("/").await,
            visitor.on(SHOP).copy().status(SHOP).await,
            status_with(&elsewhere, &token, "GET /").await,
            status_with(&elsewhere, &old_bearer, "GET /").await,
        ]
    };
    second.check_streams().await;
    for stream in &mut streams {
        assert!(echoes(stream).await);
    }
    assert_eq!(statuses().await, [200; 4]);

    all.change("block corp:ana").await;
    second.check_streams().await;
    for stream in &mut streams {
        assert_closed(stream).await;
    }
    assert_eq!(statuses().await, [401; 4]);
    assert_eq!(status_with(&ana, &bearer(), "GET /").await, 401);

    all.change("unblock corp:ana").await;
    assert_eq!(statuses().await, [401; 4]);
    assert_eq!(status_with(&ana, &bearer(), "GET /").await, 200);

    all.change("block corp:ana").await;
    all.site.world.restart(&all.site.yaml).await;
    all.site.world.browser().visit("/_auth/start?provider=corp").await.assert(403, BLOCKED);
}

#[tokio::test]
async fn it_needs_no_password_provider_and_covers_someone_who_has_not_come_yet() {
    let yaml =
        "accounts: { database: 'sqlite:accounts.db' }\nprovider: { bearer: { audiences: [api] } }";
    let world = World::start(yaml).await;
    let bearer = world.provider.token(json!({ "sub": "ana", "aud": "api", "groups": ["staff"] }));
    assert_eq!(status_with(&world.browser(), &bearer, "GET /").await, 200);
    world.command_on(yaml, "users block ana@example.com").await.assert(0, "nobody is known");
    world.browser().visit("/").await.assert(403, BLOCKED);
    // The token has no address, but the refused sign-in has shown whose it is.
    assert_eq!(status_with(&world.browser(), &bearer, "GET /").await, 401);
    world.provider.set().user["email"] = "renamed@example.com".into();
    world.browser().visit("/").await.assert(403, BLOCKED);
    world
        .command_on(yaml, "users unblock corp:ana")
        .await
        .assert(1, "the block is on ana@example.com");

    world.provider.set().user["sub"] = "other".into();
    world.browser().visit("/").await.assert(200, "from the app");
}

#[tokio::test]
async fn links_and_half_finished_sign_ins_stop_and_do_not_come_back() {
    let all = Everything::start().await;
    let site = &all.site;
    site.manage("add bo@example.com").await;
    let (key, _) = site.enrol(&site.signed_in("bo@example.com").await).await;
    let [halfway, by_mail] = [site.world.browser(), site.world.browser()];
    let second_step = halfway.sign_in("bo@example.com", PASSWORD).await;
    let (page, mail) = site.ask(&by_mail, "email_link", "em@example.com").await;
    let setup = site.manage("reset bo@example.com").await;
    assert_eq!(site.world.browser().open(setup.trim()).await.status, 200);

    for command in ["block", "unblock"] {
        for address in ["bo@example.com", "em@example.com"] {
            all.change(&format!("{command} {address}")).await;
        }
        assert_ne!(site.world.browser().open(setup.trim()).await.status, 200);
    }
    halfway.fill(&second_step, &[("code", &site.totp(&key))]).await;
    by_mail.fill(&page, &[("code", mail.code().unwrap())]).await;
    assert!(!is_signed_in(&halfway).await && !is_signed_in(&by_mail).await);
}

#[tokio::test]
async fn a_front_proxy_is_told_too() {
    for front in FRONTS {
        let yaml = format!("{}\naccounts: {{ database: 'sqlite:accounts.db' }}", behind(front));
        let world = World::start(&yaml).await;
        let ana = world.signed_in_at("/_auth/start?rd=/_auth/userinfo").await;
        assert_eq!(check(&ana, front, "GET", "app.example.com", "/", &[]).await.status, 200);
        world.command_on(&yaml, "users block corp:ana").await.assert(0, "is blocked");
        world.wait(2);
        assert_eq!(check(&ana, front, "GET", "app.example.com", "/", &[]).await.status, 401);
    }
}

#[tokio::test]
async fn a_name_that_would_block_nobody_is_an_error() {
    let all = Everything::start().await;
    for (args, error) in [
        ("block nobody", "no such user"),
        ("block crop:ana", "no provider `crop`"),
        ("block corp:", "no such user"),
        ("block local:1234", "no such user"),
        ("unblock ana@example.com", "no such block"),
    ] {
        all.site.users(args, "").await.assert(1, error);
    }
    all.site.users("block dir:a-name", "").await.assert(0, "nobody is known to have this id");
    all.site
        .users("block bo+1@example.com", "")
        .await
        .assert(0, "other tags too, block bo@example.com");
    all.site.world.command_on("", "users block corp:ana").await.assert(1, "add `accounts:");
}

#[tokio::test]
async fn the_list_of_all_and_explain_show_people_and_their_blocks() {
    let all = Everything::start().await;
    all.directory.set_user("dee", &[("mail", "Dee@Example.com")]);
    all.site.manage("add bo@example.com").await;
    all.by_oidc().await;
    all.by_mail("em@example.com").await;
    all.site.signed_in("dee").await;
    let explain = ["explain", "GET", "/", "--provider", "corp", "--email", "ana@example.com"];
    assert!(!all.site.world.command(&explain).await.stdout.contains("blocked"));
    for address in ["ana@example.com", "unknown@example.com"] {
        all.change(&format!("block {address}")).await;
    }
    let explained = all.site.world.command(&explain).await.stdout;
    assert!(explained.contains("blocked") && explained.contains("Decision: login"), "{explained}");

    let listed = all.listed().await;
    let rows: Vec<_> = listed.iter().map(|row| json!([row["email"], row["status"]])).collect();
    let expected = json!([
        ["bo@example.com", "active"],
        ["ana@example.com", "blocked"],
        ["Dee@Example.com", "active"],
        ["em@example.com", "active"],
        ["unknown@example.com", "blocked"],
    ]);
    assert_eq!(json!(rows), expected);
    assert_eq!([&listed[1]["user"], &listed[1]["groups"]], [&json!("corp:ana"), &json!(["staff"])]);
    assert_eq!(all.site.manage("list").await.lines().count(), 2, "only local users without --all");
}

#[tokio::test]
async fn a_new_address_does_not_bring_back_the_cookie_of_someone_who_has_no_record() {
    for args in ["users block ana@example.com", "sessions revoke --user ana@example.com"] {
        let mut world = World::start("").await;
        world.provider.set().refreshes = true;
        let ana = world.signed_in().await;
        let yaml = "accounts: { database: 'sqlite:accounts.db' }";
        world.restart(yaml).await;
        let ana = ana.copy_to(world.browser().gateway);
        assert_eq!(ana.status("/").await, 200);
        world.command_on(yaml, args).await.assert(0, "nobody is known");
        world.provider.set().user["email"] = "renamed@example.com".into();
        world.wait(400);
        assert_eq!(ana.status("/").await, 401, "{args}");
        assert_eq!(world.browser().visit("/").await.status == 403, args.contains("block"));
    }
}

#[tokio::test]
async fn a_blocked_account_keeps_those_at_its_address_out_whatever_becomes_of_it() {
    let all = Everything::start().await;
    let site = &all.site;
    all.directory.set_user("dee", &[("mail", "bo@example.com")]);
    site.manage("add bo@example.com --username bo").await;
    site.signed_in("dee").await;
    assert!(all.change("block bo").await.contains("which covers dir:id-dee"));
    all.directory.set_user("dee", &[("mail", "other@example.com")]);
    site.world.browser().sign_in("dee", PASSWORD).await.assert(403, BLOCKED);

    all.change("unblock bo").await;
    all.change("block bo@example.com").await;
    all.change("email bo new@example.com").await;
    let link = site.manage("reset bo").await;
    all.change("unblock bo@example.com").await;
    assert_eq!(site.world.browser().open(link.trim()).await.status, 400);
    site.signed_in("bo").await;
}

#[tokio::test]
async fn a_block_is_made_while_the_session_store_is_down() {
    let (address, _socket) = server::dead_end();
    let yaml = format!(
        "accounts: {{ database: 'sqlite:a.db' }}\nsession: {{ store: 'redis://{address}' }}"
    );
    let world = World::without_gateway().await;
    world.command_on(&yaml, "users block ana@example.com").await.assert(0, "the block holds");
    world.command_on(&yaml, "users list --all").await.assert(0, "blocked");
}

#[tokio::test]
async fn a_block_on_an_email_links_user_leaves_the_account_its_reset() {
    let site = Site::start().await;
    site.manage("add bo@example.com").await;
    site.manage("block mail:bo@example.com").await;
    let browser = site.world.browser();
    let (_, mail) = site.ask(&browser, "forgot", "bo@example.com").await;
    browser.fill(&browser.open(mail.link()).await, &[("new_password", NEW_PASSWORD)]).await;
    assert!(is_signed_in(&browser).await);
}
