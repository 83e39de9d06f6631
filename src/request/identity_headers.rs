//! The headers in which other gateways pass an identity, and which apps therefore trust.

use std::borrow::Cow;

/// In lower case. One that ends in `-` stands for every name that starts with it.
#[rustfmt::skip]
pub const WELL_KNOWN_IDENTITY_HEADERS: &[&str] = &[
    // Authelia, tinyauth, Pangolin, Apache; read by Paperless-ngx, Navidrome, FreshRSS, Django
    "remote-",
    // oauth2-proxy, and its recipe for nginx
    "x-auth-request-", "x-forwarded-access-token", "x-forwarded-user", "x-forwarded-username", "x-user", "x-email",
    // Open WebUI
    "x-user-email", "x-user-name",
    // Grafana, Gitea, Forgejo
    "x-webauth-",
    // Jenkins, SonarQube
    "x-forwarded-mail", "x-forwarded-displayname", "x-forwarded-login", "x-forwarded-name",
    // Kubernetes and its dashboard, Kubeflow
    "x-remote-user", "x-remote-uid", "x-remote-group", "x-remote-groups", "x-remote-email", "x-remote-name", "x-remote-extra-", "impersonate-", "kubeflow-userid", "kubeflow-groups",
    // OpenSearch, CouchDB
    "x-proxy-user", "x-proxy-roles", "x-auth-couchdb-",
    // authentik, Pomerium, Vouch, Teleport, Gatekeeper, Kong, mod_auth_openidc
    "x-authentik-", "x-pomerium-claim-", "x-pomerium-jwt-assertion", "x-vouch-", "teleport-jwt-assertion", "x-teleport-username",
    "x-auth-username", "x-auth-userid", "x-auth-subject", "x-auth-email", "x-auth-groups", "x-auth-roles",
    "x-authenticated-", "x-consumer-id", "x-consumer-custom-id", "x-consumer-username", "x-consumer-groups", "x-userinfo", "oidc-claim-",
    // caddy-security
    "x-token-user-", "x-token-subject",
    // Cloudflare Access, Google's IAP, Amazon's load balancer, Azure App Service, Tailscale
    "cf-access-authenticated-user-", "cf-access-jwt-assertion", "x-goog-authenticated-user-", "x-goog-iap-jwt-assertion",
    "x-amzn-oidc-", "x-ms-client-principal", "x-ms-client-principal-", "x-ms-token-", "tailscale-user-",
];

/// The name with `-` for all punctuation. CGI-style servers turn all of it into `_`, so to them
/// names that fold alike are the same.
pub fn fold_header_name(name: &str) -> Cow<'_, str> {
    if name.bytes().all(|b| b.is_ascii_alphanumeric() || b == b'-') {
        return name.into();
    }
    name.replace(|c: char| !c.is_ascii_alphanumeric(), "-").into()
}

/// `name` is folded, and in lower case.
pub fn is_well_known_identity_header(name: &str) -> bool {
    // This rules out what browsers send without a look at the table.
    let first_word = name.as_bytes().split(|&byte| byte == b'-').next().unwrap_or_default();
    matches!(
        first_word,
        b"x" | b"remote"
            | b"impersonate"
            | b"kubeflow"
            | b"teleport"
            | b"oidc"
            | b"cf"
            | b"tailscale"
    ) && is_among(name, WELL_KNOWN_IDENTITY_HEADERS)
}

/// An entry that ends in `-` stands for every name that starts with it.
pub fn is_among(name: &str, entries: &[&str]) -> bool {
    entries.iter().any(|entry| name == *entry || entry.ends_with('-') && name.starts_with(entry))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_entry_is_found_and_ordinary_headers_are_not() {
        for name in WELL_KNOWN_IDENTITY_HEADERS {
            assert!(is_well_known_identity_header(name), "{name}");
        }
        for name in [
            "x-user-agent",
            "x-user-id",
            "x-auth-token",
            "x-remote-ip",
            "cf-ray",
            "referer",
            "x-forwarded-user-agent",
            "x-forwarded-namespace",
            "x-consumer-key",
        ] {
            assert!(!is_well_known_identity_header(name), "{name}");
        }
    }
}
