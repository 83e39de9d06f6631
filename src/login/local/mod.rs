//! Signing in without an outside provider: email links, passwords and a second factor.

mod ask;
mod challenge;
mod enrol;
mod known;
mod limit;
mod linking;
mod password;
mod second_factor;
mod tie;
mod verify;

use std::sync::Arc;
use std::time::Duration;

use http::StatusCode;

use super::sign_in::AGAIN;
use super::{Call, Login, ReturnTo};
use crate::accounts::{Account, Accounts};
use crate::config::PasswordRules;
use crate::identity::Identity;
use crate::pages::{Notice, Page};
use crate::request::{Fault, Reply};
use crate::session::{ActiveSession, Session};
use crate::telemetry::SecurityEvent;
use challenge::Purpose;
use second_factor::Pending;
use tie::{is_current, tie};

/// For this long after a sign-in, the ways into the account can be changed.
const FRESH: Duration = Duration::from_secs(600);

/// What there is when the config has a `password` provider.
#[derive(Clone, Copy)]
struct Local<'a> {
    provider: &'a str,
    rules: &'a PasswordRules,
    accounts: &'a Accounts,
}

/// Someone who is signed in to a local account.
struct Owner<'a> {
    local: Local<'a>,
    active: &'a ActiveSession,
    account: Arc<Account>,
}

impl Local<'_> {
    fn user(&self, account: &Account) -> String {
        format!("{}:{}", self.provider, account.id)
    }

    /// Groups are left out, as every request takes them from the account.
    fn identity(&self, account: &Account) -> Identity {
        Identity { groups: Vec::new(), ..account.identity(self.provider) }
    }
}

impl Login {
    pub fn is_form(endpoint: &str) -> bool {
        matches!(endpoint, "password" | "verify" | "second_factor")
            || Purpose::of(endpoint).is_some()
    }

    /// The endpoints for which [`Self::is_form`] holds.
    pub async fn form(&self, endpoint: &str, call: &Call<'_>) -> Result<Reply, Fault> {
        match endpoint {
            "password" => self.password_sign_in(call).await,
            "verify" => self.verify(call).await,
            "second_factor" => self.second_factor(call).await,
            _ => self.ask_for_mail(call, Purpose::of(endpoint).ok_or_else(Fault::not_found)?).await,
        }
    }

    /// The endpoints below `account/`.
    pub async fn setting(
        &self,
        name: &str,
        call: &Call<'_>,
        active: &ActiveSession,
    ) -> Result<Reply, Fault> {
        let owner = self.owner(active).await?.ok_or_else(Fault::not_found)?;
        match name {
            "password" => self.change_password(call, &owner).await,
            "totp" => self.manage_totp(call, &owner).await,
            "links" if call.is_post() => self.manage_links(call, &owner).await,
            _ => Err(Fault::not_found()),
        }
    }

    /// Where someone whom no OAuth provider answers for can give a fresher or stronger proof.
    pub(super) async fn local_step_up(
        &self,
        call: &Call<'_>,
        active: &ActiveSession,
        mfa: bool,
        to: &ReturnTo,
    ) -> Result<Option<Reply>, Fault> {
        Ok(match self.owner(active).await? {
            _ if !mfa || active.session.identity.mfa => Some(self.sign_in_again(call, to)),
            Some(_) => {
                Some(call.redirect(&self.link(call, "account/totp", &[("rd", to.as_str())])))
            }
            None => None,
        })
    }

    /// What follows every first factor that an account has a say in.
    async fn admit_local(
        &self,
        call: &Call<'_>,
        session: Session,
        account: Option<&Account>,
        to: &ReturnTo,
    ) -> Result<Reply, Fault> {
        let session = Session { account: account.map(tie), ..session };
        match account {
            Some(account) if account.disabled => {
                call.audit(SecurityEvent::DISABLED, Some(&session.identity.user()));
                Err(Fault::forbidden(
                    "This account is disabled. Please ask this site’s administrator.",
                ))
            }
            Some(Account { totp: Some(_), .. }) => {
                Ok(self.ask_for_second_factor(call, &Pending { session, new_password: None }, to))
            }
            _ => self.admit(call, session, to).await,
        }
    }

    fn local(&self) -> Option<Local<'_>> {
        let (provider, rules) = self.config.password()?;
        Some(Local { provider, rules, accounts: self.accounts.as_deref()? })
    }

    /// A stolen cookie must not be enough to add or remove a way into the account.
    fn unless_fresh(&self, call: &Call<'_>, owner: &Owner<'_>, back: &str) -> Option<Reply> {
        let fresh = owner
            .active
            .session
            .identity
            .signed_in
            .is_some_and(|at| self.clock.now().since(at) <= FRESH);
        (!fresh).then(|| self.sign_in_again(call, &ReturnTo::own(back, &self.config)))
    }

    fn sign_in_again(&self, call: &Call<'_>, to: &ReturnTo) -> Reply {
        self.redirect_with(
            call,
            &self.link(call, "sign_in", &[to.as_param(), ("switch", AGAIN)]),
            Notice::SIGN_IN_AGAIN,
        )
    }

    fn back_to_account(&self, call: &Call<'_>, notice: Notice) -> Reply {
        self.redirect_with(call, &self.config.endpoint("account"), notice)
    }

    /// A form comes back in answer to a POST only when something was wrong with it.
    pub(super) fn form_page(&self, call: &Call<'_>, page: &impl Page) -> Reply {
        self.page(call, if call.is_post() { StatusCode::BAD_REQUEST } else { StatusCode::OK }, page)
    }
}
