//! What a page can ask of a session beyond being signed in. Where another sign-in would help, the
//! inner error is the redirect to it.

use super::owner::RECENT;
use super::request::EndpointRequest;
use super::sign_in::{redirect_to_provider, step_up};
use crate::authn::oauth::AuthorizeOptions;
use crate::config::Rule;
use crate::policy::{self, Assurance, Caller};
use crate::request::{Fault, Reply, is_navigation};
use crate::session::ActiveSession;

pub type Passage = Result<Result<(), Reply>, Fault>;

/// A provider that has ignored a step-up this recently would do so again, without end.
const STEP_UP_PAUSE: std::time::Duration = std::time::Duration::from_secs(60);

/// The least that the session has yet to prove for `admits` to hold, which may be nothing. `None`
/// if no sign-in would help.
pub fn lacking(
    request: &EndpointRequest<'_>,
    session: &ActiveSession,
    admits: impl Fn(Caller<'_>) -> bool,
) -> Option<Assurance> {
    let now = request.services.clock.now();
    [Assurance::default()]
        .into_iter()
        .chain(Assurance::STEP_UPS)
        .find(|more| admits(session.caller(now).having(*more, now)))
}

/// What is `lacking` for a rule that belongs to no route, and for `require`.
pub fn lacking_for_rule(
    request: &EndpointRequest<'_>,
    session: &ActiveSession,
    rule: &Rule,
) -> Option<Assurance> {
    lacking(request, session, |caller| policy::admits(&request.config().rules, rule, caller))
}

/// Passes if nothing is `lacking`.
pub async fn pass_or_step_up(
    request: &EndpointRequest<'_>,
    lacking: Option<Assurance>,
    refusal: Fault,
) -> Passage {
    if lacking == Some(Assurance::default()) {
        return Ok(Ok(()));
    }
    let session = request.signed_in()?;
    let record = session.record();
    let was_asked = record.asked != Assurance::default()
        && request.services.clock.now().since(record.created) < STEP_UP_PAUSE;
    if let Some(needed) = lacking
        && !was_asked
        && !request.is_post()
        && is_navigation(&request.head.headers)
        && let Some(reply) =
            step_up(request, Assurance { mfa: needed.mfa || session.identity().mfa, ..needed })
                .await?
    {
        return Ok(Err(reply));
    }
    Err(refusal.offer_sign_in(request.sign_in_url(&request.here(), true)))
}

/// For a page that makes a grant. A stolen cookie must not be enough to get a token that outlives
/// it, so the session must be new. A provider that still knows the browser gives one without asking.
pub async fn pass_to_make_grant(
    request: &EndpointRequest<'_>,
    lacking: Option<Assurance>,
    refusal: Fault,
) -> Passage {
    let (services, record) = (request.services, request.signed_in()?.record());
    if lacking != Some(Assurance::default())
        || record.created.is_within(RECENT, services.clock.now())
    {
        return pass_or_step_up(request, lacking, refusal).await;
    }
    Ok(Err(match services.providers.of(record) {
        Some(provider) => {
            redirect_to_provider(
                request,
                provider,
                &request.here(),
                AuthorizeOptions::default(),
                None,
            )
            .await?
        }
        None => request.sign_in_again(&request.here()),
    }))
}
