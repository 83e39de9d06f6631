//! Sending someone who is signed in back for a fresher or stronger sign-in, where a rule asks for one.

use std::time::Duration;

use super::owner::{AccountOwner, RECENT};
use super::request::EndpointRequest;
use super::send_to_sign_in::{begin_handover, redirect_to_provider};
use crate::authn::oauth::AuthorizeOptions;
use crate::clock::Time;
use crate::config::Rule;
use crate::identity::Identity;
use crate::policy::{self, Assurance, Caller};
use crate::request::{Fault, Reply, is_navigation};
use crate::session::ActiveSession;

/// For this long after a sign-in that was asked for a second factor, it is not asked again.
const MFA_PAUSE: Duration = Duration::from_secs(60);

/// What stands between a session and a page.
#[must_use]
pub enum StepUp {
    NotNeeded,
    /// The redirect to a sign-in that would help.
    Needed(Reply),
}

/// The least that a caller has yet to prove for `admits` to hold, which may be nothing. `None` if
/// no sign-in would help.
pub fn lacking(caller: Caller<'_>, admits: impl Fn(Caller<'_>) -> bool) -> Option<Assurance> {
    let mut candidates = [Assurance::default()].into_iter().chain(Assurance::STEP_UPS);
    candidates.find(|more| admits(caller.having(*more, caller.now)))
}

/// Whether a rule that belongs to no route, and `require`, admit a caller.
pub fn admitted_by<'a>(
    request: &EndpointRequest<'a>,
    rule: &'a Rule,
) -> impl Fn(Caller<'_>) -> bool + use<'a> {
    let rules = &request.config().rules;
    move |caller| policy::admits(rules, rule, caller)
}

/// For a session that `admits` refuses, the redirect to a sign-in that would change that. `None` if
/// there is none, or if it has just been tried.
pub async fn try_step_up(
    request: &EndpointRequest<'_>,
    admits: impl Fn(Caller<'_>) -> bool,
) -> Result<Option<Reply>, Fault> {
    let session = request.signed_in()?;
    let now = request.services.clock.now();
    let Some(missing) = lacking(session.caller(now), &admits) else { return Ok(None) };
    if was_asked_already(session, &admits, now) {
        return Ok(None);
    }
    // A fresh sign-in starts from nothing, so it must repeat a second factor that the rule needs.
    let without_mfa = Identity { mfa: false, ..session.identity().clone() };
    let mfa = lacking(Caller::new(&without_mfa, now), &admits).unwrap_or(missing).mfa;
    redirect_to_step_up(request, Assurance { mfa, ..missing }).await
}

/// Whether the caller would get in if this session's sign-in had proved what it was asked to. In
/// that case the provider has ignored the request once, and asking again would loop.
fn was_asked_already(
    session: &ActiveSession,
    admits: impl Fn(Caller<'_>) -> bool,
    now: Time,
) -> bool {
    let created = session.record().created;
    let mut asked = session.asked();
    asked.mfa &= now.since(created) < MFA_PAUSE;
    admits(session.caller(now).having(asked, created))
}

/// For one of Doorward's own pages. It fails with `refusal` unless `admits` holds, or would after a step-up.
pub async fn step_up_for_page(
    request: &EndpointRequest<'_>,
    admits: impl Fn(Caller<'_>) -> bool,
    refusal: Fault,
) -> Result<StepUp, Fault> {
    if admits(request.signed_in()?.caller(request.services.clock.now())) {
        return Ok(StepUp::NotNeeded);
    }
    if !request.is_post()
        && is_navigation(&request.head.headers)
        && let Some(redirect) = try_step_up(request, admits).await?
    {
        return Ok(StepUp::Needed(redirect));
    }
    Err(refusal.offer_sign_in(request.sign_in_url(&request.here(), true)))
}

/// For a page that makes a grant. A stolen cookie must not be enough to get a token that outlives
/// it, so the session must be new. A provider that still knows the browser gives one without asking.
pub async fn step_up_to_make_grant(
    request: &EndpointRequest<'_>,
    admits: impl Fn(Caller<'_>) -> bool,
    refusal: Fault,
) -> Result<StepUp, Fault> {
    let services = request.services;
    let record = request.signed_in()?.record();
    let step_up = step_up_for_page(request, admits, refusal).await?;
    if matches!(step_up, StepUp::Needed(_))
        || record.created.is_within(RECENT, services.clock.now())
    {
        return Ok(step_up);
    }
    let here = request.here();
    Ok(StepUp::Needed(match services.providers.of(record) {
        Some(provider) => {
            redirect_to_provider(request, provider, &here, AuthorizeOptions::default(), None)
                .await?
        }
        None => request.sign_in_again(&here),
    }))
}

/// `None` if the session's way of signing in cannot give what is needed.
pub async fn redirect_to_step_up(
    request: &EndpointRequest<'_>,
    needed: Assurance,
) -> Result<Option<Reply>, Fault> {
    let (session, to) = (request.signed_in()?, request.here());
    let provider = request.services.providers.of(session.record());
    let must_enrol = provider.is_none() && needed.mfa && !session.identity().mfa;
    // Plain OAuth 2 has no way to tell of a second factor, and only the owner of an account can set one up.
    if needed.mfa && provider.is_some_and(|provider| provider.config.openid.is_none())
        || must_enrol && AccountOwner::of(request).await?.is_none()
    {
        return Ok(None);
    }
    let options = AuthorizeOptions { assurance: needed, other_account: false };
    Ok(Some(match provider {
        _ if request.is_on_other_host() => begin_handover(request, &to, needed, "").await?,
        Some(provider) => redirect_to_provider(request, provider, &to, options, None).await?,
        None if must_enrol => {
            request.redirect(&request.link("account/totp", &[("rd", to.as_str())]))
        }
        None => request.sign_in_again(&to),
    }))
}
