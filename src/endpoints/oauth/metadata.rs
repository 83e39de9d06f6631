//! What a client needs before it can ask for access: the two metadata documents, and an id.

use http::StatusCode;
use serde_json::json;

use crate::endpoints::request::EndpointRequest;
use crate::grants::authorization_server::{Client, ClientMetadata, DEVICE_CODE_GRANT};
use crate::pages;
use crate::request::{Fault, Reply};

/// RFC 8414.
pub async fn of_server(request: &EndpointRequest<'_>) -> Result<Reply, Fault> {
    let config = request.config();
    let mut grant_types = vec!["refresh_token"];
    let mut metadata = json!({
        "issuer": config.issuer(),
        "token_endpoint": config.endpoint_url("oauth/token"),
        "token_endpoint_auth_methods_supported": ["none"],
        "revocation_endpoint": config.endpoint_url("oauth/revoke"),
        "revocation_endpoint_auth_methods_supported": ["none"],
        "response_types_supported": [],
    });
    if config.has_mcp {
        grant_types.push("authorization_code");
        metadata["authorization_endpoint"] = config.endpoint_url("oauth/authorize").into();
        metadata["registration_endpoint"] = config.endpoint_url("oauth/register").into();
        metadata["response_types_supported"] = json!(["code"]);
        metadata["response_modes_supported"] = json!(["query"]);
        metadata["code_challenge_methods_supported"] = json!(["S256"]);
        metadata["authorization_response_iss_parameter_supported"] = true.into();
        metadata["client_id_metadata_document_supported"] = true.into();
    }
    if config.tokens.is_some() {
        grant_types.push(DEVICE_CODE_GRANT);
        metadata["device_authorization_endpoint"] = config.endpoint_url("oauth/device").into();
    }
    metadata["grant_types_supported"] = grant_types.into();
    Ok(pages::json(StatusCode::OK, &metadata))
}

/// RFC 9728.
pub async fn of_resource(request: &EndpointRequest<'_>) -> Result<Reply, Fault> {
    let config = request.config();
    let metadata = json!({
        "resource": format!("{}{}", config.public_origin(request.info), request.rest_of_path),
        "authorization_servers": [config.issuer()],
        "bearer_methods_supported": ["header"],
    });
    Ok(pages::json(StatusCode::OK, &metadata))
}

/// RFC 7591. The answer has the values that hold, whatever the client asked for.
pub async fn register(request: &EndpointRequest<'_>) -> Result<Reply, Fault> {
    let unreadable = |_| {
        Fault::oauth(
            "invalid_client_metadata",
            "The body is not a JSON object with `redirect_uris`.",
        )
    };
    let client = Client::register(
        serde_json::from_slice::<ClientMetadata>(&request.body).map_err(unreadable)?,
    )?;
    let registered = json!({
        "client_id": client.id,
        "client_id_issued_at": request.services.clock.now().secs(),
        "client_name": client.name,
        "redirect_uris": client.redirect_uris,
        "token_endpoint_auth_method": "none",
        "grant_types": ["authorization_code", "refresh_token"],
        "response_types": ["code"],
    });
    Ok(pages::json(StatusCode::CREATED, &registered))
}
