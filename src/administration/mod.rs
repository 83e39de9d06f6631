//! What an operator changes, from the command line or the console. Each change is a security event
//! that names who made it, and the account's owner is told by mail where it concerns their way in.

mod accounts;
mod blocks;
mod credentials;
mod event_log;
mod groups;
mod lookup;
mod notifications;

use std::borrow::Cow;
use std::fmt;
use std::sync::Arc;

use crate::clock::Clock;
use crate::config::Config;
use crate::grants::Grants;
use crate::people::People;
use crate::session::Sessions;
use crate::store::StoreError;
use crate::telemetry::{RecordedEvent, SecurityEvent};
pub use accounts::WithLink;
pub use blocks::Block;
pub use credentials::{Ended, delete_credentials};
pub use event_log::EventLog;
pub use groups::GroupChange;
pub use lookup::Somebody;
pub use notifications::Notifications;

pub struct Administration<'a> {
    pub config: &'a Config,
    pub people: &'a People,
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
    Refused(Cow<'static, str>),
    Store(StoreError),
}

const fn refused(reason: &'static str) -> ChangeError {
    ChangeError::Refused(Cow::Borrowed(reason))
}

impl Administration<'_> {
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
