//! The authorization request.

use oauth2::basic::BasicClient;
use oauth2::{
    AuthUrl, ClientId, CsrfToken, PkceCodeChallenge, PkceCodeVerifier, RedirectUrl, Scope,
};
use url::Url;

use super::{Failure, Provider};
use crate::authn::attempt::Attempt;
use crate::policy::Assurance;

/// Any `max_age` obliges a provider to report `auth_time`. One of ten years forces no new sign-in.
const ANY_AGE: &str = "315360000";

/// What a sign-in should do beyond the usual.
#[derive(Clone, Copy, Default)]
pub struct AuthorizeOptions {
    pub assurance: Assurance,
    pub other_account: bool,
}

impl Provider {
    pub async fn authorize_url(
        &self,
        state: String,
        attempt: &Attempt,
        options: AuthorizeOptions,
    ) -> Result<Url, Failure> {
        let client = BasicClient::new(ClientId::new(self.config.client_id.clone()))
            .set_auth_uri(AuthUrl::from_url(self.metadata().await?.authorize.clone()))
            .set_redirect_uri(RedirectUrl::from_url(self.config.redirect_url.clone()));
        let verifier = PkceCodeVerifier::new(attempt.verifier().expose().into());
        let mut request = client
            .authorize_url(|| CsrfToken::new(state))
            .add_scopes(self.config.scopes.iter().cloned().map(Scope::new));
        if self.config.pkce {
            request =
                request.set_pkce_challenge(PkceCodeChallenge::from_code_verifier_sha256(&verifier));
        }
        if self.config.form_post {
            request = request.add_extra_param("response_mode", "form_post");
        }
        if self.config.nonce {
            request = request.add_extra_param("nonce", attempt.nonce());
        }
        for (name, value) in self.extra_params(options) {
            request = request.add_extra_param(name, value);
        }
        Ok(request.url().0)
    }

    fn extra_params(&self, options: AuthorizeOptions) -> Vec<(String, String)> {
        let config = &self.config;
        let mut params = config.authorize_params.clone();
        if config.reports_auth_time
            && self.needs_auth_time
            && params.iter().all(|(name, _)| name != "max_age")
        {
            params.push(("max_age".into(), ANY_AGE.into()));
        }
        let mut set = |(name, value): (&str, &str)| match params
            .iter_mut()
            .find(|(known, _)| known == name)
        {
            // Without `consent` there would be no refresh token.
            Some((_, known)) if name == "prompt" && known.contains("consent") => {
                *known = format!("consent {value}")
            }
            Some((_, known)) => *known = value.into(),
            None => params.push((name.into(), value.into())),
        };
        let by_acr = options.assurance.mfa && !config.mfa_acr.is_empty();
        if by_acr {
            set(("acr_values", &config.mfa_acr.join(" ")));
        }
        if options.assurance.fresh || options.assurance.mfa && !by_acr {
            set(config.sign_in_again);
            if config.reports_auth_time && config.takes_max_age_zero {
                set(("max_age", "0"));
            }
        } else if options.other_account {
            set(config.switch_account);
        }
        params
    }
}
