//! What a grant may not do although its owner may.

use http::request::Parts;
use http::{Method, header};
use serde::{Deserialize, Serialize};

use super::{AccessRequest, AdmissionControl};
use crate::config::{Resource, is_below};
use crate::policy::{Assurance, Caller, Matches, Reading, Target};
use crate::request::{Fault, is_upgrade};

/// Part of a stored grant.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Restrictions {
    /// The one server that an MCP client may call. Without it, the grant needs `tokens`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub resource: Option<Resource>,
    /// Titles and host names, as `Config::app_name` gives them. Empty for all apps.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub apps: Vec<String>,
    pub read_only: bool,
}

/// For people, in lists.
impl std::fmt::Display for Restrictions {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match &self.resource {
            Some(resource) => resource.fmt(f)?,
            None if self.apps.is_empty() => f.write_str("all apps")?,
            None => f.write_str(&self.apps.join(", "))?,
        }
        f.write_str(if self.read_only { ", read-only" } else { "" })
    }
}

/// Whether a request that is no plain GET, HEAD or OPTIONS still changes nothing.
pub fn reads_only(head: &Parts) -> bool {
    // `git clone` and `git fetch` send the list of what they want in a POST.
    let is_git_fetch = head.method == Method::POST
        && head.uri.path().ends_with("/git-upload-pack")
        // With these, an app could take the path to end earlier.
        && !head.uri.path().contains([';', '%'])
        && head.uri.query().is_none()
        && head
            .headers
            .get_all(header::CONTENT_TYPE)
            .iter()
            .eq(["application/x-git-upload-pack-request"]);
    !is_upgrade(head)
        && (is_git_fetch
            || matches!(head.method.as_str(), "PROPFIND" | "REPORT" | "SEARCH" | "QUERY"))
}

impl AdmissionControl {
    pub(super) fn check_restrictions(
        &self,
        restrictions: &Restrictions,
        caller: Caller<'_>,
        request: &AccessRequest,
        matches: &Matches<'_, '_>,
    ) -> Result<(), Fault> {
        if let Some(resource) = &restrictions.resource {
            return match self.is_for(resource, request, matches) {
                true => Ok(()),
                false => Err(Fault::bad_token("This token was issued for another address.")),
            };
        }
        self.check_may_use_tokens(caller)?;
        if restrictions.read_only && !request.only_reads {
            return Err(Fault::out_of_scope("This token is read-only."));
        }
        let host = request.host.name();
        let is_chosen = |name: &str| restrictions.apps.iter().any(|app| app == name);
        let is_within_apps = || {
            matches.iter().all(|found| {
                let host = found.as_destination.as_ref().map_or(&*host, |(_, host)| host);
                found.route.is_none_or(|route| is_chosen(self.config.app_name(route, host)))
            })
        };
        if !restrictions.apps.is_empty() && !is_within_apps() {
            return Err(Fault::out_of_scope("This token is limited to other apps."));
        }
        Ok(())
    }

    /// `signed_in_within` in `tokens.allow` is about making a token, and was met then.
    pub fn check_may_use_tokens(&self, caller: Caller<'_>) -> Result<(), Fault> {
        let caller = caller.having(Assurance { fresh: true, mfa: false }, caller.now);
        match &self.config.tokens {
            Some(tokens) if caller.passes(&tokens.rule.allow, &Reading::ROOT) == Some(true) => {
                Ok(())
            }
            _ => Err(Fault::out_of_scope("Your account may not use tokens.")
                .because("`tokens.allow` no longer admits this user")),
        }
    }

    /// Whether the request is at or below the resource's URL, and every reading of it leads to the
    /// route that the resource's own path leads to.
    fn is_for(
        &self,
        resource: &Resource,
        request: &AccessRequest,
        matches: &Matches<'_, '_>,
    ) -> bool {
        let (host, path) = (request.host.name(), request.uri.path());
        let public_path = self.config.public_path(&host, path);
        if self.config.public_host(&host) != resource.host
            || !is_below(&public_path, &resource.path)
        {
            return false;
        }
        // The routes are written without whatever a front proxy took off the request's path.
        let Some(own_path) = resource.path.get(public_path.len() - path.len()..) else {
            return false;
        };
        let own_path = format!("{own_path}/");
        let target = Target {
            method: request.method.as_str(),
            host: &resource.host,
            path: &own_path,
            client: request.client,
        };
        let Ok(Some(own_route)) = self.policy.select(target).map(|own| own.route()) else {
            return false;
        };
        own_route.mcp.is_some()
            && matches
                .iter()
                .all(|found| found.route.is_some_and(|route| std::ptr::eq(route, own_route)))
    }
}
