//! Recent security events.

use std::collections::HashMap;

use super::{Console, PAGE_SIZE};
use crate::pages::console::{EventRow, Events};
use crate::request::{Fault, Reply};
use crate::telemetry::EventKind;

/// `console/events?kind=attempts&skip=`.
pub async fn list(console: Console<'_>) -> Result<Reply, Fault> {
    let request = console.request;
    let are_attempts = request.param("kind") == "attempts";
    let all = console
        .administration
        .events
        .recent(if are_attempts { EventKind::Attempt } else { EventKind::Change })
        .await?;
    let (skip, size) = (console.skip(), usize::from(PAGE_SIZE));
    let next = (all.len() > skip + size).then(|| {
        request.link(
            "console/events",
            &[("kind", request.param("kind")), ("skip", &(skip + size).to_string())],
        )
    });
    let shown: Vec<_> = all.into_iter().skip(skip).take(size).collect();

    let mut logins = HashMap::new();
    let users: Vec<_> = shown.iter().flat_map(|event| [&event.user, &event.by]).flatten().collect();
    for user in users {
        if user.contains(':') && !logins.contains_key(user) {
            logins.insert(
                user.clone(),
                console.account_of(user).await?.map(|account| account.login()),
            );
        }
    }
    let name = |user: Option<String>| {
        user.map(|user| logins.get(&user).cloned().flatten().unwrap_or(user))
    };
    let rows = shown.into_iter().map(|event| EventRow {
        at: event.at.to_string(),
        message: event.message,
        user: name(event.user),
        by: name(event.by),
        detail: event.detail,
        client: event.client,
    });
    console.show(&Events { are_attempts, events: rows.collect(), next })
}
