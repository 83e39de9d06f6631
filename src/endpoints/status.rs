//! The endpoints for programs: the caller's identity, the assertion's keys, and the probes.

use http::StatusCode;
use serde_json::json;

use super::request::EndpointRequest;
use super::services::Services;
use crate::pages;
use crate::policy::Caller;
use crate::request::{Fault, Reply};

pub async fn userinfo(request: &EndpointRequest<'_>) -> Result<Reply, Fault> {
    let principal = request.principal.as_ref().ok_or_else(Fault::bad_credential)?;
    let identity = principal.identity();
    let caller = Caller::new(identity, request.services.clock.now());
    let info = json!({
        "user": principal.user(),
        "provider": identity.provider,
        "subject": identity.subject,
        "email": identity.email,
        "name": identity.name,
        "username": identity.username,
        "groups": identity.groups,
        "roles": caller.roles(&request.config().rules.roles).collect::<Vec<_>>(),
        "mfa": identity.mfa,
        "claims": identity.claims,
    });
    Ok(pages::json(StatusCode::OK, &info))
}

pub async fn jwks(request: &EndpointRequest<'_>) -> Result<Reply, Fault> {
    Ok(pages::json(StatusCode::OK, &request.services.assertions.jwks()))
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
