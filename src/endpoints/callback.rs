//! The way back from an OAuth provider.

use http::StatusCode;

use super::complete::{check_person, complete_in_place_of};
use super::own_origin::is_on_sibling_host;
use super::request::EndpointRequest;
use super::return_to::ReturnTo;
use crate::authn::oauth::{CallbackError, Failure};
use crate::authn::{Attempt, Authentication};
use crate::pages::{ConfirmLink, Notice, with_cookies};
use crate::request::{Fault, Reply, with_query};
use crate::telemetry::metrics;

const REFUSED: &str = "The answer from your sign-in provider could not be accepted. If this keeps happening, tell this site’s administrator.";

const RESPONSE_PARAMS: [&str; 6] =
    ["code", "state", "iss", "session_state", "error", "error_description"];

pub async fn finish(request: &EndpointRequest<'_>) -> Result<Reply, Fault> {
    let (services, config) = (request.services, request.config());
    let path = request.head.uri.path();
    let mut providers = services.providers.iter().map(|provider| &provider.config);
    if request.is_post()
        && !providers.any(|oauth| oauth.form_post && oauth.redirect_url.path() == path)
    {
        return Err(Fault::method_not_allowed("GET, HEAD")
            .because("the provider posted to the callback; set `response_mode: form_post`"));
    }
    let Some(returned) =
        services.attempts.open(request.param("state"), &request.head.headers, services.clock.now())
    else {
        let cause = "the callback's state is missing, altered, or sealed with a secret that this gateway lacks";
        return Ok(start_over(request, Notice::EXPIRED, &ReturnTo::home(config), cause));
    };
    // A browser leaves the login cookie out of another site's POST, and sends it with this GET.
    if request.is_post() && !returned.same_browser {
        let params = RESPONSE_PARAMS.map(|name| (name, request.param(name)));
        let url = with_query(path, &params);
        if url.len() > super::request::MAX_REDIRECT_BYTES {
            return Ok(request.page(
                http::StatusCode::OK,
                &crate::pages::Onward { url: &url, is_signed_in: false },
            ));
        }
        return Ok(request.redirect(&url));
    }
    // Only a page of `public_url` can confirm a link, and `redirect_url` may be on another host.
    if returned.attempt.link_for.is_some() && is_on_sibling_host(request) {
        let params = RESPONSE_PARAMS.map(|name| (name, request.param(name)));
        return Ok(request.redirect(&with_query(&format!("{}{path}", config.public_url), &params)));
    }
    let (attempt, to) = (&returned.attempt, ReturnTo::own(&returned.to, config));
    let reply = match services.oauth.verify(&returned, path, &request.params).await {
        Ok(authentication) => accept(request, authentication, attempt, &to).await,
        Err(error) => refuse(request, error, attempt, &to),
    };
    if reply.is_err() {
        metrics::LOGINS.count([&attempt.provider, "failure"]);
    }
    let reply = reply.map_err(|fault| fault.retry_at(request.sign_in_url(&to, true)))?;
    Ok(with_cookies(reply, returned.clean_up))
}

async fn accept(
    request: &EndpointRequest<'_>,
    mut outside: Authentication,
    attempt: &Attempt,
    to: &ReturnTo,
) -> Result<Reply, Fault> {
    // A link is no way around a block of the identity itself.
    if request.services.local.is_some() {
        check_person(request, &mut outside).await?;
    }
    // A strict session cookie does not come with the callback, so one more request makes the link.
    if let Some(session_key) = &attempt.link_for {
        let links = &request.services.local()?.links;
        links.note_profile(&outside, &request.services.people).await?;
        let (link, token) = links.propose(&outside, session_key)?;
        let provider = request.config().provider_name(&link.identity.provider);
        return Ok(
            request.page(StatusCode::OK, &ConfirmLink { provider, label: &link.label, token })
        );
    }
    let authentication = match &request.services.local {
        Some(local) => local.links.resolve(outside, &request.services.people).await?,
        None => outside,
    };
    complete_in_place_of(request, authentication, to, attempt.replaces.as_deref()).await
}

fn refuse(
    request: &EndpointRequest<'_>,
    error: CallbackError,
    attempt: &Attempt,
    to: &ReturnTo,
) -> Result<Reply, Fault> {
    let of_provider = |cause: &str| format!("provider {}: {cause}", attempt.provider);
    let failed =
        |sentence, cause: &str| Err(Fault::login_failed(sentence).because(of_provider(cause)));
    match error {
        CallbackError::Expired => {
            Ok(start_over(request, Notice::EXPIRED, to, "the sign-in took more than 30 minutes"))
        }
        CallbackError::Replayed => {
            Ok(start_over(request, Notice::USED, to, "the callback was loaded a second time"))
        }
        CallbackError::OtherBrowser => failed(
            "Your browser did not send back the cookie from the start of this sign-in. Check that cookies are allowed.",
            "the login cookie did not come back: the browser blocks cookies, or the sign-in began in another \
             browser, or on another host or scheme than `public_url`",
        ),
        CallbackError::OtherProvider => {
            failed(REFUSED, "the answer arrived at another provider's callback")
        }
        CallbackError::Provider(Failure::Spent(cause)) => {
            Ok(start_over(request, Notice::EXPIRED, to, &cause))
        }
        CallbackError::Provider(Failure::Declined(cause)) => {
            failed("The sign-in was cancelled, or this account may not sign in here.", &cause)
        }
        CallbackError::Provider(Failure::Invalid(cause) | Failure::Setup(cause)) => {
            failed(REFUSED, &cause)
        }
        CallbackError::Provider(Failure::Down(outage)) => {
            Err(Fault::unavailable(of_provider(&outage.cause)))
        }
        CallbackError::Store(error) => Err(error.into()),
    }
}

fn start_over(request: &EndpointRequest<'_>, notice: Notice, to: &ReturnTo, cause: &str) -> Reply {
    tracing::warn!(
        request_id = request.info.id_text(),
        error = "login_failed",
        cause,
        "a sign-in must start over"
    );
    request.back_to_sign_in(notice, to)
}
