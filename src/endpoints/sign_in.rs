//! The way into a sign-in: the page that lists the providers, and the redirect to one of them.

use url::Url;

use super::handover;
use super::mail::endpoint_of;
use super::own_origin::{is_on_sibling_host, redirect_to_public_url};
use super::passkey_form::prompt;
use super::request::{AGAIN, EndpointRequest};
use super::return_to::ReturnTo;
use super::send_to_sign_in::{begin_handover, only_provider, redirect_to_provider, sign_in_first};
use crate::authn::Purpose;
use crate::authn::oauth::AuthorizeOptions;
use crate::config::AppName;
use crate::pages::{App, Choice, SignIn};
use crate::policy::Assurance;
use crate::request::{Fault, Reply};
use crate::session::{ActiveSession, Entrance};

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
        return begin_handover(request, &to, Assurance::default(), switch_of(request)).await;
    }
    if is_on_sibling_host(request) && request.services.passkeys().is_ok() {
        return redirect_to_public_url(request, Some(&to));
    }
    form(request, &to, None)
}

pub fn form(
    request: &EndpointRequest<'_>,
    to: &ReturnTo,
    error: Option<&str>,
) -> Result<Reply, Fault> {
    let (config, switch) = (request.config(), switch_of(request));
    // The page has one form of its own, and a button for each provider that it does not serve.
    let methods = &request.services.methods;
    let entrances = || methods.iter().map(|method| method.entrance());
    let inline = entrances()
        .find(|entrance| *entrance == Entrance::PasswordForm)
        .or_else(|| entrances().find(|entrance| matches!(entrance, Entrance::Form(_))));
    let form = inline.map(|entrance| match entrance {
        Entrance::Form(endpoint) => endpoint,
        _ => "password",
    });
    let others = methods.iter().filter(|method| Some(method.entrance()) != inline);
    let choices = others.map(|method| Choice {
        name: config.provider_name(method.id()),
        url: request.link("start", &[("provider", method.id()), to.as_param(), ("switch", switch)]),
    });
    let current_login = match request.session() {
        Some(session) if switch == AGAIN => session.identity().label(),
        _ => String::new(),
    };
    let link_if_offered = |purpose| {
        let is_offered = request.services.mail_challenges.lifetime_of(purpose).is_some();
        is_offered.then(|| request.link(endpoint_of(purpose), &[to.as_param()]))
    };
    let passkey = match request.services.passkeys() {
        Ok(passkeys) if !is_on_sibling_host(request) => Some(passkeys.challenge_to_sign_in()?),
        _ => None,
    };
    Ok(request.form_page(&SignIn {
        passkey: passkey.map(prompt),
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
            Some(_) => Ok(sign_in_first(request, "start", &to)),
            None => begin_handover(request, &to, Assurance::default(), switch).await,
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
    let page = match id.map(|id| request.services.methods.get(id).map(|method| method.entrance())) {
        Some(None) => return Err(Fault::bad_request("There is no such provider.")),
        Some(Some(Entrance::Form(endpoint))) => endpoint,
        _ => "sign_in",
    };
    Ok(request.redirect(&request.link(page, &[to.as_param(), ("switch", switch)])))
}

fn switch_of(request: &EndpointRequest<'_>) -> &'static str {
    match request.params.get("switch") {
        None => "",
        Some(AGAIN) => AGAIN,
        Some(_) => "1",
    }
}
