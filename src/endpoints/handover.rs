//! Signing in on a host that the session cookie does not reach. `authn/handover.rs` has the steps,
//! and `send_to_sign_in.rs` takes the first.

use http::StatusCode;

use super::request::{AGAIN, EndpointRequest};
use super::return_to::ReturnTo;
use super::send_to_sign_in::{only_provider, send_to_sign_in};
use super::step_up::redirect_to_step_up;
use crate::authn::{CodeError, HandoverRequest, Offer, Wanted};
use crate::config::SameSite;
use crate::pages::Onward;
use crate::policy::Assurance;
use crate::request::{Fault, Origin, Reply, with_query};
use crate::session::hands_over_to_origin;

/// `handover?request=` on the host of `public_url`, and `handover?code=` on the other.
pub async fn continue_on_either_host(request: &EndpointRequest<'_>) -> Result<Reply, Fault> {
    match request.params.get("code") {
        Some(code) => finish(request, code).await,
        None if request.is_on_other_host() => Err(Fault::bad_request("The code is missing.")),
        None => offer(request).await,
    }
}

/// The request that an address to return to continues, if it is such an address.
pub fn request_in(to: &ReturnTo, request: &EndpointRequest<'_>) -> Option<HandoverRequest> {
    let query = to
        .as_str()
        .strip_prefix(&request.config().endpoint("handover"))?
        .strip_prefix("?request=")?;
    request.services.handovers.open(query.split(['&', '#']).next()?)
}

/// Step 2.
async fn offer(request: &EndpointRequest<'_>) -> Result<Reply, Fault> {
    let (services, config, sealed) = (request.services, request.config(), request.param("request"));
    let invalid = |cause| {
        Fault::login_failed("This sign-in can’t be continued. Please open the app again.")
            .because(cause)
    };
    let asked = services.handovers.open(sealed).ok_or_else(|| {
        invalid("the hand-over request is missing, altered or sealed with another secret")
    })?;
    let origin =
        asked.origin.parse().ok().filter(|origin: &Origin| hands_over_to_origin(config, origin));
    let origin =
        origin.ok_or_else(|| invalid("no route names the host of this hand-over, or its port is not that of `public_url` and it is not in `trusted_origins`"))?;
    if asked.has_expired(services.clock.now()) {
        return Ok(request.redirect(&with_query(
            &format!("{origin}{}", config.endpoint("sign_in")),
            &[("rd", &asked.to)],
        )));
    }

    let here = request.here();
    let Some(session) = request.session() else {
        // A strict cookie is left out of a navigation that another site began, and sent with the next.
        if config.session.cookie.same_site == SameSite::Strict && !request.has_param("own") {
            let url =
                with_query(&config.endpoint("handover"), &[("request", sealed), ("own", "1")]);
            return Ok(request.page(StatusCode::OK, &Onward { url: &url, is_signed_in: false }));
        }
        return send_to_sign_in(request, &here).await;
    };
    let Wanted { instead_of, assurance, switch } = &asked.wanted;
    // The sign-in page sends someone whose session lacks nothing straight back here.
    let would_come_back = *assurance == Assurance::default()
        && switch.is_empty()
        && only_provider(request).is_none()
        && session.unknown_claims().names.is_empty();
    if instead_of.as_deref() == Some(session.key()) && !would_come_back {
        return match switch.as_str() {
            _ if *assurance != Assurance::default() => redirect_to_step_up(request, *assurance)
                .await?
                .ok_or_else(|| invalid("this way of signing in cannot prove what the host needs")),
            "" => send_to_sign_in(request, &here).await,
            AGAIN => Ok(request.sign_in_again(&here)),
            _ => Ok(request.redirect(&request.sign_in_url(&here, true))),
        };
    }
    let cookie = services.sessions.host_cookie(session, &origin.host);
    let code = services.handovers.offer(&Offer { request: asked, cookie }).await?;
    // A fragment that the sign-in page has added to this request's address follows the redirects.
    Ok(request.redirect(&with_query(
        &format!("{origin}{}", config.endpoint("handover")),
        &[("code", &code)],
    )))
}

/// Step 3.
async fn finish(request: &EndpointRequest<'_>, code: &str) -> Result<Reply, Fault> {
    let (services, info) = (request.services, request.info);
    let refuse = |sentence, cause, retry: &str| {
        Err(Fault::login_failed(sentence).because(cause).retry_at(retry.into()))
    };
    const EXPIRED: &str = "This sign-in has expired, or was used already.";
    let (Offer { request: asked, cookie }, delete_nonce) = match services
        .handovers
        .redeem(code, &info.origin(), &request.head.headers)
        .await
    {
        Ok(redeemed) => redeemed,
        Err(CodeError::Spent) => {
            return refuse(EXPIRED, "the hand-over's code is unknown, used or expired", "/");
        }
        Err(CodeError::OtherOrigin) => {
            let cause = "the hand-over's code is for another scheme, host or port; a front proxy must report them alike for checks and for Doorward's endpoints";
            return refuse("This sign-in is for another address.", cause, "/");
        }
        Err(CodeError::OtherBrowser(to)) => {
            let sentence = "Your browser did not send back the cookie from the start of this sign-in. Check that cookies are allowed.";
            return refuse(
                sentence,
                "the hand-over's nonce cookie did not come back: it began in another browser, or cookies are blocked",
                &to,
            );
        }
        Err(CodeError::Store(error)) => return Err(error.into()),
    };
    let Some((line, session)) = services.sessions.set_host_cookie(&cookie, &info.host).await?
    else {
        return refuse(EXPIRED, "the session ended during the hand-over", &asked.to);
    };
    tracing::debug!(user = session.user(), host = %info.host.name(), "a session was handed over");
    Ok(request
        .go_on_to(&ReturnTo::own(&asked.to, request.config()), vec![line, delete_nonce])
        .await)
}
