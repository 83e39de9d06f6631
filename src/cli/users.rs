//! `doorward users`

use std::io::{BufRead, IsTerminal, Write};
use std::time::Duration;

use serde_json::json;

use super::user_import::{self, ImportArgs};
use super::{CommandResult, ConfigSource, Failed, block_on, failed, listing, print};
use crate::administration::{Actor, Administration, WithLink};
use crate::clock::Time;
use crate::config::PasswordRules;
use crate::identity::Email;
use crate::people::accounts::{self, Account, passwords, plain_text};
use crate::secret::Secret;
use crate::services::Services;

const MAIL_DEADLINE: Duration = Duration::from_secs(8);

/// USER is an address, a user name, or the user as `list` shows it.
#[derive(clap::Subcommand)]
pub enum Command {
    /// Add a user; the password is asked for, or read from standard input
    Add(New),
    /// Add a user, and print a link with which they choose a passkey or a password
    Invite {
        email: String,
        /// The person's name
        #[arg(long, value_parser = name)]
        name: Option<String>,
        /// A group; repeat it or use commas for several
        #[arg(long, value_delimiter = ',', value_parser = group)]
        group: Vec<String>,
    },
    /// Print a link with which a user chooses a new passkey or password
    Reset { user: String },
    /// Change a user's address, which ends their sessions
    Email { user: String, email: String },
    /// Remove a user's passkeys and authenticator app, and end their sessions
    ResetSecondFactor { user: String },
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
    /// Remove the authenticator app of a user who has lost it, and end their sessions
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
    /// Set no password, and print a link with which the user chooses one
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

fn name(text: &str) -> Result<String, &'static str> {
    plain_text(text).ok_or("a name has 1 to 200 characters")
}

fn address(text: &str) -> Result<Email, Failed> {
    Email::typed(text).ok_or_else(|| failed("the address is not valid"))
}

struct Users<'a> {
    administration: Administration<'a>,
    rules: &'a PasswordRules,
}

pub fn run(source: &ConfigSource, command: &Command) -> CommandResult {
    let config = source.load()?;
    block_on(async {
        let services = Services::standalone(config.into());
        let administration = services.administration(Actor::CommandLine);
        administration.accounts()?;
        let (_, rules) =
            services.config.password().ok_or_else(|| failed("there is no `password` provider"))?;
        Users { administration, rules }.carry_out(command).await?;
        let is_done = tokio::time::timeout(MAIL_DEADLINE, crate::background_tasks::all_finished())
            .await
            .is_ok();
        if !is_done || crate::mail::failures() > 0 {
            writeln!(
                std::io::stderr(),
                "warning: the mail to the user was not sent; `doorward check --online` tries the mail server"
            )?;
        }
        Ok(())
    })
}

impl Users<'_> {
    async fn carry_out(&self, command: &Command) -> CommandResult {
        let administration = &self.administration;
        let find = async |user: &str| administration.find(user).await;
        let say =
            |account: Account, result: &str| print(format_args!("{} {result}", account.login()));
        match command {
            Command::Add(new) => self.add(new).await,
            Command::List { json } => self.list(*json).await,
            Command::Groups(change) => self.groups(change).await,
            Command::Import(args) => user_import::run(args, administration, self.rules).await,
            Command::Invite { email, name, group } => self.print_link(
                administration.invite(address(email)?, name.clone(), group.clone()).await?,
            ),
            Command::Reset { user } => {
                self.print_link(administration.make_link(&find(user).await?).await?)
            }
            Command::Email { user, email } => {
                let changed =
                    administration.set_email(&find(user).await?, &address(email)?).await?;
                say(changed.0.clone(), "is the new address")?;
                self.print_link(changed)
            }
            Command::Passwd { user } => {
                let account = find(user).await?;
                let hash = self.ask_for_password(account.login())?;
                say(administration.set_password(&account, &hash).await?, "has a new password")
            }
            Command::Disable { user } => {
                say(administration.set_disabled(&find(user).await?, true).await?, "is disabled")
            }
            Command::Enable { user } => {
                say(administration.set_disabled(&find(user).await?, false).await?, "is enabled")
            }
            Command::ResetTotp { user } => {
                match administration.reset_totp(&find(user).await?).await? {
                    account if account.has_second_factor() => {
                        say(account, "has no authenticator app now, and keeps their passkeys")
                    }
                    account => say(account, "has no second factor now"),
                }
            }
            Command::ResetSecondFactor { user } => {
                let reset = administration.reset_second_factor(&find(user).await?).await?;
                say(reset.0.clone(), "has no second factor now")?;
                self.print_link(reset)
            }
            Command::Remove { user } => {
                let account = find(user).await?;
                administration.remove(&account).await?;
                say(account, "is removed")
            }
        }
    }

    /// Only the link goes to standard output, so that a script can take it.
    fn print_link(&self, (account, link): WithLink) -> CommandResult {
        let Some(link) = link else { return Ok(()) };
        let how = if self.administration.notifications.can_reach(&account) {
            "is being mailed to"
        } else {
            "is for"
        };
        writeln!(
            std::io::stderr(),
            "This link {how} {}. It works once, within seven days:",
            account.login()
        )?;
        print(link.expose())
    }

    async fn add(&self, new: &New) -> CommandResult {
        let invalid = |what| {
            failed(format_args!(
                "{what} is not valid; a user name has up to 64 letters, digits and . _ -"
            ))
        };
        let email = new.user.contains('@').then(|| address(&new.user)).transpose()?;
        if email.is_none() && new.username.is_some() {
            return Err(failed("with --username, USER must be an address"));
        }
        let username = new.username.as_ref().or(email.is_none().then_some(&new.user));
        let mut account = Account {
            username: username
                .map(|name| accounts::username(name).ok_or_else(|| invalid("the user name")))
                .transpose()?,
            name: new.name.as_deref().map(name).transpose().map_err(failed)?,
            groups: new.group.clone(),
            email,
            ..Account::new(Time::system())
        };
        if !new.no_password {
            account.password_hash = Some(self.ask_for_password(account.login())?);
        }
        let added = self.administration.add(account).await?;
        print(format_args!(
            "{} is added, as {}",
            added.0.login(),
            self.administration.user(&added.0)
        ))?;
        self.print_link(added)
    }

    async fn list(&self, json: bool) -> CommandResult {
        let row = |account: Account| {
            json!({
                "user": self.administration.user(&account),
                "email": account.email,
                "username": account.username,
                "name": account.name,
                "groups": account.groups,
                "totp": account.totp.is_some(),
                "factors": account.factors(),
                "last_sign_in": account.last_sign_in.map(|at| at.to_string()),
                "disabled": account.disabled,
                "created": account.created.to_string(),
            })
        };
        listing::show(
            self.administration.accounts()?.all().await?.into_iter().map(row).collect(),
            &["email", "username", "groups", "totp", "disabled", "user", "factors", "last_sign_in"],
            json,
        )
    }

    async fn groups(&self, change: &Groups) -> CommandResult {
        let Groups { user, groups, add, remove, clear } = change;
        let mut account = self.administration.find(user).await?;
        if *clear || [groups, add, remove].iter().any(|list| !list.is_empty()) {
            let regroup = |current: &[String]| {
                let kept = if *clear || !groups.is_empty() { &[] } else { current };
                [kept, groups, add]
                    .concat()
                    .into_iter()
                    .filter(|group| !remove.contains(group))
                    .collect()
            };
            account = self.administration.regroup(&account, regroup).await?;
        }
        account.groups.iter().try_for_each(print)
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
        passwords::accept(password, self.rules, &[login])
            .map_err(|complaint| failed(format_args!("the password is refused: {complaint}")))
    }
}
