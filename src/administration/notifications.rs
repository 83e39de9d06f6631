//! The mails to an account's owner that they did not ask for.

use std::sync::Arc;

use crate::config::Config;
use crate::humanize::duration_in_words;
use crate::mail::{MailContent, Mailer};
use crate::people::accounts::{Account, SETUP_LINK_LIFETIME};

/// Without `mail`, or for an account with no address, nothing is sent.
pub struct Notifications {
    mailer: Option<Arc<Mailer>>,
    site: String,
    account_page: String,
}

impl Notifications {
    pub fn new(config: &Config, site: &str, mailer: Option<Arc<Mailer>>) -> Self {
        Self { mailer, site: site.into(), account_page: config.endpoint_url("account") }
    }

    pub fn can_reach(&self, account: &Account) -> bool {
        self.mailer.is_some() && account.email.is_some()
    }

    /// `sentence` says how the way into the account has changed.
    pub fn tell(&self, account: &Account, sentence: &str) {
        self.send(
            account,
            &MailContent {
                subject: format!("Your account at {} has changed", self.site),
                opening: sentence,
                button: "See your account",
                link: self.account_page.clone(),
                code: None,
                lifetime: String::new(),
                closing: "If you did not expect this, tell this site’s administrator at once.",
            },
        );
    }

    pub fn send_setup_link(&self, account: &Account, link: &str, is_invitation: bool) {
        let (subject, opening) = match is_invitation {
            true => (
                "You are invited to",
                "An account is ready for you. Open this link to choose how you sign in:",
            ),
            false => (
                "Get back into your account at",
                "An administrator has made this link for you. Open it to choose how you sign in:",
            ),
        };
        let lifetime = duration_in_words(SETUP_LINK_LIFETIME);
        self.send(
            account,
            &MailContent {
                subject: format!("{subject} {}", self.site),
                closing: &format!("It works once, within {lifetime}. Give it to nobody."),
                button: "Set up your account",
                link: link.into(),
                code: None,
                opening,
                lifetime,
            },
        );
    }

    /// The change has been made, so a mail that cannot be written is only logged.
    fn send(&self, account: &Account, content: &MailContent<'_>) {
        if let Some((mailer, email)) = self.mailer.as_ref().zip(account.email.as_ref())
            && mailer.send(email, content).is_err()
        {
            tracing::error!(
                event = "mail_failed",
                to = %email,
                "a mail could not be written"
            );
        }
    }
}
