//! The token and revocation endpoints.

use std::pin::Pin;
use std::time::Duration;

use http::{HeaderValue, StatusCode, header};
use oauth2::basic::{
    BasicErrorResponse, BasicRevocationErrorResponse, BasicTokenIntrospectionResponse,
    BasicTokenType,
};
use oauth2::{
    AsyncHttpClient, AuthType, AuthorizationCode, ClientId, ClientSecret, EndpointNotSet,
    EndpointSet, ExtraTokenFields, HttpRequest, HttpResponse, PkceCodeVerifier, RedirectUrl,
    RefreshToken, RequestTokenError, StandardRevocableToken, StandardTokenResponse, TokenResponse,
    TokenUrl,
};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use url::{Url, form_urlencoded};

use super::discovery::Metadata;
use super::http::describe_error;
use super::{Failure, Provider, down, invalid, text};
use crate::claims::Claims;
use crate::config::{AssertionAudience, ClientAuth};
use crate::secret::{Secret, random_text};

pub struct Tokens {
    /// Azure AD B2C sends none unless an API's scope was asked for.
    pub access: Option<Secret>,
    pub id: Option<Secret>,
    pub refresh: Option<Secret>,
    pub lifetime: Option<Duration>,
}

#[derive(Debug, Serialize, Deserialize)]
struct IdToken {
    id_token: Option<Secret>,
}

impl ExtraTokenFields for IdToken {}

type TokenReply = StandardTokenResponse<IdToken, BasicTokenType>;
type Client = oauth2::Client<
    BasicErrorResponse,
    TokenReply,
    BasicTokenIntrospectionResponse,
    StandardRevocableToken,
    BasicRevocationErrorResponse,
    EndpointNotSet,
    EndpointNotSet,
    EndpointNotSet,
    EndpointNotSet,
    EndpointSet,
>;

impl Provider {
    pub(super) async fn redeem_code(
        &self,
        metadata: &Metadata,
        code: &str,
        verifier: Secret,
    ) -> Result<Tokens, Failure> {
        let client = self.client(metadata);
        let mut request = client.exchange_code(AuthorizationCode::new(code.into()));
        if self.config.pkce {
            request = request.set_pkce_verifier(PkceCodeVerifier::new(verifier.expose().into()));
        }
        tokens(request.request_async(&Transport(self, metadata)).await)
    }

    pub(super) async fn redeem_refresh_token(
        &self,
        metadata: &Metadata,
        token: &Secret,
    ) -> Result<Tokens, Failure> {
        let (client, token) = (self.client(metadata), RefreshToken::new(token.expose().into()));
        tokens(
            client.exchange_refresh_token(&token).request_async(&Transport(self, metadata)).await,
        )
    }

    /// RFC 7009. The library's own call refuses plain http, which container networks use.
    pub(super) async fn revoke(
        &self,
        metadata: &Metadata,
        url: &Url,
        token: &Secret,
    ) -> Result<(), Failure> {
        let form = [("token", token.expose()), ("token_type_hint", "refresh_token")];
        match self.post_as_client(metadata, url, &metadata.stated_revoke, &form).await?.status() {
            status if status.is_success() => Ok(()),
            status => Err(invalid(format!("the revocation endpoint answered {status}"))),
        }
    }

    /// Posts a form with the client's credentials. `stated` is `url` as the provider names it.
    pub(super) async fn post_as_client(
        &self,
        metadata: &Metadata,
        url: &Url,
        stated: &str,
        form: &[(&str, &str)],
    ) -> Result<HttpResponse, Failure> {
        let mut form = form.to_vec();
        let mut request = http::Request::post(url.as_str())
            .header(header::CONTENT_TYPE, "application/x-www-form-urlencoded");
        let id = self.config.client_id.as_str();
        match self.secret(metadata) {
            Some((secret, AuthType::BasicAuth)) => {
                request = request.header(header::AUTHORIZATION, basic(id, secret))
            }
            Some((secret, _)) => {
                form.extend([("client_id", id), ("client_secret", secret.expose())])
            }
            None => form.push(("client_id", id)),
        }
        let body = form_urlencoded::Serializer::new(String::new())
            .extend_pairs(form)
            .finish()
            .into_bytes();
        let request = request.body(body).map_err(|_| invalid("an endpoint's URL is not valid"))?;
        self.documents.http.send(self.with_assertion(request, metadata, stated)?).await
    }

    fn client(&self, metadata: &Metadata) -> Client {
        let client = oauth2::Client::new(ClientId::new(self.config.client_id.clone()))
            .set_token_uri(TokenUrl::from_url(metadata.token.clone()))
            .set_redirect_uri(RedirectUrl::from_url(self.config.redirect_url.clone()));
        match self.secret(metadata) {
            Some((secret, how)) => client
                .set_client_secret(ClientSecret::new(secret.expose().into()))
                .set_auth_type(how),
            None => client,
        }
    }

    fn secret(&self, metadata: &Metadata) -> Option<(&Secret, AuthType)> {
        match &self.config.client_auth {
            ClientAuth::Secret(secret) if metadata.takes_only_post_auth => {
                Some((secret, AuthType::RequestBody))
            }
            ClientAuth::Secret(secret) | ClientAuth::Basic(secret) => {
                Some((secret, AuthType::BasicAuth))
            }
            ClientAuth::Post(secret) => Some((secret, AuthType::RequestBody)),
            ClientAuth::PrivateKeyJwt(_) | ClientAuth::None => None,
        }
    }

    /// Adds the JWT of `private_key_jwt` (RFC 7523 §2.2) to a form that goes to `endpoint`.
    fn with_assertion(
        &self,
        mut request: HttpRequest,
        metadata: &Metadata,
        endpoint: &str,
    ) -> Result<HttpRequest, Failure> {
        let ClientAuth::PrivateKeyJwt(key) = &self.config.client_auth else { return Ok(request) };
        let (id, now) = (&self.config.client_id, self.clock.now().secs());
        let audience = match (self.config.client_assertion_audience, &self.config.openid) {
            (AssertionAudience::Issuer, Some(openid)) => &openid.issuer,
            (AssertionAudience::Endpoint, _) => endpoint,
            _ => &metadata.stated_token,
        };
        let claims = json!({
            "iss": id, "sub": id, "aud": audience, "jti": random_text::<16>(),
            "iat": now, "nbf": now.saturating_sub(60), "exp": now + 120,
        });
        let assertion = key
            .sign(&claims)
            .map_err(|error| Failure::Setup(format!("`private_key` cannot sign: {error}")))?;
        let kind = "urn%3Aietf%3Aparams%3Aoauth%3Aclient-assertion-type%3Ajwt-bearer";
        request
            .body_mut()
            .extend(format!("&client_assertion_type={kind}&client_assertion={assertion}").bytes());
        Ok(request)
    }
}

/// RFC 6749 §2.3.1.
fn basic(id: &str, secret: &Secret) -> String {
    let [id, secret] = [id, secret.expose()]
        .map(|part| form_urlencoded::byte_serialize(part.as_bytes()).collect::<String>());
    format!(
        "Basic {}",
        base64::Engine::encode(
            &base64::engine::general_purpose::STANDARD,
            format!("{id}:{secret}")
        )
    )
}

/// Sends the library's requests, and hands it answers in the strict form that it can read.
struct Transport<'a>(&'a Provider, &'a Metadata);

impl<'c> AsyncHttpClient<'c> for Transport<'_> {
    type Error = Failure;
    type Future = Pin<Box<dyn Future<Output = Result<HttpResponse, Failure>> + Send + 'c>>;

    fn call(&'c self, request: HttpRequest) -> Self::Future {
        let Self(provider, metadata) = self;
        Box::pin(async {
            regular(
                &provider
                    .documents
                    .http
                    .send(provider.with_assertion(request, metadata, &metadata.stated_token)?)
                    .await?,
            )
        })
    }
}

/// The answer in the form that RFC 6749 §5.1 prescribes, or the error that it reports.
fn regular(response: &HttpResponse) -> Result<HttpResponse, Failure> {
    let status = response.status();
    let mut fields: Claims = serde_json::from_slice(response.body()).map_err(|_| {
        refusal(status, "", format!("the token endpoint answered {status}, and not with JSON"))
    })?;
    // GitHub sends errors with status 200, and Facebook as an object.
    let (code, description) = match fields.get("error") {
        Some(Value::Object(error)) => (text(error, "type"), text(error, "message")),
        _ => (text(&fields, "error"), text(&fields, "error_description")),
    };
    if code.is_some() || !status.is_success() {
        let name = code.clone().unwrap_or_else(|| status.to_string());
        let cause = describe_error(&name, description.as_deref());
        return Err(refusal(status, &code.unwrap_or_default(), cause));
    }
    // The library demands an access token, which an ID token can do without.
    if text(&fields, "id_token").is_some() && text(&fields, "access_token").is_none() {
        fields.insert("access_token".into(), "".into());
    }
    let seconds = fields
        .get("expires_in")
        .or_else(|| fields.get("id_token_expires_in"))
        .and_then(|given| given.as_f64().or_else(|| given.as_str()?.parse().ok()));
    fields.insert("expires_in".into(), seconds.map(|seconds| seconds as u64).into());
    fields.insert("token_type".into(), "bearer".into());
    fields.remove("scope");
    let mut regular = HttpResponse::new(Value::from(fields).to_string().into_bytes());
    regular
        .headers_mut()
        .insert(header::CONTENT_TYPE, HeaderValue::from_static("application/json"));
    Ok(regular)
}

/// Whose fault an error of the token endpoint is (RFC 6749 §5.2). Providers refuse a dead grant
/// with many codes, so any that is not known to mean something else counts as such a refusal.
fn refusal(status: StatusCode, code: &str, cause: String) -> Failure {
    match code {
        "invalid_grant"
        | "bad_refresh_token"
        | "bad_verification_code"
        | "interaction_required"
        | "login_required"
        | "consent_required" => Failure::Spent(cause),
        "invalid_client" | "unauthorized_client" | "incorrect_client_credentials" => {
            Failure::Setup(cause)
        }
        "temporarily_unavailable" | "server_error" => down(cause),

        // Auth0 gives `access_denied` with this status for a wrong secret.
        "" | "access_denied" if status == StatusCode::UNAUTHORIZED => {
            Failure::Setup(format!("{cause}; the client secret is wrong"))
        }
        "access_denied" => Failure::Declined(cause),
        _ => invalid(cause),
    }
}

fn tokens(
    result: Result<TokenReply, RequestTokenError<Failure, BasicErrorResponse>>,
) -> Result<Tokens, Failure> {
    let answer = result.map_err(|error| match error {
        RequestTokenError::Request(failure) => failure,
        // The library's error holds the whole answer, tokens included.
        _ => invalid("the token endpoint's answer has no usable access_token"),
    })?;
    let given = |token: &str| (!token.is_empty()).then(|| Secret::new(token));
    Ok(Tokens {
        access: given(answer.access_token().secret()),
        id: answer.extra_fields().id_token.as_ref().and_then(|token| given(token.expose())),
        refresh: answer.refresh_token().and_then(|token| given(token.secret())),
        lifetime: answer.expires_in().filter(|lifetime| !lifetime.is_zero()),
    })
}
