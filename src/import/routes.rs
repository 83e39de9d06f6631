//! The routes: the paths that need no sign-in, and then the rest of each upstream.

use ipnet::IpNet;
use serde_yaml::{Mapping, Value};

use super::upstreams::Upstream;
use super::{Front, Import, map, networks, patterns, plain};
use crate::config::Pattern;

impl Import {
    /// The top-level `upstream`, `require` and `routes`.
    pub(super) fn routes(
        &mut self,
        upstreams: &[Upstream],
        condition: Option<Value>,
        front: &Front,
        on_public_routes: Mapping,
    ) -> Mapping {
        // Without `reverse_proxy` these were matched against the check itself, and so let nothing in.
        for key in ["skip_auth_regex", "skip_auth_routes", "trusted_ips"]
            .into_iter()
            .filter(|_| upstreams.is_empty() && matches!(front, Front::None))
        {
            if !self.settings.list(key).is_empty() {
                self.to_do.push(format!("{key}: under forward-auth without reverse_proxy it opened nothing, so nothing is open. Add public routes if you want them."));
            }
        }
        let everything = [Upstream {
            pattern: "/**".parse().expect("this is a pattern"),
            target: Some(Mapping::new()),
            strip_prefix: None,
        }];
        let upstreams = if upstreams.is_empty() { &everything } else { upstreams };
        let sole =
            upstreams.first().filter(|_| upstreams.len() == 1).and_then(|only| only.target.clone());
        let route = |path: &str, upstream: &Upstream, mut rest: Mapping| match &upstream.target {
            None => map! { "path" => plain(path), "allow" => "nobody" },
            Some(target) => {
                rest.extend(sole.is_none().then(|| ("upstream".into(), target.clone().into())));
                rest.extend(
                    upstream
                        .strip_prefix
                        .clone()
                        .map(|prefix| ("strip_prefix".into(), prefix.into())),
                );
                if rest.get("allow").is_some_and(|allow| allow == "anyone")
                    && !on_public_routes.is_empty()
                {
                    rest.insert("headers".into(), on_public_routes.clone().into());
                }
                map! { "path" => plain(path) }.into_iter().chain(rest).collect()
            }
        };

        let mut routes = Vec::new();
        let mut trusted = networks(self.settings.list("trusted_ips"));
        if trusted.iter().any(|network| could_be_the_proxy(network, front)) {
            trusted.retain(|network| !could_be_the_proxy(network, front));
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
                let method = (!method.is_empty()).then(|| method.to_ascii_uppercase());
                let mut reached = upstreams.iter().filter(|upstream| upstream.overlaps(&pattern));
                match reached.clone().next() {
                    None => {}
                    Some(only) if only.pattern.covers(&pattern) => {
                        found.push((method, pattern, only))
                    }
                    // It reaches beyond the apps, where nothing was served.
                    _ if reached.clone().all(|upstream| pattern.covers(&upstream.pattern)) => {
                        found.extend(
                            reached.map(|upstream| {
                                (method.clone(), upstream.pattern.clone(), upstream)
                            }),
                        );
                    }
                    // One route cannot lead to two apps, unless they are the same one.
                    Some(first) => {
                        let widest =
                            reached.clone().find(|upstream| upstream.pattern.covers(&pattern));
                        let is_one_app = reached.all(|upstream| {
                            upstream.target == first.target && upstream.strip_prefix.is_none()
                        });
                        match widest {
                            Some(upstream) if is_one_app => found.push((method, pattern, upstream)),
                            _ => is_whole = false,
                        }
                    }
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

/// A request on which the front gives no client counts as the front's own.
fn could_be_the_proxy(network: &str, front: &Front) -> bool {
    let parse = |text: &str| {
        text.parse::<IpNet>().or_else(|_| text.parse::<std::net::IpAddr>().map(From::from))
    };
    match front {
        Front::None => false,
        Front::Unknown => true,
        Front::Known(proxies) => proxies.iter().any(|proxy| match (parse(network), parse(proxy)) {
            (Ok(network), Ok(proxy)) => network.contains(&proxy) || proxy.contains(&network),
            _ => true,
        }),
    }
}
