//! Calls to a provider: each has a deadline and a size limit, and none follows a redirect.

use std::sync::OnceLock;
use std::time::{Duration, SystemTime};

use http::{HeaderMap, Request, Response, StatusCode, header};
use rustls::pki_types::CertificateDer;
use serde::de::DeserializeOwned;
use url::Url;

use super::failure::{Failure, down, invalid};
use crate::request::causes;
use crate::secret::Secret;
use crate::session::Outage;

const DEADLINE: Duration = Duration::from_secs(10);
const LONGEST_RETRY_AFTER: Duration = Duration::from_secs(3600);
const MAX_REPLY_BYTES: usize = 2 * 1024 * 1024;

pub struct Http {
    ca: Vec<CertificateDer<'static>>,
    client: OnceLock<Result<reqwest::Client, Failure>>,
}

/// A successful answer. Its body may hold tokens, so no error quotes it.
pub struct ProviderResponse {
    pub response: Response<Vec<u8>>,
    from: String,
}

impl Http {
    pub fn new(ca: Vec<CertificateDer<'static>>) -> Self {
        Self { ca, client: OnceLock::new() }
    }

    pub async fn get(
        &self,
        url: &Url,
        bearer: Option<&Secret>,
    ) -> Result<ProviderResponse, Failure> {
        let mut request = Request::get(url.as_str()).header(header::ACCEPT, "application/json");
        if let Some(token) = bearer {
            request = request.header(header::AUTHORIZATION, format!("Bearer {}", token.expose()));
        }
        let request = request
            .body(Vec::new())
            .map_err(|_| invalid("the access token is not fit for a header"))?;
        let (response, from) = (self.send(request).await?, without_query(url));
        match response.status() {
            status if status.is_success() => Ok(ProviderResponse { response, from }),
            status => Err(invalid(format!("{from} answered {status}"))),
        }
    }

    pub async fn send(&self, request: Request<Vec<u8>>) -> Result<Response<Vec<u8>>, Failure> {
        let request = reqwest::Request::try_from(request)
            .map_err(|_| invalid("an endpoint's URL is not valid"))?;
        let to = without_query(request.url());
        let no_answer =
            |error: reqwest::Error| down(format!("{to}: {}", causes(&error.without_url())));
        let mut received = self.client()?.execute(request).await.map_err(no_answer)?;
        let status = received.status();
        if is_outage(status, received.headers()) {
            let retry_after =
                retry_after(received.headers()).unwrap_or_default().min(LONGEST_RETRY_AFTER);
            return Err(Failure::Down(Outage {
                cause: format!("{to} answered {status}"),
                retry_after,
            }));
        }
        let mut response = Response::new(Vec::new());
        *response.status_mut() = status;
        *response.headers_mut() = received.headers().clone();
        while let Some(chunk) = received.chunk().await.map_err(no_answer)? {
            if response.body().len() + chunk.len() > MAX_REPLY_BYTES {
                return Err(invalid(format!("{to} answered with more than 2 MiB")));
            }
            response.body_mut().extend_from_slice(&chunk);
        }
        Ok(response)
    }

    /// The client reads `HTTPS_PROXY`, `HTTP_PROXY` and `NO_PROXY` by itself.
    fn client(&self) -> Result<&reqwest::Client, Failure> {
        let client = self.client.get_or_init(|| {
            crate::tls::http_client(&self.ca)
                .timeout(DEADLINE)
                // A code or refresh token cannot be sent again if an idle connection closes under it.
                .pool_idle_timeout(Duration::from_secs(2))
                .build()
                .map_err(|error| Failure::Setup(causes(&error)))
        });
        client.as_ref().map_err(Failure::clone)
    }
}

impl ProviderResponse {
    pub fn json<T: DeserializeOwned>(&self) -> Result<T, Failure> {
        serde_json::from_slice(self.response.body()).map_err(|_| {
            invalid(format!("{} did not answer with the JSON that was expected", self.from))
        })
    }
}

fn is_outage(status: StatusCode, headers: &HeaderMap) -> bool {
    // GitHub also reports its rate limits with a 403.
    let is_rate_limit = status == StatusCode::FORBIDDEN
        && (headers.contains_key(header::RETRY_AFTER)
            || headers.get("x-ratelimit-remaining").is_some_and(|left| left == "0"));
    status.is_server_error()
        || matches!(status, StatusCode::TOO_MANY_REQUESTS | StatusCode::REQUEST_TIMEOUT)
        || is_rate_limit
}

/// RFC 9110 §10.2.3: a number of seconds, or a date.
fn retry_after(headers: &HeaderMap) -> Option<Duration> {
    let text = headers.get(header::RETRY_AFTER)?.to_str().ok()?;
    match text.parse() {
        Ok(seconds) => Some(Duration::from_secs(seconds)),
        Err(_) => httpdate::parse_http_date(text).ok()?.duration_since(SystemTime::now()).ok(),
    }
}

/// Reads a list page by page. `page` gives the items of an answer and the URL of the next.
pub async fn all_pages<T>(
    http: &Http,
    first: &str,
    token: &Secret,
    page: impl Fn(&ProviderResponse) -> Result<(Vec<T>, Option<String>), Failure>,
) -> Result<Vec<T>, Failure> {
    const MAX_PAGES: usize = 50;
    let parse =
        |url: &str| Url::parse(url).map_err(|_| invalid("the address of a page is not valid"));
    let (mut url, mut all) = (parse(first)?, Vec::new());
    for _ in 0..MAX_PAGES {
        let (items, next) = page(&http.get(&url, Some(token)).await?)?;
        all.extend(items);
        match next.as_deref().map(parse).transpose()? {
            None => return Ok(all),
            Some(next) if next.origin() == url.origin() => url = next,
            Some(_) => {
                return Err(invalid(
                    "the next page is on another host, which must not get the token",
                ));
            }
        }
    }
    // Part of a list is not enough: a `not` rule may name a group that is missing from it.
    Err(invalid(format!("{} has more than {MAX_PAGES} pages", without_query(&url))))
}

/// An OAuth error (RFC 6749 §5.2), with what it usually means.
pub fn describe_error(code: &str, description: Option<&str>) -> String {
    // Some providers quote the code or token that they refuse, and those are long words.
    let tame = |text: &str| {
        let words = text.split_whitespace().map(|word| {
            if word.len() > 24 && word.contains(|c: char| c.is_ascii_digit()) {
                "…"
            } else {
                word
            }
        });
        words.collect::<Vec<_>>().join(" ").chars().take(300).collect::<String>()
    };
    let hint = match code {
        "invalid_client" | "unauthorized_client" | "incorrect_client_credentials" => {
            "; the client secret, client id or `client_auth` is wrong"
        }
        "invalid_scope" => "; check `scopes`",
        "redirect_uri_mismatch" => "; register the callback URL with the provider",
        _ => "",
    };
    let description = description.map_or(String::new(), |text| format!(" ({})", tame(text)));
    format!("the provider answered {}{description}{hint}", tame(code))
}

fn without_query(url: &Url) -> String {
    url[..url::Position::AfterPath].into()
}
