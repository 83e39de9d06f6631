//! Making a personal token, and what the pages that make, list and revoke grants share.

use std::time::Duration;

use http::StatusCode;

use super::owner::AccountOwner;
use super::request::EndpointRequest;
use super::step_up::{StepUp, admitted_by, lacking, step_up_to_make_grant};
use crate::admission::Restrictions;
use crate::grants::{CreateError, Grant, Kind, Listed, MAX_PER_USER, NewGrant, Status};
use crate::humanize::{duration_in_words, time_ago};
use crate::pages::Notice;
use crate::pages::grants::{AppChoice, GrantRow, LifetimeChoice, NewToken, TokenMade};
use crate::people::accounts::plain_text;
use crate::policy;
use crate::request::{Fault, HostPattern, Reply};
use crate::secret::Secret;
use crate::session::ActiveSession;
use crate::telemetry::SecurityEvent;

const PAGE: &str = "account/tokens";
const DAY: u64 = 86_400;
const USUAL_LIFETIME: u64 = 30 * DAY;

/// `account/tokens`.
pub async fn make(request: &EndpointRequest<'_>) -> Result<Reply, Fault> {
    let (server, session) = (request.services.authorization_server()?, request.signed_in()?);
    if !request.is_post() {
        return Ok(match step_up_for_tokens(request).await? {
            StepUp::NotNeeded => {
                form(request, session, &server.seal_form(PAGE, session, &()), None)
            }
            StepUp::Needed(redirect) => redirect,
        });
    }
    let sealed = request.param("form");
    server.open_form::<()>(PAGE, session, sealed)?;
    let new = match read_form(request, session) {
        Ok(new) => new,
        Err(problem) => return Ok(form(request, session, sealed, Some(problem))),
    };
    let (grant, token) = create(request, new).await?;
    let page = TokenMade {
        name: &grant.name,
        token: token.expose(),
        expires: grant.expires.date(),
        site: request.config().issuer(),
    };
    Ok(request.page(StatusCode::OK, &page))
}

/// Whether `tokens.allow` admits the session, as it is or after a step-up.
pub fn may_make_token(request: &EndpointRequest<'_>, session: &ActiveSession) -> bool {
    let Some(tokens) = &request.config().tokens else { return false };
    lacking(session.caller(request.services.clock.now()), admitted_by(request, &tokens.rule))
        .is_some()
}

pub async fn step_up_for_tokens(request: &EndpointRequest<'_>) -> Result<StepUp, Fault> {
    let tokens = request.config().tokens.as_ref().ok_or_else(Fault::not_found)?;
    let refusal = Fault::forbidden("Your account may not use tokens.")
        .because("`tokens.allow` or `require` does not admit this user");
    step_up_to_make_grant(request, admitted_by(request, &tokens.rule), refusal).await
}

/// Makes a grant for whoever is signed in, logs it, and tells a local account's owner by mail.
pub async fn create(
    request: &EndpointRequest<'_>,
    new: NewGrant,
) -> Result<(Grant, Secret), Fault> {
    let (session, owner) = (request.signed_in()?, AccountOwner::of(request).await?);
    let created = request.services.authorization_server()?.grants.create(session, new).await;
    let (grant, secret) = created.map_err(|error| match error {
        CreateError::TooMany => Fault {
            title: "Too many tokens",
            ..Fault::bad_request(format!(
                "You have {MAX_PER_USER} tokens. Revoke one on your account page first."
            ))
        },
        CreateError::Session(error) => error.into_fault(),
    })?;
    SecurityEvent::GRANT_CREATED.log_with_grant(
        request.info,
        session.user(),
        &grant.id,
        &grant.name,
    );
    if let Some(owner) = owner.filter(|owner| owner.account.is_local()) {
        let sentence = format!(
            "{} can now act in your name.",
            match grant.kind {
                Kind::Personal => "A new personal token",
                Kind::Device => "A terminal that you approved",
                Kind::Mcp => "An app that you approved",
            }
        );
        request.services.notifications.tell(&owner.account, &sentence);
    }
    Ok((grant, secret))
}

/// Revokes one of the caller's own grants.
pub async fn revoke_own(request: &EndpointRequest<'_>, id: &str) -> Result<Reply, Fault> {
    let (grants, user) =
        (&request.services.authorization_server()?.grants, request.signed_in()?.user());
    if grants.ids(Some(user)).await?.iter().any(|own| own == id)
        && let Some(grant) = grants.revoke(id).await?
    {
        SecurityEvent::GRANT_REVOKED.log_with_grant(request.info, user, id, &grant.name);
    }
    Ok(request.back_to_account(Notice::GRANT_REVOKED))
}

/// `None` if the config has no grants. Unusable ones are left out for their user's own page, as
/// they may be those of a namesake at another issuer.
pub async fn rows_of(
    request: &EndpointRequest<'_>,
    user: &str,
) -> Result<Option<Vec<GrantRow>>, Fault> {
    let Ok(server) = request.services.authorization_server() else { return Ok(None) };
    let mut listed = server.grants.list(Some(user)).await?;
    if user == request.signed_in()?.user() {
        listed.retain(|listed| listed.status != Status::Unusable);
    }
    Ok(Some(listed.into_iter().map(|listed| row(request, listed)).collect()))
}

pub fn row(
    request: &EndpointRequest<'_>,
    Listed { grant, expires, status, .. }: Listed,
) -> GrantRow {
    let now = request.services.clock.now();
    GrantRow {
        who: grant.owner.identity.label(),
        owner_url: request.link("console/user", &[("user", &grant.user())]),
        access: grant.restrictions.to_string(),
        last_used: grant.last_used.map(|at| time_ago(now.since(at))),
        expires: expires.date(),
        is_paused: status == Status::Paused,
        is_unusable: status == Status::Unusable,
        kind: grant.kind,
        name: grant.name,
        id: grant.id,
    }
}

fn form(
    request: &EndpointRequest<'_>,
    session: &ActiveSession,
    sealed: &str,
    error: Option<&str>,
) -> Reply {
    let lifetimes = lifetimes(request);
    let usual = lifetimes.iter().copied().rfind(|seconds| *seconds <= USUAL_LIFETIME);
    let chosen = request.param("lifetime").parse().ok().or(usual);
    let lifetime = |seconds| LifetimeChoice {
        label: duration_in_words(Duration::from_secs(seconds)),
        is_chosen: chosen == Some(seconds),
        seconds,
    };
    let app =
        |name: String| AppChoice { is_chosen: request.has_param(&format!("app:{name}")), name };
    request.form_page(&NewToken {
        form: sealed,
        name: request.param("name"),
        lifetimes: lifetimes.into_iter().map(lifetime).collect(),
        apps: apps_of(request, session).into_iter().map(app).collect(),
        read_only: request.has_param("read_only"),
        error,
    })
}

fn read_form(
    request: &EndpointRequest<'_>,
    session: &ActiveSession,
) -> Result<NewGrant, &'static str> {
    let name = plain_text(request.param("name"))
        .ok_or("Give the token a name of up to 200 characters.")?;
    let seconds = request
        .param("lifetime")
        .parse()
        .ok()
        .filter(|seconds| lifetimes(request).contains(seconds));
    let mut apps: Vec<_> = request
        .params
        .names()
        .filter_map(|name| name.strip_prefix("app:"))
        .map(String::from)
        .collect();
    apps.sort();
    // To leave out an app that is unknown could leave none, which stands for all.
    let offered = apps_of(request, session);
    if !apps.iter().all(|app| offered.contains(app)) {
        return Err("The list of apps has changed. Please choose again.");
    }
    Ok(NewGrant {
        kind: Kind::Personal,
        restrictions: Restrictions {
            resource: None,
            apps,
            read_only: request.has_param("read_only"),
        },
        lifetime: Duration::from_secs(seconds.ok_or("Choose when the token expires.")?),
        code: None,
        name,
    })
}

/// In seconds, the shortest first.
fn lifetimes(request: &EndpointRequest<'_>) -> Vec<u64> {
    let longest = request.config().grant_lifetime().as_secs();
    let usual = [1, 7, 30, 90, 365].into_iter().map(|days| days * DAY);
    usual.filter(|seconds| *seconds < longest).chain([longest]).collect()
}

/// The apps that have a route which admits this user.
fn apps_of(request: &EndpointRequest<'_>, session: &ActiveSession) -> Vec<String> {
    let (config, caller) = (request.config(), session.caller(request.services.clock.now()));
    let mut names = std::collections::BTreeSet::new();
    for route in
        config.rules.routes.iter().filter(|route| policy::may_admit(&config.rules, route, caller))
    {
        let exact = route
            .hosts
            .iter()
            .filter(|host| matches!(host, HostPattern::Exact(_)))
            .map(ToString::to_string);
        let hosts = exact.chain(route.hosts.is_empty().then(|| config.public_url.host.clone()));
        names.extend(hosts.map(|host| config.app_name(route, &host).to_owned()));
        names.extend(route.part_of.clone());
    }
    names.into_iter().collect()
}
