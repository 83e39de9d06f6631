//! Every endpoint, with its methods, its body type, who may call it and from which origins.
//!
//! An entry starts from the safest choices: GET and HEAD, no body, only for someone who is signed
//! in, only at `public_url`, and no POST from another origin. Each departure from them is written out.

use http::Uri;
use http::request::Parts;

use super::dispatch::{Endpoint, Handler, Methods, OpenTo, Origins, Path};
use super::{
    account, callback, console, enrol, handover, launcher, links, mail, oauth, passkeys, password,
    second_factor, setup, sign_in, sign_out, status, tokens, verify,
};
use crate::config::{Config, RESOURCE_METADATA, SERVER_METADATA};
use crate::request::target;

macro_rules! endpoint {
    ($name:literal, $handler:path) => {
        endpoint!(Path::Exactly($name), $handler)
    };
    ($path:expr, $handler:path) => {
        Endpoint::new($path, Handler::Own(|request| Box::pin($handler(request))))
    };
}

/// A page that only those whom `console.allow` admits can reach.
macro_rules! console {
    ($name:literal, $handler:path) => {
        Endpoint::new(
            Path::Exactly($name),
            Handler::Own(|request| {
                Box::pin(async move {
                    match console::Console::open(request).await? {
                        console::Entry::Open(console) => $handler(console).await,
                        console::Entry::SignInFirst(redirect) => Ok(redirect),
                    }
                })
            }),
        )
    };
}

#[rustfmt::skip]
static ENDPOINTS: &[Endpoint] = &[
    // The gateway answers checks itself, and only for `trusted_proxies`.
    Endpoint::new(Path::ForwardAuth, Handler::ForwardAuth).methods(Methods::Any).open_to(OpenTo::Anyone).origins(Origins::Any),

    // With `response_mode: form_post` the provider's page posts here. The sealed state is checked instead of the origin.
    endpoint!(Path::Callback, callback::finish).form().open_to(OpenTo::Anyone).origins(Origins::Any).wherever_the_cookie_is(),
    endpoint!("start", sign_in::start).open_to(OpenTo::Anyone).on_every_host(),
    endpoint!("sign_in", sign_in::page).open_to(OpenTo::MaybeSignedIn).on_every_host(),
    endpoint!("handover", handover::continue_on_either_host).open_to(OpenTo::MaybeSignedIn).on_every_host(),
    endpoint!("password", password::sign_in).form().open_to(OpenTo::MaybeSignedIn).wherever_the_cookie_is(),
    endpoint!("passkey", passkeys::sign_in).form().open_to(OpenTo::MaybeSignedIn),
    endpoint!("setup", setup::form).form().open_to(OpenTo::MaybeSignedIn),
    endpoint!("second_factor", second_factor::form).form().open_to(OpenTo::MaybeSignedIn),
    endpoint!("email_link", mail::email_link).form().open_to(OpenTo::MaybeSignedIn).wherever_the_cookie_is(),
    endpoint!("register", mail::register).form().open_to(OpenTo::MaybeSignedIn).wherever_the_cookie_is(),
    endpoint!("forgot", mail::forgot).form().open_to(OpenTo::MaybeSignedIn).wherever_the_cookie_is(),
    endpoint!("verify", verify::form).form().open_to(OpenTo::MaybeSignedIn).wherever_the_cookie_is(),

    endpoint!("apps", launcher::page).wherever_the_cookie_is(),
    endpoint!("account", account::page).form(),
    endpoint!("account/password", password::change).form(),
    endpoint!("account/totp", enrol::manage).form(),
    endpoint!("account/links", links::manage).form().methods(Methods::Post),
    endpoint!("account/passkeys", passkeys::manage).form(),
    endpoint!("account/tokens", tokens::make).form().only_if(has_tokens),

    endpoint!(Path::WellKnown(SERVER_METADATA), oauth::metadata::of_server).for_oauth_clients().only_if(Config::has_grants),
    endpoint!(Path::WellKnown(RESOURCE_METADATA), oauth::metadata::of_resource).for_oauth_clients().only_if(has_mcp),
    endpoint!("oauth/register", oauth::metadata::register).json_body().for_oauth_clients().only_if(has_mcp),
    endpoint!("oauth/authorize", oauth::authorize::authorize).form().only_if(has_mcp),
    endpoint!("oauth/token", oauth::token::token).form().methods(Methods::Post).for_oauth_clients().only_if(Config::has_grants),
    endpoint!("oauth/revoke", oauth::token::revoke).form().methods(Methods::Post).for_oauth_clients().only_if(Config::has_grants),
    endpoint!("oauth/device", oauth::device::begin).form().methods(Methods::Post).for_oauth_clients().only_if(has_tokens),
    endpoint!("device", oauth::device::page).form().only_if(has_tokens),

    console!("console", console::users::list).form(),
    console!("console/tokens", console::tokens::list).only_if(Config::has_grants),
    console!("console/user", console::users::one).form(),
    console!("console/sessions", console::sessions::list),
    console!("console/access", console::access::ask),
    console!("console/events", console::events::list),

    // The handler answers another origin with a page that asks first.
    endpoint!("sign_out", sign_out::sign_out).form().open_to(OpenTo::MaybeSignedInWithoutRefresh).origins(Origins::Any).on_every_host(),
    endpoint!("signed_out", sign_out::signed_out).open_to(OpenTo::MaybeSignedInWithoutRefresh).wherever_the_cookie_is(),
    // The signed logout token is the credential, and no cookie is read.
    endpoint!(Path::Below("backchannel_logout"), sign_out::backchannel).form().methods(Methods::Post).open_to(OpenTo::Anyone).origins(Origins::Any).on_every_host(),

    // The provider loads this in a frame, where no cookie is sent. Knowing the `sid` is the credential.
    endpoint!(Path::Below("frontchannel_logout"), sign_out::frontchannel).open_to(OpenTo::Anyone).on_every_host(),

    endpoint!("userinfo", status::userinfo).open_to(OpenTo::AnyCredential).json_only().on_every_host(),
    endpoint!("jwks.json", status::jwks).open_to(OpenTo::Anyone).on_every_host(),
    endpoint!("healthz", status::healthz).methods(Methods::Probe).open_to(OpenTo::Anyone).on_every_host(),
    endpoint!("readyz", status::readyz).methods(Methods::Probe).open_to(OpenTo::Anyone).on_every_host(),
];

fn has_tokens(config: &Config) -> bool {
    config.tokens.is_some()
}

fn has_mcp(config: &Config) -> bool {
    config.has_mcp
}

/// Under a sub-path, puts that back in front of an endpoint's path if a front proxy has taken it off.
pub fn restore_base_path(config: &Config, head: &mut Parts) {
    if !config.is_own_path(&[&config.base_path, head.uri.path()].concat()) {
        return;
    }
    let mut parts = head.uri.clone().into_parts();
    parts.path_and_query = [&config.base_path, target(head)].concat().parse().ok();
    if let Ok(uri) = Uri::from_parts(parts) {
        head.uri = uri;
    }
}

/// The endpoint that a request is for, and the part of its target that the entry's path leaves open.
pub fn find<'h>(config: &Config, head: &'h Parts) -> Option<(&'static Endpoint, &'h str)> {
    ENDPOINTS
        .iter()
        .filter(|endpoint| (endpoint.exists_if)(config))
        .find_map(|endpoint| Some((endpoint, endpoint.path.matches(config, head)?)))
}
