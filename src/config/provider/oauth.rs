//! An OAuth 2 or OpenID Connect provider: a preset's data, with the operator's settings on top.

use std::time::Duration;

use aws_lc_rs::digest::{SHA1_FOR_LEGACY_USE_ONLY, digest};
use rustls::pki_types::CertificateDer;
use url::Url;

use super::oauth_file::{self, AssertionAudience, AuthMethod, OAuthFile, ResponseMode};
use super::presets::Preset;
use super::protocol::{Endpoints, Flavor, OpenId};
use super::signing_key::SigningKey;
use crate::config::checker::Checker;
use crate::config::session::CookieConfig;
use crate::config::tls::KeyPair;
use crate::config::values::Span;
use crate::config::yaml::Place;
use crate::request::Origin;
use crate::secret::{Secret, base64url};

/// What Doorward itself puts in an authorization request.
const OWN_PARAMS: &str = "client_id redirect_uri response_type response_mode scope state nonce code_challenge code_challenge_method";

/// Where the gateway is, as far as providers need to know.
pub struct Site<'a> {
    pub public_url: &'a Origin,
    pub prefix: &'a str,
    pub cookie: &'a CookieConfig,
    pub has_mail: bool,
    pub has_accounts: bool,
}

pub struct OAuthConfig {
    pub flavor: Flavor,
    /// `None` for plain OAuth 2.
    pub openid: Option<OpenId>,
    /// These win over what discovery finds.
    pub endpoints: Endpoints,
    pub client_id: String,
    pub client_auth: ClientAuth,
    pub client_assertion_audience: AssertionAudience,
    pub pkce: bool,
    /// Always false for plain OAuth 2.
    pub nonce: bool,
    pub userinfo: bool,
    pub form_post: bool,
    pub trusted_audiences: Vec<String>,
    pub redirect_url: Url,
    pub scopes: Vec<String>,
    pub authorize_params: Vec<(String, String)>,
    /// The parameter that lets the visitor pick another account.
    pub switch_account: (&'static str, &'static str),
    /// The parameter that makes the visitor prove themselves again.
    pub sign_in_again: (&'static str, &'static str),
    /// Whether the provider says when the visitor last signed in, if asked with `max_age`.
    pub reports_auth_time: bool,
    /// Whether `max_age=0` can go with `sign_in_again`.
    pub takes_max_age_zero: bool,
    pub claims: ClaimMap,
    pub trust_email: bool,
    pub mfa_acr: Vec<String>,
    /// Empty when bearer tokens are not accepted.
    pub bearer_audiences: Vec<String>,
    pub introspects: bool,
    pub ca: Vec<CertificateDer<'static>>,
    pub logout: bool,
    pub frontchannel_logout: bool,
    pub revoke: bool,
    pub refresh_interval: Duration,
    pub outage_grace: Duration,
}

pub enum ClientAuth {
    /// Basic, unless the provider's metadata offers only post.
    Secret(Secret),
    Basic(Secret),
    Post(Secret),
    PrivateKeyJwt(Box<SigningKey>),
    None,
}

pub struct ClaimMap {
    /// `None` for `sub`, or for `id` where plain OAuth 2 gives no `sub`.
    pub subject: Option<String>,
    pub email: String,
    /// `None` for `email_verified`, which speaks only of `email`.
    pub email_verified: Option<String>,
    pub name: String,
    pub username: String,
    pub groups: Vec<String>,
    pub groups_separator: Option<String>,
}

impl ClaimMap {
    /// The claims that the identity is read from.
    pub fn names(&self) -> impl Iterator<Item = &str> {
        let single = [&self.email, &self.name, &self.username].into_iter().chain(&self.subject);
        single.chain(&self.groups).map(String::as_str).chain([self.verified_flag()])
    }

    pub fn verified_flag(&self) -> &str {
        self.email_verified.as_deref().unwrap_or("email_verified")
    }
}

impl OAuthConfig {
    /// Changes when a subject comes to mean someone else: at another issuer or server, or when it is
    /// read from another claim. Sessions, links and added groups store it.
    pub fn issuer_hash(&self) -> String {
        let (server, usual_subject) = match (&self.openid, &self.endpoints.authorize) {
            (Some(openid), _) => (openid.issuer.as_str(), "sub"),
            (None, url) => (url.as_ref().map_or("", |url| &url[..url::Position::AfterPath]), ""),
        };
        let subject = self.claims.subject.as_deref().unwrap_or(usual_subject);
        crate::secret::digest(format!("{server} {subject}"))[..8].into()
    }

    /// A coarser [`Self::issuer_hash`], which is all that the sessions of earlier releases have.
    pub fn fingerprint(&self) -> String {
        let name = match (&self.openid, &self.endpoints.authorize) {
            (Some(openid), _) => openid.issuer.as_str(),
            (None, authorize) => authorize.as_ref().and_then(Url::host_str).unwrap_or_default(),
        };
        crate::secret::digest(name)[..6].into()
    }

    pub(super) fn check(
        id: &str,
        mut file: OAuthFile,
        preset: Preset,
        place: Place,
        site: &Site<'_>,
        checker: &mut Checker,
    ) -> Option<Self> {
        let client_id =
            checker.take(place, file.client_id.take().ok_or("`client_id` is missing here; add it"));
        let client_auth = client_auth(&mut file, &preset, place, checker);
        let redirect_url = redirect_url(id, &file, site, checker);
        let scopes = scopes(&file, &preset, checker);
        let authorize_params = authorize_params(&file, &preset, &scopes, checker);

        let url = |given: oauth_file::Url| given.map(|given| given.0.url);
        let endpoints = Endpoints {
            authorize: url(file.authorize_url),
            token: url(file.token_url),
            userinfo: url(file.userinfo_url),
            jwks: url(file.jwks_url),
            logout: url(file.logout_url),
            revoke: url(file.revoke_url),
            introspect: url(file.introspect_url),
        }
        .or(preset.endpoints);
        let can_sign_in = endpoints.authorize.is_some() && endpoints.token.is_some();
        if preset.openid.is_none() && !(can_sign_in && endpoints.userinfo.is_some()) {
            checker.error(
                place,
                "plain OAuth 2 needs `authorize_url`, `token_url` and `userinfo_url`; add them",
            );
        }
        let needs_discovery = !can_sign_in || endpoints.jwks.is_none();
        let openid = preset.openid.map(|openid| OpenId {
            discovery_url: url(file.discovery_url)
                .or(openid.discovery_url.filter(|_| needs_discovery)),
            ..openid
        });

        if openid
            .as_ref()
            .is_some_and(|openid| openid.token_issuers.contains(&site.public_url.to_string()))
        {
            checker.error(place, "this issuer is `public_url`, so Doorward's own assertions could pass for its tokens");
        }

        if let Some(separator) =
            file.claims.groups_separator.as_ref().filter(|text| text.is_empty())
        {
            checker.error(separator.place, "a separator cannot be empty; give one such as \",\"");
        }
        let audience = file.client_assertion_audience.unwrap_or(preset.client_assertion_audience);
        if audience == AssertionAudience::Issuer && openid.is_none() {
            checker.error(
                place,
                "plain OAuth 2 has no issuer; choose another `client_assertion_audience`",
            );
        }
        let claims = ClaimMap {
            groups_separator: file.claims.groups_separator.map(|text| text.value),
            subject: file.claims.subject,
            email_verified: file
                .claims
                .email_verified
                .or(preset.email_verified.filter(|_| file.claims.email.is_none()).map(From::from)),
            email: file.claims.email.unwrap_or("email".into()),
            name: file.claims.name.unwrap_or("name".into()),
            username: file.claims.username.unwrap_or(preset.username.into()),
            groups: file.claims.groups.map_or_else(|| vec![preset.groups.into()], |names| names.0),
        };
        Some(Self {
            frontchannel_logout: file
                .frontchannel_logout
                .unwrap_or(matches!(preset.flavor, Flavor::Entra { .. })),
            flavor: preset.flavor,
            switch_account: preset.switch_account,
            sign_in_again: preset.sign_in_again,
            reports_auth_time: preset.reports_auth_time && openid.is_some(),
            takes_max_age_zero: preset.takes_max_age_zero,
            client_assertion_audience: audience,
            pkce: file.pkce.unwrap_or(true),
            nonce: file.nonce.unwrap_or(openid.is_some()),
            userinfo: file.userinfo.unwrap_or(true),
            form_post: file.response_mode == Some(ResponseMode::FormPost),
            trusted_audiences: file.trusted_audiences.map_or(Vec::new(), |values| values.0),
            trust_email: file.trust_email,
            introspects: file.bearer.as_ref().is_some_and(|bearer| bearer.introspect),
            bearer_audiences: file.bearer.map_or(Vec::new(), |bearer| bearer.audiences.0),
            mfa_acr: file.mfa_acr.map_or(Vec::new(), |values| values.0),
            ca: file.ca.map_or(Vec::new(), |path| checker.certificates(&path)),
            logout: file.logout.unwrap_or(true),
            revoke: file.revoke.unwrap_or(true),
            refresh_interval: Span::or_secs(file.refresh_interval, 3600),
            outage_grace: Span::or_secs(file.outage_grace, 900),
            client_id: client_id?,
            client_auth: client_auth?,
            redirect_url: redirect_url?,
            openid,
            endpoints,
            scopes,
            authorize_params,
            claims,
        })
    }
}

fn client_auth(
    file: &mut OAuthFile,
    preset: &Preset,
    place: Place,
    checker: &mut Checker,
) -> Option<ClientAuth> {
    let names_a_key = file.private_key_id.is_some() || file.private_key_cert.is_some();
    let mistake = match (file.client_auth, file.client_secret.take(), file.private_key.take()) {
        (_, _, None) if names_a_key => {
            "`private_key_id` and `private_key_cert` go with `private_key`; add it, or remove them"
        }
        (None | Some(AuthMethod::Basic | AuthMethod::Post), Some(secret), None) => {
            return checker.secret(secret).map(match file.client_auth.or(preset.client_auth) {
                Some(AuthMethod::Basic) => ClientAuth::Basic,
                Some(_) => ClientAuth::Post,
                None => ClientAuth::Secret,
            });
        }
        (None | Some(AuthMethod::PrivateKeyJwt), None, Some(key)) => {
            let (place, pem) = (key.place, checker.secret(key)?);
            let mut key =
                checker.take(place, SigningKey::from_pem(&pem, file.private_key_id.take()))?;
            let chain = file.private_key_cert.as_ref().map(|path| checker.certificates(path));
            // Under `--no-secrets` the key may be a placeholder, which no certificate goes with.
            if let Some(chain) = chain
                && !checker.uses_placeholders()
            {
                let pair = KeyPair::new(chain, &pem, place, checker)?;
                key.header.x5t = pair.0.cert.first().map(|own| thumbprint(own));
            }
            return Some(ClientAuth::PrivateKeyJwt(key.into()));
        }
        (Some(AuthMethod::None), None, None) => return Some(ClientAuth::None),
        (Some(AuthMethod::PrivateKeyJwt), None, None) => "`private_key` is missing here; add it",
        (_, None, None) => {
            "`client_secret` is missing here; add it, or set `client_auth: none` for a public client"
        }
        _ => {
            "give either `client_secret` (basic, post), `private_key` (private_key_jwt) or neither (none)"
        }
    };
    checker.error(place, mistake);
    None
}

/// RFC 7515 §4.1.7. The hash only names the certificate, so SHA-1 does no harm.
fn thumbprint(certificate: &[u8]) -> String {
    base64url(digest(&SHA1_FOR_LEGACY_USE_ONLY, certificate))
}

fn redirect_url(id: &str, file: &OAuthFile, site: &Site<'_>, checker: &mut Checker) -> Option<Url> {
    let Some(given) = &file.redirect_url else {
        return format!("{}{}/callback/{id}", site.public_url, site.prefix).parse().ok();
    };
    let (url, host) = (&given.0.url, given.0.url.host_str().unwrap_or_default());
    if host != site.public_url.host && !site.cookie.is_shared_with(host)
        || !url.path().starts_with(&site.cookie.path)
    {
        checker.error(
            given.place,
            "the cookie would not reach this URL; keep it on the host of `public_url`",
        );
    } else if url.path() == "/" {
        checker.error(
            given.place,
            "the callback would hide the app's front page; give it a path of its own",
        );
    }
    Some(url.clone())
}

fn scopes(file: &OAuthFile, preset: &Preset, checker: &mut Checker) -> Vec<String> {
    let given = file.scopes.as_ref().map(|scopes| scopes.0.join(" "));
    let scopes: Vec<_> =
        given.as_deref().unwrap_or(preset.scopes).split_whitespace().map(String::from).collect();
    let lacks_openid = preset.openid.is_some() && !scopes.iter().any(|scope| scope == "openid");
    if lacks_openid && let Some(given) = &file.scopes {
        checker.error(
            given.place,
            "without the `openid` scope the provider sends no ID token; add it",
        );
    }
    scopes
}

fn authorize_params(
    file: &OAuthFile,
    preset: &Preset,
    scopes: &[String],
    checker: &mut Checker,
) -> Vec<(String, String)> {
    let mut params = preset.authorize_params.clone();
    if preset.offline_needs_consent && scopes.iter().any(|scope| scope == "offline_access") {
        params.push(("prompt".into(), "consent".into()));
    }
    for (name, value) in &file.authorize_params.0 {
        if OWN_PARAMS.split(' ').any(|own| own == **name) {
            checker.error(name.place, format!("Doorward sets `{}` itself; remove it", **name));
        }
        params.retain(|(known, _)| *known != **name);
        params.extend(value.0.clone().map(|value| (name.value.clone(), value)));
    }
    params
}
