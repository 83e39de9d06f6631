//! The console, for those whom `console.allow` admits. The table opens it to sessions alone, so no
//! API key or bearer token reaches it.

pub mod access;
pub mod events;
pub mod sessions;
pub mod users;

use http::StatusCode;

use super::owner::is_recent;
use super::request::EndpointRequest;
use super::return_to::ReturnTo;
use super::sign_in::step_up;
use crate::administration::{Actor, Administration, ChangeError};
use crate::pages::Notice;
use crate::policy::{self, Assurance};
use crate::request::{Fault, Reply, client_text, is_navigation, with_query};
use crate::session::ActiveSession;

const PAGE_SIZE: u16 = 50;

/// A request by someone who may use the console. Only [`Console::open`] makes one.
pub struct Console<'a> {
    request: &'a EndpointRequest<'a>,
    session: &'a ActiveSession,
    administration: Administration<'a>,
}

/// Whether this session may open the console, as it is or after proving `more`.
fn admits(request: &EndpointRequest<'_>, session: &ActiveSession, more: Assurance) -> bool {
    let (config, now) = (request.config(), request.services.clock.now());
    config.console.as_ref().is_some_and(|rule| {
        policy::admits(&config.rules, rule, session.caller(now).having(more, now))
    })
}

/// For a link on other pages.
pub fn url_for(request: &EndpointRequest<'_>, session: &ActiveSession) -> Option<String> {
    let may_open = [Assurance::default(), Assurance { fresh: true, mfa: true }]
        .into_iter()
        .any(|more| admits(request, session, more));
    may_open.then(|| request.link("console", &[]))
}

impl<'a> Console<'a> {
    /// Passes if the caller may use the console, and for a change has signed in recently. The inner
    /// error is the redirect to a sign-in that would help.
    pub async fn open(request: &'a EndpointRequest<'a>) -> Result<Result<Self, Reply>, Fault> {
        let (session, config) = (request.signed_in()?, request.config());
        config.console.as_ref().ok_or_else(Fault::not_found)?;
        if !admits(request, session, Assurance::default()) {
            return Self::step_up_or_refuse(request, session).await.map(Err);
        }
        if request.is_post() && !is_recent(request, session) {
            let user = request.params.get("user").filter(|user| user.len() < 500);
            let back = user.map_or(config.endpoint("console"), |user| {
                with_query(&config.endpoint("console/user"), &[("user", user)])
            });
            return Ok(Err(request.sign_in_again(&ReturnTo::own(&back, config))));
        }
        let actor = Actor::Console {
            user: session.user().into(),
            client: client_text(request.info.client).to_string(),
        };
        Ok(Ok(Self { request, session, administration: request.services.administration(actor) }))
    }

    async fn step_up_or_refuse(
        request: &EndpointRequest<'_>,
        session: &ActiveSession,
    ) -> Result<Reply, Fault> {
        let needed = Assurance::STEP_UPS.into_iter().find(|more| admits(request, session, *more));
        // A provider that has just ignored the request would do so again, without end.
        let record = session.record();
        let was_asked = record.asked != Assurance::default()
            && request.services.clock.now().since(record.created).as_secs() < 60;
        if let Some(needed) = needed
            .filter(|_| !was_asked && !request.is_post() && is_navigation(&request.head.headers))
            && let Some(reply) =
                step_up(request, Assurance { mfa: needed.mfa || session.identity().mfa, ..needed })
                    .await?
        {
            return Ok(reply);
        }
        let fault = Fault::forbidden("Your account may not use the console.")
            .because("`console.allow` or `require` does not admit this user");
        Err(fault.offer_sign_in(request.sign_in_url(&request.here(), true)))
    }

    fn show(&self, page: &impl crate::pages::Page) -> Result<Reply, Fault> {
        Ok(self.request.page(StatusCode::OK, page))
    }

    fn user_url(&self, user: &str) -> String {
        self.request.link("console/user", &[("user", user)])
    }

    fn done(&self, user: &str) -> Reply {
        self.request.redirect_with(&self.user_url(user), Notice::SAVED)
    }
}

impl From<ChangeError> for Fault {
    fn from(error: ChangeError) -> Self {
        match error {
            ChangeError::Refused(reason) => {
                Fault::bad_request(format!("Nothing was changed: {reason}."))
            }
            ChangeError::Store(error) => error.into(),
        }
    }
}
