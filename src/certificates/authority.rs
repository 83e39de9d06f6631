//! The conversation with an ACME authority (RFC 8555).

use std::error::Error;
use std::time::Duration;

use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use http_body_util::{BodyExt, Limited};
use instant_acme::{
    Account, AuthorizationStatus, BodyWrapper, BytesResponse, ChallengeType, HttpClient,
    Identifier, NewAccount, NewOrder, Order, OrderStatus, RetryPolicy,
};

use super::Certificates;
use super::resolver::self_signed;
use super::storage::Storage;
use crate::config::AcmeConfig;

const REQUEST_DEADLINE: Duration = Duration::from_secs(20);
const MAX_ANSWER_BYTES: usize = 1024 * 1024;
const POLLING: RetryPolicy = RetryPolicy::new().backoff(1.5).timeout(Duration::from_secs(90));

pub type Failure = Box<dyn Error + Send + Sync>;

/// The stored account, or a new one if there is none or `replace` is set.
pub async fn account(acme: &AcmeConfig, replace: bool) -> Result<Account, Failure> {
    let client = crate::tls::http_client(&acme.ca).timeout(REQUEST_DEADLINE);
    let (builder, storage) =
        (Account::builder_with_http(Box::new(Http(client.build()?))), Storage::of(acme));
    storage.prepare()?;
    if !replace
        && let Some(credentials) =
            storage.account().and_then(|json| serde_json::from_str(&json).ok())
    {
        return Ok(builder.from_credentials(credentials).await?);
    }
    let contact = acme.email.as_ref().map(|email| format!("mailto:{email}"));
    let contact = contact.as_deref();
    let new = NewAccount {
        contact: contact.as_slice(),
        terms_of_service_agreed: true,
        only_return_existing: false,
    };
    let (account, credentials) = builder.create(&new, acme.directory.to_string(), None).await?;
    storage.save_account(&serde_json::to_string(&credentials)?)?;
    Ok(account)
}

/// Whether the authority no longer knows the account, as after a reset of a private one.
pub fn is_unknown_account(failure: &Failure) -> bool {
    matches!(failure.downcast_ref(), Some(instant_acme::Error::Api(problem))
        if problem.r#type.as_deref() == Some("urn:ietf:params:acme:error:accountDoesNotExist"))
}

/// A new key and its chain, as PEM. The challenge stays in `certificates` for the caller to remove.
pub async fn order(
    account: &Account,
    host: &str,
    certificates: &Certificates,
) -> Result<String, Failure> {
    let mut order = account.new_order(&NewOrder::new(&[Identifier::Dns(host.into())])).await?;
    let mut authorizations = order.authorizations();
    while let Some(authorization) = authorizations.next().await {
        let mut authorization = authorization?;
        if authorization.status == AuthorizationStatus::Valid {
            continue;
        }
        let mut challenge = authorization
            .challenge(ChallengeType::TlsAlpn01)
            .ok_or("the authority does not offer the TLS-ALPN-01 challenge")?;
        let answer = self_signed(host, Some(challenge.key_authorization().digest().as_ref()))?;
        certificates.challenges.write().insert(host.into(), answer);
        challenge.set_ready().await?;
    }
    if !matches!(order.poll_ready(&POLLING).await, Ok(OrderStatus::Ready)) {
        let cause =
            why_not_ready(&mut order).await.unwrap_or_else(|| "it gave no reason in time".into());
        return Err(format!(
            "the authority could not check the host, whose port 443 must lead to `listen`: {cause}"
        )
        .into());
    }
    let key = order.finalize().await?;
    Ok(key + &order.poll_certificate(&POLLING).await?)
}

async fn why_not_ready(order: &mut Order) -> Option<String> {
    let mut authorizations = order.authorizations();
    let mut authorization = authorizations.next().await?.ok()?;
    let challenges = &authorization.refresh().await.ok()?.challenges;
    challenges.iter().find_map(|challenge| Some(challenge.error.as_ref()?.to_string()))
}

/// Lets instant-acme use the HTTP client and the TLS settings that the rest of Doorward uses.
struct Http(reqwest::Client);

impl HttpClient for Http {
    fn request(
        &self,
        request: http::Request<BodyWrapper<Bytes>>,
    ) -> BoxFuture<'static, Result<BytesResponse, instant_acme::Error>> {
        let (client, (head, body)) = (self.0.clone(), request.into_parts());
        let answer = async move {
            let Ok(body) = body.collect().await;
            client.execute(http::Request::from_parts(head, body.to_bytes()).try_into()?).await
        };
        let convert = |answer: reqwest::Result<reqwest::Response>| match answer {
            Ok(answer) => Ok(http::Response::from(answer)
                .map(|body| Limited::new(body, MAX_ANSWER_BYTES))
                .into()),
            Err(error) => Err(instant_acme::Error::Other(crate::request::causes(&error).into())),
        };
        answer.map(convert).boxed()
    }
}
