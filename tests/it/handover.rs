//! One sign-in for hosts that the session cookie does not reach.

use crate::stores::all_stores;
use crate::support::visitor::Visitor;
use crate::support::*;

pub const SHOP: &str = "https://shop.example.org";
pub const WIKI: &str = "https://wiki.example.net";
const ROUTES: &str = "routes:
  - { hosts: [shop.example.org], path: /vault, allow: { mfa: true } }
  - { title: Shop, hosts: [shop.example.org], path: /**, allow: authenticated }
  - { title: Wiki, hosts: [wiki.example.net, '*.apps.example.net'], path: /**, allow: authenticated }
  - { path: /**, allow: authenticated }
";

pub fn config(session: &str) -> String {
    format!("{ROUTES}session: {{ {session} }}\n")
}

#[tokio::test]
async fn one_sign_in_opens_every_host_and_one_sign_out_closes_them() {
    for store in all_stores() {
        for same_site in ["lax", "strict"] {
            let world = World::start(&config(&format!(
                "store: '{store}', cookie: {{ same_site: {same_site} }}"
            )))
            .await;
            let visitor = Visitor::new(&world);
            let urls = [
                &format!("{SHOP}/cart?item=a%26b"),
                &format!("{WIKI}/"),
                "https://one.apps.example.net/",
                "https://app.example.com/",
            ];
            for url in urls {
                let page = visitor.visit(url).await;
                page.assert(200, "from the app");
                assert_eq!(page.url, url);
                assert_eq!(world.app.got("cookie"), None);
                assert!(!visitor.on(url).cookie_header().contains(".handover."), "{url}");
            }
            assert_eq!(world.provider.calls("authorize").len(), 1);

            let copies = urls.map(|url| visitor.on(url).copy());
            visitor.on(WIKI).submit(&format!("{WIKI}/_auth/sign_out"), &[]).await;
            for (url, copy) in urls.iter().zip(copies) {
                assert_eq!(copy.status(url).await, 401, "{url} with {store}");
            }
        }
    }
}

#[tokio::test]
async fn a_code_is_good_once_briefly_in_one_browser_and_on_one_origin() {
    let world = World::start(&config("store: memory")).await;
    let visitor = Visitor::new(&world);

    let code = visitor.code_for(SHOP).await;
    let replayer = visitor.on(SHOP).copy();
    visitor.visit(&code).await.assert(200, "from the app");
    replayer.open(&code).await.assert(400, "used already");
    assert!(!replayer.has_session());

    let (code, stranger) = (visitor.code_for(WIKI).await, world.browser());
    stranger.open(&code).await.assert(400, "did not send back the cookie");
    assert!(!stranger.has_session());

    for elsewhere in ["https://one.apps.example.net", "https://wiki.example.net:8443"] {
        let code = visitor.code_for(WIKI).await;
        visitor.on(WIKI).open(&code.replace(WIKI, elsewhere)).await.assert(400, "another address");
    }

    let code = visitor.code_for(WIKI).await;
    world.wait(31);
    visitor.on(WIKI).open(&code).await.assert(400, "expired");
    assert!(!visitor.on(WIKI).has_session());
}

#[tokio::test]
async fn a_code_is_taken_once_when_many_try_at_the_same_time() {
    for store in all_stores() {
        let world = World::start(&config(&format!("store: '{store}'"))).await;
        let visitor = Visitor::new(&world);
        let code = visitor.code_for(SHOP).await;
        let attempts = (0..20).map(|_| {
            let (browser, code) = (visitor.on(SHOP).copy(), code.clone());
            async move { browser.open(&code).await.status }
        });
        assert_eq!(
            together(attempts).await.iter().filter(|status| **status == 302).count(),
            1,
            "{store}"
        );
    }
}

#[tokio::test]
async fn a_hosts_cookie_is_good_on_no_other_host() {
    let world = World::start(&config("store: memory")).await;
    let visitor = Visitor::new(&world);
    visitor.visit(SHOP).await.assert(200, "from the app");
    for url in [WIKI, "https://app.example.com/", "https://unnamed.example.org/"] {
        assert_eq!(visitor.on(SHOP).copy().status(url).await, 401, "{url}");
    }
    let thief = visitor.on(SHOP).copy();
    let to_public_url = thief.open(WIKI).await;
    assert!(!thief.open(to_public_url.location()).await.location().contains("code="));
}

#[tokio::test]
async fn no_session_goes_to_a_host_that_no_route_names() {
    let world = World::start(&config("store: memory")).await;
    let visitor = Visitor::new(&world);
    visitor.visit("https://app.example.com/").await;
    assert_eq!(visitor.visit("https://unnamed.example.org/").await.url, "https://app.example.com/");
    assert!(!visitor.on("https://unnamed.example.org/").has_session());

    let request = visitor.go(SHOP, "handover?request=").await.unwrap_err();
    visitor
        .visit(&request.replace("request=", "request=x"))
        .await
        .assert(400, "can’t be continued");
    world.reload("session: { store: memory }");
    visitor.visit(&request).await.assert(400, "can’t be continued");
}

#[tokio::test]
async fn no_session_goes_to_another_port_or_to_the_wildcard_of_a_public_route() {
    let routes = config("store: memory").replace(
        "routes:\n",
        "routes:\n  - { hosts: ['*.pages.test'], path: /public/**, allow: anyone }\n",
    );
    let world = World::start(&format!("{routes}trusted_origins: ['{WIKI}:8443']")).await;
    let visitor = Visitor::new(&world);
    visitor.visit(&format!("{WIKI}:8443/")).await.assert(200, "from the app");
    visitor.visit(&format!("{SHOP}:8443/")).await.assert(400, "can’t be continued");
    visitor.visit("https://eve.pages.test/").await.assert(403, "not set up for this host");
}

#[tokio::test]
async fn a_chosen_provider_or_another_account_is_asked_for_on_any_host() {
    for endpoint in ["start?provider=corp&rd=/cart", "start?switch=1&rd=/cart"] {
        let world = World::start(&config("store: memory")).await;
        let visitor = Visitor::new(&world);
        visitor.visit(WIKI).await;
        let mut page = visitor.visit(&format!("{SHOP}/_auth/{endpoint}")).await;
        if page.url.contains("/sign_in") {
            let start = page.between("href=\"/_auth/start", "\"").remove(0);
            page = visitor.visit(&format!("https://app.example.com/_auth/start{start}")).await;
        }
        assert_eq!((page.status, page.url), (200, format!("{SHOP}/cart")));
        assert_eq!(world.provider.calls("authorize").len(), 2);
    }
}

#[tokio::test]
async fn many_tabs_each_land_on_their_own_page() {
    let world = World::start(&config("store: memory")).await;
    let (visitor, mut tabs) = (Visitor::new(&world), Vec::new());
    for tab in 0..8 {
        let url = format!("{SHOP}/tab/{tab}");
        tabs.push((visitor.go(&url, "handover?request=").await.unwrap_err(), url));
    }
    for (paused, url) in tabs.iter().rev() {
        let page = visitor.visit(paused).await;
        assert_eq!((page.status, &page.url), (200, url));
    }
}

#[tokio::test]
async fn a_browser_keeps_forty_unfinished_requests_and_an_old_one_starts_again() {
    let world = World::start(&config("store: memory")).await;
    let (visitor, mut paused) = (Visitor::new(&world), String::new());
    for _ in 0..80 {
        paused = visitor.go(SHOP, "handover?request=").await.unwrap_err();
    }
    assert_eq!(visitor.on(SHOP).cookie_header().matches(".handover.").count(), 40);
    world.wait(7200);
    let again = visitor.on(&paused).open(&paused).await;
    assert!(again.location().starts_with(&format!("{SHOP}/_auth/sign_in")), "{again:?}");
}

#[tokio::test]
async fn a_strict_cookie_is_looked_for_once_more_before_a_sign_in() {
    let world = World::start(&config("store: memory, cookie: { same_site: strict }")).await;
    let visitor = Visitor::new(&world);
    let paused = visitor.go(SHOP, "handover?request=").await.unwrap_err();
    visitor.on(&paused).open(&paused).await.assert(200, "own=1");
}

#[tokio::test]
async fn a_step_up_is_asked_for_once_and_reaches_the_host() {
    let world = World::start(&config("store: memory")).await;
    let (visitor, vault) = (Visitor::new(&world), format!("{SHOP}/vault"));
    visitor.visit(SHOP).await;
    visitor.visit(WIKI).await;
    visitor.visit(&vault).await.assert(403, "a second factor");
    assert_eq!(world.provider.calls("authorize").len(), 2);

    world.provider.set().id_token = json!({ "amr": ["mfa"] });
    world.wait(120);
    visitor.visit(&vault).await.assert(200, "from the app");
    visitor.visit(WIKI).await.assert(200, "from the app");
    assert_eq!(world.provider.calls("authorize").len(), 3);
}

#[tokio::test]
async fn a_hosts_cookie_outlasts_a_reload_and_a_restart() {
    let yaml = config("store: 'sqlite:sessions.db'");
    let mut world = World::start(&yaml).await;
    let mut visitor = Visitor::new(&world);
    visitor.visit(SHOP).await;
    let code = visitor.code_for(WIKI).await;
    world.reload(&yaml);
    assert_eq!(visitor.status(SHOP).await, 200);
    world.restart(&yaml).await;
    visitor.gateway = world.browser().gateway;
    assert_eq!(visitor.status(SHOP).await, 200);
    visitor.visit(&code).await.assert(200, "from the app");
}

#[tokio::test]
async fn a_sign_out_closes_the_streams_of_another_host() {
    use crate::support::server::{read_until, send};
    let app = crate::streams::streaming_app().await;
    let world = World::start(&format!("{}upstream: {app}", config("store: memory"))).await;
    let visitor = Visitor::new(&world);
    visitor.on(SHOP).open(&visitor.code_for(SHOP).await).await;
    let request = format!(
        "GET / HTTP/1.1\r\nhost: shop.example.org\r\ncookie: {}\r\n{}\r\n",
        visitor.on(SHOP).cookie_header(),
        crate::streams::UPGRADE
    );
    let mut stream = send(visitor.gateway, &request).await;
    assert!(read_until(&mut stream, "hello").await.ends_with("hello"));

    visitor.on("https://app.example.com").submit("/_auth/sign_out", &[]).await;
    world.check_streams().await;
    let closed = tokio::time::timeout(
        std::time::Duration::from_secs(30),
        read_until(&mut stream, "never sent"),
    );
    assert!(closed.await.is_ok());
}

#[tokio::test]
async fn check_and_explain_say_where_nobody_can_sign_in() {
    let world = World::without_gateway().await;
    world.command_on(ROUTES, "check").await.assert(0, "set `session.store`");
    world
        .command_on(ROUTES, "explain GET https://shop.example.org/")
        .await
        .assert(0, "nobody can sign in here");
    let yaml = config("store: 'sqlite:sessions.db'");
    world
        .command_on(&yaml, "explain GET https://unnamed.example.org/")
        .await
        .assert(0, "name it in a route's `hosts`");
    for args in ["check", "explain GET https://shop.example.org/"] {
        assert!(!world.command_on(&yaml, args).await.stdout.contains("nobody can sign in"));
    }
}

#[tokio::test]
async fn start_leads_on_for_someone_who_is_signed_in_on_that_host() {
    let world = World::start(&config("store: memory")).await;
    let visitor = Visitor::new(&world);
    for _ in 0..2 {
        let page = visitor.visit(&format!("{SHOP}/_auth/start?rd=/cart")).await;
        assert_eq!((page.status, page.url), (200, format!("{SHOP}/cart")));
    }
}
