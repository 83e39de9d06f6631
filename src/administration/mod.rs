//! What an operator changes, from the command line or the console. Each change is a security event
//! that names who made it, and the account's owner is told by mail where it concerns their way in.

mod event_log;
mod notifications;

use std::fmt;
use std::sync::Arc;

use crate::clock::Clock;
use crate::config::Config;
use crate::grants::Grants;
use crate::identity::Email;
use crate::people::accounts::{Account, Accounts, login_name, plain_text};
use crate::request::with_query;
use crate::secret::{Secret, random_text};
use crate::session::{SessionScope, Sessions};
use crate::store::StoreError;
use crate::telemetry::{RecordedEvent, SecurityEvent};
pub use event_log::EventLog;
pub use notifications::Notifications;

pub struct Administration<'a> {
    pub config: &'a Config,
    pub accounts: Option<&'a Accounts>,
    pub sessions: &'a Arc<Sessions>,
    pub grants: Option<&'a Grants>,
    pub notifications: &'a Notifications,
    pub events: &'a EventLog,
    pub clock: &'a Clock,
    pub actor: Actor,
}

pub enum Actor {
    CommandLine,
    Console { user: String, client: String },
}

pub enum ChangeError {
    /// With the reason, which starts in lower case.
    Refused(&'static str),
    Store(StoreError),
}

/// An account, and the address of its setup link if one was made.
pub type WithLink = (Account, Option<Secret>);

const NO_SUCH_USER: ChangeError =
    ChangeError::Refused("no such user; `doorward users list` shows them");
const TAKEN: ChangeError =
    ChangeError::Refused("there is a user with this address or name already");

impl Administration<'_> {
    pub fn accounts(&self) -> Result<&Accounts, ChangeError> {
        self.accounts.ok_or(ChangeError::Refused(
            "this config has no local users; add `accounts` and a provider with `type: password`",
        ))
    }

    /// The account's name in sessions, rules and the log.
    pub fn user(&self, account: &Account) -> String {
        account.identity(self.config.password().map_or("", |(id, _)| id)).user()
    }

    /// `user` is an address, a user name, or `<provider id>:<account id>`.
    pub async fn find(&self, user: &str) -> Result<Account, ChangeError> {
        let found = match user.split_once(':').zip(self.config.password()) {
            Some(((provider, id), (own, _))) if provider == own => {
                self.accounts()?.by_id(&plain_text(id).unwrap_or_default()).await?
            }
            _ => self.accounts()?.by_login(&login_name(user).unwrap_or_default()).await?,
        };
        found.ok_or(NO_SUCH_USER)
    }

    /// An account with no password gets a setup link, and an invitation by mail.
    pub async fn add(&self, account: Account) -> Result<WithLink, ChangeError> {
        self.accounts()?.add(std::slice::from_ref(&account)).await?.map_err(|_| TAKEN)?;
        if !account.has_way_in() {
            return self.make_link(&account).await;
        }
        self.record(SecurityEvent::USER_ADDED, Some(&self.user(&account)), None).await;
        Ok((account, None))
    }

    /// Someone who was invited before and has not answered gets a new link, and keeps their groups
    /// unless `groups` has some.
    pub async fn invite(
        &self,
        email: Email,
        name: Option<String>,
        groups: Vec<String>,
    ) -> Result<WithLink, ChangeError> {
        match self.accounts()?.by_login(email.as_str()).await? {
            None => {
                self.add(Account {
                    email: Some(email),
                    name,
                    groups,
                    ..Account::new(self.clock.now())
                })
                .await
            }
            Some(known) if !known.is_unclaimed() => Err(TAKEN),
            Some(known) if groups.is_empty() || known.disabled => self.make_link(&known).await,
            Some(known) => self.make_link(&self.regroup(&known, |_| groups.clone()).await?).await,
        }
    }

    /// Nothing else changes until the link is used.
    pub async fn make_link(&self, account: &Account) -> Result<WithLink, ChangeError> {
        if account.disabled {
            return Err(ChangeError::Refused("this user is disabled; enable them first"));
        }
        let random = random_text::<32>();
        let is_new = account.is_unclaimed();
        let event = if is_new { SecurityEvent::INVITED } else { SecurityEvent::RESET_LINK_MADE };
        let account = self
            .change(account, event, |account| account.set_setup_link(&random, self.clock.now()))
            .await?;
        let link = with_query(
            &self.config.endpoint_url("setup"),
            &[("t", account.setup_token(&random).expose())],
        );
        self.notifications.send_setup_link(&account, &link, is_new);
        Ok((account, Some(Secret::new(link))))
    }

    pub async fn set_password(
        &self,
        account: &Account,
        hash: &Secret,
    ) -> Result<Account, ChangeError> {
        let changed =
            self.accounts()?.reset_password(&account.id, hash).await?.ok_or(NO_SUCH_USER)?;
        self.after_change(account, &changed, SecurityEvent::PASSWORD_RESET).await;
        self.notifications
            .tell(&changed, "An administrator has set a new password for your account.");
        Ok(changed)
    }

    pub async fn set_disabled(
        &self,
        account: &Account,
        disabled: bool,
    ) -> Result<Account, ChangeError> {
        let event =
            if disabled { SecurityEvent::USER_DISABLED } else { SecurityEvent::USER_ENABLED };
        self.change(account, event, |account| {
            account.disabled = disabled;
            account.epoch += i64::from(disabled);
        })
        .await
    }

    /// `groups` makes the new groups from those that the account has at that instant.
    pub async fn regroup(
        &self,
        account: &Account,
        groups: impl Fn(&[String]) -> Vec<String>,
    ) -> Result<Account, ChangeError> {
        let regroup = |account: &mut Account| {
            let mut seen = std::collections::HashSet::new();
            account.groups = groups(&account.groups);
            account.groups.retain(|group| seen.insert(group.clone()));
        };
        self.change(account, SecurityEvent::GROUPS_CHANGED, regroup).await
    }

    /// The new address counts as verified. Sessions hold the old one, so they end. So does a
    /// setup link, and an account that has no other way in gets a new one.
    pub async fn set_email(
        &self,
        account: &Account,
        email: &Email,
    ) -> Result<WithLink, ChangeError> {
        if self.accounts()?.by_login(email.as_str()).await?.is_some() {
            return Err(TAKEN);
        }
        let set = |account: &mut Account| {
            account.email = Some(email.clone());
            account.epoch += 1;
        };
        let changed = self.change(account, SecurityEvent::ADDRESS_CHANGED, set).await?;
        let sentence = format!(
            "An administrator has changed the address of your account to {}.",
            email.as_str()
        );
        [account, &changed]
            .into_iter()
            .for_each(|recipient| self.notifications.tell(recipient, &sentence));
        self.with_link_if_needed(changed).await
    }

    pub async fn reset_totp(&self, account: &Account) -> Result<Account, ChangeError> {
        let changed = self
            .change(account, SecurityEvent::TOTP_REMOVED, |account| account.set_totp(None))
            .await?;
        self.notifications.tell(
            &changed,
            "An administrator has removed the authenticator app from your account.",
        );
        Ok(changed)
    }

    /// Removes the authenticator app and all passkeys. If that leaves no way in, it makes a setup link.
    pub async fn reset_second_factor(&self, account: &Account) -> Result<WithLink, ChangeError> {
        let clear = |account: &mut Account| {
            account.passkeys.clear();
            account.set_totp(None);
        };
        let changed = self.change(account, SecurityEvent::SECOND_FACTOR_RESET, clear).await?;
        self.notifications.tell(&changed, "An administrator has removed the passkeys and the authenticator app from your account.");
        self.with_link_if_needed(changed).await
    }

    async fn with_link_if_needed(&self, account: Account) -> Result<WithLink, ChangeError> {
        if account.has_way_in() || account.disabled {
            Ok((account, None))
        } else {
            self.make_link(&account).await
        }
    }

    pub async fn remove(&self, account: &Account) -> Result<(), ChangeError> {
        self.accounts()?.remove(&account.id).await?;
        self.unlist_sessions(account).await;
        self.record(SecurityEvent::USER_REMOVED, Some(&self.user(account)), Some(account.login()))
            .await;
        Ok(())
    }

    /// Says whether there was such a grant.
    pub async fn revoke_grant(&self, id: &str) -> Result<bool, ChangeError> {
        let grants = self.grants.ok_or(ChangeError::Refused("this config has no tokens"))?;
        let Some(grant) = grants.revoke(id).await? else { return Ok(false) };
        self.record(
            SecurityEvent::GRANT_REVOKED,
            Some(&grant.user()),
            Some(&format!("{} ({id})", grant.name)),
        )
        .await;
        Ok(true)
    }

    /// Their grants end too, since whoever had a session could have made one. Returns how many
    /// sessions a store had listed.
    pub async fn end_sessions_of(&self, user: &str) -> Result<usize, ChangeError> {
        let count = self.sessions.end_scope(SessionScope::User(user), None).await?;
        if let Some(grants) = self.grants {
            grants.revoke_all_of(user).await?;
        }
        // Cookie sessions are revoked in one process only, and a new epoch reaches every replica.
        if !self.config.session.store.is_shared() {
            match self.find(user).await {
                Ok(account) if !account.is_unclaimed() => {
                    self.accounts()?
                        .update_if_current(&account.binding(), |account| account.epoch += 1)
                        .await?;
                }
                Ok(_) | Err(ChangeError::Refused(_)) => {}
                Err(error) => return Err(error),
            }
        }
        self.record(SecurityEvent::SESSIONS_REVOKED, Some(user), None).await;
        Ok(count)
    }

    /// Says whether there was such a session.
    pub async fn end_session(&self, key: &str, user: Option<&str>) -> Result<bool, ChangeError> {
        let existed = self.sessions.end_by_key(key).await?;
        if existed {
            self.record(SecurityEvent::SESSIONS_REVOKED, user, Some(&format!("session {key}")))
                .await;
        }
        Ok(existed)
    }

    /// The change has been made, so a store that fails here is only reported.
    pub async fn record(&self, event: SecurityEvent, user: Option<&str>, detail: Option<&str>) {
        let (by, client) = match &self.actor {
            Actor::CommandLine => ("command line", None),
            Actor::Console { user, client } => (&**user, Some(&**client)),
        };
        let recorded = RecordedEvent {
            by: Some(by.into()),
            detail: detail.map(From::from),
            ..event.recorded(user, client)
        };
        match self.actor {
            Actor::Console { .. } => recorded.log(),
            Actor::CommandLine => {
                if let Err(cause) = self.events.hand_to_gateway(recorded).await {
                    let _ = std::io::Write::write_fmt(
                        &mut std::io::stderr(),
                        format_args!(
                            "warning: the change is made, but was not recorded as an event: {cause}\n"
                        ),
                    );
                }
            }
        }
    }

    async fn change(
        &self,
        account: &Account,
        event: SecurityEvent,
        change: impl Fn(&mut Account),
    ) -> Result<Account, ChangeError> {
        let always = |account: &mut Account| {
            change(account);
            Some(())
        };
        let changed = self.accounts()?.update(&account.id, always).await?.ok_or(NO_SUCH_USER)?;
        self.after_change(account, &changed, event).await;
        Ok(changed)
    }

    async fn after_change(&self, before: &Account, after: &Account, event: SecurityEvent) {
        if after.epoch != before.epoch {
            self.unlist_sessions(after).await;
        }
        let detail = match event {
            SecurityEvent::GROUPS_CHANGED | SecurityEvent::INVITED => {
                format!("{}, in the groups [{}]", after.login(), after.groups.join(", "))
            }
            SecurityEvent::ADDRESS_CHANGED => format!("{} to {}", before.login(), after.login()),
            _ => after.login().into(),
        };
        self.record(event, Some(&self.user(after)), Some(&detail)).await;
    }

    /// The account's new epoch has ended its sessions already. This only takes them off the store's lists.
    async fn unlist_sessions(&self, account: &Account) {
        let _ = self.sessions.end_scope(SessionScope::User(&self.user(account)), None).await;
    }
}

impl From<StoreError> for ChangeError {
    fn from(error: StoreError) -> Self {
        Self::Store(error)
    }
}

impl fmt::Display for ChangeError {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Refused(reason) => out.write_str(reason),
            Self::Store(error) => error.fmt(out),
        }
    }
}
