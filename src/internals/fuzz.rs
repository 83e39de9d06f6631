//! What must hold for any input to the parsers. `fuzz/` feeds these, as does a test.

use std::path::Path;
use std::sync::LazyLock;

use http::{HeaderMap, HeaderValue, header};
use percent_encoding::percent_decode_str;

use super::{CookieSessions, config_with, decider};
use crate::config::{Config, Pattern, Vars};
use crate::endpoints::ReturnTo;
use crate::import::{Settings, convert};
use crate::policy::{Policy, Target};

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

/// Of two patterns and a path, a line each: where the first is said to cover the second, it does.
pub fn pattern(text: &str) {
    static BASE: LazyLock<Config> =
        LazyLock::new(|| config_with("routes: { path: /, allow: anyone }"));
    let mut lines = text.lines();
    let (Some(Ok(wide)), Some(Ok(narrow)), Some(path)) =
        (lines.next().map(str::parse::<Pattern>), lines.next().map(str::parse), lines.next())
    else {
        return;
    };
    let matches = |pattern: &Pattern| {
        let rule = crate::config::Rule {
            name: String::new(),
            allow: crate::config::Allow::Anyone,
            on_deny: None,
        };
        let route = crate::config::Route {
            app: None,
            part_of: None,
            mcp: None,
            rate_limit: None,
            fingerprint: 0,
            rule,
            pattern: pattern.clone(),
            methods: Vec::new(),
            hosts: Vec::new(),
            from: Vec::new(),
            api: false,
            cross_origin: false,
            cors_preflight: false,
            forwarding: Default::default(),
            headers: Vec::new(),
        };
        let policy = Policy::new(
            crate::config::Rules { roles: Vec::new(), require: Vec::new(), routes: vec![route] }
                .into(),
        );
        policy
            .select(Target { method: "GET", host: "a", path, client: BASE.listen.ip() })
            .is_ok_and(|found| found.route().is_some())
    };
    assert!(!matches(&narrow) || !wide.covers(&narrow) || matches(&wide));
}

/// Any text can be escaped, and a variable's value is never expanded again.
pub fn variables(text: &str) {
    let vars = Vars::from_env_file(text).unwrap_or_default();
    drop(vars.expand(text));
    assert_eq!(vars.expand(&text.replace('$', "$$")).as_deref(), Ok(text));
    assert_eq!(Vars::from_iter([("A", text)]).expand("${A}").as_deref(), Ok(text));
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

/// The output is YAML that the config's reader can judge, and no value adds a key to it.
pub fn importer(text: &str) {
    // Files that the input names are not to be read.
    let names_file =
        |key: &String| key.ends_with("file") || key.contains("ca_") || key == "alpha_config";
    let Ok(imported) = Settings::from_toml(text).and_then(|settings| {
        if settings.overview().keys().any(names_file) {
            Err(String::new())
        } else {
            convert(settings)
        }
    }) else {
        return;
    };
    let document: serde_yaml::Mapping = serde_yaml::from_str(&imported.yaml).expect("it is YAML");
    assert_eq!(document.keys().next().and_then(|key| key.as_str()), Some("public_url"));
    drop(
        Config::parse(&imported.yaml, Path::new("/nonexistent/new.yaml"), &Vars::placeholders())
            .map_err(|report| report.to_string()),
    );
}

#[cfg(test)]
mod tests {
    #[test]
    fn every_seed_and_earlier_finding_passes() {
        let cookie = |text: &str| super::cookie(text.as_bytes());
        let targets: [(_, fn(&str)); 6] = [
            ("path", super::path),
            ("cookie", cookie),
            ("pattern", super::pattern),
            ("variables", super::variables),
            ("rd", super::rd),
            ("importer", super::importer),
        ];
        for (name, target) in targets {
            let seeds =
                std::fs::read_dir(format!("{}/fuzz/seeds/{name}", env!("CARGO_MANIFEST_DIR")))
                    .unwrap();
            assert_ne!(
                seeds
                    .map(|seed| target(&std::fs::read_to_string(seed.unwrap().path()).unwrap()))
                    .count(),
                0
            );
        }
    }
}
