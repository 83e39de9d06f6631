//! Clients whose id is the URL of their metadata. Every URL here is on loopback.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use super::*;
use crate::support::server::{self, answer};
use crate::support::tls::Authority;

/// Serves a document at each path, which names its own URL. Returns the origin and a count of connections.
async fn publisher(authority: &Authority) -> (String, Arc<AtomicUsize>) {
    let (acceptor, count) = (authority.acceptor("localhost", false), Arc::new(AtomicUsize::new(0)));
    let counted = count.clone();
    let address = server::raw(move |stream, number| {
        counted.fetch_add(1, SeqCst);
        let port = stream.local_addr().unwrap().port();
        let handshake = acceptor.accept(stream);
        async move {
            let Ok(stream) = handshake.await else { return };
            let serve =
                move |request: http::Request<_>, _| async move { document(port, request.uri()) };
            server::http_on(stream, serve, number).await;
        }
    });
    (format!("https://localhost:{}", address.await.port()), count)
}

fn document(port: u16, uri: &http::Uri) -> server::Answer {
    let target = uri.path_and_query().unwrap();
    let usual = json!({ "client_id": format!("https://localhost:{port}{target}"), "client_name": "Published", "redirect_uris": ["http://127.0.0.1/callback"] });
    let changes = match uri.path() {
        "/other-id" => json!({ "client_id": "https://localhost/good" }),
        "/no-name" => json!({ "client_name": null }),
        "/no-uris" => json!({ "redirect_uris": null }),
        "/secret" => json!({ "client_secret": "a" }),
        "/secret-expiry" => json!({ "client_secret_expires_at": 0 }),
        "/key" => json!({ "token_endpoint_auth_method": "private_key_jwt" }),
        "/key-or-none" => {
            json!({ "token_endpoint_auth_method": "private_key_jwt", "token_endpoint_auth_methods_supported": ["private_key_jwt", "none"] })
        }
        "/large" => json!({ "padding": "a".repeat(5200) }),
        _ => json!({ "logo_uri": "https://localhost/logo.png" }),
    };
    let mut reply =
        answer(uri.path()[1..].parse().unwrap_or(200), provider::overlay(usual, &changes));
    reply.headers_mut().insert("location", "/good".parse().unwrap());
    if uri.path() == "/fresh" {
        reply.headers_mut().insert("cache-control", "no-store".parse().unwrap());
    }
    reply
}

#[tokio::test]
async fn a_document_is_fetched_after_sign_in_and_checked() {
    let (world, authority) = (World::without_gateway().await, Authority::new());
    let ((origin, fetches), ca) =
        (publisher(&authority).await, world.write("ca.pem", authority.pem()));
    let gateway = world
        .spawn_with(
            &format!("{MCP}public_url: http://localhost"),
            &[("SSL_CERT_FILE", ca.to_str().unwrap())],
        )
        .await;
    let browser = gateway.browser();
    let url = |id: &str| {
        let agent = Agent { browser: browser.clone(), id: id.into() };
        format!("http://localhost{}", agent.url(&[("resource", "http://localhost/mcp")]))
    };
    let ask = async |path: &str| browser.visit(&url(&format!("{origin}{path}"))).await;
    assert_eq!(browser.open(&url(&format!("{origin}/good"))).await.status, 302);
    assert_eq!(fetches.load(SeqCst), 0);

    for path in ["/good", "/good", "/good?v=2", "/key-or-none", "/fresh", "/fresh"] {
        let page = ask(path).await;
        page.assert(200, "<bdi>Published</bdi>");
        assert!(page.text().contains("<dd>localhost</dd>") && !page.text().contains("logo.png"));
    }
    assert_eq!(fetches.swap(0, SeqCst), 5);
    for path in [
        "/other-id",
        "/no-name",
        "/no-uris",
        "/secret",
        "/secret-expiry",
        "/key",
        "/large",
        "/201",
        "/302",
        "/404",
        "/404",
    ] {
        ask(path).await.assert(400, "be connected");
    }
    assert_eq!(fetches.swap(0, SeqCst), 11, "no redirect is followed, and no failure is cached");

    let long = format!("{origin}/{}", "a".repeat(2048));
    let with_user = origin.replace("//", "//me@") + "/good";
    for id in [
        &origin,
        &format!("{origin}/"),
        &format!("{origin}/a/../good"),
        &format!("{origin}/good#a"),
        &long,
        &with_user,
        &"https://10.0.0.1:8443/good".to_owned(),
        &with_user.replace("me@", ":secret@"),
        &(origin.replace("https", "http") + "/good"),
    ] {
        browser.visit(&url(id)).await.assert(400, "not a plain HTTPS URL");
    }
    for _ in 16..30 {
        assert_eq!(ask("/fresh").await.status, 200);
    }
    assert_eq!(ask("/fresh").await.status, 429);
    assert_eq!(fetches.load(SeqCst), 14);
}

#[tokio::test]
async fn a_gateway_that_is_not_on_loopback_fetches_nothing_from_there() {
    let (world, authority) = (World::without_gateway().await, Authority::new());
    let ((origin, fetches), ca) =
        (publisher(&authority).await, world.write("ca.pem", authority.pem()));
    let gateway = world.spawn_with(MCP, &[("SSL_CERT_FILE", ca.to_str().unwrap())]).await;
    let ask = async |id: String| {
        let agent = Agent { browser: gateway.browser(), id };
        agent.browser.visit(&agent.url(&[])).await
    };
    ask(format!("{origin}/good")).await.assert(400, "not a plain HTTPS URL");
    ask("https://localhost/good".into()).await.assert(400, "could not be fetched");
    gateway.line("its address is not a public one").await;
    assert_eq!(fetches.load(SeqCst), 0);
}
