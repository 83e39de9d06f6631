//! A `public_url` with a path.

use crate::support::*;

fn config(base: &str) -> String {
    format!(
        "public_url: https://app.example.com/tools
routes: [{{ path: {base}/admin/**, allow: nobody }}, {{ path: /**, allow: authenticated }}]"
    )
}

#[tokio::test]
async fn routes_written_for_the_other_kind_of_front_open_nothing() {
    let arriving = [
        "/admin/x",
        "/tools/admin/x",
        "/%74ools/admin/x",
        "/TOOLS/admin/x",
        "/tools;a/admin/x",
        "/tools%2fadmin/x",
    ];
    for base in ["/tools", ""] {
        let world = World::start(&config(base)).await;
        let browser = world.signed_in_at("/tools/").await;
        for path in arriving {
            assert_eq!(browser.status(path).await, 403, "{path} with routes under {base:?}");
            let moved = browser.send("MOVE", "/tools/file", &[("destination", path)], "").await;
            assert_eq!(moved.status, 403, "to {path} with routes under {base:?}");
        }
    }
}

#[tokio::test]
async fn a_wildcard_does_not_stand_for_the_path() {
    let routes =
        "routes: [{ path: /public/**, allow: anyone }, { path: '/{user}/**', allow: nobody }]";
    let world = World::start(&format!("public_url: https://app.example.com/tools\n{routes}")).await;
    assert_eq!(world.browser().status("/public/x").await, 200);
}

#[tokio::test]
async fn a_sign_in_works_whether_or_not_the_front_strips_the_path() {
    for strips in [false, true] {
        let world = World::start(&config(if strips { "" } else { "/tools" })).await;
        let (browser, mut url) = (world.browser(), "/tools/docs?a=1".to_owned());
        let through_front = |url: &str| match url.contains("/authorize") || !strips {
            true => url.to_owned(),
            false => url.replacen("/tools", "", 1),
        };
        let page = loop {
            let reply = browser.open(&through_front(&url)).await;
            let Some(next) = reply.header("location") else { break reply };
            assert!(
                next.starts_with(&world.provider.issuer)
                    || next.trim_start_matches("https://app.example.com").starts_with("/tools/"),
                "{next}"
            );
            url = next.into();
        };
        assert!(url.ends_with("/tools/docs?a=1"), "{url}");
        page.assert(200, "from the app");
        assert_eq!(
            world.provider.last("authorize").param("redirect_uri"),
            Some("https://app.example.com/tools/_auth/callback/corp")
        );
        assert_eq!(browser.status(&through_front("/tools/admin/users")).await, 403);

        for path in
            ["/tools/_auth/account", "/tools/_auth/sign_out", "/tools/admin/", "/tools/_auth/apps"]
        {
            let text = browser.open(&through_front(path)).await.text();
            for link in text.split("href=\"").skip(1).chain(text.split("action=\"").skip(1)) {
                assert!(
                    link.trim_start_matches("https://app.example.com").starts_with("/tools/"),
                    "{path} links to {}",
                    link.split('"').next().unwrap()
                );
            }
        }
    }
}
