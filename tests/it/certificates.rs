//! Certificate files by SNI, the redirect port, HSTS and ACME's storage. The interop tests have a real authority.

use crate::support::server::{self, read_until, send};
use crate::support::tls::Authority;
use crate::support::*;

const UNREACHABLE: &str = "acme: { storage: certs, directory: 'https://127.0.0.1:1/dir' }";

fn write_pair(world: &World, authority: &Authority, name: &str, host: &str) {
    let (cert, key) = authority.issue(host);
    world.write(&format!("{name}.pem"), cert);
    world.write(&format!("{name}.key"), key);
}

#[tokio::test]
async fn each_host_gets_its_certificate_and_hsts_only_if_asked() {
    use tokio::io::AsyncWriteExt;
    let (mut world, authority) = (World::without_gateway().await, Authority::new());
    write_pair(&world, &authority, "app", "app.example.com");
    write_pair(&world, &authority, "org", "*.example.org");
    for hsts in ["", ", hsts: 1d"] {
        world.restart(&format!("tls: {{ cert: app.pem, key: app.key, certificates: [{{ cert: org.pem, key: org.key }}]{hsts} }}")).await;
        let address = world.browser().gateway;
        assert!(authority.connect_to("shop.example.org", address, "h2").await.is_ok());
        assert!(authority.connect_to("other.example.net", address, "h2").await.is_err());
        let mut stream = authority.connect(address, "http/1.1").await.unwrap();
        stream.write_all(b"GET /public/ HTTP/1.1\r\nhost: app.example.com\r\n\r\n").await.unwrap();
        let head = read_until(&mut stream, "\r\n\r\n").await.to_lowercase();
        assert_eq!(
            head.contains("strict-transport-security: max-age=86400"),
            !hsts.is_empty(),
            "{head}"
        );
    }
}

#[tokio::test]
async fn the_http_port_redirects_to_its_own_hosts_only() {
    let (mut world, authority) = (World::without_gateway().await, Authority::new());
    write_pair(&world, &authority, "app", "app.example.com");
    // The socket keeps the port from others, and lets the gateway listen on it.
    let socket = tokio::net::TcpSocket::new_v4().unwrap();
    socket.set_reuseaddr(true).unwrap();
    socket.bind("127.0.0.1:0".parse().unwrap()).unwrap();
    let http = socket.local_addr().unwrap();
    world
        .restart(&format!("tls: {{ cert: app.pem, key: app.key, redirect_http: '{http}' }}"))
        .await;

    let mut stream = send(http, "POST //a?b=c HTTP/1.1\r\nhost: APP.example.com:80\r\n\r\n").await;
    let head = read_until(&mut stream, "\r\n\r\n").await;
    assert!(
        head.contains(" 308 ") && head.contains("location: https://app.example.com//a?b=c\r"),
        "{head}"
    );
    assert_eq!(
        server::status_of(http, "GET / HTTP/1.1\r\nhost: evil.example.net\r\n\r\n").await,
        421
    );
    assert_eq!(world.app.count(), 0);
}

#[tokio::test]
async fn a_stored_certificate_of_format_1_is_served_while_the_authority_is_down() {
    let (mut world, authority) = (World::without_gateway().await, Authority::new());
    std::fs::create_dir_all(world.folder.path().join("certs/v1/127.0.0.1-1-dir")).unwrap();
    let (cert, key) = authority.issue("app.example.com");
    world.write("certs/v1/127.0.0.1-1-dir/app.example.com.pem", key + &cert);
    world.restart(&format!("tls: {{ {UNREACHABLE} }}")).await;
    let address = world.browser().gateway;
    assert!(authority.connect(address, "h2").await.is_ok());
    assert!(authority.connect(address, "acme-tls/1").await.is_err());
}

#[tokio::test]
async fn storage_that_cannot_be_written_stops_the_start() {
    let world = World::without_gateway().await;
    world.write("certs", "a file");
    let yaml = format!("listen: 127.0.0.1:0\ntls: {{ {UNREACHABLE} }}");
    world.command_on(&yaml, "run").await.assert(1, "`tls.acme.storage` cannot be written");
}

#[tokio::test]
async fn check_names_what_cannot_work() {
    let world = World::without_gateway().await;
    let cases = [
        ("tls: { hsts: 1d }".into(), 1, "there is no certificate"),
        ("tls: { acme: { storage: c, directory: 'http://127.0.0.1:1' } }".into(), 1, "is https"),
        (
            format!("public_url: http://app.example.com\ntls: {{ {UNREACHABLE} }}"),
            1,
            "https `public_url`",
        ),
        (format!("tls: {{ {UNREACHABLE}, redirect_http: ':4180' }}"), 1, "the port of `listen`"),
        (
            format!(
                "tls: {{ {UNREACHABLE} }}\nroutes: [{{ hosts: ['*.example.org'], path: /a, allow: anyone }}]"
            ),
            0,
            "exact names",
        ),
    ];
    for (yaml, code, words) in cases {
        world.command_on(&yaml, "check").await.assert(code, words);
    }
}
