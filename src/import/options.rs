//! Every option of oauth2-proxy 7, and what to say of one that the import has not read.

use std::collections::BTreeMap;

/// When an option changes what oauth2-proxy does.
#[derive(Clone, Copy)]
enum Effect {
    Always,
    /// Only with one of these values of `provider`.
    ForProviders(&'static str),
    /// Only if this other option is set.
    With(&'static str),
    /// Only with this value of another option.
    When(&'static str, &'static str),
    /// Never, or only in a way that Doorward has by itself.
    None,
}
use Effect::{Always, ForProviders, When, With};

const OPENID: &str = "oidc keycloak-oidc entra-id azure adfs gitlab cidaas";
const CHECKED: &str = "Doorward always checks certificates; for a private authority, see `ca`";
const LOGS: &str = "the log goes to standard output in one format; see `log`";
const ANY: &str = "Doorward has no such setting";

/// Options, each with its default if it has one, then their effect and what to do instead.
#[rustfmt::skip]
const OPTIONS: &[(&str, Effect, &str)] = &[
    // These are read by the import wherever they have an effect.
    ("config alpha_config provider client_id client_secret client_secret_file provider_display_name provider_ca_files scope prompt acr_values \
      redirect_url proxy_prefix http_address https_address tls_cert_file tls_key_file metrics_address request_logging reverse_proxy trusted_proxy_ips \
      upstreams upstream_timeout pass_host_header pass_access_token pass_basic_auth pass_user_headers pass_authorization_header prefer_email_to_user \
      email_domains authenticated_emails_file allowed_groups allowed_roles keycloak_groups azure_tenant azure_graph_group_field entra_id_allowed_tenants \
      github_org github_team github_repo github_users gitlab_groups gitlab_projects google_groups google_group google_admin_email google_service_account_json \
      oidc_issuer_url skip_oidc_discovery oidc_jwks_url oidc_groups_claim oidc_email_claim user_id_claim insecure_oidc_allow_unverified_email \
      oidc_extra_audiences skip_claims_from_profile_url auth_request_response_mode \
      skip_auth_regex skip_auth_routes api_routes trusted_ips skip_auth_preflight force_json_errors \
      cookie_name cookie_secret cookie_secret_file cookie_domains cookie_path cookie_expire cookie_refresh cookie_samesite session_store_type \
      redis_connection_url redis_username redis_password redis_use_sentinel redis_sentinel_password redis_sentinel_master_name \
      redis_sentinel_connection_urls redis_use_cluster redis_cluster_connection_urls redis_ca_path", Effect::None, ""),
    // Doorward does what these ask for, or has no use for them.
    ("code_challenge_method force_code_challenge_method insecure_oidc_skip_nonce approval_prompt skip_provider_button encode_state relative_redirect_url \
      cookie_secure cookie_csrf_per_request cookie_csrf_per_request_limit cookie_csrf_expire cookie_csrf_samesite session_cookie_minimal \
      redis_connection_idle_timeout flush_interval use_system_trust_store allow_query_semicolons", Effect::None, ""),

    ("login_url redeem_url profile_url validate_url", ForProviders("google facebook"), "set `authorize_url`, `token_url` or `userinfo_url` if the preset's are wrong"),
    ("resource", ForProviders("azure"), "Entra's v2 endpoints take an API's scope in `scopes` instead"),
    ("entra_id_federated_token_auth=false", ForProviders("entra-id"), "give the app registration a client secret or a certificate"),
    ("bitbucket_team bitbucket_repository", ForProviders("bitbucket"), ANY),
    ("github_token", With("github_repo"), ANY),
    ("google_use_application_default_credentials=false google_target_principal google_use_organization_id=false google_admin_api_user_scope", ForProviders("google"), "Doorward does not ask Google's directory"),
    ("jwt_key jwt_key_file pubjwk_url", ForProviders("login.gov"), "see `private_key`"),
    ("insecure_oidc_skip_issuer_verification=false", ForProviders(OPENID), "`issuer` must be the one in the provider's tokens, or nobody can sign in; put the address that Doorward calls in `discovery_url`"),
    ("oidc_audience_claims=aud", ForProviders(OPENID), "only `aud` is read"),
    ("oidc_public_key_files", When("skip_oidc_discovery", "true"), "keys are read from `jwks_url`; set it"),
    ("oidc_enabled_signing_algs", ForProviders(OPENID), "each key is used with the algorithms that the provider publishes it for"),
    ("skip_jwt_bearer_tokens=false", Always, "this provider issues no JWTs"),
    ("extra_jwt_issuers", When("skip_jwt_bearer_tokens", "true"), "add a provider with `bearer` for each issuer"),
    ("bearer_token_login_fallback=true", When("skip_jwt_bearer_tokens", "true"), "a token that is not valid gets a 401"),
    ("backend_logout_url", Always, "set `logout: true`, and perhaps `logout_url`"),
    ("htpasswd_file", Always, "add a `password` provider, and use `doorward users import`"),
    ("htpasswd_user_groups", With("htpasswd_file"), "see `doorward users groups`"),
    ("display_htpasswd_form=true", With("htpasswd_file"), "a `password` provider always shows its form"),

    ("whitelist_domains", Always, "`rd` may lead to the hosts that `cookie.domain` or a route's `hosts` name"),
    ("cookie_httponly=true", Always, "scripts can never read the cookie"),
    ("redis_insecure_skip_tls_verify=false", When("session_store_type", "redis"), CHECKED),
    ("ssl_insecure_skip_verify=false", Always, CHECKED),
    ("ssl_upstream_insecure_skip_verify=false", With("upstreams"), CHECKED),
    ("proxy_websockets=true", With("upstreams"), "WebSockets are always passed on"),
    ("disable_keep_alives=false", With("upstreams"), "connections to the app are always reused"),
    ("skip_auth_strip_headers=true", With("upstreams"), "a client's identity headers are always removed"),
    ("basic_auth_password set_basic_auth=false", Always, "the app gets no Basic header; have it read the identity headers"),
    ("set_xauthrequest=false set_authorization_header=false", Always, "with an upstream, identity goes to the app alone and not into answers"),
    ("signature_key", Always, "see `{assertion}`"),
    ("real_client_ip_header=X-Forwarded-For", When("reverse_proxy", "true"), "X-Forwarded-For is read, from `trusted_proxies`; have the front set it"),
    ("force_https=false", Always, "have the front redirect http to https"),
    ("tls_min_version=TLS1.2 tls_cipher_suites", With("tls_cert_file"), "TLS 1.2 and 1.3 are offered, with safe ciphers alone"),
    ("metrics_secure_address", Always, "`admin.listen` is plain http"),
    ("metrics_tls_cert_file metrics_tls_key_file", With("metrics_secure_address"), "`admin.listen` is plain http"),
    ("ping_path=/ping ready_path=/ready ping_user_agent gcp_healthchecks=false", Always, "probes go to healthz and readyz, below the prefix"),
    ("custom_templates_dir custom_sign_in_logo banner footer", Always, "see `branding`"),
    ("show_debug_on_error=false", Always, "the cause of an error is in the log, under the request id on its page"),
    ("request_id_header=X-Request-Id", Always, "it is always X-Request-Id"),
    ("auth_logging=true auth_logging_format standard_logging=true standard_logging_format request_logging_format errors_to_info_log=false \
      exclude_logging_paths silence_ping_logging=false logging_filename", Always, LOGS),
    ("logging_local_time=true logging_max_size logging_max_age logging_max_backups logging_compress=false", With("logging_filename"), LOGS),
];

fn find(key: &str) -> Option<(&'static str, Effect, &'static str)> {
    OPTIONS.iter().find_map(|&(names, effect, instead)| {
        let mut named =
            names.split_whitespace().map(|name| name.split_once('=').unwrap_or((name, "")));
        named.find(|(name, _)| *name == key).map(|(_, default)| (default, effect, instead))
    })
}

pub fn is_known(key: &str) -> bool {
    find(key).is_some()
}

pub fn is_true(value: &str) -> bool {
    matches!(value, "1" | "t" | "T" | "true" | "True" | "TRUE")
}

/// What to do in place of an option that was not read. `None` if nothing is lost by that.
/// `given` has every option that was set, read or not.
pub fn why_lost(key: &str, given: &BTreeMap<String, String>) -> Option<&'static str> {
    let Some((default, effect, instead)) = find(key) else {
        return Some("this is no option of oauth2-proxy 7; check whether it restricted anything");
    };
    let value_of = |key: &str| given.get(key).map_or("", String::as_str);
    let is = |key: &str, wanted: &str| match wanted {
        "true" | "false" => is_true(value_of(key)) == (wanted == "true"),
        _ => value_of(key).eq_ignore_ascii_case(wanted),
    };
    let has_effect = match effect {
        Always => true,
        ForProviders(kinds) => {
            let provider = given.get("provider").map_or("google", String::as_str);
            kinds.split(' ').any(|kind| kind == provider)
        }
        With(other) => !value_of(other).is_empty(),
        When(other, value) => is(other, value),
        Effect::None => false,
    };
    (has_effect && !value_of(key).is_empty() && !is(key, default)).then_some(instead)
}
