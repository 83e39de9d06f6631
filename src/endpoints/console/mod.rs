//! The console, for those whom `console.allow` admits. The table opens it to sessions alone, so no
//! API key or bearer token reaches it.

pub mod access;
pub mod events;
pub mod sessions;
pub mod tokens;
pub mod users;

use http::StatusCode;

use super::owner::is_recent;
use super::request::EndpointRequest;
use super::return_to::ReturnTo;
use super::step_up::{StepUp, admitted_by, lacking, step_up_for_page};

use crate::administration::{Actor, Administration, ChangeError};
use crate::pages::Notice;
use crate::request::{Fault, Reply, client_text, with_query};
use crate::session::ActiveSession;

const PAGE_SIZE: u16 = 50;

/// A request by someone who may use the console. Only [`Console::open`] makes one.
pub struct Console<'a> {
    request: &'a EndpointRequest<'a>,
    session: &'a ActiveSession,
    administration: Administration<'a>,
}

pub enum Entry<'a> {
    Open(Console<'a>),
    /// The redirect to a sign-in that would help.
    SignInFirst(Reply),
}

/// For a link on other pages. `None` unless `console.allow` admits the session, as it is or after a step-up.
pub fn url_for(request: &EndpointRequest<'_>, session: &ActiveSession) -> Option<String> {
    let admits = admitted_by(request, request.config().console.as_ref()?);
    lacking(session.caller(request.services.clock.now()), admits)
        .map(|_| request.link("console", &[]))
}

impl<'a> Console<'a> {
    /// Passes if the caller may use the console, and for a change has signed in recently.
    pub async fn open(request: &'a EndpointRequest<'a>) -> Result<Entry<'a>, Fault> {
        let (session, config) = (request.signed_in()?, request.config());
        let rule = config.console.as_ref().ok_or_else(Fault::not_found)?;
        let refusal = Fault::forbidden("Your account may not use the console.")
            .because("`console.allow` or `require` does not admit this user");
        if let StepUp::Needed(sign_in_first) =
            step_up_for_page(request, admitted_by(request, rule), refusal).await?
        {
            return Ok(Entry::SignInFirst(sign_in_first));
        }
        if request.is_post() && !is_recent(request, session) {
            let user = request.params.get("user").filter(|user| user.len() < 500);
            let back = user.map_or(config.endpoint("console"), |user| {
                with_query(&config.endpoint("console/user"), &[("user", user)])
            });
            return Ok(Entry::SignInFirst(request.sign_in_again(&ReturnTo::own(&back, config))));
        }
        let actor = Actor::Console {
            user: session.user().into(),
            client: client_text(request.info.client),
        };
        Ok(Entry::Open(Self {
            request,
            session,
            administration: request.services.administration(actor),
        }))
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
