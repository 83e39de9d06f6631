//! The launcher: the apps that the rules let this user open.

use http::StatusCode;
use url::Url;

use super::request::EndpointRequest;
use crate::admission::{AccessRequest, Credential};
use crate::config::Route;
use crate::pages::{App, AppLink, Launcher};
use crate::policy::Decision;
use crate::request::{Fault, HostPattern, Origin, Reply};
use crate::session::ActiveSession;

pub async fn page(request: &EndpointRequest<'_>) -> Result<Reply, Fault> {
    let (session, mut apps) = (request.signed_in()?, Vec::<AppLink<'_>>::new());
    for route in &request.config().rules.routes {
        let Some(app) = &route.app else { continue };
        if apps.iter().all(|listed| listed.app.title != app.title)
            && let Some(url) = first_open_url(request, route, session)
        {
            let host = url.host_str().unwrap_or_default().to_owned();
            let path = request.config().public_path(&host, url.path());
            apps.push(AppLink {
                app: App::of(app),
                url: format!("{}{path}", url.origin().ascii_serialization()),
                host,
            });
        }
    }
    Ok(request.page(StatusCode::OK, &Launcher { who: &session.identity().label(), apps }))
}

/// The start of the route's path, on the first of its hosts where the user gets in, perhaps after a step-up.
fn first_open_url(
    request: &EndpointRequest<'_>,
    route: &Route,
    session: &ActiveSession,
) -> Option<Url> {
    let (config, admission) = (request.config(), &request.services.admission);
    let caller = session.caller(request.services.clock.now());
    let exact = route.hosts.iter().filter_map(|host| match host {
        HostPattern::Exact(name) => Some(name),
        HostPattern::Below(_) => None,
    });
    let is_open = |url: &Url| {
        let Some(access) = AccessRequest::navigation_to(url, request.info.client) else {
            return false;
        };
        match admission
            .admit(&access, Ok(Some(Credential::Cookie(caller))))
            .map(|admission| admission.decision)
        {
            Ok(Decision::Allow(_)) => true,
            Ok(Decision::Deny(Some(_))) => admission
                .matches(&access)
                .is_ok_and(|matches| matches.missing_assurance(caller).is_some()),
            _ => false,
        }
    };
    let url_on = |host: &String| {
        let mut url =
            Url::parse(&Origin { host: host.clone(), ..config.public_url.clone() }.to_string())
                .ok()?;
        let lead = route.pattern.leading_literals();
        let is_folder = !lead.is_empty() && route.pattern.open_ended;
        url.path_segments_mut().ok()?.extend(lead).extend(is_folder.then_some(""));
        Some(url)
    };
    exact
        .chain(route.hosts.is_empty().then_some(&config.public_url.host))
        .filter_map(url_on)
        .find(is_open)
}
