//! Signing out, at the user's wish or at the provider's.

use std::time::Duration;

use http::{Method, StatusCode};

use super::request::EndpointRequest;
use super::return_to::ReturnTo;
use crate::admission::distrusts;
use crate::attempt_limits::Limit;
use crate::config::StoreConfig;
use crate::pages::{self, SignOut, SignedOut, with_cookies};
use crate::request::{Fault, Initiator, Reply, is_navigation};
use crate::session::{ActiveSession, SessionScope, Usage};
use crate::telemetry::SecurityEvent;

pub async fn sign_out(request: &EndpointRequest<'_>) -> Result<Reply, Fault> {
    let (services, headers) = (request.services, &request.head.headers);
    if !is_intended(request) {
        if request.is_post() && !is_navigation(headers) {
            return Err(Fault::cross_origin());
        }
        return Ok(ask_first(request, request.session()));
    }

    let mut next = request.link("signed_out", &[]);
    let ended = services.sessions.end_all_in(headers).await?;
    for session in &ended {
        SecurityEvent::SIGNED_OUT.log(request.info, Some(&session.identity.user()));
        let Some((provider, tokens)) =
            services.providers.of(session).zip(session.provider_tokens.as_ref())
        else {
            continue;
        };
        let logout_page =
            provider.sign_out(tokens, &request.config().endpoint_url("signed_out")).await;
        // A script could not follow a redirect to the provider's site.
        if let Some(url) = logout_page
            && (!headers.contains_key("sec-fetch-mode") || is_navigation(headers))
        {
            next = url.into();
        }
    }
    // The browser may have a newer session at `public_url`, which this host's cookie does not lead
    // to. A page load is asked about that there, but a script would take the redirect for success.
    let had_latest = request.session().is_some() && ended.iter().any(|session| !session.replaced);
    if request.is_on_other_host() && !had_latest && !is_navigation(headers) {
        let sentence = format!(
            "This host has no session to end. To be sure that you are signed out, open {}.",
            request.config().endpoint_url("sign_out")
        );
        return Err(Fault::new(
            StatusCode::CONFLICT,
            "sign_out_failed",
            "Not signed out",
            sentence,
        ));
    }
    Ok(with_cookies(request.redirect(&next), request.cookies().delete_session(headers)))
}

/// It would be dangerous to tell someone that they are signed out when they are not. So this looks
/// for the session itself, and fails if a store is down.
pub async fn signed_out(request: &EndpointRequest<'_>) -> Result<Reply, Fault> {
    let (sessions, now) = (&request.services.sessions, request.services.clock.now());
    if let Some(session) = sessions
        .authenticate(&request.head.headers, &request.info.host, Usage::Inspection, now)
        .await?
    {
        return Ok(ask_first(request, Some(&session)));
    }
    let sign_in = request.sign_in_url(&ReturnTo::home(request.config()), false);
    Ok(request.page(StatusCode::OK, &SignedOut { sign_in: &sign_in }))
}

/// OpenID Connect Back-Channel Logout 1.0.
pub async fn backchannel(request: &EndpointRequest<'_>) -> Result<Reply, Fault> {
    let (services, id) = (request.services, request.rest_of_path);
    let provider = services.providers.get(id).ok_or_else(Fault::not_found)?;
    let refused = |cause: &str| {
        Fault::bad_request("The logout token is not valid.")
            .because(format!("provider {id}: {cause}"))
    };
    let token =
        request.params.get("logout_token").ok_or_else(|| refused("no logout_token was sent"))?;
    let logout =
        provider.read_logout_token(token).await.map_err(|failure| match failure.into_outage() {
            Ok(outage) => Fault::unavailable(outage.cause),
            Err(cause) => refused(&cause),
        })?;

    // A replayed token would end the sessions that were begun since its first use.
    let (store, used) = (&services.storage.shared, format!("logout:{id}:{}", logout.id));
    if store.get(&used).await?.is_some() {
        return Err(refused("the logout token was used before"));
    }
    let scope = match (&logout.sid, &logout.sub) {
        (Some(sid), _) => SessionScope::ProviderSession { provider: id, sid },
        (None, Some(sub)) => SessionScope::Subject { provider: id, sub },
        (None, None) => return Err(refused("the logout token has neither sid nor sub")),
    };
    services.sessions.end_scope(scope, None).await?;
    // The logout has been carried out, so the provider is told so even if this mark is not saved.
    let _ = store.swap(&used, None, Some(("", logout.valid_for + Duration::from_secs(1)))).await;
    SecurityEvent::PROVIDER_LOGOUT
        .log(request.info, logout.sub.map(|sub| format!("{id}:{sub}")).as_deref());
    Ok(pages::text(StatusCode::OK, ""))
}

/// OpenID Connect Front-Channel Logout 1.0. The answer is no page of ours, so a frame may show it.
pub async fn frontchannel(request: &EndpointRequest<'_>) -> Result<Reply, Fault> {
    let (services, id) = (request.services, request.rest_of_path);
    let provider =
        services.providers.get(id).filter(|provider| provider.config.frontchannel_logout);
    let provider = provider.ok_or_else(Fault::not_found)?;
    let refused = |cause: &str| {
        Fault::bad_request("The logout request is not valid.")
            .because(format!("provider {id}: {cause}"))
    };
    provider
        .check_logout_issuer(request.params.get("iss"))
        .map_err(|failure| refused(&failure.to_string()))?;
    let sid = request.params.get("sid").ok_or_else(|| refused("no sid was sent"))?;
    // Only a store can tell a real `sid` from a made-up one, which would take up memory.
    if request.config().session.store == StoreConfig::Cookie {
        services
            .limiter
            .charge(&[Limit::logouts_from(request.info.client)], request.info, None)
            .await?;
    }
    if services
        .sessions
        .end_unverified_scope(SessionScope::ProviderSession { provider: id, sid })
        .await?
    {
        SecurityEvent::PROVIDER_LOGOUT.log(request.info, None);
    }
    Ok(pages::text(StatusCode::OK, ""))
}

/// Whether the user meant to sign out, rather than another site or a prefetch sending the request.
fn is_intended(request: &EndpointRequest<'_>) -> bool {
    let headers = &request.head.headers;
    let initiator = Initiator::of(headers, request.info);
    match request.head.method {
        _ if distrusts(request.config(), &initiator, &request.info.host) => false,
        Method::POST => true,
        Method::GET => initiator != Initiator::Unknown && !headers.contains_key("sec-purpose"),
        _ => false,
    }
}

fn ask_first(request: &EndpointRequest<'_>, session: Option<&ActiveSession>) -> Reply {
    let who = session.map(|session| session.identity().label());
    request.page(StatusCode::OK, &SignOut { who: who.as_deref() })
}
