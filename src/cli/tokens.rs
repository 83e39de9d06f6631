//! `doorward tokens`

use serde_json::json;

use super::{
    CommandResult, ConfigSource, Failed, access_for, block_on, counted, failed, listing, print,
};
use crate::administration::{Actor, Administration};
use crate::grants::{Grants, Listed};
use crate::services::Services;

#[derive(clap::Subcommand)]
pub enum Command {
    /// List personal tokens, signed-in terminals and MCP clients
    List {
        /// Only those of this user: <provider id>:<subject>, a verified address or a local user name
        #[arg(long)]
        user: Option<String>,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Revoke tokens; every replica refuses them within two seconds
    #[group(required = true, multiple = false)]
    Revoke {
        /// All of this user: <provider id>:<subject>, a verified address or a local user name
        #[arg(long)]
        user: Option<String>,
        /// One, by its id from `tokens list` or from the log
        #[arg(long)]
        id: Option<String>,
    },
}

pub fn run(source: &ConfigSource, command: &Command) -> CommandResult {
    let config = source.load()?;
    block_on(async {
        let services = Services::standalone(
            config.into(),
            access_for(matches!(command, Command::List { .. })),
        );
        let grants = services.grants.as_deref();
        let grants = grants.ok_or_else(|| {
            failed("there are no tokens, since `session.store` is not SQLite, PostgreSQL or Redis")
        })?;
        let administration = services.administration(Actor::CommandLine);
        let ids = match command {
            Command::List { user, json } => {
                return list(find(grants, &administration, user.as_deref()).await?, *json);
            }
            Command::Revoke { id: Some(id), .. } => vec![id.clone()],
            Command::Revoke { user, .. } => {
                let mut ids = Vec::new();
                for user in administration.owners_named(user.as_deref().unwrap_or_default()).await?
                {
                    ids.extend(grants.ids(Some(&user)).await?);
                }
                ids
            }
        };
        let mut count = 0;
        for id in ids {
            count += usize::from(administration.revoke_grant(&id).await?);
        }
        match count {
            0 => Err(failed("no such token; `doorward tokens list` shows the ids and users")),
            _ => print(format_args!("{} revoked", counted(count, "token"))),
        }
    })
}

async fn find(
    grants: &Grants,
    administration: &Administration<'_>,
    user: Option<&str>,
) -> Result<Vec<Listed>, Failed> {
    let Some(named) = user else { return Ok(grants.list(None).await?) };
    let mut found = Vec::new();
    for user in administration.owners_named(named).await? {
        found.extend(grants.list(Some(&user)).await?);
    }
    found.sort_by_key(|listed| std::cmp::Reverse(listed.grant.created));
    Ok(found)
}

fn list(found: Vec<Listed>, json: bool) -> CommandResult {
    let rows = found.into_iter().map(|Listed { grant, expires, status, email }| {
        json!({
            "id": grant.id,
            "kind": grant.kind,
            "name": grant.name,
            "user": grant.user(),
            "email": email,
            "status": status,
            "access": grant.restrictions.to_string(),
            "created": grant.created.to_string(),
            "last_used": grant.last_used.map(|at| at.to_string()),
            "expires": expires.to_string(),
        })
    });
    listing::show(
        rows.collect(),
        &["id", "kind", "name", "user", "email", "status", "last_used", "expires"],
        json,
    )
}
