//! Signing in with a password, and changing or resetting it.

use std::time::Duration;

use tokio::time::{Instant, sleep_until};

use super::limit::Limit;
use super::{Local, Owner, is_current};
use crate::accounts::passwords::{self, PasswordCheck};
use crate::accounts::{Account, login_name};
use crate::identity::Identity;
use crate::login::{Call, Login, ReturnTo};
use crate::pages::{ChangePassword, Notice};
use crate::request::{Fault, Reply};
use crate::secret::Secret;
use crate::session::{AccountBinding, Scope, Session};
use crate::telemetry::{SecurityEvent, metrics};

/// No refusal comes sooner, so that an imported hash does not stand out by its speed.
const REFUSAL_TIME: Duration = Duration::from_millis(400);

impl Login {
    pub(super) async fn password_sign_in(&self, call: &Call<'_>) -> Result<Reply, Fault> {
        let local = self.local().ok_or_else(Fault::not_found)?;
        let to = ReturnTo::from_params(&call.params, &self.config)?;
        if !call.is_post() {
            return Ok(call.redirect(&self.link(call, "sign_in", &[to.as_param()])));
        }
        match self
            .check_password(call, local, call.params.get("username").unwrap_or_default())
            .await?
        {
            Some(account) => {
                self.admit_local(call, self.by_password(call, local, &account), Some(&account), &to)
                    .await
            }
            None => {
                metrics::LOGINS.count([local.provider, "failure"]);
                Ok(self.sign_in_form(call, &to, Some("That account and password do not match.")))
            }
        }
    }

    pub(super) async fn change_password(
        &self,
        call: &Call<'_>,
        owner: &Owner<'_>,
    ) -> Result<Reply, Fault> {
        let (local, login) = (owner.local, owner.account.login());
        let page = |error| {
            self.form_page(
                call,
                &ChangePassword { login, password_hint: passwords::describe(local.rules), error },
            )
        };
        if !call.is_post() {
            return Ok(page(None));
        }
        if self.check_password(call, local, login).await?.is_none() {
            return Ok(page(Some("That is not your current password.")));
        }
        self.charge(call, &[Limit::attempts_from(call.info.client)], Some(&owner.active.user))
            .await?;
        let hash = match self.new_password(call, local, login).await? {
            Ok(hash) => hash,
            Err(complaint) => return Ok(page(Some(&complaint))),
        };
        let account = self.change(owner, |account| account.set_password(hash.clone())).await?;
        call.audit(SecurityEvent::PASSWORD_CHANGED, Some(&owner.active.user));
        self.reissue_session(
            call,
            owner,
            &account,
            owner.active.session.identity.mfa,
            self.back_to_account(call, Notice::PASSWORD_CHANGED),
        )
        .await
    }

    /// Nothing comes back if the account has changed since `tie` was made.
    pub(super) async fn reset_password(
        &self,
        call: &Call<'_>,
        local: Local<'_>,
        tie: &AccountBinding,
        hash: &Secret,
    ) -> Result<Option<Account>, Fault> {
        local.accounts.unlink_all(&tie.id).await?;
        let reset = |account: &mut Account| {
            is_current(tie, account).then(|| account.set_password(hash.clone()))
        };
        let Some(account) = local.accounts.update(&tie.id, reset).await? else { return Ok(None) };
        let user = local.user(&account);
        call.audit(SecurityEvent::PASSWORD_RESET, Some(&user));
        self.sessions.end_scope(Scope::User(&user), None).await?;
        Ok(Some(account))
    }

    pub(super) fn by_password(
        &self,
        call: &Call<'_>,
        local: Local<'_>,
        account: &Account,
    ) -> Session {
        Session {
            identity: Identity { signed_in: Some(self.clock.now()), ..local.identity(account) },
            transient: call.params.get("remember").is_none(),
            ..Session::default()
        }
    }

    /// The hash of the form's new password, or what is wrong with it.
    pub(super) async fn new_password(
        &self,
        call: &Call<'_>,
        local: Local<'_>,
        login: &str,
    ) -> Result<Result<Secret, String>, Fault> {
        let (password, rules) =
            (Secret::new(call.params.get("new_password").unwrap_or_default()), local.rules.clone());
        let (login, site) = (login.to_owned(), self.config.public_url.host.clone());
        passwords::run_on_hash_thread(move || {
            passwords::accept(password.expose(), &rules, &[&login, &site])
        })
        .await
    }

    /// The account, if the form's password is its own.
    async fn check_password(
        &self,
        call: &Call<'_>,
        local: Local<'_>,
        typed: &str,
    ) -> Result<Option<Account>, Fault> {
        let (login, started) = (login_name(typed).unwrap_or_default(), Instant::now());
        let account = local.accounts.by_login(&login).await?;
        // What was typed is never logged, as it may be a password in the wrong field.
        let user = account.as_ref().map(|account| local.user(account));
        let limits = match self.known_browser(call, account.as_ref()) {
            Some(browser) => vec![Limit::passwords_in(&browser)],
            None => Limit::passwords(&login, call.info.client).into(),
        };
        self.charge(call, &limits, user.as_deref()).await?;

        let password = Secret::new(call.params.get("password").unwrap_or_default());
        let stored = account.as_ref().and_then(|account| account.password_hash.clone());
        let verdict = passwords::run_on_hash_thread(move || {
            passwords::verify(password.expose(), stored.as_ref().map(Secret::expose))
        })
        .await;
        if verdict.is_err() {
            self.refund(&limits).await;
        }
        let (PasswordCheck::Right(better), Some(account)) = (verdict?, account) else {
            call.audit(SecurityEvent::WRONG_PASSWORD, user.as_deref());
            sleep_until(started + REFUSAL_TIME).await;
            return Ok(None);
        };
        self.refund(&limits).await;
        if better.is_some() {
            let upgrade = |now: &mut Account| {
                (now.password_hash == account.password_hash)
                    .then(|| now.password_hash = better.clone())
            };
            local.accounts.update(&account.id, upgrade).await?;
        }
        Ok(Some(account))
    }
}
