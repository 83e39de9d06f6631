//! Pages in the visitor's theme, and messages that survive one redirect.

use std::time::Duration;

use http::{HeaderMap, StatusCode};

use super::{Call, Login};
use crate::pages::{NOTICE_COOKIE, Notice, Page, PageContext, THEME_COOKIE, Theme, with_cookies};
use crate::request::Reply;

impl Login {
    pub fn look(&self, headers: &HeaderMap) -> PageContext {
        let cookie = |suffix| self.sessions.cookies.get(headers, suffix);
        PageContext {
            theme: cookie(THEME_COOKIE).and_then(Theme::from_code),
            notice: cookie(NOTICE_COOKIE).and_then(Notice::from_code),
        }
    }

    /// Showing a page uses up the message that was waiting.
    pub fn page(&self, call: &Call<'_>, status: StatusCode, page: &impl Page) -> Reply {
        let look = self.look(&call.head.headers);
        with_cookies(
            self.pages.render(status, page, look),
            look.notice.map(|_| self.sessions.cookies.delete(NOTICE_COOKIE)),
        )
    }

    pub(super) fn redirect_with(&self, call: &Call<'_>, location: &str, notice: Notice) -> Reply {
        with_cookies(
            call.redirect(location),
            [self.sessions.cookies.set(NOTICE_COOKIE, notice.code, Duration::from_secs(60))],
        )
    }
}
