//! Answering a mail, with its link or its code.

use super::complete::{complete_sign_in, reset_password};
use super::mail::endpoint_of;
use super::request::EndpointRequest;
use super::return_to::ReturnTo;
use crate::attempt_limits::Limit;
use crate::authn::{BY_CODE, BY_LINK, Challenge, ChallengeError, EmailLinks, Purpose};
use crate::humanize::duration_in_words;
use crate::pages::{Notice, Verify};
use crate::people::AccessError;
use crate::people::accounts::plain_text;
use crate::request::{Fault, Reply};
use crate::telemetry::SecurityEvent;

const WRONG_CODE: &str = "That code is not right.";

/// A challenge as one request presents it.
struct Submission<'a> {
    request: &'a EndpointRequest<'a>,
    challenge: Challenge,
    /// The parameter that carried the challenge, and its value.
    token: (&'static str, &'a str),
    /// `None` for the link.
    code: Option<&'a str>,
    to: ReturnTo,
}

/// A GET only shows the form, since mail scanners open links too.
pub async fn form(request: &EndpointRequest<'_>) -> Result<Reply, Fault> {
    let services = request.services;
    let Some(submission) = Submission::read(request) else {
        return Ok(request.back_to_sign_in(Notice::CODE_EXPIRED, &ReturnTo::home(request.config())));
    };
    let challenge = &submission.challenge;
    if services.mail_challenges.is_used(challenge).await? {
        let signed_in_as = request.session().and_then(|session| session.identity().email.as_ref());
        if signed_in_as == Some(&challenge.email) {
            // The link was opened in another tab of this browser.
            return Ok(request.go_on_to(&submission.to, Vec::new()).await);
        }
        return Ok(submission.ask_again(Notice::CODE_USED));
    }
    if challenge.until <= services.clock.now() {
        return Ok(submission.ask_again(Notice::CODE_EXPIRED));
    }
    if let Some(browser) = &challenge.browser
        && !services.attempts.is_bound_browser(browser, &request.head.headers)
    {
        SecurityEvent::WRONG_BROWSER.log(request.info, Some(&challenge.email.to_string()));
        let sentence = "This link works only in the browser that asked for it. Open it there, or enter the code from the mail there.";
        let fault = Fault::login_failed(sentence).retry_at(submission.where_to_ask());
        return Err(Fault { title: "Use the browser that asked", ..fault });
    }
    if !request.is_post() {
        return Ok(submission.page(None));
    }

    let limits = [Limit::attempts_from(request.info.client)];
    services.limiter.charge(&limits, request.info, Some(&challenge.email.to_string())).await?;
    let outcome = match challenge.purpose {
        Purpose::EmailLink => submission.sign_in(&limits).await,
        Purpose::Register | Purpose::Forgot => submission.set_password(&limits).await,
    };
    match outcome {
        Ok(reply) => Ok(reply),
        Err(ChallengeError::WrongCode) => Ok(submission.page(Some(WRONG_CODE))),
        Err(ChallengeError::Used) => Ok(submission.ask_again(Notice::CODE_USED)),
        Err(ChallengeError::Locked) => Ok(submission.ask_again(Notice::CODE_LOCKED)),
        Err(ChallengeError::Stale) => Ok(submission.ask_again(Notice::CODE_EXPIRED)),
        Err(ChallengeError::Blocked) => {
            SecurityEvent::BLOCKED.log(request.info, Some(&challenge.email.to_string()));
            Err(AccessError::Blocked.into_fault())
        }
        Err(ChallengeError::Fault(fault)) => Err(fault),
    }
}

impl<'a> Submission<'a> {
    fn read(request: &'a EndpointRequest<'a>) -> Option<Self> {
        let token = [BY_LINK, BY_CODE]
            .into_iter()
            .find_map(|name| Some((name, request.params.get(name)?)))?;
        let challenge = request.services.mail_challenges.open(token.0, token.1)?;
        let code = (token.0 == BY_CODE).then(|| request.param("code"));
        Some(Self {
            to: ReturnTo::own(&challenge.to, request.config()),
            request,
            challenge,
            token,
            code,
        })
    }

    /// `charged` is refunded once the answer has proved right.
    async fn sign_in(&self, charged: &[Limit]) -> Result<Reply, ChallengeError> {
        let (request, services) = (self.request, self.request.services);
        let email_links = services.methods.find::<EmailLinks>().ok_or(ChallengeError::Stale)?;
        let mailbox =
            services.mail_challenges.redeem(&self.challenge, self.code, request.info).await?;
        services.limiter.refund(charged).await;
        Ok(complete_sign_in(request, email_links.sign_in(mailbox), &self.to).await?)
    }

    async fn set_password(&self, charged: &[Limit]) -> Result<Reply, ChallengeError> {
        let (request, services) = (self.request, self.request.services);
        let (challenges, passwords) = (&services.mail_challenges, &services.local()?.passwords);
        // A wrong code must not cost a hash, and a weak password must not use the challenge up.
        challenges.check(&self.challenge, self.code, request.info).await?;
        let hash = match passwords
            .hash_new(request.secret_param("new_password"), &self.challenge.email.to_string())
            .await?
        {
            Ok(hash) => hash,
            Err(complaint) => return Ok(self.page(Some(&complaint))),
        };
        let mailbox = challenges.redeem(&self.challenge, self.code, request.info).await?;
        services.limiter.refund(charged).await;

        let remember = request.has_param("remember");
        if self.challenge.purpose == Purpose::Register {
            let name = plain_text(request.param("name"));
            let registered =
                passwords.register(mailbox, name, hash, remember, request.info).await?;
            return Ok(complete_sign_in(
                request,
                registered.ok_or(ChallengeError::Stale)?,
                &self.to,
            )
            .await?);
        }
        let authentication =
            passwords.begin_reset(mailbox, remember).ok_or(ChallengeError::Stale)?;
        reset_password(request, authentication, hash, &self.to).await?.ok_or(ChallengeError::Stale)
    }

    fn page(&self, error: Option<&str>) -> Reply {
        let (request, Challenge { purpose, email, .. }) = (self.request, &self.challenge);
        let password_hint = match &request.services.local {
            Some(local) if *purpose != Purpose::EmailLink => Some(local.passwords.hint()),
            _ => None,
        };
        request.form_page(&Verify {
            purpose: endpoint_of(*purpose),
            email: &email.to_string(),
            token: self.token,
            code: self.code,
            name: request.param("name"),
            password_hint,
            lifetime: duration_in_words(
                request.services.mail_challenges.lifetime_of(*purpose).unwrap_or_default(),
            ),
            remember: request.has_param("remember"),
            has_code: self.code.is_none() || error.is_some_and(|error| error != WRONG_CODE),
            ask_again: self.where_to_ask(),
            error,
        })
    }

    fn ask_again(&self, notice: Notice) -> Reply {
        self.request.redirect_with(&self.where_to_ask(), notice)
    }

    fn where_to_ask(&self) -> String {
        let Challenge { purpose, email, .. } = &self.challenge;
        self.request
            .link(endpoint_of(*purpose), &[("email", &email.to_string()), self.to.as_param()])
    }
}
