//! An answer that takes long must not put an old session's cookie back in the browser.

use tokio::io::AsyncWriteExt;

use crate::support::server::{self, read_until};
use crate::support::*;

/// Whether an answer that is due a cookie update still has it, if `meanwhile` happens while the app
/// takes its time. `meanwhile` is also given the config's routes.
async fn is_updated(session: &str, meanwhile: impl AsyncFnOnce(&World, &Browser, &str)) -> bool {
    let (sender, mut arrived) = tokio::sync::mpsc::unbounded_channel();
    let app = server::raw(move |stream, _| {
        sender.send(stream).unwrap();
        async {}
    })
    .await;
    let routes = format!(
        "routes: [{{ path: /slow, upstream: 'http://{app}', allow: authenticated }}, {{ path: /**, allow: authenticated }}]"
    );
    let world = World::start(&format!("{routes}\nsession: {{ {session} }}")).await;
    let browser = world.signed_in().await;
    world.wait(7200);
    let rest = async {
        let mut stream = arrived.recv().await.unwrap();
        read_until(&mut stream, "\r\n\r\n").await;
        meanwhile(&world, &browser, &routes).await;
        // The gateway may have broken off by now.
        let _ = stream.write_all(b"HTTP/1.1 204 OK\r\n\r\n").await;
    };
    !tokio::join!(browser.get("/slow"), rest).0.set_cookies().is_empty()
}

#[tokio::test]
async fn a_slow_answer_updates_only_the_cookie_of_a_session_that_goes_on() {
    assert!(is_updated("", async |_, _, _| {}).await);
    assert!(is_updated("", async |world, _, routes| world.reload(routes)).await);
    assert!(!is_updated("", async |_, browser, _| drop(browser.visit("/_auth/start").await)).await);
    assert!(
        !is_updated("", async |_, browser, _| drop(browser.submit("/_auth/sign_out", &[]).await))
            .await
    );
    let replace_secret = async |world: &World, _: &Browser, routes: &str| {
        world.reload(&format!(
            "{routes}\nsession: {{ secrets: a-new-secret-a-new-secret-a-new-secret }}"
        ));
    };
    assert!(!is_updated("", replace_secret).await);
}

/// A browser leaves a strict cookie out of the callback.
async fn sign_in_strictly(browser: &Browser) -> Browser {
    let callback = browser.begin_login("/_auth/start").await;
    let returning = Browser::new(browser.gateway);
    for (name, value) in browser.cookies().into_iter().filter(|(name, _)| name.contains('.')) {
        returning.set_cookie(&name, &value);
    }
    returning.open(&callback).await.assert(200, "signed in");
    returning
}

#[tokio::test]
async fn a_sign_in_replaces_a_strict_cookie_that_its_callback_lacks() {
    const STRICT: &str = "cookie: { same_site: strict }";
    assert!(!is_updated(STRICT, async |_, browser, _| drop(sign_in_strictly(browser).await)).await);
    for store in ["cookie", "memory"] {
        let world = World::start(&format!("session: {{ store: {store}, {STRICT} }}")).await;
        let (old, other) = (world.signed_in().await, world.signed_in().await);
        let new = sign_in_strictly(&old).await;
        assert_eq!(
            [old.status("/").await, new.status("/").await, other.status("/").await],
            [401, 200, 200]
        );
    }
}

#[tokio::test]
async fn a_copy_of_a_cookie_from_before_the_store_expires_by_its_own_last_use() {
    let mut world = World::start("session: { idle_timeout: 100s }").await;
    let before = world.signed_in().await;
    let with_store = "session: { idle_timeout: 100s, store: 'sqlite:sessions.db' }";
    world.restart(with_store).await;
    let in_use = before.copy_to(world.browser().gateway);
    for _ in 0..3 {
        assert_eq!(in_use.status("/").await, 200);
        world.wait(60);
    }
    world.restart(with_store).await;
    let [copy, in_use] = [before, in_use].map(|browser| browser.copy_to(world.browser().gateway));
    assert_eq!([copy.status("/").await, in_use.status("/").await], [401, 200]);
}
