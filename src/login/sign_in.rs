//! The way into a sign-in: the page that lists the providers, and the step out to one of them.

use super::oauth::{AuthorizeOptions, Provider};
use super::{Call, Login, ReturnTo};
use crate::config::{ProviderConfig, ProviderKind};
use crate::pages::{Choice, Notice, SignIn, with_cookies};
use crate::policy::Assurance;
use crate::request::{Fault, Reply, with_query};

/// A value of `switch`: the same account, but with a fresh proof.
pub const AGAIN: &str = "again";

impl Login {
    /// `sign_in?rd=`. With `switch`, it is for someone who wants another account.
    pub fn sign_in_page(&self, call: &Call<'_>) -> Result<Reply, Fault> {
        let to = ReturnTo::from_params(&call.params, &self.config)?;
        let wants_page =
            call.params.get("switch").is_some() || self.look(&call.head.headers).notice.is_some();
        Ok(if call.session.is_some() && !wants_page {
            call.redirect(to.as_str())
        } else {
            self.sign_in_form(call, &to, None)
        })
    }

    pub(super) fn sign_in_form(
        &self,
        call: &Call<'_>,
        to: &ReturnTo,
        error: Option<&str>,
    ) -> Reply {
        let password = self.config.password().map(|(id, _)| (id, "password"));
        let (inline, form) =
            password.or(self.config.email_link().map(|(id, _)| (id, "email_link"))).unzip();
        let switch = switch_of(call);
        let choices =
            self.config.providers.iter().filter(|provider| Some(&*provider.id) != inline).map(
                |provider| Choice {
                    name: &provider.name,
                    url: self.link(
                        call,
                        "start",
                        &[("provider", &provider.id), to.as_param(), ("switch", switch)],
                    ),
                },
            );
        let known = call
            .session
            .as_ref()
            .filter(|_| switch == AGAIN)
            .map(|active| active.session.identity.label());
        let login = call.params.get("username").or(known.as_deref()).unwrap_or_default();
        let [register, forgot] = self.password_help(call, to);
        self.form_page(
            call,
            &SignIn {
                choices: choices.collect(),
                form,
                login,
                remember: call.params.get("remember").is_some(),
                register,
                forgot,
                rd: to.as_param().1,
                error,
            },
        )
    }

    /// `start?provider=&rd=`.
    pub async fn start(&self, call: &Call<'_>) -> Result<Reply, Fault> {
        let to = ReturnTo::from_params(&call.params, &self.config)?;
        let id = call.params.get("provider");
        let switch = switch_of(call);
        if let Some(provider) = id.map_or(self.only_provider(), |id| self.provider(id)) {
            let wish = AuthorizeOptions {
                proof: Assurance { fresh: switch == AGAIN, mfa: false },
                other_account: !switch.is_empty(),
            };
            return self.leave_for(provider, call, &to, wish, None).await;
        }
        let page =
            match id.map(|id| self.config.providers.iter().find(|provider| provider.id == id)) {
                Some(None) => return Err(Fault::bad_request("There is no such provider.")),
                Some(Some(ProviderConfig { kind: ProviderKind::EmailLink(_), .. })) => "email_link",
                _ => "sign_in",
            };
        Ok(call.redirect(&self.link(call, page, &[to.as_param(), ("switch", switch)])))
    }

    /// Sends a visitor who asked for a page off to sign in.
    pub async fn require(&self, call: &Call<'_>) -> Result<Reply, Fault> {
        let to = ReturnTo::here(call.head, call.info, &self.config);
        let host = call.info.host.name();
        let reached = self.config.cookie_reaches(&host);
        if !reached && to.as_str().starts_with(&format!("{}/", call.info.origin())) {
            let cause =
                format!("the session cookie does not reach {host}; set `session.cookie.domain`");
            return Err(Fault::forbidden("Signing in is not set up for this host.").because(cause));
        }
        let cookie_path = &self.config.session.cookie.path;
        if cookie_path != "/"
            && !format!("{}/", call.head.uri.path()).starts_with(&format!("{cookie_path}/"))
        {
            return Err(Fault::forbidden("Signing in is not set up for this address.")
                .because("the path is outside `session.cookie.path`"));
        }
        match self.only_provider() {
            Some(provider) if reached => {
                self.leave_for(provider, call, &to, AuthorizeOptions::default(), None).await
            }
            // A cookie set here, say on 127.0.0.1 rather than localhost, would not reach the callback.
            Some(_) => Ok(call.redirect(&self.link(call, "start", &[to.as_param()]))),
            None => Ok(call.redirect(&self.link(call, "sign_in", &[to.as_param()]))),
        }
    }

    /// Sends someone who is signed in back for a fresher or stronger sign-in, if there is a way.
    pub async fn step_up(&self, call: &Call<'_>, proof: Assurance) -> Result<Option<Reply>, Fault> {
        let Some(active) = &call.session else { return Ok(None) };
        let to = ReturnTo::here(call.head, call.info, &self.config);
        match self.provider_of(&active.session) {
            // Plain OAuth 2 has no way to tell of a second factor.
            Some(provider) if proof.mfa && provider.config.openid.is_none() => Ok(None),
            Some(provider) => self
                .leave_for(
                    provider,
                    call,
                    &to,
                    AuthorizeOptions { proof, other_account: false },
                    None,
                )
                .await
                .map(Some),
            None => self.local_step_up(call, active, proof.mfa, &to).await,
        }
    }

    /// The full URL of the sign-in page, for coming back to `to`.
    pub fn sign_in_url(&self, to: &ReturnTo, switch: bool) -> String {
        with_query(
            &self.config.endpoint_url("sign_in"),
            &[to.as_param(), ("switch", if switch { "1" } else { "" })],
        )
    }

    /// Back to the sign-in page, with a message that shows once.
    pub(super) fn try_again(&self, call: &Call<'_>, notice: Notice, to: &ReturnTo) -> Reply {
        self.redirect_with(call, &self.link(call, "sign_in", &[to.as_param()]), notice)
    }

    /// An endpoint on the host of `public_url`, as seen from this request.
    pub(super) fn link(&self, call: &Call<'_>, endpoint: &str, params: &[(&str, &str)]) -> String {
        let here = call.info.host.name() == self.config.public_url.host;
        with_query(
            &if here { self.config.endpoint(endpoint) } else { self.config.endpoint_url(endpoint) },
            params,
        )
    }

    fn only_provider(&self) -> Option<&std::sync::Arc<Provider>> {
        self.oauth.first().filter(|_| self.config.providers.len() == 1)
    }

    pub(super) async fn leave_for(
        &self,
        provider: &Provider,
        call: &Call<'_>,
        to: &ReturnTo,
        wish: AuthorizeOptions,
        link_for: Option<&str>,
    ) -> Result<Reply, Fault> {
        let (mut attempt, cookies) = self.attempts.begin(
            &provider.id,
            to.as_str(),
            wish.proof,
            &call.head.headers,
            self.clock.now(),
        );
        attempt.link_for = link_for.map(From::from);
        let url = provider
            .authorize_url(self.attempts.seal(&attempt), &attempt, wish)
            .await
            .map_err(|cause| {
                Fault::unavailable(format!("provider {}: {cause}", provider.id))
                    .retry_at(self.sign_in_url(to, false))
            })?;
        Ok(with_cookies(call.redirect(url.as_str()), cookies))
    }
}

fn switch_of(call: &Call<'_>) -> &'static str {
    call.params.get("switch").map_or("", |value| if value == AGAIN { AGAIN } else { "1" })
}
