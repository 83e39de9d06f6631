//! The way into a sign-in: the page that lists the providers, and the redirect to one of them.

use url::Url;

use super::handover;
use super::mail::endpoint_of;
use super::owner::AccountOwner;
use super::request::{AGAIN, EndpointRequest};
use super::return_to::ReturnTo;
use crate::authn::Purpose;
use crate::authn::oauth::{AuthorizeOptions, Provider};
use crate::config::{AppName, ProviderKind, SameSite, is_below};
use crate::pages::{App, Choice, SignIn, with_cookies};
use crate::policy::Assurance;
use crate::request::{Fault, Reply};
use crate::session::why_no_sign_in;
use crate::session::{ActiveSession, Usage};

/// `sign_in?rd=`. With `switch`, it is for someone who wants another account.
pub async fn page(request: &EndpointRequest<'_>) -> Result<Reply, Fault> {
    let to = request.return_to()?;
    let wants_page = request.has_param("switch") || request.page_context().notice.is_some();
    // A session that lacks a claim may have been sent here for it, and would be sent here again.
    let is_complete = |session: &ActiveSession| session.unknown_claims().names.is_empty();
    if request.session().is_some_and(is_complete) && !wants_page {
        return Ok(request.go_on_to(&to, Vec::new()).await);
    }
    if request.is_on_other_host() {
        return handover::begin(request, &to, Assurance::default(), switch_of(request)).await;
    }
    form(request, &to, None)
}

pub fn form(
    request: &EndpointRequest<'_>,
    to: &ReturnTo,
    error: Option<&str>,
) -> Result<Reply, Fault> {
    let (config, switch) = (request.config(), switch_of(request));
    // One provider has its form on the page itself, and each of the others has a button.
    let password = request.services.password_form.provider().map(|id| (id, "password"));
    let (inline, form) = password.or(config.email_link().map(|(id, _)| (id, "email_link"))).unzip();
    let others = config.providers.iter().filter(|provider| {
        Some(&*provider.id) != inline && !matches!(provider.kind, ProviderKind::Ldap(_))
    });
    let choices = others.map(|provider| Choice {
        name: &provider.name,
        url: request
            .link("start", &[("provider", &provider.id), to.as_param(), ("switch", switch)]),
    });
    let current_login = match request.session() {
        Some(session) if switch == AGAIN => session.identity().label(),
        _ => String::new(),
    };
    let link_if_offered = |purpose| {
        let is_offered = request.services.mail_challenges.lifetime_of(purpose).is_some();
        is_offered.then(|| request.link(endpoint_of(purpose), &[to.as_param()]))
    };
    let passkey = request
        .services
        .passkeys()
        .ok()
        .map(|passkeys| passkeys.challenge_to_sign_in())
        .transpose()?;
    Ok(request.form_page(&SignIn {
        passkey: passkey.map(super::passkeys::prompt),
        app: app_behind(to, request).map(App::of),
        choices: choices.collect(),
        form,
        login: request.params.get("username").unwrap_or(&current_login),
        remember: request.has_param("remember"),
        register: link_if_offered(Purpose::Register),
        forgot: link_if_offered(Purpose::Forgot),
        rd: to.as_param().1,
        error,
    }))
}

/// The app that the visitor is on the way to.
fn app_behind<'a>(to: &ReturnTo, request: &EndpointRequest<'a>) -> Option<&'a AppName> {
    let (config, handover) = (request.config(), handover::request_in(to, request));
    let url = handover.as_ref().map_or(to.as_str(), |handover| &handover.to);
    let url = Url::parse(&config.public_url.to_string()).ok()?.join(url).ok()?;
    if config.is_own_path(url.path()) { None } else { config.app_at(url.host_str()?, url.path()) }
}

/// `start?provider=&rd=`.
pub async fn start(request: &EndpointRequest<'_>) -> Result<Reply, Fault> {
    let (to, id, switch) =
        (request.return_to()?, request.params.get("provider"), switch_of(request));
    if request.is_on_other_host() {
        return match id {
            Some(_) => Ok(handover::sign_in_first(request, "start", &to)),
            None => handover::begin(request, &to, Assurance::default(), switch).await,
        };
    }
    let provider = match id {
        Some(id) => request.services.providers.get(id).map(|provider| &**provider),
        None => only_provider(request),
    };
    if let Some(provider) = provider {
        let options = AuthorizeOptions {
            assurance: Assurance { fresh: switch == AGAIN, mfa: false },
            other_account: !switch.is_empty(),
        };
        return redirect_to_provider(request, provider, &to, options, None).await;
    }
    let page = match id.map(|id| request.config().provider(id).map(|provider| &provider.kind)) {
        Some(None) => return Err(Fault::bad_request("There is no such provider.")),
        Some(Some(ProviderKind::EmailLink(_))) => "email_link",
        _ => "sign_in",
    };
    Ok(request.redirect(&request.link(page, &[to.as_param(), ("switch", switch)])))
}

/// Sends a visitor who asked for a page off to sign in.
pub async fn require_sign_in(request: &EndpointRequest<'_>) -> Result<Reply, Fault> {
    let (config, to, host) = (request.config(), request.here(), request.info.host.name());
    if request.is_on_other_host() {
        return handover::begin(request, &to, Assurance::default(), "").await;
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

/// Sends someone who is signed in back for a fresher or stronger sign-in. `None` if their way of
/// signing in cannot give what is needed.
pub async fn step_up(
    request: &EndpointRequest<'_>,
    needed: Assurance,
) -> Result<Option<Reply>, Fault> {
    let (session, to) = (request.signed_in()?, request.here());
    let provider = request.services.providers.of(session.record());
    let must_enrol = provider.is_none() && needed.mfa && !session.identity().mfa;
    // Plain OAuth 2 has no way to tell of a second factor, and only a local account can enrol one.
    if needed.mfa && provider.is_some_and(|provider| provider.config.openid.is_none())
        || must_enrol && AccountOwner::of(request).await?.is_none()
    {
        return Ok(None);
    }
    let options = AuthorizeOptions { assurance: needed, other_account: false };
    Ok(Some(match provider {
        _ if request.is_on_other_host() => handover::begin(request, &to, needed, "").await?,
        Some(provider) => redirect_to_provider(request, provider, &to, options, None).await?,
        None if must_enrol => {
            request.redirect(&request.link("account/totp", &[("rd", to.as_str())]))
        }
        None => request.sign_in_again(&to),
    }))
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
            .await;
        // If the store is down now, the callback will most likely fail too.
        attempt.replaces = current.unwrap_or(None).map(|session| session.key().into());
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
fn only_provider<'a>(request: &EndpointRequest<'a>) -> Option<&'a Provider> {
    let [only] = &request.config().providers[..] else { return None };
    request.services.providers.get(&only.id).map(|provider| &**provider)
}

fn switch_of(request: &EndpointRequest<'_>) -> &'static str {
    match request.params.get("switch") {
        None => "",
        Some(AGAIN) => AGAIN,
        Some(_) => "1",
    }
}
