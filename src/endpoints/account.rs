//! The account page: who you are, where you are signed in, and how pages look.

use std::time::Duration;

use http::StatusCode;

use super::owner::AccountOwner;
use super::request::EndpointRequest;
use crate::humanize::time_ago;
use crate::pages::{
    Account, Credentials, LinkRow, Notice, OwnSessionRow, PasskeyRow, THEME_COOKIE, Theme,
    with_cookies,
};

use crate::people::AccessError;
use crate::request::{Fault, Reply};
use crate::session::Session;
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
    let sessions = request.services.sessions.list(Some(current.user())).await?.map(|mut listed| {
        // The others may be those of a namesake at another issuer.
        listed.retain(|(_, session)| request.services.methods.of(session).is_some());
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
        security: credentials(request).await?,
        groups: &identity.groups,
        roles: current.caller(now).roles(&config.rules.roles).collect(),
        sessions,
        grants: super::tokens::rows_of(request, current.user()).await?,
        may_make_token: super::tokens::may_make_token(request, current),
        apps: request.launcher_url(),
        console: super::console::url_for(request, current),
    };
    Ok(request.page(StatusCode::OK, &page))
}

/// The part of the page that only the owner of an account has.
async fn credentials<'a>(
    request: &'a EndpointRequest<'a>,
) -> Result<Option<Credentials<'a>>, Fault> {
    let Some(owner) = AccountOwner::of(request).await? else { return Ok(None) };
    let is_local = owner.account.is_local();
    let mut links = Vec::new();
    let mut linkable = Vec::new();
    if is_local {
        links = request.services.local()?.links.of(&owner.account).await?;
        linkable.extend(request.services.providers.iter());
    }
    let rows = linkable.into_iter().map(|provider| LinkRow {
        id: &provider.id,
        name: request.config().provider_name(&provider.id),
        label: links
            .iter()
            .find(|link| link.identity.provider == provider.id)
            .map(|link| link.label.clone()),
    });
    let (account, now) = (&owner.account, request.services.clock.now());
    let passkeys = account.passkeys.iter().map(|passkey| PasskeyRow {
        id: passkey.id(),
        name: passkey.name.clone(),
        created: time_ago(now.since(passkey.created)),
        last_used: passkey.last_used.map(|at| time_ago(now.since(at))),
    });
    Ok(Some(Credentials {
        is_local,
        has_password: account.password_hash.is_some(),
        may_remove_password: super::password::may_remove(&owner),
        may_add_passkey: owner.may_add_passkey(),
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
    // A local account's epoch also reaches its reset links, and the sessions that go by its address.
    if let Some(owner) = AccountOwner::of(request).await?.filter(|owner| owner.account.is_local()) {
        let changed = owner.change(|account| account.epoch += 1).await?;
        return owner.reissue_session(&changed, current.identity().mfa, done).await;
    }
    sessions.end_others(current).await.map_err(AccessError::into_fault)?;
    if let Some(grants) = &request.services.grants {
        grants.revoke_all_of(current.user()).await?;
    }
    Ok(done)
}
