//! The provider.

use serde_yaml::{Mapping, Value};

use super::settings::VARIABLE;
use super::{Import, is_zero, map, plain};

pub struct Provider {
    pub entry: Mapping,
    /// The placeholder for what oauth2-proxy calls the user.
    pub user: &'static str,
    /// The placeholder for what oauth2-proxy calls the email.
    pub email: String,
    /// The claim that stood in for the address, if it need not be one.
    pub id_claim: Option<String>,
    /// Whether `email_domains: *` asked for an address in a place where Doorward finds it too.
    pub needs_address: bool,
    /// Whether every address counts unless the provider calls it unverified, which `require` must check.
    pub refuses_unverified: bool,
    /// If not, nobody is let in until the operator has had a look.
    pub is_understood: bool,
}

pub fn is_guid(text: &str) -> bool {
    text.len() == 36 && text.bytes().all(|b| b.is_ascii_hexdigit() || b == b'-')
}

impl Import {
    pub(super) fn provider(&mut self, kind: &str, redirect_url: Value) -> Provider {
        let (own_kind, user) = match kind {
            "google" => ("google", "{subject}"),
            "github" => ("github", "{username}"),
            "gitlab" => ("gitlab", "{claims.nickname}"),
            "facebook" => ("facebook", "{subject}"),
            "keycloak" => ("keycloak", "{username}"),
            "keycloak-oidc" => ("keycloak", "{subject}"),
            "entra-id" | "azure" => ("entra", "{claims.sub}"),
            _ => ("oidc", "{subject}"),
        };
        let mut provider = Provider {
            entry: map! { "id" => own_kind, "type" => own_kind },
            user,
            email: "{email}".into(),
            id_claim: None,
            // These two fell back on the user's principal name.
            needs_address: !matches!(kind, "azure" | "adfs"),
            refuses_unverified: false,
            is_understood: own_kind != "oidc" || matches!(kind, "oidc" | "adfs" | "cidaas"),
        };
        if !provider.is_understood {
            self.lose("provider", format!("Doorward has no `{kind}`; set it up as `oidc`, `oauth2` or a preset, and then open the routes"));
        }
        let entry = &mut provider.entry;
        match (kind, own_kind) {
            (_, "github") => self.github(entry),
            (_, "facebook") => drop(entry.insert("trust_email".into(), true.into())),
            (_, "entra") => provider.is_understood = self.entra(kind, entry),
            ("keycloak", _) => self.old_keycloak(entry),
            _ => self.openid(own_kind, entry),
        }
        self.client(entry);
        entry.insert("redirect_url".into(), redirect_url);
        self.scopes(kind, entry);
        self.requests(kind, entry);
        // oauth2-proxy's sign-out ends its own session and nothing else.
        entry.extend(map! { "logout" => false, "revoke" => false });
        // oauth2-proxy reads none of the settings for claims with these.
        if !matches!(kind, "github" | "google" | "facebook" | "keycloak") {
            self.claims(kind, &mut provider);
        }
        provider
    }

    fn copy(&mut self, entry: &mut Mapping, pairs: &[(&str, &str)]) {
        for &(old, new) in pairs {
            entry.extend(self.settings.text(old).map(|value| (new.into(), plain(&value).into())));
        }
    }

    pub(super) fn variable(&mut self, name: &str, what: &str) -> String {
        self.to_do.push(format!("Set {name} to {what}."));
        format!("${{{name}}}")
    }

    fn openid(&mut self, kind: &str, entry: &mut Mapping) {
        self.copy(entry, &[("oidc_issuer_url", "issuer")]);
        if !entry.contains_key("issuer") && matches!(kind, "oidc" | "keycloak") {
            entry.insert("issuer".into(), self.variable("ISSUER", "the provider's issuer").into());
        }
        if entry
            .get("issuer")
            .and_then(Value::as_str)
            .is_some_and(|issuer| issuer.starts_with("https://www.linkedin.com"))
        {
            entry.extend(map! { "pkce" => false, "nonce" => false });
        }
        if self.settings.switch("skip_oidc_discovery", false) {
            self.copy(
                entry,
                &[
                    ("login_url", "authorize_url"),
                    ("redeem_url", "token_url"),
                    ("profile_url", "userinfo_url"),
                    ("oidc_jwks_url", "jwks_url"),
                ],
            );
        }
    }

    /// oauth2-proxy's first Keycloak provider has no issuer, but its endpoints are below one.
    fn old_keycloak(&mut self, entry: &mut Mapping) {
        let mut realm =
            |key| Some(plain(self.settings.text(key)?.split_once("/protocol/openid-connect")?.0));
        let (public, inner) = (realm("login_url"), realm("redeem_url"));
        let issuer = public.unwrap_or_else(|| self.variable("ISSUER", "the realm's URL"));
        if let Some(inner) = inner.filter(|inner| *inner != issuer) {
            entry.insert(
                "discovery_url".into(),
                format!("{inner}/.well-known/openid-configuration").into(),
            );
            self.to_do.push("Keycloak must state its public URL as the issuer at both of its addresses; see its `hostname` option.".into());
        }
        // It never looked at email_verified.
        entry.extend(map! { "issuer" => issuer, "trust_email" => true });
    }

    fn github(&mut self, entry: &mut Mapping) {
        if let Some(url) = self.settings.text("login_url") {
            entry.insert(
                "url".into(),
                plain(url.split("/login/oauth").next().unwrap_or_default()).into(),
            );
        }
        self.copy(entry, &[("redeem_url", "token_url")]);
        entry.extend(self.settings.text("validate_url").map(|url| {
            (
                "api_url".into(),
                plain(url.trim_end_matches("/emails").trim_end_matches("/user")).into(),
            )
        }));
        self.to_do.push("A team now reads org/team in the groups header, not org:team.".into());
    }

    /// Returns false if no tenant is left to admit.
    fn entra(&mut self, kind: &str, entry: &mut Mapping) -> bool {
        let issuer = self.settings.text("oidc_issuer_url").unwrap_or_default();
        let (authority, own) = issuer
            .trim_end_matches('/')
            .trim_end_matches("/v2.0")
            .rsplit_once('/')
            .unwrap_or_default();
        let named =
            self.settings.text("azure_tenant").filter(|_| kind == "azure").unwrap_or_default();
        let own = [own, &named].into_iter().find(|id| is_guid(id) || id.starts_with(VARIABLE));
        let listed = self.settings.list("entra_id_allowed_tenants");
        let mut tenants: Vec<_> =
            listed.iter().filter(|_| kind == "entra-id").map(|id| plain(id)).collect();
        let admits_some = own.is_none_or(|own| {
            tenants.is_empty() || tenants.iter().any(|id| id.eq_ignore_ascii_case(&plain(own)))
        });
        if let Some(own) = own {
            tenants = vec![plain(own)];
        } else if tenants.is_empty() {
            tenants.push(self.variable(
                "TENANT_ID",
                "the tenant to admit; Doorward admits only those that are listed",
            ));
        }
        if tenants.len() > 1 {
            // Each tenant's administrators could give a user an address of another's domain.
            self.to_do.push("Add the optional claims email and xms_edov to the app registration, or no address counts as verified and nobody gets in.".into());
        } else {
            entry.insert("trust_email".into(), true.into());
        }
        if kind == "azure" {
            self.to_do.push("The address and the groups now come from the ID token, not from Graph. Add the email and groups claims to the app registration.".into());
        }
        entry.insert("tenant".into(), tenants.into());
        if authority.starts_with("http")
            && !matches!(authority, "https://login.microsoftonline.com" | "https://sts.windows.net")
        {
            entry.insert("url".into(), plain(authority).into());
        }

        if !admits_some {
            self.lose(
                "entra_id_allowed_tenants",
                "it leaves out the issuer's own tenant, so the routes are closed",
            );
        }
        admits_some
    }

    fn client(&mut self, entry: &mut Mapping) {
        let id = self
            .settings
            .text("client_id")
            .map(|id| plain(&id))
            .unwrap_or_else(|| self.variable("OAUTH2_PROXY_CLIENT_ID", "the client id"));
        entry.insert("client_id".into(), id.clone().into());
        let secret: Value =
            match (self.settings.text("client_secret"), self.settings.text("client_secret_file")) {
                (None, Some(path)) => map! { "file" => plain(&path) }.into(),
                _ => self
                    .variable(
                        "OAUTH2_PROXY_CLIENT_SECRET",
                        "the client secret, if it is not set already",
                    )
                    .into(),
            };
        entry.insert("client_secret".into(), secret);
        if entry.get("type").is_some_and(|kind| kind == "github" || kind == "facebook") {
            return;
        }
        let others: Vec<_> = self
            .settings
            .list("oidc_extra_audiences")
            .iter()
            .map(|audience| plain(audience))
            .collect();
        entry.extend(
            (!others.is_empty()).then(|| ("trusted_audiences".into(), others.clone().into())),
        );
        if self.settings.switch("skip_jwt_bearer_tokens", false) {
            // oauth2-proxy reads the first of these claims that a token has.
            let claims = self.settings.overview().remove("oidc_audience_claims");
            if claims.is_none_or(|claims| claims.split(',').next() == Some("aud")) {
                entry.insert(
                    "bearer".into(),
                    map! { "audiences" => [vec![id], others].concat() }.into(),
                );
                self.to_do.push("A bearer token now has to meet `require` too, and must not be marked as an ID token.".into());
            } else {
                self.lose(
                    "skip_jwt_bearer_tokens",
                    "only `aud` is read, not oidc_audience_claims; see `bearer`",
                );
            }
        }
    }

    fn scopes(&mut self, kind: &str, entry: &mut Mapping) {
        // With groups to check, oauth2-proxy asks for them, and some providers send them only then.
        let usual = (matches!(kind, "oidc" | "keycloak-oidc")
            && self.settings.has("allowed_groups"))
        .then(|| "openid email profile groups".into());
        let Some(given) = self.settings.text("scope").or(usual) else { return };
        let needed = match kind {
            "github" | "facebook" => "",
            "entra-id" | "azure" | "keycloak" => "openid email profile",
            _ => "openid",
        };
        let missing = needed
            .split_whitespace()
            .filter(|scope| given.split_whitespace().all(|own| own != *scope));
        // Entra's v2 endpoints refuse this scope.
        let kept = given.split_whitespace().filter(|scope| kind != "azure" || *scope != "groups");
        entry.insert("scopes".into(), missing.chain(kept).map(plain).collect());
    }

    fn requests(&mut self, kind: &str, entry: &mut Mapping) {
        self.copy(entry, &[("provider_display_name", "name")]);
        let mut params = Mapping::new();
        self.copy(&mut params, &[("prompt", "prompt"), ("acr_values", "acr_values")]);
        if kind == "adfs" {
            self.copy(&mut params, &[("resource", "resource")]);
        }
        for (name, value) in self.alpha.iter().flat_map(|alpha| &alpha.login_params) {
            params.insert(plain(name).into(), plain(value).into());
        }
        self.copy(entry, &[("auth_request_response_mode", "response_mode")]);
        // oauth2-proxy asked for no consent, so Doorward must not begin to.
        let scopes = entry.get("scopes").and_then(Value::as_sequence);
        if entry["type"] == "oidc"
            && scopes.is_some_and(|scopes| scopes.contains(&"offline_access".into()))
        {
            params.entry("prompt".into()).or_insert(Value::Null);
        }
        entry.extend((!params.is_empty()).then(|| ("authorize_params".into(), params.into())));
        let interval = self.settings.text("cookie_refresh").filter(|span| !is_zero(span));
        entry.extend(interval.map(|span| ("refresh_interval".into(), plain(&span).into())));
        let authorities = self.settings.list("provider_ca_files");
        entry.extend(authorities.first().map(|path| ("ca".into(), plain(path).into())));
        if authorities.len() > 1 {
            self.lose("provider_ca_files", "`ca` is one file, so join them");
        }
    }

    fn claims(&mut self, kind: &str, provider: &mut Provider) {
        let mut claims = Mapping::new();
        let other_email = ["oidc_email_claim", "user_id_claim"]
            .map(|key| self.settings.text(key))
            .into_iter()
            .flatten()
            .find(|claim| claim != "email");
        claims.extend(other_email.as_ref().map(|claim| ("email".into(), plain(claim).into())));
        self.copy(&mut claims, &[("oidc_groups_claim", "groups")]);
        if let Some(claim) = other_email
            .as_deref()
            .filter(|claim| !["mail", "emails.0"].contains(claim) && kind != "gitlab")
        {
            provider.email = format!("{{claims.{}}}", plain(claim));
            provider.id_claim = Some(plain(claim));
            provider.needs_address = false;
            // Someone without this claim could not sign in, and as the subject it is still demanded.
            if claim != "sub" {
                claims.insert("subject".into(), plain(claim).into());
                provider.user =
                    if provider.user == "{subject}" { "{claims.sub}" } else { provider.user };
            }
        }
        let entry = &mut provider.entry;
        entry.extend((!claims.is_empty()).then(|| ("claims".into(), claims.into())));
        // oauth2-proxy looks at email_verified only for the `email` claim, and only if it is there.
        let takes_unverified = self.settings.switch("insecure_oidc_allow_unverified_email", false)
            || other_email.is_some() && kind != "gitlab";
        provider.refuses_unverified = !takes_unverified && entry["type"] == "oidc";
        if takes_unverified || provider.refuses_unverified {
            entry.insert("trust_email".into(), true.into());
        }
        if kind == "adfs" && other_email.is_none() {
            self.to_do.push("If AD FS sends `upn` and no `email`, set `claims: { email: upn }`, or no address rule will match.".into());
        }
        // AD FS refuses its own tokens there.
        if self.settings.switch("skip_claims_from_profile_url", false) || kind == "adfs" {
            entry.insert("userinfo".into(), false.into());
        } else if entry["type"] != "entra" {
            self.to_do.push("Where the ID token and userinfo differ on the address or the groups, userinfo now wins.".into());
        }
    }
}
