//! The authorization endpoint: the user has signed in, and is asked whether a client may act for
//! them at one MCP server. They are asked every time, since a public client cannot prove who it is.

use std::time::Duration;

use http::StatusCode;
use serde::{Deserialize, Serialize};
use url::Url;

use crate::admission::Restrictions;
use crate::config::Resource;
use crate::endpoints::request::EndpointRequest;
use crate::endpoints::step_up::{StepUp, step_up_to_make_grant};
use crate::endpoints::tokens;
use crate::grants::authorization_server::{Client, is_local};
use crate::grants::{CodeBinding, Kind, NewGrant};
use crate::humanize::duration_in_words;
use crate::pages::grants::{ClientMistake, Consent};
use crate::policy::{self, Caller};
use crate::request::{Fault, Reply, with_query};
use crate::secret::from_base64url;

const PAGE: &str = "oauth/authorize";
const CODE_LIFETIME: Duration = Duration::from_secs(60);

/// Where the client gets its answer.
#[derive(Serialize, Deserialize)]
struct Callback {
    redirect_uri: String,
    state: String,
}

/// A request that has passed every check, as the consent page showed it.
#[derive(Serialize, Deserialize)]
struct Asked {
    client_id: String,
    client_name: String,
    callback: Callback,
    challenge: String,
    resource: Resource,
}

pub async fn authorize(request: &EndpointRequest<'_>) -> Result<Reply, Fault> {
    if request.is_post() { answer(request).await } else { ask(request).await }
}

async fn ask(request: &EndpointRequest<'_>) -> Result<Reply, Fault> {
    let (server, session, config) =
        (request.services.authorization_server()?, request.signed_in()?, request.config());
    // Until the client and its URI are known to belong together, an error is a page and never a redirect.
    let client = match request.param("client_id") {
        id if id.contains("://") => {
            server.documents.client(id, session.user(), request.info).await?
        }
        id => Client::from_registered_id(id)?,
    };
    let callback = Callback {
        redirect_uri: client.redirect_uri(request.params.get("redirect_uri"))?,
        state: request.param("state").into(),
    };
    let (challenge, resource) = match read_request(request) {
        Ok(read) => read,
        Err(fault) => return Ok(tell_client(request, &callback, &fault)),
    };

    let routes = config.mcp_routes_at(&resource.host, &resource.path);
    let admits = |caller: Caller<'_>| {
        let caller = caller.without_sign_in_time();
        routes.iter().any(|route| policy::may_admit(&config.rules, route, caller))
    };
    let refusal = Fault::forbidden(format!(
        "Your account has no access to {resource}, so no app can be given any."
    ));
    if let StepUp::Needed(sign_in_first) = step_up_to_make_grant(request, admits, refusal).await? {
        return Ok(sign_in_first);
    }

    let asked =
        Asked { client_id: client.id, client_name: client.name, callback, challenge, resource };
    let page = Consent {
        client: &asked.client_name,
        publisher: client.publisher.as_deref(),
        redirect_host: host_of(&asked.callback.redirect_uri),
        is_local: is_local(&asked.callback.redirect_uri),
        resource: asked.resource.to_string(),
        title: routes.iter().find_map(|route| Some(&*route.app.as_ref()?.title)),
        lifetime: duration_in_words(config.grant_lifetime()),
        who: session.identity().label(),
        switch_account: request.sign_in_url(&request.here(), true),
        form: server.seal_form(PAGE, session, &asked),
    };
    Ok(request.page(StatusCode::OK, &page))
}

/// The PKCE challenge and the resource. There are no scopes, so `scope` is ignored.
fn read_request(request: &EndpointRequest<'_>) -> Result<(String, Resource), Fault> {
    if request.param("response_type") != "code" {
        return Err(Fault::oauth("unsupported_response_type", "response_type must be code."));
    }
    let challenge = request.param("code_challenge");
    if request.param("code_challenge_method") != "S256"
        || from_base64url(challenge).is_none_or(|hash| hash.len() != 32)
    {
        return Err(Fault::oauth(
            "invalid_request",
            "A code_challenge with the method S256 is required.",
        ));
    }
    let resource =
        super::token::resource_of(request)?.or_else(|| request.config().only_mcp_resource());
    let missing = || {
        Fault::oauth(
            "invalid_target",
            "resource must name the MCP server, as this site has several.",
        )
    };
    Ok((challenge.into(), resource.ok_or_else(missing)?))
}

async fn answer(request: &EndpointRequest<'_>) -> Result<Reply, Fault> {
    let (server, session) = (request.services.authorization_server()?, request.signed_in()?);
    let Asked { client_id, client_name, callback, challenge, resource } =
        server.open_form(PAGE, session, request.param("form"))?;
    if request.param("action") != "approve" {
        return Ok(request.redirect(&callback.url(request, &[("error", "access_denied")])));
    }
    let new = NewGrant {
        kind: Kind::Mcp,
        name: format!("{client_name}, at {}", host_of(&callback.redirect_uri)),
        restrictions: Restrictions { resource: Some(resource), ..Restrictions::default() },
        lifetime: Duration::MAX,
        code: Some(CodeBinding {
            client_id,
            redirect_uri: Some(callback.redirect_uri.clone()),
            challenge: Some(challenge),
            until: request.services.clock.now() + CODE_LIFETIME,
        }),
    };
    let (_, code) = tokens::create(request, new).await?;
    Ok(request.redirect(&callback.url(request, &[("code", code.expose())])))
}

/// Anyone can register any site, so a redirect that needs no click would lead users from here to
/// anywhere (RFC 9700 §4.11.2). Only a local program gets one.
fn tell_client(request: &EndpointRequest<'_>, callback: &Callback, fault: &Fault) -> Reply {
    let url =
        callback.url(request, &[("error", fault.code), ("error_description", &fault.sentence)]);
    if is_local(&callback.redirect_uri) {
        return request.redirect(&url);
    }
    let page = ClientMistake {
        sentence: &fault.sentence,
        redirect_host: host_of(&callback.redirect_uri),
        back: url,
    };
    request.page(StatusCode::BAD_REQUEST, &page)
}

impl Callback {
    /// `iss` lets the client tell this server's answers from another's (RFC 9207).
    fn url(&self, request: &EndpointRequest<'_>, outcome: &[(&str, &str)]) -> String {
        let issuer = request.config().issuer();
        with_query(
            &self.redirect_uri,
            &[outcome, &[("state", &self.state), ("iss", &issuer)]].concat(),
        )
    }
}

fn host_of(uri: &str) -> String {
    Url::parse(uri).ok().and_then(|url| url.host_str().map(From::from)).unwrap_or_default()
}
