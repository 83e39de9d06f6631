//! An operator's changes to local accounts, and to the second factors of a directory's users.

use super::{Administration, ChangeError, Somebody, refused};
use crate::email::Email;
use crate::people::accounts::{Account, Accounts, login_name, plain_text};
use crate::people::{AccountTie, Binding};
use crate::request::with_query;
use crate::secret::{Secret, random_text};
use crate::telemetry::SecurityEvent;

/// An account, and the address of its setup link if one was made.
pub type WithLink = (Account, Option<Secret>);

pub(super) const NO_SUCH_USER: ChangeError =
    refused("no such user; `doorward users list` shows them");
const TAKEN: ChangeError = refused("there is a user with this address or name already");

impl Administration<'_> {
    pub fn accounts(&self) -> Result<&Accounts, ChangeError> {
        let has_local_users = self.sessions.methods.for_local_accounts().is_some();
        let accounts = if has_local_users { self.people.accounts() } else { None };
        accounts.map(|accounts| &**accounts).ok_or(refused(
            "this config has no local users; add `accounts` and a provider with `type: password`",
        ))
    }

    /// The account's name in sessions, rules and the log.
    pub fn user(&self, account: &Account) -> String {
        let provider = self.sessions.methods.for_local_accounts().map_or("", |local| local.id());
        format!("{provider}:{}", account.id)
    }

    /// `user` is an address, a user name, or `<provider id>:<account id>`.
    pub async fn find(&self, user: &str) -> Result<Account, ChangeError> {
        let found = match user.split_once(':').zip(self.sessions.methods.for_local_accounts()) {
            Some(((provider, id), local)) if provider == local.id() => {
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
        match self.accounts()?.by_login(&email.key()).await? {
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
            return Err(refused("this user is disabled; enable them first"));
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
        self.people.end_identities_of(account).await?;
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
            // An account that was imported as disabled must not revive, once it is enabled, the
            // sessions that went by its address before it existed.
            account.epoch += i64::from(disabled || account.disabled);
            account.disabled = disabled;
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
        if self.accounts()?.by_login(&email.key()).await?.is_some() {
            return Err(TAKEN);
        }
        self.end_tied_to(account).await?;
        let set = |account: &mut Account| {
            account.email = Some(email.clone());
            account.epoch += 1;
        };
        let changed = self.change(account, SecurityEvent::ADDRESS_CHANGED, set).await?;
        let sentence =
            format!("An administrator has changed the address of your account to {email}.");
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

    /// Refuses an address if it is a local account's, and also that of a directory's user who has
    /// second factors of their own. Removing the wrong ones would leave a password unguarded.
    pub async fn whose_factors(&self, text: &str) -> Result<Somebody, ChangeError> {
        let who = self.somebody(text).await?;
        let (Somebody::Local(account), Some(_)) = (&who, self.address_in(text)) else {
            return Ok(who);
        };
        for user in self.users_tied_to(account).await? {
            let Somebody::Outside(other) = self.somebody(&user).await? else { continue };
            if other.tie == AccountTie::ByAddressWithOwnFactors
                && self
                    .accounts()?
                    .of_directory_user(&other.person.subject)
                    .await?
                    .has_second_factor()
            {
                let users = format!("{}, {user}", self.user(account));
                let message = format!(
                    "several people have this address; name one of {}",
                    users.escape_debug()
                );
                return Err(ChangeError::Refused(message.into()));
            }
        }
        Ok(who)
    }

    /// For a directory's user. Removes the authenticator app, and the passkeys too if `all`. It ends the user's sessions.
    pub async fn reset_directory_factors(
        &self,
        who: &Binding,
        all: bool,
    ) -> Result<Account, ChangeError> {
        let none = || refused("this user has no second factor in Doorward");
        let accounts = self.people.accounts().ok_or_else(none)?;
        if who.tie != AccountTie::ByAddressWithOwnFactors {
            return Err(none());
        }
        let remove = |account: &mut Account| {
            if all {
                account.passkeys.clear();
            }
            account.set_totp(None);
            Some(())
        };
        let id = Account::of_directory_user(&who.person.subject).id;
        let changed = accounts.update(&id, remove).await?.ok_or_else(none)?;
        let user = who.person.user();
        let event =
            if all { SecurityEvent::SECOND_FACTOR_RESET } else { SecurityEvent::TOTP_REMOVED };
        self.record(event, Some(&user), Some(&changed.login())).await;
        self.end_all_of_user(&user).await?;
        Ok(changed)
    }

    async fn with_link_if_needed(&self, account: Account) -> Result<WithLink, ChangeError> {
        if account.has_way_in() || account.disabled {
            Ok((account, None))
        } else {
            self.make_link(&account).await
        }
    }

    pub async fn remove(&self, account: &Account) -> Result<(), ChangeError> {
        // What goes by its address is ended while the account still stands in its way.
        self.end_all_of_account(account).await?;
        self.accounts()?.remove(account).await?;
        self.record(SecurityEvent::USER_REMOVED, Some(&self.user(account)), Some(&account.login()))
            .await;
        Ok(())
    }

    pub(super) async fn change(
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
            // The new epoch has ended everything. This only takes it off the store's lists.
            let _ = self.delete_credentials_of(&self.user(after)).await;
            let _ = self.end_tied_to(after).await;
        }
        let detail = match event {
            SecurityEvent::GROUPS_CHANGED | SecurityEvent::INVITED => {
                format!("{}, in the groups [{}]", after.login(), after.groups.join(", "))
            }
            SecurityEvent::ADDRESS_CHANGED => format!("{} to {}", before.login(), after.login()),
            _ => after.login(),
        };
        self.record(event, Some(&self.user(after)), Some(&detail)).await;
    }
}
