//! What must hold for whatever a browser or a front proxy sends.

use std::net::IpAddr;
use std::sync::{Arc, LazyLock};

use http::{HeaderMap, HeaderValue, Request, header};
use percent_encoding::percent_decode_str;
use serde_json::Value;

use super::header_lines;
use crate::clock::Time;
use crate::config::{Config, LdapConfig};
use crate::email::Email;
use crate::endpoints::ReturnTo;
use crate::internals::{CookieSessions, decider};
use crate::people::accounts::plain_text;
use crate::request::{Params, Peer, RequestInfo, Scheme, with_query};
use crate::seal::Sealer;
use crate::secret::Secret;
use crate::testing::{config_with, ldap_at};

/// What is let past `/admin/**` is not `/admin` to an app that is lenient in every way at once.
pub fn path(text: &str) {
    thread_local!(static ADMITS: Box<dyn Fn(&str) -> bool> = Box::new(decider("routes: [{ path: /admin/**, allow: nobody }, { path: /**, allow: anyone }]")));
    if ADMITS.with(|admits| admits(text)) {
        let decoded = percent_decode_str(text).decode_utf8_lossy().to_ascii_lowercase();
        let mut segments = decoded
            .split(['/', '\\'])
            .filter_map(|segment| segment.split(';').next())
            .filter(|segment| !segment.is_empty());
        assert!(segments.clone().all(|segment| segment != ".." && segment != "."));
        assert_ne!(segments.next(), Some("admin"));
    }
}

/// No made-up cookie is a session, and none that Doorward would read reaches the app.
pub fn cookie(bytes: &[u8]) {
    static SESSIONS: LazyLock<CookieSessions> = LazyLock::new(CookieSessions::default);
    let fields = bytes.split(|&byte| byte == b'\n').take(100).flat_map(HeaderValue::from_bytes);
    let headers: HeaderMap = fields.map(|field| (header::COOKIE, field)).collect();
    assert_eq!(futures_util::FutureExt::now_or_never(SESSIONS.opens(&headers)), Some(false));
    let cookies = &SESSIONS.0.cookies;
    let kept = crate::session::cookie_pairs(&headers)
        .filter(|pair| !cookies.is_own(pair))
        .collect::<Vec<_>>()
        .join(&b"; "[..]);
    let for_app =
        HeaderMap::from_iter(HeaderValue::from_bytes(&kept).map(|field| (header::COOKIE, field)));
    assert_eq!(cookies.own(&for_app).count(), 0);
}

/// Whatever is accepted leads a browser back to this site.
pub fn rd(text: &str) {
    static CONFIG: LazyLock<Config> =
        LazyLock::new(|| config_with("routes: { path: /**, allow: anyone }"));
    if let Some(to) = ReturnTo::parse(text, &CONFIG) {
        let url = url::Url::parse(&CONFIG.endpoint_url("callback/corp"))
            .and_then(|base| base.join(to.as_str()))
            .expect("it is a URL");
        assert_eq!(
            (url.scheme(), url.host_str().map(|host| host.trim_end_matches('.'))),
            ("https", Some("app.example.com"))
        );
        assert!(to.as_str().bytes().all(|byte| byte.is_ascii_graphic()));
    }
}

/// Hand-over requests, hosts' cookies, passkey challenges and consent forms are all sealed. Each
/// byte of the input changes a real one, and only the unchanged one opens, in its own context.
pub fn sealed(bytes: &[u8]) {
    static SEALED: LazyLock<(Sealer, String)> = LazyLock::new(|| {
        let sealer = Sealer::new(&[Secret::new("only-for-tests-only-for-tests-only")], "fuzz");
        let real = sealer.seal("request", &"app.example.com", Time(1));
        (sealer, real)
    });
    let (sealer, real) = &*SEALED;
    let mut changed = real.clone().into_bytes();
    changed.resize(changed.len().max(bytes.len()), 0);
    changed.iter_mut().zip(bytes).for_each(|(own, change)| *own ^= change);
    let changed = String::from_utf8_lossy(&changed);
    let opens = |context, text: &str| sealer.open::<Value>(context, text, Time(0)).is_some();
    assert_eq!(opens("request", &changed), changed == *real);
    assert!(!opens("offer", &changed) && !opens("request", &String::from_utf8_lossy(bytes)));
}

/// A login is one value in the LDAP filter, and never adds a condition or a wildcard.
pub fn ldap_login(text: &str) {
    static LDAP: LazyLock<Arc<LdapConfig>> = LazyLock::new(|| ldap_at("ldaps://ldap.example.com"));
    let structure = |login| LDAP.filter_for(login).replace(|c| !"()*\0".contains(c), "");
    assert_eq!(structure(text), structure("ann"));
    assert!(ldap3::parse_filter(LDAP.filter_for(text)).is_ok());
}

/// The forms of the console and the account page: a field comes back as it was sent, and what is
/// accepted as a name or an address can go into a header.
pub fn form(text: &str) {
    drop(Params::parse(text.as_bytes()));
    let url = with_query("", &[("field", text)]);
    let params = Params::parse(url.trim_start_matches('?').as_bytes()).expect("it has one field");
    assert_eq!(params.get("field").unwrap_or_default(), text);
    if let Some(name) = plain_text(text) {
        assert!(HeaderValue::from_bytes(name.as_bytes()).is_ok());
    }
    if let Some(email) = Email::typed(text) {
        assert!(email.to_string().bytes().all(|byte| byte.is_ascii_graphic()));
        assert_eq!(
            Email::typed(&email.to_string()).map(|again| again.to_string()),
            Some(email.to_string())
        );
    }
}

/// Of header lines: only a trusted proxy can name the client, and a host is a name and no more.
pub fn forwarded(text: &str) {
    let mut head = Request::new(()).into_parts().0;
    head.headers = header_lines(text);
    let trusted = ["10.0.0.0/8".parse().expect("it is a network")];
    for peer in [IpAddr::from([10, 0, 0, 1]), IpAddr::from([192, 0, 2, 1])].map(Peer::new) {
        let id = RequestInfo::id_for(&head, true);
        let Ok(info) = RequestInfo::parse(&head, id, &peer, &trusted, Scheme::Http) else {
            continue;
        };
        assert!(info.proxied || info.client == peer.address && info.scheme == Scheme::Http);
        let is_plain = |byte: &u8| byte.is_ascii_alphanumeric() || b"-._[]:".contains(byte);
        assert!(info.host.as_sent().as_bytes().iter().all(is_plain));
        assert!(!info.host.name().is_empty());
    }
}
