//! `doorward sessions`

use serde_json::json;

use super::{
    CommandResult, ConfigSource, Failed, access_for, block_on, counted, failed, listing, print,
};
use crate::administration::{Actor, Administration, Ended};
use crate::services::Services;
use crate::session::Session;

#[derive(clap::Subcommand)]
pub enum Command {
    /// List the live sessions
    List {
        /// Only those of this user: <provider id>:<subject>, a verified address or a local user name
        #[arg(long)]
        user: Option<String>,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// End sessions; every replica refuses them within two seconds
    #[group(required = true, multiple = false)]
    Revoke {
        /// All sessions of this user: <provider id>:<subject>, a verified address or a local user name
        #[arg(long)]
        user: Option<String>,
        /// One session, by its id from `sessions list`
        #[arg(long, allow_hyphen_values = true)]
        id: Option<String>,
    },
}

pub fn run(source: &ConfigSource, command: &Command) -> CommandResult {
    let config = source.load()?;
    // A person's generation is in the accounts database, and reaches sessions wherever they are.
    let reaches_all =
        config.accounts.is_some() && matches!(command, Command::Revoke { user: Some(_), .. });
    if !config.session.store.is_shared() && !reaches_all {
        return Err(failed(
            "with `session.store` at cookie or memory, sessions are out of this command's reach. Set it to \
             sqlite:PATH, postgres://… or redis://…; coming from cookie, that signs nobody out. With `accounts`, \
             `revoke --user` works with any store. To end every session right now, replace `session.secrets`.",
        ));
    }
    block_on(async {
        let access = access_for(matches!(command, Command::List { .. }));
        let services = Services::standalone(config.into(), access);
        let administration = services.administration(Actor::CommandLine);
        match command {
            Command::List { user, json } => {
                list(&find(&administration, user.as_deref()).await?, *json)
            }
            Command::Revoke { user: Some(user), .. } => revoke_user(&administration, user).await,
            Command::Revoke { id, .. } => report(
                administration.end_session(id.as_deref().unwrap_or_default(), None).await?.into(),
            ),
        }
    })
}

async fn find(
    administration: &Administration<'_>,
    user: Option<&str>,
) -> Result<Vec<(String, Session)>, Failed> {
    let sessions = administration.sessions;
    let Some(named) = user else { return Ok(sessions.list(None).await?.unwrap_or_default()) };
    let mut found = Vec::new();
    for user in administration.owners_named(named).await? {
        found.extend(sessions.list(Some(&user)).await?.unwrap_or_default());
    }
    found.sort_by_key(|(_, session)| session.created);
    Ok(found)
}

fn list(found: &[(String, Session)], json: bool) -> CommandResult {
    let rows = found.iter().map(|(id, session)| {
        json!({
            "id": id,
            "user": session.identity.user(),
            "email": session.identity.email,
            "browser": session.device.as_ref().map(|device| device.browser()),
            "address": session.device.as_ref().map(|device| device.address),
            "created": session.created.to_string(),
            "last_seen": session.seen.to_string(),
            "expires": session.expires.to_string(),
        })
    });
    listing::show(rows.collect(), &["id", "user", "email", "browser", "address", "last_seen"], json)
}

async fn revoke_user(administration: &Administration<'_>, named: &str) -> CommandResult {
    let address = administration.address_in(named);
    if let Some(address) = &address {
        administration.end_unlisted_at(address).await?;
    }
    let users = administration.users_named(named).await?;
    let mut ended = Ended::default();
    for user in &users {
        ended += administration.end_sessions_of(user).await?;
    }
    let can_count = administration.config.session.store.is_shared();
    match ended {
        _ if !can_count && !users.is_empty() => print("all sessions of this user are ended"),
        _ if !can_count && address.is_some() => {
            print("nobody is known to have this address; any session under it is ended")
        }
        Ended { sessions, grants: grants @ 1.. } => print(format_args!(
            "{} ended, {} revoked",
            counted(sessions, "session"),
            counted(grants, "token")
        )),
        // Even with nothing listed, this user may hold a cookie from before the move to a store.
        Ended { sessions: 0, .. } if address.is_none() && !users.is_empty() => print(
            "0 sessions ended; any cookie of this user from before the move to a store is now refused too",
        ),
        Ended { sessions, .. } => report(sessions),
    }
}

fn report(count: usize) -> CommandResult {
    match count {
        0 => Err(failed(
            "no such session; `doorward sessions list` shows the ids and users. A cookie from before the move to a store \
             is not listed until its next request: revoke it with --user <provider id>:<subject>",
        )),
        1 => print("1 session ended"),
        _ => print(format_args!("{count} sessions ended")),
    }
}
