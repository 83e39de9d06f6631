//! Asking for a mail: to sign in, to register, or to reset a password. The answer is the same
//! whether or not the address is known.

use std::time::Duration;

use tokio::time::{Instant, sleep_until};

use super::challenge::{BY_CODE, BY_LINK, Challenge, Purpose, code_hash, new_code, stamp};
use super::limit::Limit;
use crate::accounts::Account;
use crate::humanize::duration_in_words;
use crate::identity::Email;
use crate::login::attempt::REMEMBERED;
use crate::login::{Call, Login, ReturnTo};
use crate::mail::MailContent;
use crate::pages::{AskForMail, with_cookies};
use crate::request::{Fault, Reply, with_query};
use crate::secret::random_text;
use crate::telemetry::SecurityEvent;

const LIFETIME: Duration = Duration::from_secs(30 * 60);
/// No answer comes sooner, so that writing a mail does not show.
const ANSWER_TIME: Duration = Duration::from_millis(50);
/// Mail programs cut longer links.
const MAX_RETURN_BYTES: usize = 1200;

impl Login {
    /// How long a challenge lasts, if the config offers this purpose at all.
    pub(super) fn lifetime_of(&self, purpose: Purpose) -> Option<Duration> {
        let accounts = || self.config.accounts.as_ref().filter(|_| self.mailer.is_some());
        match purpose {
            Purpose::EmailLink => self.config.email_link().map(|(_, config)| config.lifetime),
            Purpose::Register => accounts()?.registration.as_ref().map(|_| LIFETIME),
            Purpose::Forgot => accounts().map(|_| LIFETIME),
        }
    }

    /// The links for the sign-in page: to register, and to reset a password.
    pub(in crate::login) fn password_help(
        &self,
        call: &Call<'_>,
        to: &ReturnTo,
    ) -> [Option<String>; 2] {
        [Purpose::Register, Purpose::Forgot].map(|purpose| {
            self.lifetime_of(purpose).map(|_| self.link(call, purpose.endpoint(), &[to.as_param()]))
        })
    }

    /// Asked before the mail is sent, and again when it is answered.
    pub(super) fn is_eligible(
        &self,
        purpose: Purpose,
        email: &Email,
        account: Option<&Account>,
    ) -> bool {
        match purpose {
            Purpose::EmailLink => {
                self.config.email_link().is_some_and(|(_, config)| config.admits(email))
                    && account.is_none_or(|account| !account.disabled)
            }
            Purpose::Register => account.is_none() && self.may_register(email),
            Purpose::Forgot => account.is_some_and(|account| !account.disabled),
        }
    }

    /// The account that has a say in a challenge. A `+tag` is no way around its being disabled, or
    /// around its second factor.
    pub(super) async fn account_at(
        &self,
        purpose: Purpose,
        email: &Email,
    ) -> Result<Option<Account>, Fault> {
        let Some(accounts) = &self.accounts else { return Ok(None) };
        let counts =
            |account: &Account| account.email.as_ref() == Some(email) || purpose != Purpose::Forgot;
        Ok(accounts.by_mailbox(email).await?.filter(counts))
    }

    fn may_register(&self, email: &Email) -> bool {
        self.config
            .accounts
            .as_ref()
            .and_then(|accounts| accounts.registration.as_ref())
            .is_some_and(|who| who.contains(email))
    }

    pub(super) async fn ask_for_mail(
        &self,
        call: &Call<'_>,
        purpose: Purpose,
    ) -> Result<Reply, Fault> {
        let lifetime = self.lifetime_of(purpose).ok_or_else(Fault::not_found)?;
        let to = ReturnTo::from_params(&call.params, &self.config)?;
        let typed = call.params.get("email").unwrap_or_default();
        let error = match Email::typed(typed) {
            _ if purpose == Purpose::Register && call.session.is_some() => {
                return Ok(call.redirect(to.as_str()));
            }
            _ if !call.is_post() => None,
            None => Some("That is not an address that mail can be sent to."),
            Some(email) if purpose == Purpose::Register && !self.may_register(&email) => {
                Some("Registration is not open to that address.")
            }
            Some(email) => return self.challenge(call, purpose, email, &to, lifetime).await,
        };
        let sign_in = self.link(call, "sign_in", &[to.as_param()]);
        Ok(self.form_page(
            call,
            &AskForMail {
                purpose: purpose.endpoint(),
                email: typed,
                sign_in,
                rd: to.as_param().1,
                error,
            },
        ))
    }

    async fn challenge(
        &self,
        call: &Call<'_>,
        purpose: Purpose,
        email: Email,
        to: &ReturnTo,
        lifetime: Duration,
    ) -> Result<Reply, Fault> {
        self.charge(call, &Limit::mails(&email, call.info.client), Some(email.as_str())).await?;
        let answer_at = Instant::now() + ANSWER_TIME;
        let account = self.account_at(purpose, &email).await?;
        let same_browser = purpose == Purpose::EmailLink
            && self.config.email_link().is_some_and(|(_, config)| config.same_browser);
        let (browser, cookies) =
            same_browser.then(|| self.attempts.browser_mark(&call.head.headers)).unzip();

        let (id, code) = (random_text::<16>(), new_code());
        let fits = |text: &&str| text.len() <= MAX_RETURN_BYTES;
        let challenge = Challenge {
            code_hash: code_hash(&id, &code),
            account: stamp(account.as_ref()),
            to: [to.as_str()]
                .into_iter()
                .chain(to.as_str().split('?').next())
                .find(fits)
                .unwrap_or_default()
                .into(),
            until: self.clock.now() + lifetime,
            id,
            purpose,
            email,
            browser,
        };
        let [link, form] = [BY_LINK, BY_CODE]
            .map(|by| self.forms.seal(by, &challenge, challenge.until + REMEMBERED));

        let eligible = self.is_eligible(purpose, &challenge.email, account.as_ref());
        call.audit(
            if eligible { SecurityEvent::MAIL_REQUESTED } else { SecurityEvent::MAIL_REFUSED },
            Some(challenge.email.as_str()),
        );
        let letter = match (eligible, purpose) {
            (true, _) => Some(self.letter(purpose, &link, code, lifetime)),
            (false, Purpose::Register) => {
                Some(self.letter_to_known_address(&ReturnTo::own(&challenge.to, &self.config)))
            }
            (false, _) => None,
        };
        if let Some((mailer, letter)) = self.mailer.as_ref().zip(letter) {
            mailer.send(&challenge.email, &letter)?;
        }
        sleep_until(answer_at).await;
        // A page of its own, as phones reload it on the way back from the mail app.
        Ok(with_cookies(
            call.redirect(&self.link(call, "verify", &[(BY_CODE, &form)])),
            cookies.unwrap_or_default(),
        ))
    }

    fn letter(
        &self,
        purpose: Purpose,
        token: &str,
        code: String,
        lifetime: Duration,
    ) -> MailContent<'static> {
        let (subject, opening, button) = match purpose {
            Purpose::EmailLink => ("Sign in to", "Open this link to sign in:", "Sign in"),
            Purpose::Register => (
                "Confirm your address for",
                "Open this link to create your account:",
                "Create account",
            ),
            Purpose::Forgot => (
                "Reset your password for",
                "Open this link to choose a new password:",
                "Reset password",
            ),
        };
        MailContent {
            subject: format!("{subject} {}", self.pages.site),
            link: with_query(&self.config.endpoint_url("verify"), &[(BY_LINK, token)]),
            code: Some(code),
            lifetime: duration_in_words(lifetime),
            opening,
            button,
        }
    }

    fn letter_to_known_address(&self, to: &ReturnTo) -> MailContent<'static> {
        MailContent {
            subject: format!("You already have an account at {}", self.pages.site),
            opening: "Someone tried to register this address, but it has an account. You can sign in, or reset your password, here:",
            button: "Sign in",
            link: self.sign_in_url(to, false),
            code: None,
            lifetime: String::new(),
        }
    }
}
