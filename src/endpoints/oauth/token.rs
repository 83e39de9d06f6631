//! The token and revocation endpoints.

use http::StatusCode;
use serde_json::json;

use crate::config::Resource;
use crate::endpoints::request::EndpointRequest;
use crate::grants::authorization_server::DEVICE_CODE_GRANT;
use crate::grants::{ExchangeError, GrantError, Redemption};
use crate::pages;
use crate::request::{Fault, Reply};
use crate::telemetry::SecurityEvent;

pub async fn token(request: &EndpointRequest<'_>) -> Result<Reply, Fault> {
    let server = request.services.authorization_server()?;
    let grant_type = required(request, "grant_type")?;
    let client = Redemption {
        client_id: required(request, "client_id")?,
        resource: resource_of(request)?,
        ..Redemption::default()
    };
    let exchanged = match grant_type {
        "authorization_code" => {
            let (redirect_uri, verifier) =
                (request.params.get("redirect_uri"), request.params.get("code_verifier"));
            server
                .grants
                .redeem_code(
                    required(request, "code")?,
                    &Redemption { redirect_uri, verifier, ..client },
                )
                .await
        }
        "refresh_token" => {
            server.grants.refresh(required(request, "refresh_token")?, &client).await
        }
        DEVICE_CODE_GRANT if request.config().tokens.is_some() => {
            let code = server.devices.poll(required(request, "device_code")?).await?;
            server.grants.redeem_code(code.expose(), &client).await
        }
        _ => {
            return Err(Fault::oauth(
                "unsupported_grant_type",
                "This grant_type is not supported.",
            ));
        }
    };
    let tokens = exchanged.map_err(|error| refusal(request, error))?;
    let answer = json!({
        "access_token": tokens.access.expose(),
        "token_type": "Bearer",
        "expires_in": tokens.expires.since(request.services.clock.now()).as_secs(),
        "refresh_token": tokens.refresh.expose(),
    });
    Ok(pages::json(StatusCode::OK, &answer))
}

/// RFC 7009. A token that is unknown is no error.
pub async fn revoke(request: &EndpointRequest<'_>) -> Result<Reply, Fault> {
    let grants = &request.services.authorization_server()?.grants;
    if let Some(grant) = grants.give_back(required(request, "token")?).await? {
        SecurityEvent::GRANT_REVOKED.log_with_grant(
            request.info,
            &grant.user(),
            &grant.id,
            &grant.name,
        );
    }
    Ok(pages::text(StatusCode::OK, ""))
}

/// RFC 8707. `None` if the client names none.
pub fn resource_of(request: &EndpointRequest<'_>) -> Result<Option<Resource>, Fault> {
    let unknown =
        || Fault::oauth("invalid_target", "resource is not the URL of an MCP server on this site.");
    request
        .params
        .get("resource")
        .map(|url| request.config().mcp_resource(url).ok_or_else(unknown))
        .transpose()
}

fn required<'r>(request: &'r EndpointRequest<'_>, name: &str) -> Result<&'r str, Fault> {
    request
        .params
        .get(name)
        .ok_or_else(|| Fault::oauth("invalid_request", format!("{name} is missing.")))
}

fn refusal(request: &EndpointRequest<'_>, error: ExchangeError) -> Fault {
    let invalid = |sentence: String| Fault::oauth("invalid_grant", sentence);
    match error {
        ExchangeError::Grant(GrantError::Unavailable(fault)) => fault,
        ExchangeError::Grant(GrantError::Invalid(cause)) => {
            invalid(format!("The code or token is refused: {cause}."))
        }
        ExchangeError::Grant(GrantError::Paused) => {
            invalid(GrantError::how_to_resume(request.config()))
        }
        ExchangeError::OtherResource => {
            Fault::oauth("invalid_target", "The grant is for another resource.")
        }
        ExchangeError::Reused(grant) => {
            SecurityEvent::GRANT_REUSED.log_with_grant(
                request.info,
                &grant.user(),
                &grant.id,
                &grant.name,
            );
            invalid("The code or token was used before, so its grant is now revoked.".into())
        }
    }
}
