//! Finding a site's authorization server, and calling it.

use std::time::Duration;

use http::{StatusCode, header};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use url::Url;

use crate::cli::{Failed, failed};
use crate::config::SERVER_METADATA;
use crate::grants::authorization_server::CLI_CLIENT_ID;
use crate::request::{Origin, Scheme, causes};

/// The part of its metadata that is used. It is stored in the credential file.
#[derive(Clone, Serialize, Deserialize)]
pub struct Server {
    pub issuer: String,
    pub device_authorization_endpoint: Option<Url>,
    pub token_endpoint: Url,
    pub revocation_endpoint: Url,
}

pub enum CallError {
    /// An OAuth error.
    Refused { code: String, description: String },
    /// No answer, or none that could be read. The text never quotes the answer, which may hold tokens.
    Failed(String),
}

/// The issuers that a URL could belong to, the one with the longest path first.
pub fn issuers_for(url: &Url) -> Vec<String> {
    let (origin, path) = (url.origin().ascii_serialization(), url.path().trim_end_matches('/'));
    let ends = [path.len()].into_iter().chain(path.rmatch_indices('/').map(|(at, _)| at));
    ends.map(|end| format!("{origin}{}", &path[..end])).collect()
}

impl Server {
    pub async fn discover(url: &Url) -> Result<Self, Failed> {
        let origin =
            Origin::of(url).filter(|origin| origin.scheme == Scheme::Https || origin.is_loopback());
        origin.ok_or_else(|| {
            failed("the address must start with https://, since tokens travel to it")
        })?;
        let origin = url.origin().ascii_serialization();
        for issuer in issuers_for(url) {
            let address = format!("{origin}{SERVER_METADATA}{}", &issuer[origin.len()..]);
            let (status, body) = send(client()?.get(address)).await?;
            // RFC 8414 §3.3. Tokens go only to the site that the user named.
            let is_own = |server: &Self| {
                let mut endpoints = server
                    .device_authorization_endpoint
                    .iter()
                    .chain([&server.token_endpoint, &server.revocation_endpoint]);
                status == StatusCode::OK
                    && server.issuer == issuer
                    && endpoints.all(|endpoint| endpoint.origin() == url.origin())
            };
            if let Some(server) = serde_json::from_slice(&body).ok().filter(is_own) {
                return Ok(server);
            }
        }
        Err(failed(format_args!(
            "{origin} offers no sign-in from a terminal; give the address of its sign-in page (`public_url`), whose config must have `tokens`"
        )))
    }
}

pub async fn post<T: DeserializeOwned>(
    endpoint: &Url,
    form: &[(&str, &str)],
) -> Result<T, CallError> {
    let body = send_form(endpoint, form).await?;
    serde_json::from_slice(&body).map_err(|_| {
        CallError::Failed(format!("{endpoint} did not answer with the JSON that was expected"))
    })
}

/// Returns the body of a successful answer.
pub async fn send_form(endpoint: &Url, form: &[(&str, &str)]) -> Result<bytes::Bytes, CallError> {
    let form = url::form_urlencoded::Serializer::new(String::new())
        .extend_pairs(form)
        .append_pair("client_id", CLI_CLIENT_ID)
        .finish();
    let request = client()?
        .post(endpoint.clone())
        .header(header::CONTENT_TYPE, "application/x-www-form-urlencoded");
    let (status, body) = send(request.body(form)).await?;
    if status == StatusCode::OK {
        return Ok(body);
    }
    let error: serde_json::Value = serde_json::from_slice(&body).unwrap_or_default();
    Err(match error["error"].as_str() {
        Some(code) if status.is_client_error() => CallError::Refused {
            code: code.into(),
            description: printable(error["error_description"].as_str().unwrap_or(code)),
        },
        _ => CallError::Failed(format!("{endpoint} answered {status}")),
    })
}

/// What a server sends must not steer the terminal.
pub fn printable(text: &str) -> String {
    text.replace(char::is_control, "")
}

fn client() -> Result<reqwest::Client, CallError> {
    Ok(crate::tls::http_client(&[]).timeout(Duration::from_secs(20)).build()?)
}

async fn send(request: reqwest::RequestBuilder) -> Result<(StatusCode, bytes::Bytes), CallError> {
    let response = request.send().await?;
    Ok((response.status(), response.bytes().await?))
}

impl From<reqwest::Error> for CallError {
    fn from(error: reqwest::Error) -> Self {
        Self::Failed(causes(&error))
    }
}

impl From<CallError> for Failed {
    fn from(error: CallError) -> Self {
        match error {
            CallError::Refused { description: text, .. } | CallError::Failed(text) => failed(text),
        }
    }
}
