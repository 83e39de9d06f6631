//! Upstreams, and the paths that need no sign-in.

use serde_yaml::{Mapping, Value};
use url::{Position, Url};

use super::{Import, is_zero, map, networks, patterns, plain};
use crate::config::Pattern;

pub struct Upstream {
    pattern: Pattern,
    /// `None` for what Doorward cannot serve.
    target: Option<Mapping>,
}

impl Import {
    /// The most specific comes first. There are none under forward-auth.
    pub(super) fn upstreams(&mut self) -> Vec<Upstream> {
        let (timeout, keeps_host) = (
            self.settings.text("upstream_timeout").unwrap_or("30s".into()),
            self.settings.switch("pass_host_header", true),
        );
        let timeout = if is_zero(&timeout) {
            self.lose("upstream_timeout", "there is always one, so it is now 24h");
            "24h".into()
        } else {
            timeout
        };
        let mut all = Vec::new();
        for text in self.settings.list("upstreams") {
            let url = Url::parse(&text).ok();
            let (path, address) = match url.as_ref().map(|url| (url.scheme(), url)) {
                Some(("http" | "https", url)) => {
                    (url.path(), Some(url.origin().ascii_serialization()))
                }
                Some(("unix", url)) => ("/", Some(format!("unix:{}", url.path()))),
                Some(("file", url)) => (url.fragment().unwrap_or(url.path()), None),
                _ => ("/", None),
            };
            if address.is_none() && !text.starts_with("static:") && text != "file:///dev/null" {
                self.lose(
                    "upstreams",
                    format!("the one for {path} is not an http, https or unix URL"),
                );
            }
            let target = address.map(|address| {
                let mut target =
                    map! { "url" => plain(&address), "response_timeout" => plain(&timeout) };
                let host = url
                    .as_ref()
                    .filter(|url| !keeps_host && url.has_host())
                    .map(|url| plain(&url[Position::BeforeHost..Position::AfterPort]));
                target.extend(host.map(|host| ("send_host".into(), host.into())));
                target
            });
            match [&*path.replace('*', "%2A"), if path.ends_with('/') { "**" } else { "" }]
                .concat()
                .parse()
            {
                Ok(pattern) => all.push(Upstream { pattern, target }),
                Err(why) => {
                    self.lose("upstreams", format!("the path {path} cannot be a route: {why}"))
                }
            }
        }
        all.sort_by_key(|upstream| {
            (std::cmp::Reverse(upstream.pattern.segments.len()), upstream.pattern.open_ended)
        });
        if all.iter().any(|upstream| upstream.target.is_some()) { all } else { Vec::new() }
    }

    /// The top-level `upstream`, `require` and `routes`.
    pub(super) fn routes(
        &mut self,
        upstreams: &[Upstream],
        condition: Option<Value>,
        behind_proxy: bool,
    ) -> Mapping {
        // Without `reverse_proxy` these were matched against the check itself, and so let nothing in.
        for key in ["skip_auth_regex", "skip_auth_routes", "trusted_ips"]
            .into_iter()
            .filter(|_| upstreams.is_empty() && !behind_proxy)
        {
            if !self.settings.list(key).is_empty() {
                self.lose(key, "under forward-auth it did not apply to the original request without reverse_proxy");
            }
        }
        let everything = [Upstream {
            pattern: "/**".parse().expect("this is a pattern"),
            target: Some(Mapping::new()),
        }];
        let upstreams = if upstreams.is_empty() { &everything } else { upstreams };
        let sole =
            upstreams.first().filter(|_| upstreams.len() == 1).and_then(|only| only.target.clone());
        let route = |path: &str, upstream: &Upstream, mut rest: Mapping| match &upstream.target {
            None => map! { "path" => plain(path), "allow" => "nobody" },
            Some(target) => {
                rest.extend(sole.is_none().then(|| ("upstream".into(), target.clone().into())));
                map! { "path" => plain(path) }.into_iter().chain(rest).collect()
            }
        };

        let mut routes = Vec::new();
        let mut trusted = networks(self.settings.list("trusted_ips"));
        if behind_proxy && !std::mem::take(&mut trusted).is_empty() {
            self.lose("trusted_ips", "behind a proxy, the proxy's own address could pass for one; once `trusted_proxies` is right, add a route with `from`");
        }
        routes.extend(upstreams.iter().filter(|_| !trusted.is_empty()).map(|upstream| {
            route(
                &upstream.pattern.text,
                upstream,
                map! { "from" => trusted.clone(), "allow" => "anyone" },
            )
        }));
        let mut guarded =
            map! { "allow" => if condition.is_some() { "authenticated" } else { "nobody" } };
        for (old, new) in [("skip_auth_preflight", "cors_preflight"), ("force_json_errors", "api")]
        {
            guarded.extend(self.settings.switch(old, false).then(|| (new.into(), true.into())));
        }

        let apis = self.paths("api_routes", upstreams);
        let mut public = self.paths("skip_auth_regex", upstreams);
        public.extend(self.paths("skip_auth_routes", upstreams));
        // Doorward's GET covers HEAD, so a route ahead of it keeps HEAD closed. Those routes come
        // last, where they hide nothing that was open.
        public.sort_by_key(|(method, ..)| method.as_deref() == Some("GET"));
        for (method, path, upstream) in &public {
            let only = |method: &str| map! { "methods" => vec![plain(method)] };
            let head_is_open = public
                .iter()
                .any(|other| other.0.as_deref() == Some("HEAD") && other.1.covers(path));
            if method.as_deref() == Some("GET") && !head_is_open {
                let mut guard: Mapping = only("HEAD").into_iter().chain(guarded.clone()).collect();
                let is_api = apis.iter().any(|api| api.1.covers(path));
                guard.extend(is_api.then(|| ("api".into(), true.into())));
                routes.push(route(&path.text, upstream, guard));
            }
            let methods = method.as_deref().map(only).into_iter().flatten();
            routes.push(route(
                &path.text,
                upstream,
                methods.chain(map! { "allow" => "anyone" }).collect(),
            ));
        }
        if !public.is_empty() {
            self.to_do.push(
                "Look over the public routes: to Doorward, /a, /a/ and /a%2F are one path.".into(),
            );
        }

        for (_, path, upstream) in apis {
            routes.push(route(
                &path.text,
                upstream,
                guarded.clone().into_iter().chain(map! { "api" => true }).collect(),
            ));
        }
        routes.extend(
            upstreams
                .iter()
                .map(|upstream| route(&upstream.pattern.text, upstream, guarded.clone())),
        );

        let upstream = sole
            .filter(|target| !target.is_empty())
            .map(|target| ("upstream".into(), target.into()));
        let require = condition.map(|allow| {
            ("require".into(), vec![map! { "name" => "members", "allow" => allow }].into())
        });
        upstream.into_iter().chain(require).chain(map! { "routes" => routes }).collect()
    }

    /// The method, pattern and upstream of each expression under `key`.
    fn paths<'u>(
        &mut self,
        key: &str,
        upstreams: &'u [Upstream],
    ) -> Vec<(Option<String>, Pattern, &'u Upstream)> {
        let mut found = Vec::new();
        for given in self.settings.list(key) {
            let (method, expression) =
                given.split_once('=').filter(|_| key == "skip_auth_routes").unwrap_or(("", &given));
            let converted = patterns::from_regex(expression)
                .filter(|_| key != "skip_auth_routes" || !given.contains("!="));
            let Some(converted) = converted else {
                self.lose(
                    key,
                    format!("no pattern matches only what `{given}` does; write its route by hand"),
                );
                continue;
            };
            let mut is_whole = converted.is_whole;
            for pattern in converted.patterns {
                // Every path that it matches must belong to one app.
                let lead = pattern.leading_literals();
                let nearest = upstreams.iter().find(|upstream| {
                    upstream.pattern.covers(&pattern)
                        || upstream.pattern.leading_literals().starts_with(&lead)
                            && lead.len() < pattern.segments.len() + usize::from(pattern.open_ended)
                });
                match nearest.filter(|upstream| upstream.pattern.covers(&pattern)) {
                    Some(upstream) => found.push((
                        (!method.is_empty()).then(|| method.to_ascii_uppercase()),
                        pattern,
                        upstream,
                    )),
                    None => is_whole = false,
                }
            }
            if converted.lacks_folder {
                self.lose(key, format!("for `{given}`, a folder's own address, which ends in /, is not public; only what is below it"));
            }
            if !is_whole {
                self.lose(key, format!("the routes for `{given}` match fewer paths than it does"));
            }
        }
        found
    }
}
