//! The console, for those whom `console.allow` admits. The table opens it to sessions alone, so no
//! API key or bearer token reaches it.

pub mod access;
pub mod events;
pub mod sessions;
pub mod tokens;
pub mod users;

use http::StatusCode;

use super::gate::{lacking_for_rule, pass_or_step_up};
use super::owner::is_recent;
use super::request::EndpointRequest;
use super::return_to::ReturnTo;

use crate::administration::{Actor, Administration, ChangeError};
use crate::pages::Notice;
use crate::policy::Assurance;
use crate::request::{Fault, Reply, client_text, with_query};
use crate::session::ActiveSession;

const PAGE_SIZE: u16 = 50;

/// A request by someone who may use the console. Only [`Console::open`] makes one.
pub struct Console<'a> {
    request: &'a EndpointRequest<'a>,
    session: &'a ActiveSession,
    administration: Administration<'a>,
}

/// `None` unless `console.allow` admits the session, as it is or after a step-up.
fn lacking_for_console(
    request: &EndpointRequest<'_>,
    session: &ActiveSession,
) -> Option<Assurance> {
    lacking_for_rule(request, session, request.config().console.as_ref()?)
}

/// For a link on other pages.
pub fn url_for(request: &EndpointRequest<'_>, session: &ActiveSession) -> Option<String> {
    lacking_for_console(request, session).map(|_| request.link("console", &[]))
}

impl<'a> Console<'a> {
    /// Passes if the caller may use the console, and for a change has signed in recently. The inner
    /// error is the redirect to a sign-in that would help.
    pub async fn open(request: &'a EndpointRequest<'a>) -> Result<Result<Self, Reply>, Fault> {
        let (session, config) = (request.signed_in()?, request.config());
        config.console.as_ref().ok_or_else(Fault::not_found)?;
        let refusal = Fault::forbidden("Your account may not use the console.")
            .because("`console.allow` or `require` does not admit this user");
        if let Err(sign_in_first) =
            pass_or_step_up(request, lacking_for_console(request, session), refusal).await?
        {
            return Ok(Err(sign_in_first));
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
            client: client_text(request.info.client),
        };
        Ok(Ok(Self { request, session, administration: request.services.administration(actor) }))
    }

    /// How many entries earlier pages of a list have shown.
    fn skip(&self) -> usize {
        self.request.param("skip").parse::<u32>().unwrap_or(0) as usize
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
