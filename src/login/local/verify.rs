//! Answering a mail, with its link or its code.

use super::challenge::{BY_CODE, BY_LINK, Challenge, Outcome, Purpose, stamp};
use super::limit::Limit;
use super::second_factor::Pending;
use super::{Local, tie};
use crate::accounts::{Account, passwords, plain_text};
use crate::humanize::duration_in_words;
use crate::identity::{Claims, Email, Identity};
use crate::login::{Call, Login, ReturnTo};
use crate::pages::{Notice, Verify};
use crate::request::{Fault, Reply};
use crate::secret::Secret;
use crate::session::Session;
use crate::telemetry::SecurityEvent;

const WRONG_CODE: &str = "That code is not right.";

/// A challenge as one request presents it.
struct Submission<'a> {
    challenge: Challenge,
    token: (&'static str, &'a str),
    /// Absent for the link.
    code: Option<&'a str>,
    to: ReturnTo,
}

impl Login {
    /// A GET only shows the form, since mail scanners open links too.
    pub(super) async fn verify(&self, call: &Call<'_>) -> Result<Reply, Fault> {
        let Some(answer) = self.read_answer(call) else {
            return Ok(self.try_again(call, Notice::CODE_EXPIRED, &ReturnTo::home(&self.config)));
        };
        let challenge = &answer.challenge;
        if challenge.is_used(&*self.store).await? {
            // The link was opened in another tab.
            let done = call.session.as_ref().is_some_and(|active| {
                active.session.identity.email.as_ref() == Some(&challenge.email)
            });
            return Ok(if done {
                call.redirect(answer.to.as_str())
            } else {
                self.ask_again(call, &answer, Notice::CODE_USED)
            });
        }
        if challenge.until <= self.clock.now() {
            return Ok(self.ask_again(call, &answer, Notice::CODE_EXPIRED));
        }
        if challenge
            .browser
            .as_ref()
            .is_some_and(|mark| !self.attempts.is_browser(mark, &call.head.headers))
        {
            call.audit(SecurityEvent::WRONG_BROWSER, Some(challenge.email.as_str()));
            let sentence = "This link works only in the browser that asked for it. Open it there, or enter the code from the mail there.";
            return Err(Fault {
                title: "Use the browser that asked",
                ..Fault::login_failed(sentence).retry_at(self.where_to_ask(call, &answer))
            });
        }
        if call.is_post() {
            self.judge(call, &answer).await
        } else {
            Ok(self.verify_page(call, &answer, None))
        }
    }

    fn read_answer<'a>(&self, call: &'a Call<'_>) -> Option<Submission<'a>> {
        let token =
            [BY_LINK, BY_CODE].into_iter().find_map(|by| Some((by, call.params.get(by)?)))?;
        let challenge: Challenge = self.forms.open(token.0, token.1, self.clock.now())?.value;
        self.lifetime_of(challenge.purpose)?;
        let code = (token.0 == BY_CODE).then(|| call.params.get("code").unwrap_or_default());
        Some(Submission { to: ReturnTo::own(&challenge.to, &self.config), challenge, token, code })
    }

    async fn judge(&self, call: &Call<'_>, answer: &Submission<'_>) -> Result<Reply, Fault> {
        let Challenge { purpose, email, .. } = &answer.challenge;
        let limits = [Limit::attempts_from(call.info.client)];
        self.charge(call, &limits, Some(email.as_str())).await?;

        // A wrong code must not cost a hash, and a weak password must not use the challenge up.
        let mut password = None;
        if let Some(local) = self.local().filter(|_| *purpose != Purpose::EmailLink) {
            if let Some(refusal) = self.unless_right(call, answer, false).await? {
                return Ok(refusal);
            }
            match self.new_password(call, local, email.as_str()).await? {
                Ok(hash) => password = Some((local, hash)),
                Err(complaint) => return Ok(self.verify_page(call, answer, Some(&complaint))),
            }
        }
        let account = self.account_at(*purpose, email).await?;
        if let Some(refusal) = self.unless_right(call, answer, true).await? {
            return Ok(refusal);
        }
        self.refund(&limits).await;

        let unchanged = self.is_eligible(*purpose, email, account.as_ref())
            && stamp(account.as_ref()) == answer.challenge.account;
        let outcome = match (password, account) {
            _ if !unchanged => None,
            (None, account) => {
                self.by_email_link(&answer.challenge).map(|session| (session, account))
            }
            (Some((local, hash)), Some(account)) if account.totp.is_some() => {
                let session = Session {
                    account: Some(tie(&account)),
                    ..self.by_password(call, local, &account)
                };
                return Ok(self.ask_for_second_factor(
                    call,
                    &Pending { session, new_password: Some(hash) },
                    &answer.to,
                ));
            }
            (Some((local, hash)), account) => {
                let account = match account {
                    Some(account) => {
                        self.reset_password(call, local, &tie(&account), &hash).await?
                    }
                    None => self.register(call, local, email, hash).await?,
                };
                account.map(|account| (self.by_password(call, local, &account), Some(account)))
            }
        };
        match outcome {
            Some((session, account)) => {
                self.admit_local(call, session, account.as_ref(), &answer.to).await
            }
            None => Ok(self.ask_again(call, answer, Notice::CODE_EXPIRED)),
        }
    }

    async fn unless_right(
        &self,
        call: &Call<'_>,
        answer: &Submission<'_>,
        spend: bool,
    ) -> Result<Option<Reply>, Fault> {
        let site_wide = Vec::from_iter(answer.code.map(|_| Limit::codes()));
        self.charge(call, &site_wide, Some(answer.challenge.email.as_str())).await?;
        let outcome =
            answer.challenge.answer(answer.code, spend, &*self.store, self.clock.now()).await?;
        if !matches!(outcome, Outcome::Wrong) {
            self.refund(&site_wide).await;
        }
        Ok(match outcome {
            Outcome::Passed => None,
            Outcome::Used => Some(self.ask_again(call, answer, Notice::CODE_USED)),
            Outcome::Locked => Some(self.ask_again(call, answer, Notice::CODE_LOCKED)),
            Outcome::Wrong => {
                call.audit(SecurityEvent::WRONG_CODE, Some(answer.challenge.email.as_str()));
                Some(self.verify_page(call, answer, Some(WRONG_CODE)))
            }
        })
    }

    fn by_email_link(&self, Challenge { email, .. }: &Challenge) -> Option<Session> {
        let identity = Identity {
            provider: self.config.email_link()?.0.into(),
            subject: email.as_str().into(),
            email: Some(email.clone()),
            claims: Claims::from_iter(
                ["sub", "email"].map(|name| (name.into(), email.as_str().into())),
            ),
            signed_in: Some(self.clock.now()),
            ..Identity::default()
        };
        Some(Session { identity, ..Session::default() })
    }

    /// Nothing comes back if the address has just been taken.
    async fn register(
        &self,
        call: &Call<'_>,
        local: Local<'_>,
        email: &Email,
        hash: Secret,
    ) -> Result<Option<Account>, Fault> {
        let account = Account {
            email: Some(email.clone()),
            name: call.params.get("name").and_then(plain_text),
            password_hash: Some(hash),
            ..Account::new(self.clock.now())
        };
        let added = local.accounts.add(std::slice::from_ref(&account)).await?;
        Ok(added
            .ok()
            .map(|()| account)
            .inspect(|account| call.audit(SecurityEvent::REGISTERED, Some(&local.user(account)))))
    }

    fn verify_page(&self, call: &Call<'_>, answer: &Submission<'_>, error: Option<&str>) -> Reply {
        let Challenge { purpose, email, .. } = &answer.challenge;
        let page = Verify {
            purpose: purpose.endpoint(),
            email: email.as_str(),
            token: answer.token,
            code: answer.code,
            name: call.params.get("name").unwrap_or_default(),
            password_hint: self
                .local()
                .filter(|_| *purpose != Purpose::EmailLink)
                .map(|local| passwords::describe(local.rules)),
            lifetime: duration_in_words(self.lifetime_of(*purpose).unwrap_or_default()),
            remember: call.params.get("remember").is_some(),
            has_code: answer.code.is_none() || error.is_some_and(|error| error != WRONG_CODE),
            ask_again: self.where_to_ask(call, answer),
            error,
        };
        self.form_page(call, &page)
    }

    fn ask_again(&self, call: &Call<'_>, answer: &Submission<'_>, notice: Notice) -> Reply {
        self.redirect_with(call, &self.where_to_ask(call, answer), notice)
    }

    fn where_to_ask(
        &self,
        call: &Call<'_>,
        Submission { challenge, to, .. }: &Submission<'_>,
    ) -> String {
        self.link(
            call,
            challenge.purpose.endpoint(),
            &[("email", challenge.email.as_str()), to.as_param()],
        )
    }
}
