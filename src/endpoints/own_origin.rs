//! Keeps the pages that change who gets in on the origin of `public_url`.
//!
//! With `cookie.domain`, the session cookie reaches the apps' hosts too. A script on one of them
//! could read and submit whatever Doorward serves there.

use url::Url;

use super::request::EndpointRequest;
use super::return_to::ReturnTo;
use crate::request::{Fault, Initiator, Reply, stated_origin, with_query};

/// Marks the redirect to `public_url`, so that it cannot loop.
const REDIRECTED: &str = "redirected";

/// Whether the request is for another of this site's hosts, or for an origin in `trusted_origins`.
/// A name that the config does not know may be the one that a front proxy sends for `public_url`.
/// But with `cookie.domain`, that proxy would send it for the apps' hosts too.
pub fn is_on_sibling_host(request: &EndpointRequest<'_>) -> bool {
    let config = request.config();
    let origin = request.info.origin();
    if origin.host == config.public_url.host {
        return origin != config.public_url && config.trusted_origins.contains(&origin);
    }
    config.is_own_host(&origin.host) || config.session.cookie.domain.is_some()
}

/// Refuses a POST from any page but Doorward's own. `trusted_origins` does not apply.
pub fn check_initiator(request: &EndpointRequest<'_>) -> Result<(), Fault> {
    let headers = &request.head.headers;
    let public_url = &request.config().public_url;
    let is_own = !matches!(Initiator::of(headers, request.info), Initiator::CrossOrigin(_))
        && stated_origin(headers).is_none_or(|origin| origin == *public_url);
    if is_own {
        return Ok(());
    }
    Err(Fault::cross_origin()
        .because(format!("this form can be sent only from a page of {public_url}")))
}

/// To the same endpoint at `public_url`. A form's fields are not carried along. `to` is where
/// to go afterwards if the request has no `rd`.
pub fn redirect_to_public_url(
    request: &EndpointRequest<'_>,
    to: Option<&ReturnTo>,
) -> Result<Reply, Fault> {
    if request.has_param(REDIRECTED) {
        let sentence =
            "This page cannot be shown at this address. Please tell this site’s administrator.";
        return Err(Fault::forbidden(sentence).because(format!(
            "a request for `public_url` arrives as one for {}; have the front proxy pass Host on, with its port",
            request.info.origin()
        )));
    }
    let url = format!("{}{}", request.config().public_url, request.head.uri.path());
    // A path to return to is one on this host.
    let here = Url::parse(&request.info.origin().to_string());
    let to = request
        .params
        .get("rd")
        .or(to.map(ReturnTo::as_str))
        .and_then(|rd| here.ok()?.join(rd).ok());
    let mut params = vec![("rd", to.as_ref().map_or("", |to| &to[..url::Position::AfterQuery]))];
    if !request.is_post() {
        let others = request.params.names().filter(|name| *name != "rd");
        params.extend(others.map(|name| (name, request.param(name))));
    }
    params.push((REDIRECTED, "1"));
    Ok(request.redirect(&with_query(&url, &params)))
}
