//! Whom a provider lets in, as sentences for `doorward diff`.

use super::oauth::OAuthConfig;
use super::protocol::Flavor;
use super::{ProviderConfig, ProviderKind};

impl ProviderConfig {
    /// Each way in. One that an earlier config lacks widens access.
    pub fn openings(&self) -> Vec<String> {
        self.sentences(match &self.kind {
            ProviderKind::Password(_) => vec!["signs in local accounts".into()],
            ProviderKind::EmailLink(_) => vec!["signs people in by email links".into()],
            ProviderKind::Ldap(ldap) => {
                let by_password = format!(
                    "signs in the users of {} under {} that match {}, with groups from {}",
                    ldap.url, ldap.base_dn, ldap.user_filter, ldap.group_base_dn
                );
                let by_passkey = ldap.passkeys.then(|| "signs people in with passkeys".into());
                [by_password].into_iter().chain(by_passkey).collect()
            }
            ProviderKind::OAuth(oauth) => oauth_openings(oauth),
        })
    }

    /// The restrictions of `was`, the provider with the same id in an earlier config, that are looser now.
    pub fn widenings_since(&self, was: &Self) -> Vec<String> {
        self.sentences(match (&was.kind, &self.kind) {
            (ProviderKind::OAuth(was), ProviderKind::OAuth(now)) => {
                added_hosted_domains(&was.flavor, &now.flavor)
                    .into_iter()
                    .map(|domain| format!("admits the accounts of {domain}"))
                    .collect()
            }
            (ProviderKind::EmailLink(was), ProviderKind::EmailLink(now)) => {
                let allowed =
                    now.allow.beyond(&was.allow).map(|who| format!("sends links to {who}"));
                let undenied =
                    was.deny.beyond(&now.deny).map(|who| format!("no longer denies {who}"));
                allowed.chain(undenied).collect()
            }
            _ => Vec::new(),
        })
    }

    fn sentences(&self, predicates: Vec<String>) -> Vec<String> {
        predicates.into_iter().map(|what| format!("provider `{}` {what}", self.id)).collect()
    }
}

fn added_hosted_domains<'f>(was: &Flavor, now: &'f Flavor) -> Vec<&'f str> {
    let (Flavor::Google { hosted_domains: was }, Flavor::Google { hosted_domains: now }) =
        (was, now)
    else {
        return Vec::new();
    };
    match (was.is_empty(), now.is_empty()) {
        (true, _) => Vec::new(),
        (false, true) => vec!["every domain"],
        (false, false) => {
            now.iter().filter(|domain| !was.contains(domain)).map(String::as_str).collect()
        }
    }
}

fn oauth_openings(oauth: &OAuthConfig) -> Vec<String> {
    let issuers = match &oauth.openid {
        Some(openid) => openid.token_issuers.clone(),
        None => {
            oauth.endpoints.token.iter().map(|url| url.origin().ascii_serialization()).collect()
        }
    };
    let mut all: Vec<_> = issuers
        .iter()
        .map(|issuer| format!("signs in the users of {issuer}, as the client {}", oauth.client_id))
        .collect();
    all.extend(
        oauth
            .bearer_audiences
            .iter()
            .map(|audience| format!("accepts bearer tokens for {audience}")),
    );
    all.extend(
        oauth
            .trusted_audiences
            .iter()
            .map(|audience| format!("accepts ID tokens that also name {audience}")),
    );
    all.extend(oauth.mfa_acr.iter().map(|acr| format!("counts the acr {acr} as a second factor")));
    let switches = [
        (oauth.trust_email, "takes every address as verified"),
        (oauth.introspects, "accepts opaque tokens"),
        (!oauth.pkce, "does without PKCE"),
        (!oauth.nonce && oauth.openid.is_some(), "does without a nonce"),
    ];
    all.extend(switches.into_iter().filter(|(is_on, _)| *is_on).map(|(_, what)| what.into()));
    all
}
