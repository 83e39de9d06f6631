//! Everyone's sessions.

use super::{Console, PAGE_SIZE};
use crate::humanize::time_ago;
use crate::pages::console::{SessionRow, Sessions};
use crate::request::{Fault, Reply, client_text};
use crate::session::Session;

/// `console/sessions?skip=`.
pub async fn list(console: Console<'_>) -> Result<Reply, Fault> {
    let request = console.request;
    let (skip, size) = (console.skip(), usize::from(PAGE_SIZE));
    let page = request.services.sessions.page(skip, size).await?;
    let has_more = page.as_ref().is_some_and(|page| page.total > skip + size);
    console.show(&Sessions {
        sessions: page.map(|page| {
            page.sessions.into_iter().map(|listed| console.session_row(listed)).collect()
        }),
        next: has_more
            .then(|| request.link("console/sessions", &[("skip", &(skip + size).to_string())])),
    })
}

impl Console<'_> {
    pub(super) fn session_row(&self, (id, session): (String, Session)) -> SessionRow {
        let device = session.device.as_ref();
        SessionRow {
            who: session.identity.label(),
            url: self.user_url(&session.identity.user()),
            browser: device.map_or("Unknown browser".into(), |device| device.browser()),
            address: device.map(|device| client_text(device.address)),
            last_seen: time_ago(self.request.services.clock.now().since(session.seen)),
            id,
        }
    }
}
