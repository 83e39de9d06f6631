//! `doorward sessions`

use std::collections::BTreeSet;

use serde_json::json;

use super::{CommandResult, ConfigSource, Failed, block_on, counted, failed, listing, print};
use crate::administration::{Actor, Administration};
use crate::services::Services;
use crate::session::{Session, Sessions};

#[derive(clap::Subcommand)]
pub enum Command {
    /// List the live sessions
    List {
        /// Only those of this user: <provider id>:<subject>, or a verified address
        #[arg(long)]
        user: Option<String>,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// End sessions; every replica refuses them within two seconds
    #[group(required = true, multiple = false)]
    Revoke {
        /// All sessions of this user: <provider id>:<subject>, or a verified address
        #[arg(long)]
        user: Option<String>,
        /// One session, by its id from `sessions list`
        #[arg(long, allow_hyphen_values = true)]
        id: Option<String>,
    },
}

pub fn run(source: &ConfigSource, command: &Command) -> CommandResult {
    let config = source.load()?;
    if !config.session.store.is_shared() {
        return Err(failed(
            "with `session.store` at cookie or memory, sessions are out of this command's reach. Set it to \
             sqlite:PATH, postgres://… or redis://…; coming from cookie, that signs nobody out. To end every \
             session right now, replace `session.secrets`.",
        ));
    }
    block_on(async {
        let services = Services::standalone(config.into());
        let (sessions, administration) =
            (&services.sessions, services.administration(Actor::CommandLine));
        match command {
            Command::List { user, json } => list(&find(sessions, user.as_deref()).await?, *json),
            Command::Revoke { user: Some(user), .. } => revoke_user(&administration, user).await,
            Command::Revoke { id, .. } => report(
                administration.end_session(id.as_deref().unwrap_or_default(), None).await?.into(),
            ),
        }
    })
}

async fn find(sessions: &Sessions, user: Option<&str>) -> Result<Vec<(String, Session)>, Failed> {
    let address = user.filter(|user| !user.contains(':'));
    let mut found =
        sessions.list(user.filter(|user| user.contains(':'))).await?.unwrap_or_default();
    if let Some(address) = address {
        found.retain(|(_, session)| {
            session
                .identity
                .email
                .as_ref()
                .is_some_and(|own| own.as_str().eq_ignore_ascii_case(address))
        });
    }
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

async fn revoke_user(administration: &Administration<'_>, user: &str) -> CommandResult {
    let mut users: BTreeSet<_> = find(administration.sessions, Some(user))
        .await?
        .iter()
        .map(|(_, session)| session.identity.user())
        .collect();
    // Even with nothing listed, this user may hold a cookie from before the move to a store.
    users.extend(user.contains(':').then(|| user.into()));
    let tokens = match administration.grants {
        Some(grants) => super::tokens::find(grants, administration, Some(user)).await?,
        None => Vec::new(),
    };
    users.extend(tokens.iter().map(|listed| listed.grant.user()));
    let mut count = 0;
    for user in users {
        count += administration.end_sessions_of(&user).await?;
    }
    match count {
        _ if !tokens.is_empty() => print(format_args!(
            "{} ended, {} revoked",
            counted(count, "session"),
            counted(tokens.len(), "token")
        )),
        0 if user.contains(':') => print(
            "0 sessions ended; any cookie of this user from before the move to a store is now refused too",
        ),
        _ => report(count),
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
