//! `doorward users`

use std::io::{BufRead, IsTerminal};

use std::sync::Arc;

use serde_json::json;

use super::user_import::{self, ImportArgs};
use super::{ConfigSource, Failed, Outcome, block_on, failed, listing, print};
use crate::accounts::{self, Account, Accounts, login_name, passwords, plain_text};
use crate::clock::{Clock, Time};
use crate::config::{Config, PasswordRules};
use crate::identity::Email;
use crate::secret::Secret;
use crate::session::{Scope, Sessions};

/// USER is an address, a user name, or the user as `list` shows it.
#[derive(clap::Subcommand)]
pub enum Command {
    /// Add a user; the password is asked for, or read from standard input
    Add(New),
    /// List the users
    List {
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Set a user's password, which ends their sessions and unlinks their other identities
    Passwd { user: String },
    /// Show or change a user's groups
    Groups(Groups),
    /// Refuse a user's sign-ins, and end their sessions
    Disable { user: String },
    /// Let a disabled user sign in again
    Enable { user: String },
    /// Delete a user, and end their sessions
    Remove { user: String },
    /// Turn off the second factor of a user who has lost it, and end their sessions
    ResetTotp { user: String },
    /// Add all users of an htpasswd or CSV file, or none if a row is wrong
    Import(ImportArgs),
}

#[derive(clap::Args)]
pub struct New {
    /// An address, which counts as verified, or a user name
    user: String,
    /// A user name as well as the address
    #[arg(long)]
    username: Option<String>,
    /// The person's name
    #[arg(long)]
    name: Option<String>,
    /// A group; repeat it or use commas for several
    #[arg(long, alias = "groups", value_delimiter = ',', value_parser = group)]
    group: Vec<String>,
    /// Set no password; the user chooses one through "Forgot password?"
    #[arg(long)]
    no_password: bool,
}

#[derive(clap::Args)]
pub struct Groups {
    user: String,
    /// Replace the groups with these
    #[arg(value_delimiter = ',', value_parser = group)]
    groups: Vec<String>,
    /// Add a group
    #[arg(long, value_name = "GROUP", value_delimiter = ',', value_parser = group)]
    add: Vec<String>,
    /// Remove a group
    #[arg(long, value_name = "GROUP", value_delimiter = ',', value_parser = group)]
    remove: Vec<String>,
    /// Remove all groups
    #[arg(long)]
    clear: bool,
}

fn group(text: &str) -> Result<String, &'static str> {
    plain_text(text).ok_or("a group has 1 to 200 characters")
}

struct Users {
    config: Arc<Config>,
    provider: String,
    rules: PasswordRules,
    accounts: Accounts,
}

pub fn run(source: &ConfigSource, command: &Command) -> Outcome {
    let config = source.load()?;
    let (Some((provider, rules)), Some(settings)) = (config.password(), &config.accounts) else {
        return Err(failed(
            "this config has no local users; add `accounts` and a provider with `type: password`",
        ));
    };
    let users = Users {
        provider: provider.into(),
        rules: rules.clone(),
        accounts: Accounts::new(settings.database.clone(), Clock::default()),
        config: config.into(),
    };
    block_on(async {
        match command {
            Command::Add(new) => users.add(new).await,
            Command::List { json } => users.list(*json).await,
            Command::Groups(change) => users.groups(change).await,
            Command::Import(args) => user_import::run(args, &users.accounts, &users.rules).await,
            Command::Passwd { user } => {
                let account = users.find(user).await?;
                let hash = users.ask_for_password(account.login())?;
                let changed = users
                    .accounts
                    .reset_password(&account.id, &hash)
                    .await?
                    .ok_or_else(no_such_user)?;
                users.unlist_sessions(&changed).await;
                print(format_args!("{} has a new password", changed.login()))
            }
            Command::Disable { user } => {
                users
                    .change(user, "is disabled", |account| {
                        (account.disabled, account.epoch) = (true, account.epoch + 1)
                    })
                    .await
            }
            Command::Enable { user } => {
                users.change(user, "is enabled", |account| account.disabled = false).await
            }
            Command::ResetTotp { user } => {
                users
                    .change(user, "has no second factor now", |account| account.set_totp(None))
                    .await
            }
            Command::Remove { user } => {
                let account = users.find(user).await?;
                users.accounts.remove(&account.id).await?;
                users.unlist_sessions(&account).await;
                print(format_args!("{} is removed", account.login()))
            }
        }
    })
}

impl Users {
    async fn add(&self, new: &New) -> Outcome {
        let invalid = |what| {
            failed(format_args!(
                "{what} is not valid; a user name has up to 64 letters, digits and . _ -"
            ))
        };
        let email = new
            .user
            .contains('@')
            .then(|| Email::typed(&new.user).ok_or_else(|| failed("the address is not valid")))
            .transpose()?;
        if email.is_none() && new.username.is_some() {
            return Err(failed("with --username, USER must be an address"));
        }
        let username = new.username.as_ref().or(email.is_none().then_some(&new.user));
        let mut account = Account {
            username: username
                .map(|name| accounts::username(name).ok_or_else(|| invalid("the user name")))
                .transpose()?,
            name: new
                .name
                .as_deref()
                .map(|name| {
                    plain_text(name).ok_or_else(|| failed("a name has 1 to 200 characters"))
                })
                .transpose()?,
            groups: new.group.clone(),
            email,
            ..Account::new(Time::system())
        };
        if !new.no_password {
            account.password_hash = Some(self.ask_for_password(account.login())?);
        }
        self.accounts
            .add(std::slice::from_ref(&account))
            .await?
            .map_err(|_| failed("there is a user with this address or name already"))?;
        print(format_args!("{} is added, as {}", account.login(), self.user(&account)))
    }

    async fn list(&self, json: bool) -> Outcome {
        let row = |account: Account| {
            json!({
                "user": self.user(&account),
                "email": account.email,
                "username": account.username,
                "name": account.name,
                "groups": account.groups,
                "totp": account.totp.is_some(),
                "disabled": account.disabled,
                "created": account.created.to_string(),
            })
        };
        listing::show(
            self.accounts.all().await?.into_iter().map(row).collect(),
            &["email", "username", "groups", "totp", "disabled", "user"],
            json,
        )
    }

    async fn groups(&self, change: &Groups) -> Outcome {
        let id = self.find(&change.user).await?.id;
        let regroup = |account: &mut Account| {
            let kept = std::mem::take(&mut account.groups)
                .into_iter()
                .filter(|_| !change.clear && change.groups.is_empty());
            for group in kept.chain([&change.groups[..], &change.add].concat()) {
                if !account.groups.contains(&group) && !change.remove.contains(&group) {
                    account.groups.push(group);
                }
            }
            Some(())
        };
        self.accounts
            .update(&id, regroup)
            .await?
            .ok_or_else(no_such_user)?
            .groups
            .iter()
            .try_for_each(print)
    }

    async fn change(&self, user: &str, result: &str, change: impl Fn(&mut Account)) -> Outcome {
        let before = self.find(user).await?;
        let after = self
            .accounts
            .update(&before.id, |account| {
                change(account);
                Some(())
            })
            .await?
            .ok_or_else(no_such_user)?;
        if after.epoch != before.epoch {
            self.unlist_sessions(&after).await;
        }
        print(format_args!("{} {result}", after.login()))
    }

    /// The account's new epoch has ended its sessions already. This only takes them off the store's lists.
    async fn unlist_sessions(&self, account: &Account) {
        let store = crate::store::open(&self.config.session.store, &Clock::default());
        let sessions =
            Sessions::new(self.config.clone(), Default::default(), store, Clock::default());
        let _ = sessions.end_scope(Scope::User(&self.user(account)), None).await;
    }

    async fn find(&self, user: &str) -> Result<Account, Failed> {
        let found = match user.split_once(':') {
            Some((provider, id)) if provider == self.provider => self.accounts.by_id(id).await?,
            _ => self.accounts.by_login(&login_name(user).unwrap_or_default()).await?,
        };
        found.ok_or_else(no_such_user)
    }

    fn user(&self, account: &Account) -> String {
        account.identity(&self.provider).user()
    }

    /// Never an argument, which other users of the machine could see.
    fn ask_for_password(&self, login: &str) -> Result<Secret, Failed> {
        let mut password = String::new();
        if std::io::stdin().is_terminal() {
            password = rpassword::prompt_password(format!("Password for {login}: "))?;
            if password != rpassword::prompt_password("Once more: ")? {
                return Err(failed("the two passwords differ"));
            }
        } else if std::io::stdin().lock().read_line(&mut password)? == 0 {
            return Err(failed("give the password on standard input"));
        }
        let password = password.trim_start_matches('\u{feff}').trim_end_matches(['\r', '\n']);
        passwords::accept(password, &self.rules, &[login])
            .map_err(|complaint| failed(format_args!("the password is refused: {complaint}")))
    }
}

fn no_such_user() -> Failed {
    failed("no such user; `doorward users list` shows them")
}
