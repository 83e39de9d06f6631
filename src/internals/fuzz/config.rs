//! What must hold for whatever a config file holds.

use std::path::Path;
use std::sync::LazyLock;

use crate::config::{Config, Pattern, Vars};
use crate::import::{Settings, convert};
use crate::policy::{Policy, Target};
use crate::testing::config_with;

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
