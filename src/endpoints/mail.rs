//! Asking for a mail: to sign in, to register, or to reset a password. The answer is the same
//! whether or not the address is known.

use std::time::Duration;

use tokio::time::{Instant, sleep_until};

use super::request::EndpointRequest;
use super::return_to::ReturnTo;
use crate::attempt_limits::Limit;
use crate::authn::{BY_CODE, BY_LINK, Purpose};
use crate::email::Email;
use crate::humanize::duration_in_words;
use crate::mail::MailContent;
use crate::pages::{AskForMail, with_cookies};
use crate::request::{Fault, Reply, with_query};
use crate::telemetry::SecurityEvent;

/// No answer comes sooner, so that its timing does not show whether a mail was written.
const ANSWER_TIME: Duration = Duration::from_millis(50);
const IGNORE: &str = "If you did not ask for this, you can ignore it.";
/// Mail programs cut longer links.
const MAX_RETURN_BYTES: usize = 1200;

pub async fn email_link(request: &EndpointRequest<'_>) -> Result<Reply, Fault> {
    form(request, Purpose::EmailLink).await
}

pub async fn register(request: &EndpointRequest<'_>) -> Result<Reply, Fault> {
    form(request, Purpose::Register).await
}

pub async fn forgot(request: &EndpointRequest<'_>) -> Result<Reply, Fault> {
    form(request, Purpose::Forgot).await
}

/// The endpoint that asks for such a mail. Templates know the purpose by this name, too.
pub fn endpoint_of(purpose: Purpose) -> &'static str {
    match purpose {
        Purpose::EmailLink => "email_link",
        Purpose::Register => "register",
        Purpose::Forgot => "forgot",
    }
}

async fn form(request: &EndpointRequest<'_>, purpose: Purpose) -> Result<Reply, Fault> {
    let challenges = &request.services.mail_challenges;
    let lifetime = challenges.lifetime_of(purpose).ok_or_else(Fault::not_found)?;
    let (to, typed) = (request.return_to()?, request.param("email"));
    if purpose == Purpose::Register && request.session().is_some() {
        return Ok(request.go_on_to(&to, Vec::new()).await);
    }
    let page = |error| {
        let sign_in = request.link("sign_in", &[to.as_param()]);
        Ok(request.form_page(&AskForMail {
            purpose: endpoint_of(purpose),
            email: typed,
            sign_in,
            rd: to.as_param().1,
            error,
        }))
    };
    if !request.is_post() {
        return page(None);
    }
    let Some(email) = Email::typed(typed) else {
        return page(Some("That is not an address that mail can be sent to."));
    };
    if purpose == Purpose::Register && !challenges.may_register(&email) {
        return page(Some("Registration is not open to that address."));
    }
    send(request, purpose, &email, &to, lifetime).await
}

async fn send(
    request: &EndpointRequest<'_>,
    purpose: Purpose,
    email: &Email,
    to: &ReturnTo,
    lifetime: Duration,
) -> Result<Reply, Fault> {
    let (services, config) = (request.services, request.config());
    services
        .limiter
        .charge(&Limit::mails(email, request.info.client), request.info, Some(&email.to_string()))
        .await?;
    let answer_at = Instant::now() + ANSWER_TIME;
    let same_browser = services.mail_challenges.needs_same_browser(purpose);
    let (browser, cookies) =
        same_browser.then(|| services.attempts.bind_browser(&request.head.headers)).unzip();
    let to = shortened(to.as_str());
    let challenge = services.mail_challenges.create(purpose, email, browser, to).await?;

    let event = if challenge.is_eligible {
        SecurityEvent::MAIL_REQUESTED
    } else {
        SecurityEvent::MAIL_REFUSED
    };
    event.log(request.info, Some(&email.to_string()));
    let mailer = services.mailer.as_ref().ok_or_else(Fault::not_found)?;
    if challenge.is_eligible {
        mailer.send(
            email,
            &challenge_mail(request, purpose, &challenge.link_token, challenge.code, lifetime),
        )?;
    } else if purpose == Purpose::Register {
        mailer.send(email, &already_registered_mail(request, &ReturnTo::own(to, config)))?;
    }
    sleep_until(answer_at).await;
    // The code's form is a page of its own, as phones reload it on the way back from the mail app.
    let reply = request.redirect(&request.link("verify", &[(BY_CODE, &challenge.form_token)]));
    Ok(with_cookies(reply, cookies.unwrap_or_default()))
}

/// The address if it fits in a link, else without its query, else nothing.
fn shortened(url: &str) -> &str {
    let without_query = url.split('?').next().unwrap_or_default();
    [url, without_query].into_iter().find(|text| text.len() <= MAX_RETURN_BYTES).unwrap_or_default()
}

fn challenge_mail(
    request: &EndpointRequest<'_>,
    purpose: Purpose,
    token: &str,
    code: String,
    lifetime: Duration,
) -> MailContent<'static> {
    let (subject, opening, button) = match purpose {
        Purpose::EmailLink => ("Sign in to", "Open this link to sign in:", "Sign in"),
        Purpose::Register => {
            ("Confirm your address for", "Open this link to create your account:", "Create account")
        }
        Purpose::Forgot => (
            "Reset your password for",
            "Open this link to choose a new password:",
            "Reset password",
        ),
    };
    MailContent {
        subject: format!("{subject} {}", request.services.pages.site),
        link: with_query(&request.config().endpoint_url("verify"), &[(BY_LINK, token)]),
        code: Some(code),
        lifetime: duration_in_words(lifetime),
        closing: IGNORE,
        opening,
        button,
    }
}

fn already_registered_mail(request: &EndpointRequest<'_>, to: &ReturnTo) -> MailContent<'static> {
    MailContent {
        subject: format!("You already have an account at {}", request.services.pages.site),
        opening: "Someone tried to register this address, but it has an account. You can sign in, or reset your password, here:",
        button: "Sign in",
        link: request.sign_in_url(to, false),
        code: None,
        lifetime: String::new(),
        closing: IGNORE,
    }
}
