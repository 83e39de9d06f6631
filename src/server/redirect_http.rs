//! `tls.redirect_http`: a port that sends every request on to https.

use std::sync::Arc;

use http::request::Parts;
use http::uri::Authority;
use http::{Method, StatusCode, header};

use crate::gateway::Gateway;
use crate::pages;
use crate::request::{Origin, Reply, Scheme};

pub const MAX_CONNECTIONS: usize = 512;

pub async fn answer(gateway: Arc<Gateway>, head: Parts) -> Reply {
    let config = &gateway.config;
    let authority =
        head.headers.get(header::HOST).and_then(|host| Authority::try_from(host.as_bytes()).ok());
    // Parsed as a URL's host, it can hold nothing that would lead a browser elsewhere.
    let origin = authority
        .and_then(|authority| format!("https://{}", authority.host()).parse::<Origin>().ok());
    let Some(origin) = origin.filter(|origin| config.is_own_host(&origin.host)) else {
        return pages::text(StatusCode::MISDIRECTED_REQUEST, "This host is not served here.\n");
    };
    let target = head
        .uri
        .path_and_query()
        .map(|target| target.as_str())
        .filter(|target| target.starts_with('/'));
    let origin = Origin { scheme: Scheme::Https, port: config.public_url.port, ..origin };
    let mut reply = pages::redirect(&Method::GET, &format!("{origin}{}", target.unwrap_or("/")));
    *reply.status_mut() = StatusCode::PERMANENT_REDIRECT;
    reply
}
