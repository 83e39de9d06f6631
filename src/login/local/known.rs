//! Remembers the account that a browser last signed in to. Its attempts at that password are
//! counted apart, so that strangers who guess cannot keep the owner out.

use std::time::Duration;

use http::HeaderValue;

use super::is_current;
use crate::accounts::Account;
use crate::login::{Call, Login};
use crate::request::Fault;
use crate::secret::random_text;
use crate::session::{AccountBinding, Session};

/// A stored format: the cookie holds a sealed [`AccountBinding`] and a random id, and signs nobody in.
const KNOWN: &str = ".known";
const LIFETIME: Duration = Duration::from_secs(180 * 24 * 3600);

impl Login {
    /// The `Set-Cookie` lines of a new session.
    pub(in crate::login) async fn begin_session(
        &self,
        call: &Call<'_>,
        session: Session,
    ) -> Result<Vec<HeaderValue>, Fault> {
        let known = session.account.as_ref().map(|tie| {
            let sealed =
                self.forms.seal(KNOWN, &(tie, random_text::<9>()), self.clock.now() + LIFETIME);
            self.sessions.cookies.set(KNOWN, &sealed, LIFETIME)
        });
        let mut lines = self.sessions.begin(session, &call.head.headers, call.info.client).await?;
        lines.extend(known);
        Ok(lines)
    }

    /// The browser's id. Whatever ends all of an account's sessions also makes it forget their browsers.
    pub(super) fn known_browser(
        &self,
        call: &Call<'_>,
        account: Option<&Account>,
    ) -> Option<String> {
        let sealed = self.sessions.cookies.get(&call.head.headers, KNOWN)?;
        let (tie, id): (AccountBinding, String) =
            self.forms.open(KNOWN, sealed, self.clock.now())?.value;
        account.filter(|account| tie.id == account.id && is_current(&tie, account)).map(|_| id)
    }
}
