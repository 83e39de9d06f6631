//! The apps, and the paths at which each is served.

use serde_yaml::Mapping;
use url::{Position, Url};

use super::settings::VARIABLE;
use super::{Import, is_zero, map, patterns, plain};
use crate::config::Pattern;

/// An upstream as a flag or an alpha config gives it.
#[derive(Clone)]
pub struct Source {
    pub uri: String,
    /// `None` for a flag, whose URL has the path. With `rewrite`, it is a regular expression.
    pub path: Option<String>,
    pub rewrite: Option<String>,
    pub keeps_host: bool,
    pub timeout: Option<String>,
}

pub struct Upstream {
    pub pattern: Pattern,
    /// `None` for what Doorward cannot serve.
    pub target: Option<Mapping>,
    pub strip_prefix: Option<String>,
}

impl Upstream {
    /// Whether some path belongs both to this upstream, whose pattern is literal, and to `other`.
    pub fn overlaps(&self, other: &Pattern) -> bool {
        let shared = self.pattern.segments.len().min(other.segments.len());
        let start = |of: &Pattern| Pattern {
            segments: of.segments[..shared].to_vec(),
            open_ended: false,
            ..of.clone()
        };
        let reaches =
            |of: &Pattern, to: &Pattern| of.open_ended || of.segments.len() >= to.segments.len();
        (start(other).covers(&start(&self.pattern)) || start(&self.pattern).covers(&start(other)))
            && reaches(other, &self.pattern)
            && reaches(&self.pattern, other)
    }
}

impl Import {
    /// The most specific comes first. There are none under forward-auth.
    pub(super) fn upstreams(&mut self) -> Vec<Upstream> {
        let timeout = self.settings.text("upstream_timeout");
        let keeps_host = self.settings.switch("pass_host_header", true);
        let of_flag =
            |uri| Source { uri, path: None, rewrite: None, keeps_host, timeout: timeout.clone() };
        let mut sources: Vec<_> =
            self.settings.list("upstreams").into_iter().map(of_flag).collect();
        sources.extend(self.alpha.iter().flat_map(|alpha| alpha.upstreams.clone()));
        let mut all: Vec<_> = sources.iter().flat_map(|source| self.upstream(source)).collect();
        all.sort_by_key(|upstream| {
            (std::cmp::Reverse(upstream.pattern.segments.len()), upstream.pattern.open_ended)
        });
        let is_proxy = sources.iter().any(|source| address_of(&source.uri).is_some());
        if is_proxy && sources.iter().any(|source| source.uri.starts_with("static:")) {
            self.lose(
                "upstreams",
                "Doorward gives no fixed answers, so the paths of a static upstream are closed",
            );
        }
        if is_proxy { all } else { Vec::new() }
    }

    fn upstream(&mut self, source: &Source) -> Vec<Upstream> {
        let url = Url::parse(&source.uri).ok();
        let path =
            source.path.as_deref().unwrap_or(match url.as_ref().map(|url| (url.scheme(), url)) {
                Some(("http" | "https", url)) => url.path(),
                Some(("file", url)) => url.fragment().unwrap_or(url.path()),
                _ => "/",
            });
        let address = address_of(&source.uri);
        if address.is_none()
            && !source.uri.starts_with("static:")
            && source.uri != "file:///dev/null"
        {
            self.lose("upstreams", format!("the one for {path} is not an http, https or unix URL"));
        }
        let target = address.map(|address| self.target(&address, url.as_ref(), source));
        let (path, strip_prefix) = match &source.rewrite {
            None => (path.to_owned(), None),
            Some(rewrite) => {
                match as_prefix(path, rewrite) {
                    Some((prefix, is_stripped)) => (
                        format!("{prefix}/"),
                        (is_stripped && !prefix.is_empty()).then(|| plain(&prefix)),
                    ),
                    None => {
                        self.lose("rewriteTarget", format!("only a prefix can be taken off, so the paths of `{path}` are closed"));
                        // An expression that no pattern can say is closed from its last literal slash on.
                        let literal = path
                            .trim_start_matches('^')
                            .split(|c| "\\.+*?()|[]{}$".contains(c))
                            .next()
                            .unwrap_or_default();
                        let folder =
                            format!("^{}/", literal.rsplit_once('/').unwrap_or_default().0);
                        let closed = patterns::from_regex(path)
                            .or_else(|| patterns::from_regex(&folder))
                            .into_iter()
                            .flat_map(|found| found.patterns);
                        return closed
                            .map(|pattern| Upstream { pattern, target: None, strip_prefix: None })
                            .collect();
                    }
                }
            }
        };
        match [&*path.replace('*', "%2A"), if path.ends_with('/') { "**" } else { "" }]
            .concat()
            .parse()
        {
            Ok(pattern) => vec![Upstream { pattern, target, strip_prefix }],
            Err(why) => {
                self.lose("upstreams", format!("the path {path} cannot be a route: {why}"));
                Vec::new()
            }
        }
    }

    fn target(&mut self, address: &str, url: Option<&Url>, source: &Source) -> Mapping {
        let mut timeout = source.timeout.as_deref().unwrap_or("30s");
        if is_zero(timeout) {
            self.lose("upstream_timeout", "there is always one, so it is now 24h");
            timeout = "24h";
        }
        let mut target = map! { "url" => plain(address), "response_timeout" => plain(timeout) };
        if let Some(url) = url.filter(|url| url.has_host())
            && !source.keeps_host
        {
            target.insert(
                "send_host".into(),
                plain(&url[Position::BeforeHost..Position::AfterPort]).into(),
            );
        }
        target
    }
}

fn address_of(uri: &str) -> Option<String> {
    if uri.contains(VARIABLE) {
        let (scheme, rest) = uri.split_once("://").unwrap_or(("", uri));
        // As for any URL, only the origin counts. A password in it must not be copied.
        let host = rest.split('/').next()?.rsplit('@').next()?;
        return match scheme {
            "" => Some(host.into()),
            "http" | "https" => Some(format!("{scheme}://{host}")),
            _ => None,
        };
    }
    let url = Url::parse(uri).ok()?;
    match url.scheme() {
        "http" | "https" => Some(url.origin().ascii_serialization()),
        "unix" => Some(format!("unix:{}", url.path())),
        _ => None,
    }
}

/// For a rewrite such as `^/api/(.*)` to `/$1`: the prefix, and whether the app gets the path without it.
fn as_prefix(expression: &str, rewrite: &str) -> Option<(String, bool)> {
    let body = expression.trim_start_matches('^').trim_end_matches('$');
    let endings = [("/?(.*)", "/$1"), ("(/|$)(.*)", "/$2"), ("/(.*)", "/$1"), ("(/.*)", "$1")];
    let (prefix, rest) =
        endings.into_iter().find_map(|(ending, rest)| Some((body.strip_suffix(ending)?, rest)))?;
    let is_literal = prefix.bytes().all(|b| b.is_ascii_alphanumeric() || b"/-_".contains(&b));
    let kept = rewrite.strip_suffix(rest)?;
    (is_literal && (kept.is_empty() || kept == prefix)).then(|| (prefix.into(), kept.is_empty()))
}
