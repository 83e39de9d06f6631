//! oauth2-proxy's alpha config. Most of it is turned into the flags that say the same.

use std::path::Path;

use serde_yaml::{Mapping, Value};

use super::headers::{Header, HeaderPart};
use super::settings::{Settings, VARIABLE};
use super::upstreams::Source;
use crate::config::text;

/// Paths below `providers[0]` and the flags that they stand for.
#[rustfmt::skip]
const PROVIDER: &[(&str, &str)] = &[
    ("id", ""), ("additionalClaims", ""), ("provider", "provider"), ("name", "provider_display_name"), ("scope", "scope"),
    ("clientID", "client_id"), ("clientSecret", "client_secret"), ("clientSecretFile", "client_secret_file"),
    ("caFiles", "provider_ca_files"), ("useSystemTrustStore", "use_system_trust_store"),
    ("loginURL", "login_url"), ("redeemURL", "redeem_url"), ("profileURL", "profile_url"), ("validateURL", "validate_url"),
    ("authRequestResponseMode", "auth_request_response_mode"), ("skipClaimsFromProfileURL", "skip_claims_from_profile_url"),
    ("resource", "resource"), ("allowedGroups", "allowed_groups"), ("code_challenge_method", "code_challenge_method"),
    ("backendLogoutURL", "backend_logout_url"), ("ADFSConfig.skipScope", ""),
    ("keycloakConfig.groups", "keycloak_groups"), ("keycloakConfig.roles", "allowed_roles"),
    ("azureConfig.tenant", "azure_tenant"), ("azureConfig.graphGroupField", "azure_graph_group_field"),
    ("microsoftEntraIDConfig.allowedTenants", "entra_id_allowed_tenants"), ("microsoftEntraIDConfig.federatedTokenAuth", "entra_id_federated_token_auth"),
    ("bitbucketConfig.team", "bitbucket_team"), ("bitbucketConfig.repository", "bitbucket_repository"),
    ("githubConfig.org", "github_org"), ("githubConfig.team", "github_team"), ("githubConfig.repo", "github_repo"),
    ("githubConfig.token", "github_token"), ("githubConfig.users", "github_users"),
    ("gitlabConfig.group", "gitlab_groups"), ("gitlabConfig.projects", "gitlab_projects"),
    ("googleConfig.group", "google_groups"), ("googleConfig.adminEmail", "google_admin_email"),
    ("googleConfig.serviceAccountJson", "google_service_account_json"), ("googleConfig.targetPrincipal", "google_target_principal"),
    ("googleConfig.useApplicationDefaultCredentials", "google_use_application_default_credentials"),
    ("googleConfig.useOrganizationID", "google_use_organization_id"), ("googleConfig.adminAPIUserScope", "google_admin_api_user_scope"),
    ("loginGovConfig.jwtKey", "jwt_key"), ("loginGovConfig.jwtKeyFile", "jwt_key_file"), ("loginGovConfig.pubjwkURL", "pubjwk_url"),
    ("oidcConfig.issuerURL", "oidc_issuer_url"), ("oidcConfig.skipDiscovery", "skip_oidc_discovery"), ("oidcConfig.jwksURL", "oidc_jwks_url"),
    ("oidcConfig.insecureAllowUnverifiedEmail", "insecure_oidc_allow_unverified_email"), ("oidcConfig.insecureSkipNonce", "insecure_oidc_skip_nonce"),
    ("oidcConfig.insecureSkipIssuerVerification", "insecure_oidc_skip_issuer_verification"), ("oidcConfig.publicKeyFiles", "oidc_public_key_files"),
    ("oidcConfig.emailClaim", "oidc_email_claim"), ("oidcConfig.groupsClaim", "oidc_groups_claim"), ("oidcConfig.userIDClaim", "user_id_claim"),
    ("oidcConfig.audienceClaims", "oidc_audience_claims"), ("oidcConfig.extraAudiences", "oidc_extra_audiences"),
    ("oidcConfig.enabledSigningAlgs", "oidc_enabled_signing_algs"),
];

#[rustfmt::skip]
const SERVERS: &[(&str, &str)] = &[
    ("server.bindAddress", "http_address"), ("server.secureBindAddress", "https_address"),
    ("server.tls.cert.fromFile", "tls_cert_file"), ("server.tls.key.fromFile", "tls_key_file"),
    ("server.tls.minVersion", "tls_min_version"), ("server.tls.cipherSuites", "tls_cipher_suites"),
    ("metricsServer.bindAddress", "metrics_address"), ("metricsServer.secureBindAddress", "metrics_secure_address"),
    ("upstreamConfig.proxyRawPath", ""),
];

/// What no flag can say.
#[derive(Default)]
pub struct Alpha {
    pub upstreams: Vec<Source>,
    pub request_headers: Vec<Header>,
    pub response_headers: Vec<Header>,
    pub login_params: Vec<(String, String)>,
    /// The paths of the values that were not read.
    pub unread: Vec<String>,
    /// Whether one of those is a setting of the provider, and so may have kept people out.
    pub has_unread_restriction: bool,
}

/// Reading a value takes it out. Keys compare without case, as they do in oauth2-proxy.
struct Node(Value);

pub fn read(path: &Path, settings: &mut Settings) -> Result<Alpha, String> {
    let refuse = |cause| format!("the alpha config {}: {cause}", path.display());
    // The parser's own message may quote a secret.
    let mut root =
        Node(serde_yaml::from_str(&text::read(path).map_err(refuse)?).map_err(|error| {
            refuse(format!("line {} is not valid YAML", error.location().map_or(1, |at| at.line())))
        })?);
    let mut alpha = Alpha::default();
    // oauth2-proxy uses the first provider alone.
    let first = root.items("providers").into_iter().next();
    let mut provider = first.ok_or_else(|| refuse("it has no `providers`".into()))?;
    provider.move_into(settings, PROVIDER);
    root.move_into(settings, SERVERS);
    for mut param in provider.items("loginURLParameters") {
        alpha.login_params.extend(param.text("name").zip(param.texts("default").pop()));
        param.note_unread("providers.loginURLParameters", &mut alpha.unread);
    }
    let known = alpha.unread.len();
    provider.note_unread("providers", &mut alpha.unread);
    alpha.has_unread_restriction = alpha.unread.len() > known;

    // Before version 7.2 the list stood at the top.
    for mut upstream in
        root.items("upstreamConfig.upstreams").into_iter().chain(root.items("upstreams"))
    {
        alpha.upstreams.push(upstream.upstream());
        upstream.note_unread("upstreamConfig.upstreams", &mut alpha.unread);
    }
    alpha.request_headers = root.headers("injectRequestHeaders", &mut alpha.unread);
    alpha.response_headers = root.headers("injectResponseHeaders", &mut alpha.unread);
    root.note_unread("", &mut alpha.unread);
    alpha.unread.dedup();
    Ok(alpha)
}

impl Node {
    fn take(&mut self, path: &str) -> Value {
        let find = |map: &'_ Mapping, name: &str| {
            map.keys()
                .find(|key| key.as_str().is_some_and(|key| key.eq_ignore_ascii_case(name)))
                .cloned()
        };
        let found = path.split('.').try_fold(&mut self.0, |value, name| {
            let map = value.as_mapping_mut()?;
            map.get_mut(find(map, name)?)
        });
        found.map(std::mem::take).unwrap_or_default()
    }

    fn items(&mut self, path: &str) -> Vec<Self> {
        match self.take(path) {
            Value::Sequence(items) => items.into_iter().map(Self).collect(),
            Value::Null => Vec::new(),
            only => vec![Self(only)],
        }
    }

    fn texts(&mut self, path: &str) -> Vec<String> {
        let text = |item: Self| match item.0 {
            Value::String(text) => mark_variables(&text),
            other => serde_yaml::to_string(&other).unwrap_or_default().trim().into(),
        };
        self.items(path).into_iter().map(text).collect()
    }

    fn text(&mut self, path: &str) -> Option<String> {
        self.texts(path).pop().filter(|text| !text.is_empty())
    }

    fn move_into(&mut self, settings: &mut Settings, flags: &[(&str, &str)]) {
        for (path, flag) in flags {
            let values = self.texts(path);
            if !flag.is_empty() && !values.is_empty() {
                settings.set(flag, values);
            }
        }
    }

    fn upstream(&mut self) -> Source {
        for without_effect in ["id", "staticCode", "flushInterval"] {
            self.take(without_effect);
        }
        if self.text("proxyWebSockets").is_some_and(|value| value == "false") {
            self.0["proxyWebSockets"] = true.into();
        }
        let is_static = self.text("static").is_some_and(|value| value == "true");
        let uri = self.text("uri").unwrap_or_default();
        Source {
            uri: if is_static { "static://".into() } else { uri },
            path: self.text("path"),
            rewrite: self.text("rewriteTarget").map(|target| target.replace("$$", "$")),
            keeps_host: self.text("passHostHeader").is_none_or(|value| value != "false"),
            timeout: self.text("timeout"),
        }
    }

    fn headers(&mut self, key: &str, unread: &mut Vec<String>) -> Vec<Header> {
        let read = |mut header: Self| {
            header.take("InsecureSkipHeaderNormalization");
            let parts = header.items("values").iter_mut().map(Self::header_part).collect();
            let name = header.text("name").unwrap_or_default();
            header.note_unread(key, unread);
            Header { name, parts }
        };
        self.items(key).into_iter().map(read).collect()
    }

    /// Newer versions put the fields under `claimSource` or `secretSource`.
    fn header_part(&mut self) -> HeaderPart {
        let mut field = |source: &str, name: &str| {
            self.text(name).or_else(|| self.text(&format!("{source}.{name}")))
        };
        match (field("claimSource", "claim"), field("claimSource", "basicAuthPassword")) {
            (Some(_), Some(_)) => HeaderPart::Basic,
            (Some(name), None) => HeaderPart::Claim {
                name,
                prefix: field("claimSource", "prefix").unwrap_or_default(),
            },
            (None, _) => HeaderPart::Secret { variable: field("secretSource", "fromEnv") },
        }
    }

    fn note_unread(&self, path: &str, unread: &mut Vec<String>) {
        match &self.0 {
            Value::Null | Value::Bool(false) => {}
            Value::String(text) if text.is_empty() => {}
            Value::Sequence(items) if items.is_empty() => {}
            Value::Mapping(map) => {
                for (key, value) in map {
                    let inner = format!("{path}.{}", key.as_str().unwrap_or_default());
                    Self(value.clone()).note_unread(inner.trim_start_matches('.'), unread);
                }
            }
            _ => unread.push(path.into()),
        }
    }
}

/// oauth2-proxy fills in `${NAME}` and `$NAME`. They stay variables in the new config.
fn mark_variables(text: &str) -> String {
    let mut pieces = text.split('$');
    let mut marked = pieces.next().unwrap_or_default().to_owned();
    for piece in pieces {
        let length =
            piece.find(|c: char| !c.is_ascii_alphanumeric() && c != '_').unwrap_or(piece.len());
        marked += &match piece.chars().next() {
            Some('{') => format!("{VARIABLE}{piece}"),
            Some('A'..='Z' | 'a'..='z' | '_') => {
                format!("{VARIABLE}{{{}}}{}", &piece[..length], &piece[length..])
            }
            _ => format!("${piece}"),
        };
    }
    marked
}
