//! `doorward users`

use std::io::{BufRead, IsTerminal, Write};
use std::time::Duration;

use super::user_import::{self, ImportArgs};
use super::{CommandResult, ConfigSource, Failed, access_for, block_on, failed, print, user_list};
use crate::administration::{Actor, Administration, Block, GroupChange, Somebody, WithLink};
use crate::clock::Time;
use crate::config::{PasswordRules, Span};
use crate::email::Email;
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
    /// List the local users
    List {
        /// Also list the people of other providers, blocks and added groups
        #[arg(long)]
        all: bool,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Set a user's password, which ends their sessions and unlinks their other identities
    Passwd { user: String },
    /// Show or change the groups that Doorward gives a user of any provider
    Groups(Groups),
    /// Refuse a user's sign-ins, and end their sessions
    Disable { user: String },
    /// Let a disabled user sign in again
    Enable { user: String },
    /// Keep someone out at every provider, and end their sessions and tokens
    Block {
        /// An address, a local user name, or <provider id>:<subject>
        user: String,
    },
    /// Lift a block; no session or token comes back
    Unblock { user: String },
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
    /// Take the groups of --add away again after this long, such as 8h
    #[arg(long = "for", value_name = "DURATION", requires = "add", conflicts_with = "groups")]
    lifetime: Option<Span>,
}

impl Groups {
    fn is_change(&self) -> bool {
        self.clear || [&self.groups, &self.add, &self.remove].iter().any(|list| !list.is_empty())
    }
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
    rules: Option<&'a PasswordRules>,
}

pub fn run(source: &ConfigSource, command: &Command) -> CommandResult {
    let config = source.load()?;
    block_on(async {
        let only_looks = match command {
            Command::List { .. } => true,
            Command::Groups(groups) => !groups.is_change(),
            _ => false,
        };
        let services = Services::standalone(config.into(), access_for(only_looks));
        let administration = services.administration(Actor::CommandLine);
        if services.people.accounts().is_none() {
            return Err(failed(
                "this config has no local users, blocks or added groups; add `accounts: { database: sqlite:doorward.db }`, and restart the gateway",
            ));
        }
        let rules = services.local.as_ref().map(|local| &local.users.rules);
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
            Command::List { all, json } => user_list::run(administration, *all, *json).await,
            Command::Groups(change) => self.groups(change).await,
            Command::Import(args) => user_import::run(args, administration, self.rules()?).await,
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
                let hash = self.ask_for_password(&account.login())?;
                say(administration.set_password(&account, &hash).await?, "has a new password")
            }
            Command::Disable { user } => {
                say(administration.set_disabled(&find(user).await?, true).await?, "is disabled")
            }
            Command::Enable { user } => {
                say(administration.set_disabled(&find(user).await?, false).await?, "is enabled")
            }
            Command::Block { user } => self.block(user).await,
            Command::Unblock { user } => self.unblock(user).await,
            Command::ResetTotp { user } => self.reset_second_factor(user, false).await,
            Command::ResetSecondFactor { user } => self.reset_second_factor(user, true).await,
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
        self.rules()?;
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
            account.password_hash = Some(self.ask_for_password(&account.login())?);
        }
        let added = self.administration.add(account).await?;
        print(format_args!(
            "{} is added, as {}",
            added.0.login(),
            self.administration.user(&added.0)
        ))?;
        self.print_link(added)
    }

    async fn groups(&self, change: &Groups) -> CommandResult {
        let administration = &self.administration;
        let Groups { user, groups, add, remove, clear, lifetime } = change;
        let mut who = administration.somebody(user).await?;
        if change.is_change() {
            let change = GroupChange {
                replaces: *clear || !groups.is_empty(),
                add: &[&groups[..], add].concat(),
                remove,
                lifetime: lifetime.as_ref().map(|span| span.0),
            };
            administration.change_groups(&who, &change).await?;
            who = administration.somebody(user).await?;
        }
        let (mut names, binding) = match who {
            Somebody::Local(account) => {
                (account.groups.clone(), administration.bind_account(&account)?)
            }
            Somebody::Outside(binding) => (Vec::new(), binding),
        };
        administration.people.read_changes().await?;
        let overview = administration.people.overview(&binding);
        overview.add_groups_to(&mut names);
        names.iter().try_for_each(print)?;
        // Only the names go to standard output, so that a script can take them.
        for group in &overview.added_groups {
            if let Some(until) = group.until {
                writeln!(std::io::stderr(), "note: {} is taken away at {until}", group.name)?;
            }
        }
        Ok(())
    }

    async fn block(&self, user: &str) -> CommandResult {
        let Block { known_users, store_error } = self.administration.block(user).await?;
        print(format_args!("{} is blocked", user.escape_debug()))?;
        for other in known_users.iter().filter(|other| *other != user) {
            print(format_args!("  which covers {}", other.escape_debug()))?;
        }
        let address = self.administration.address_in(user);
        if known_users.is_empty() {
            print(match address {
                Some(_) => "  nobody is known to have this address yet",
                None => {
                    "  nobody is known to have this id yet; `doorward users list --all` shows the ids"
                }
            })?;
        }
        if let Some(address) = address.filter(|address| address.without_tag() != *address) {
            print(format_args!("  to cover its other tags too, block {}", address.without_tag()))?;
        }
        if let Some(error) = store_error {
            writeln!(
                std::io::stderr(),
                "warning: the block holds, but no sessions or tokens were deleted: {error}"
            )?;
        }
        Ok(())
    }

    async fn unblock(&self, user: &str) -> CommandResult {
        let others = self.administration.unblock(user).await?;
        print(format_args!("{} is unblocked", user.escape_debug()))?;
        others.iter().try_for_each(|other| {
            print(format_args!("  the block on {} stays", other.escape_debug()))
        })
    }

    /// Removes the authenticator app, and the passkeys too if `all`.
    async fn reset_second_factor(&self, user: &str, all: bool) -> CommandResult {
        let administration = &self.administration;
        let (account, link) = match administration.whose_factors(user).await? {
            Somebody::Local(account) if all => administration.reset_second_factor(&account).await?,
            Somebody::Local(account) => (administration.reset_totp(&account).await?, None),
            Somebody::Outside(who) => {
                (administration.reset_directory_factors(&who, all).await?, None)
            }
        };
        let result = match account.has_second_factor() {
            true => "has no authenticator app now, and keeps their passkeys",
            false => "has no second factor now",
        };
        print(format_args!("{} {result}", account.login()))?;
        self.print_link((account, link))
    }

    fn rules(&self) -> Result<&PasswordRules, Failed> {
        self.administration.accounts()?;
        self.rules.ok_or_else(|| failed("there is no `password` provider"))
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
        passwords::accept(password, self.rules()?, &[login])
            .map_err(|complaint| failed(format_args!("the password is refused: {complaint}")))
    }
}
