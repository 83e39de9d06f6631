//! The endpoints for programs: the caller's identity, the assertion's keys, and the probes.

use http::StatusCode;
use serde_json::json;

use super::request::EndpointRequest;
use crate::pages;
use crate::services::Services;

use crate::request::{Fault, Reply};

pub async fn userinfo(request: &EndpointRequest<'_>) -> Result<Reply, Fault> {
    let principal = request.principal.as_ref().ok_or_else(Fault::bad_credential)?;
    let identity = principal.identity();
    let (caller, roles) =
        (principal.caller(request.services.clock.now()), &request.config().rules.roles);
    if let Some(grant) = principal.grant() {
        if grant.restrictions.resource.is_some() {
            return Err(Fault::bad_token("This token was issued for another address."));
        }
        request.services.admission.check_may_use_tokens(caller)?;
    }
    // A page would take a role that is left out for one that the user lacks.
    if caller.unknown_claims().is_some_and(|unknown| unknown.is_certain)
        && caller.has_unknown_role(roles)
    {
        return Ok(request.unauthenticated(&request.here()));
    }
    let info = json!({
        "user": principal.user(),
        "provider": identity.provider,
        "subject": identity.subject,
        "email": identity.email,
        "name": identity.name,
        "username": identity.username,
        "groups": identity.groups,
        "roles": caller.roles(roles).collect::<Vec<_>>(),
        "mfa": identity.mfa,
        "claims": identity.claims,
    });
    Ok(pages::json(StatusCode::OK, &info))
}

pub async fn jwks(request: &EndpointRequest<'_>) -> Result<Reply, Fault> {
    Ok(pages::json(StatusCode::OK, &request.services.assertions.jwks()?))
}

pub async fn healthz(_: &EndpointRequest<'_>) -> Result<Reply, Fault> {
    Ok(liveness())
}

pub async fn readyz(request: &EndpointRequest<'_>) -> Result<Reply, Fault> {
    Ok(readiness(request.services).await)
}

pub fn liveness() -> Reply {
    pages::text(StatusCode::OK, "ok\n")
}

/// Anyone can ask this, so the cause of a failure is only in the log.
pub async fn readiness(services: &Services) -> Reply {
    match services.storage.ping().await {
        Ok(()) => pages::text(StatusCode::OK, "ok\n"),
        Err(_) => pages::text(StatusCode::SERVICE_UNAVAILABLE, "the store is down\n"),
    }
}
