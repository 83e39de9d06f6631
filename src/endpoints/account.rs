//! The account page: who you are, where you are signed in, and how pages look.

use std::time::Duration;

use http::StatusCode;

use super::owner::AccountOwner;
use super::request::EndpointRequest;
use crate::humanize::time_ago;
use crate::pages::{
    Account, LinkRow, Notice, OwnSessionRow, PasskeyRow, SignInMethods, THEME_COOKIE, Theme,
    with_cookies,
};

use crate::request::{Fault, Reply};
use crate::session::{Session, SessionScope};
use crate::telemetry::SecurityEvent;

/// The longest that browsers keep a cookie.
const THEME_LIFETIME: Duration = Duration::from_secs(400 * 86_400);

pub async fn page(request: &EndpointRequest<'_>) -> Result<Reply, Fault> {
    match ["theme", "end", "revoke"].map(|name| request.params.get(name)) {
        _ if !request.is_post() => show(request).await,
        [Some(theme), ..] => Ok(set_theme(request, theme)),
        [_, Some(which), _] => end_sessions(request, which).await,
        [.., Some(id)] => super::tokens::revoke_own(request, id).await,
        _ => Err(Fault::bad_request("The form names no action.")),
    }
}

async fn show(request: &EndpointRequest<'_>) -> Result<Reply, Fault> {
    let (current, config, now) =
        (request.signed_in()?, request.config(), request.services.clock.now());
    let row = |(key, session): (String, Session)| OwnSessionRow {
        browser: session
            .device
            .as_ref()
            .map_or("Unknown browser".into(), |device| device.browser()),
        address: session.device.as_ref().map(|device| crate::request::client_text(device.address)),
        last_seen: time_ago(now.since(session.seen)),
        current: key == current.key(),
        id: key,
    };
    let sessions = request.services.sessions.list(Some(current.user())).await?.map(|listed| {
        let mut rows: Vec<_> = listed.into_iter().rev().map(row).collect();
        rows.sort_by_key(|row| !row.current);
        rows
    });
    let identity = current.identity();
    let page = Account {
        name: identity.name.as_deref(),
        who: &identity.label(),
        user: current.user(),
        provider: config.provider_name(&identity.provider),
        security: sign_in_methods(request).await?,
        groups: &identity.groups,
        roles: current.caller(now).roles(&config.rules.roles).collect(),
        sessions,
        grants: super::tokens::rows_of(request, current.user()).await?,
        may_make_token: super::tokens::lacking_for_tokens(request, current).is_some(),
        apps: request.launcher_url(),
        console: super::console::url_for(request, current),
    };
    Ok(request.page(StatusCode::OK, &page))
}

/// The part of the page that only a local account has.
async fn sign_in_methods<'a>(
    request: &'a EndpointRequest<'a>,
) -> Result<Option<SignInMethods<'a>>, Fault> {
    let Some(owner) = AccountOwner::of(request).await? else { return Ok(None) };
    let links = owner.local.users.accounts.links(&owner.account.id).await?;
    let rows = request.services.providers.iter().map(|provider| LinkRow {
        id: &provider.id,
        name: request.config().provider_name(&provider.id),
        label: links
            .iter()
            .find(|link| link.provider == provider.id)
            .map(|link| link.label.clone()),
    });
    let (account, now) = (&owner.account, request.services.clock.now());
    let passkeys = account.passkeys.iter().map(|passkey| PasskeyRow {
        id: passkey.id(),
        name: passkey.name.clone(),
        created: time_ago(now.since(passkey.created)),
        last_used: passkey.last_used.map(|at| time_ago(now.since(at))),
    });
    Ok(Some(SignInMethods {
        has_password: account.password_hash.is_some(),
        may_remove_password: super::password::may_remove(request, account),
        may_add_passkey: request.config().has_passkeys(),
        passkeys: passkeys.collect(),
        recovery_codes_left: owner.account.recovery_codes_left(),
        links: rows.collect(),
    }))
}

fn set_theme(request: &EndpointRequest<'_>, theme: &str) -> Reply {
    let cookies = &request.services.sessions.cookies;
    let line = match Theme::from_code(theme) {
        Some(_) => cookies.set(THEME_COOKIE, theme, THEME_LIFETIME),
        None => cookies.delete(THEME_COOKIE),
    };
    with_cookies(request.redirect(&request.config().endpoint("account")), [line])
}

/// `which` is a session's key, or `others`.
async fn end_sessions(request: &EndpointRequest<'_>, which: &str) -> Result<Reply, Fault> {
    let (current, sessions) = (request.signed_in()?, &request.services.sessions);
    SecurityEvent::SESSIONS_ENDED.log(request.info, Some(current.user()));
    let done = request.back_to_account(Notice::SESSIONS_ENDED);
    if which != "others" {
        let own = sessions.list(Some(current.user())).await?.unwrap_or_default();
        if own.iter().any(|(key, _)| key == which) {
            sessions.end_by_key(which).await?;
        }
        return Ok(done);
    }
    if let Some(grants) = &request.services.grants {
        grants.revoke_all_of(current.user()).await?;
    }
    // Raising the account's epoch reaches every replica, whatever the session store.
    if let Some(owner) = AccountOwner::of(request).await? {
        let changed = owner.change(|account| account.epoch += 1).await?;
        return owner.reissue_session(&changed, current.identity().mfa, done).await;
    }
    sessions.end_scope(SessionScope::User(current.user()), Some(current.key())).await?;
    Ok(done)
}
