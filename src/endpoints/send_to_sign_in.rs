//! The redirects that send a browser off to sign in: to a provider, to the sign-in page, or from
//! another host to `public_url`.

use super::long_urls;
use super::request::EndpointRequest;
use super::return_to::ReturnTo;
use crate::authn::Wanted;
use crate::authn::oauth::{AuthorizeOptions, Provider};
use crate::config::{SameSite, is_below};
use crate::pages::with_cookies;
use crate::policy::Assurance;
use crate::request::{Fault, Reply, with_query};
use crate::session::{ActiveSession, Usage, why_no_sign_in};

/// A hand-over's request itself becomes an address to return to, so the one inside it must be shorter.
const MAX_URL_BYTES: usize = 500;

/// Sends a visitor who asked for a page off to sign in.
pub async fn require_sign_in(request: &EndpointRequest<'_>) -> Result<Reply, Fault> {
    let (config, to, host) = (request.config(), request.here(), request.info.host.name());
    if request.is_on_other_host() {
        return begin_handover(request, &to, Assurance::default(), "").await;
    }
    if to.as_str().starts_with(&format!("{}/", request.info.origin()))
        && let Some(cause) = why_no_sign_in(config, &host)
    {
        return Err(Fault::forbidden("Signing in is not set up for this host.").because(cause));
    }
    let cookie_path = &config.session.cookie.path;
    if cookie_path != "/"
        && !is_below(&config.public_path(&host, request.head.uri.path()), cookie_path)
    {
        return Err(Fault::forbidden("Signing in is not set up for this address.")
            .because("the path is outside `session.cookie.path`"));
    }
    send_to_sign_in(request, &to).await
}

/// To the only provider, or else to the sign-in page.
pub async fn send_to_sign_in(request: &EndpointRequest<'_>, to: &ReturnTo) -> Result<Reply, Fault> {
    match only_provider(request) {
        Some(provider) if request.config().cookie_reaches(&request.info.host.name()) => {
            redirect_to_provider(request, provider, to, AuthorizeOptions::default(), None).await
        }
        // A login cookie set here, say on 127.0.0.1 rather than localhost, would not reach the callback.
        Some(_) => Ok(request.redirect(&request.link("start", &[to.as_param()]))),
        None => Ok(request.redirect(&request.link("sign_in", &[to.as_param()]))),
    }
}

/// `link_for` is the key of a session whose account the identity is to be linked to.
pub async fn redirect_to_provider(
    request: &EndpointRequest<'_>,
    provider: &Provider,
    to: &ReturnTo,
    options: AuthorizeOptions,
    link_for: Option<&str>,
) -> Result<Reply, Fault> {
    let (attempts, now) = (&request.services.attempts, request.services.clock.now());
    let (mut attempt, cookies) =
        attempts.begin(&provider.id, to.as_str(), options.assurance, &request.head.headers, now);
    attempt.link_for = link_for.map(From::from);
    if request.config().session.cookie.same_site == SameSite::Strict {
        let current = request
            .services
            .sessions
            .authenticate(&request.head.headers, &request.info.host, Usage::Inspection, now)
            .await?;
        attempt.replaces = current.map(|session| session.key().into());
    }
    let url = provider.authorize_url(attempts.seal(&attempt), &attempt, options).await.map_err(
        |cause| {
            Fault::unavailable(format!("provider {}: {cause}", provider.id))
                .retry_at(request.sign_in_url(to, false))
        },
    )?;
    Ok(with_cookies(request.redirect(url.as_str()), cookies))
}

/// The config's provider, if it has just one and that is an outside one.
pub fn only_provider<'a>(request: &EndpointRequest<'a>) -> Option<&'a Provider> {
    let [only] = &request.config().providers[..] else { return None };
    request.services.providers.get(&only.id).map(|provider| &**provider)
}

/// Step 1 of a hand-over. `assurance` and `switch` matter only if this host has a session already.
pub async fn begin_handover(
    request: &EndpointRequest<'_>,
    to: &ReturnTo,
    assurance: Assurance,
    switch: &str,
) -> Result<Reply, Fault> {
    let (services, config, origin) = (request.services, request.config(), request.info.origin());
    let to = match to.as_str() {
        path if path.starts_with('/') => ReturnTo::parse(&format!("{origin}{path}"), config),
        _ => ReturnTo::parse(&origin.to_string(), config).map(|_| to.clone()),
    };
    let to = to.ok_or_else(|| {
        Fault::forbidden("Signing in needs https on this host.")
            .because("`public_url` is https, and this request is not; check X-Forwarded-Proto and `trusted_proxies`")
    })?;
    let to = long_urls::keep_within(MAX_URL_BYTES, to, &*services.storage.shared, config).await;
    let headers = &request.head.headers;
    let current = services
        .sessions
        .authenticate(headers, &request.info.host, Usage::Inspection, services.clock.now())
        .await?;
    if current.is_none() && !switch.is_empty() {
        return Ok(sign_in_first(request, "sign_in", &to));
    }
    // If the cookie is from an earlier sign-in, the latest one may be strong enough. But someone who
    // asks to sign in anew wants neither.
    let key_of = |session: ActiveSession| match switch {
        "" => session.key_of_cookie(),
        _ => session.key().into(),
    };
    let wanted = Wanted { instead_of: current.map(key_of), assurance, switch: switch.into() };
    let (sealed, cookies) = services.handovers.begin(&origin, to.as_str(), wanted, headers);
    Ok(with_cookies(request.redirect(&request.link("handover", &[("request", &sealed)])), cookies))
}

/// For a sign-in that the visitor has asked for in a certain way, even if they have a session at
/// `public_url`. It leads back to this host's `sign_in`, which then begins the hand-over.
pub fn sign_in_first(request: &EndpointRequest<'_>, endpoint: &str, to: &ReturnTo) -> Reply {
    let back = format!("{}{}", request.info.origin(), request.config().endpoint("sign_in"));
    let back = with_query(&back, &[to.as_param()]);
    let params = ["provider", "switch"].map(|name| (name, request.param(name)));
    request.redirect(&request.link(endpoint, &[params[0], params[1], ("rd", &back)]))
}
