use crate::support::browser::{PAGE, Reply};
use crate::support::local::*;
use crate::support::*;

const ANA: &str = "ana@example.com";

#[tokio::test]
async fn a_password_signs_in_and_remember_me_chooses_the_cookie() {
    let site = Site::start().await;
    site.manage("add ana@example.com --username ana --name Ana --group staff").await;
    let browser = site.world.browser();
    let page = browser.visit("/staff?x=1").await;
    page.assert(200, "autocomplete=\"current-password\"");
    assert_eq!(
        browser.fill(&page, &[("username", " ANA "), ("password", PASSWORD)]).await.url,
        "/staff?x=1"
    );
    let got = |name| site.world.app.got(name).unwrap();
    assert_eq!(
        [
            got("x-forwarded-email"),
            got("x-forwarded-preferred-username"),
            got("x-forwarded-groups")
        ],
        [ANA, "ana", "staff"]
    );
    for endpoint in ["sign_in", "register"] {
        assert_eq!(browser.open(&format!("/_auth/{endpoint}?rd=/on")).await.location(), "/on");
    }
    for (remember, lasts) in [("", false), ("on", true)] {
        let reply = site
            .world
            .browser()
            .submit(
                "/_auth/password",
                &[("username", ANA), ("password", PASSWORD), ("remember", remember)],
            )
            .await;
        assert_eq!(reply.set_cookies()[0].contains("Max-Age=604800"), lasts);
    }
    let by_get = site.world.browser();
    by_get
        .visit(&format!("/_auth/password?{}", form(&[("username", ANA), ("password", PASSWORD)])))
        .await;
    assert!(!by_get.has_session());
}

#[tokio::test]
async fn no_answer_tells_whether_an_account_exists() {
    let site = Site::start().await;
    site.manage("add ana@example.com").await;
    site.manage("add cyd@example.com --no-password").await;
    let browser = site.world.browser();
    let shape = |reply: Reply| (reply.status, reply.url.len(), reply.body.len());
    for other in ["bob@example.com", "cyd@example.com"] {
        assert_eq!(
            shape(browser.sign_in(ANA, "wrong").await),
            shape(browser.sign_in(other, "").await)
        );
        for purpose in ["forgot", "register", "email_link"] {
            site.world.wait(901);
            assert_eq!(
                shape(browser.ask(purpose, ANA).await),
                shape(browser.ask(purpose, other).await)
            );
        }
    }
    assert!(!browser.has_session());
    browser.sign_in("\"><script>", "x").await.assert(400, "&lt;script&gt;");
}

#[tokio::test]
async fn an_account_exists_only_once_its_address_is_verified() {
    let site = Site::start().await;
    let browser = site.world.browser();
    browser.ask("register", "eve@evil.test").await.assert(400, "not open to that address");
    let (page, mail) = site.ask(&browser, "register", ANA).await;
    let code = mail.code().unwrap();
    browser
        .fill(&page, &[("code", "0"), ("new_password", PASSWORD)])
        .await
        .assert(400, "not right");
    for (weak, complaint) in [
        ("short", "at least 10"),
        ("password123", "too common"),
        ("qwertyuiop", "too common"),
        (ANA, "too common"),
        (&"ab3".repeat(90), "at most 256"),
    ] {
        browser.fill(&page, &[("code", code), ("new_password", weak)]).await.assert(400, complaint);
    }
    assert_eq!(site.manage("list --json").await.trim(), "[]");

    browser
        .fill(
            &page,
            &[("code", code), ("name", "Ana Lima"), ("new_password", "cafe\u{301} on the moon")],
        )
        .await
        .assert(200, "from the app");
    assert_eq!(browser.me().await["name"], "Ana Lima");
    site.world.browser().sign_in(ANA, "café on the moon").await.assert(200, "from the app");

    let (_, mail) = site.ask(&site.world.browser(), "register", ANA).await;
    assert!(
        mail.text.contains("it has an account")
            && mail.code().is_none()
            && !mail.text.contains("verify")
    );
}

#[tokio::test]
async fn registration_is_closed_by_default_and_classes_can_be_required() {
    let site = Site::with(|yaml| {
        yaml.replace(", registration: [example.com]", "").replace(
            "type: password",
            "type: password, min_length: 8, refuse_common: false, require_classes: [upper, digit]",
        )
    })
    .await;
    let browser = site.world.browser();
    assert_eq!(browser.ask("register", ANA).await.status, 404);
    assert!(!browser.visit("/").await.body.contains("Create an account"));
    for (password, complaint) in
        [("password1", "a capital"), ("Passwords", "a digit"), ("Password1", "")]
    {
        let ran = site.users("add ana", password).await;
        assert!(
            ran.stderr.contains(complaint) && (ran.code == 0) == complaint.is_empty(),
            "{ran:?}"
        );
    }
}

#[tokio::test]
async fn a_reset_ends_other_sessions_and_voids_other_links() {
    for store in ["cookie", "memory"] {
        let site = Site::with(|yaml| format!("{yaml}session: {{ store: {store} }}")).await;
        site.manage("add ana@example.com").await;
        let (thief, laptop, phone) =
            (site.signed_in(ANA).await, site.world.browser(), site.world.browser());
        let (_, older) = site.ask(&laptop, "forgot", ANA).await;
        let (_, mail) = site.ask(&laptop, "forgot", ANA).await;
        assert_eq!(thief.status("/").await, 200);

        phone
            .fill(&phone.open(mail.link()).await, &[("new_password", NEW_PASSWORD)])
            .await
            .assert(200, "from the app");
        assert_eq!(thief.status("/").await, 401);
        thief
            .fill(&thief.open(older.link()).await, &[("new_password", PASSWORD)])
            .await
            .assert(200, "has expired");
        thief.sign_in(ANA, PASSWORD).await.assert(400, "do not match");
        laptop.sign_in(ANA, NEW_PASSWORD).await.assert(200, "from the app");
    }
}

#[tokio::test]
async fn changing_the_password_takes_the_old_one_and_ends_other_sessions() {
    let site = Site::start().await;
    site.manage("add ana").await;
    let (own, other) = (site.signed_in("ana").await, site.signed_in("ana").await);
    let (replica, copy) = (site.world.replica(&site.yaml).await, own.copy());
    assert_eq!(own.copy_to(replica.address).status("/").await, 200);
    let page = own.open("/_auth/account/password").await;
    own.fill(&page, &[("password", "wrong"), ("new_password", NEW_PASSWORD)])
        .await
        .assert(400, "not your current");
    own.fill(&page, &[("password", PASSWORD), ("new_password", "1234567890")])
        .await
        .assert(400, "too common");
    // By now the old cookie is due to be set anew, which must not replace the new one.
    site.world.wait(4000);
    assert_eq!(other.copy_to(replica.address).status("/").await, 200);
    own.fill(&page, &[("password", PASSWORD), ("new_password", NEW_PASSWORD)])
        .await
        .assert(200, "Your password is changed");
    assert_eq!(own.copy_to(replica.address).status("/").await, 200);
    assert_eq!(
        [own.status("/").await, other.status("/").await, copy.status("/").await],
        [200, 401, 401]
    );
}

#[tokio::test]
async fn guesses_are_limited_by_account_and_by_client_but_not_for_good() {
    let site = Site::with(|yaml| format!("{yaml}trusted_proxies: 127.0.0.1")).await;
    site.manage("add ana").await;
    let attempt = |client: String, login: String, password: &'static str| {
        let browser = site.world.browser();
        async move {
            let body = form(&[("username", &login), ("password", password)]);
            browser
                .send("POST", "/_auth/password", &[PAGE[0], ("x-forwarded-for", &client)], &body)
                .await
                .status
        }
    };
    let count = |statuses: Vec<u16>| statuses.iter().filter(|&&status| status == 400).count();
    let ana = |client: &str, password| attempt(client.into(), "ana".into(), password);

    assert_eq!(count(together((0..15).map(|n| ana(&format!("2001:db8::{n}"), "guess"))).await), 10);
    assert_eq!([ana("2001:db8::99", PASSWORD).await, ana("10.0.0.1", PASSWORD).await], [429, 303]);
    for round in 0..2 {
        assert_eq!(
            count(together((0..20).map(|n| ana(&format!("10.1.{round}.{n}"), "guess"))).await),
            20
        );
    }
    assert_eq!(ana("10.0.0.1", PASSWORD).await, 429);

    site.world.wait(901);
    for round in 0..5 {
        assert_eq!(
            count(
                together((0..20).map(|n| attempt(
                    "10.2.0.1".into(),
                    format!("u{round}-{n}"),
                    "guess"
                )))
                .await
            ),
            20
        );
    }
    assert_eq!([ana("10.2.0.1", PASSWORD).await, ana("2001:db8::1", PASSWORD).await], [429, 303]);
}

#[tokio::test]
async fn strangers_cannot_lock_the_owner_out_of_a_browser_that_the_account_knows() {
    let site = Site::with(|yaml| format!("{yaml}trusted_proxies: 127.0.0.1")).await;
    site.manage("add ana").await;
    site.manage("add bo").await;
    let stale = site.signed_in("ana").await;
    site.manage("passwd ana").await;
    let (owner, other) = (site.signed_in("ana").await, site.signed_in("bo").await);
    let second = site.signed_in("ana").await;
    owner.submit("/_auth/sign_out", &[]).await;
    let (name, mark) =
        owner.cookies().into_iter().find(|(name, _)| name.ends_with(".known")).unwrap();
    let (forged, misused) = (site.world.browser(), site.world.browser());
    forged.set_cookie(&name, &mark[..mark.len() - 1]);
    misused.set_cookie(name.trim_end_matches(".known"), &mark);
    assert_eq!([owner.status("/").await, misused.status("/").await], [401, 401]);

    site.lock_out("ana").await;
    for stranger in [site.world.browser(), other, stale, forged] {
        assert_eq!(stranger.sign_in("ana", PASSWORD).await.status, 429);
    }
    assert_eq!(owner.copy().sign_in("ana", PASSWORD).await.status, 200);

    let guess = |browser: Browser| async move { browser.sign_in("ana", "guess").await.status };
    assert_eq!(together((0..10).map(|_| guess(owner.copy()))).await, [400; 10]);
    assert_eq!(owner.sign_in("ana", PASSWORD).await.status, 429);
    assert_eq!(second.sign_in("ana", PASSWORD).await.status, 200);

    site.world.wait(181 * 24 * 3600);
    site.lock_out("ana").await;
    assert_eq!(second.sign_in("ana", PASSWORD).await.status, 429);
}

#[tokio::test]
async fn a_password_without_its_second_factor_makes_no_browser_known() {
    let site = Site::start().await;
    site.manage("add ana").await;
    site.enrol(&site.signed_in("ana").await).await;
    let browser = site.world.browser();
    browser.sign_in("ana", PASSWORD).await;
    let names: Vec<_> = browser.cookies().into_iter().map(|(name, _)| name).collect();
    assert_eq!(names, ["__Host-doorward.pending"]);
}

#[tokio::test]
async fn a_route_that_wants_a_recent_sign_in_asks_for_the_password_again() {
    let site = Site::start().await;
    site.manage("add ana").await;
    let browser = site.signed_in("ana").await;
    site.world.wait(400);
    let page = browser.visit("/fresh").await;
    page.assert(200, "sign in again");
    assert_eq!(
        browser.fill(&page, &[("username", "ana"), ("password", PASSWORD)]).await.url,
        "/fresh"
    );
}

#[tokio::test]
async fn security_events_are_logged_and_nothing_secret_is_logged_or_stored() {
    let site = Site::start().await;
    let gateway = site.world.spawn(&site.yaml).await;
    let browser = gateway.browser();
    browser.sign_in("typed-in-the-wrong-field", "x").await;
    let (page, mail) = site.ask(&browser, "register", ANA).await;
    browser.fill(&page, &[("code", mail.code().unwrap()), ("new_password", PASSWORD)]).await;
    let (_, recovery) = site.enrol(&browser).await;
    let user = browser.me().await["user"].clone();
    for event in ["registered", "signed_in", "totp_enrolled"] {
        let line = gateway.event(&format!("\"event\":\"{event}\"")).await;
        assert_eq!((&line["user"], &line["client"]), (&user, &json!("127.0.0.1")));
    }
    assert_eq!(gateway.event("wrong_password").await["user"], Value::Null);

    let stored = ["accounts.db", "accounts.db-wal"]
        .map(|name| std::fs::read(site.world.folder.path().join(name)).unwrap())
        .concat();
    let everything = gateway.log() + &String::from_utf8_lossy(&stored);
    assert!(everything.contains("$argon2id$v=19$m=19456,t=2"));
    for secret in [
        PASSWORD,
        "wrong-field",
        mail.code().unwrap(),
        &query(mail.link())["t"],
        &recovery[0],
        &recovery[0].replace('-', ""),
    ] {
        assert!(!everything.contains(secret), "{secret}");
    }
}

#[tokio::test]
async fn with_the_database_down_public_routes_work_and_the_rest_fail_closed() {
    let mut site = Site::start().await;
    site.manage("add ana").await;
    let browser = site.signed_in("ana").await;
    let (nowhere, _kept) = server::dead_end();
    site.world
        .restart(&site.yaml.replace("sqlite:accounts.db", &format!("postgres://{nowhere}/db")))
        .await;
    let browser = browser.copy_to(site.world.browser().gateway);
    assert_eq!(
        [
            browser.status("/public").await,
            browser.status("/").await,
            browser.status("/_auth/readyz").await
        ],
        [200, 503, 503]
    );
    assert_eq!(browser.sign_in("ana", PASSWORD).await.status, 503);
    assert!(browser.has_session());
}

#[tokio::test]
async fn ending_all_other_sessions_reaches_every_replica_with_cookie_sessions() {
    let site = Site::start().await;
    site.manage("add ana").await;
    let replica = site.world.replica(&site.yaml).await;
    let (own, other) =
        (site.signed_in("ana").await, site.signed_in("ana").await.copy_to(replica.address));
    own.submit("/_auth/account", &[("end", "others")]).await;
    assert_eq!([own.status("/").await, other.status("/").await], [200, 401]);
}

#[tokio::test]
async fn ending_other_sessions_renews_neither_the_lifetime_nor_the_guesses() {
    for store in ["cookie", "memory", "sqlite:sessions.db"] {
        let site =
            Site::with(|yaml| format!("{yaml}session: {{ store: '{store}', lifetime: 10m }}"))
                .await;
        site.manage("add ana").await;
        let browser = site.signed_in("ana").await;
        let guess = |browser: Browser| async move { browser.sign_in("ana", "guess").await.status };
        assert_eq!(together((0..10).map(|_| guess(browser.copy()))).await, [400; 10]);

        site.world.wait(400);
        browser.submit("/_auth/account", &[("end", "others")]).await;
        assert_eq!([browser.status("/").await, guess(browser.copy()).await], [200, 429]);

        // A copy of the session cookie alone does not make a browser known.
        let (thief, (name, value)) = (site.world.browser(), browser.session_cookie().unwrap());
        thief.set_cookie(&name, &value);
        thief.submit("/_auth/account", &[("end", "others")]).await;
        assert!(thief.cookies().iter().all(|(name, _)| !name.ends_with(".known")));
        assert_eq!(thief.status("/").await, 200);
        site.world.wait(201);
        assert_eq!(thief.status("/").await, 401);
    }
}

#[tokio::test]
async fn an_accounts_known_browsers_share_a_limit() {
    let site = Site::start().await;
    site.manage("add ana").await;
    let last = site.signed_in("ana").await;
    for _ in 0..3 {
        assert_eq!(last.copy().sign_in("ana", PASSWORD).await.status, 200);
        let known = site.signed_in("ana").await;
        let guess = |browser: Browser| async move { browser.sign_in("ana", "guess").await.status };
        assert_eq!(together((0..10).map(|_| guess(known.copy()))).await, [400; 10]);
    }
    assert_eq!(last.sign_in("ana", PASSWORD).await.status, 429);
    site.world.wait(901);
    assert_eq!(last.sign_in("ana", PASSWORD).await.status, 200);
}

#[tokio::test]
async fn a_right_password_does_not_count_when_its_client_leaves() {
    let site = Site::start().await;
    site.manage("add ana").await;
    let body = form(&[("username", "ana"), ("password", PASSWORD)]);
    let request = format!(
        "POST /_auth/password HTTP/1.1\r\nhost: a\r\ncontent-length: {}\r\n\r\n{body}",
        body.len()
    );
    for _ in 0..14 {
        let connection = server::send(site.world.browser().gateway, &request).await;
        // Long enough for the attempt to be counted, and shorter than its hash takes.
        tokio::time::sleep(std::time::Duration::from_millis(20)).await;
        drop(connection);
        // Hashes take turns, so this answer comes after that one's.
        site.world.browser().sign_in("ana", PASSWORD).await;
    }
    site.signed_in("ana").await;
}
