//! Puts a made-up request to the same admission step as the gateway's own, and explains the decision.

use super::{AccessRequest, AdmissionControl, Credential};
use crate::clock::Time;
use crate::config::{API_KEY_PROVIDER, Allow, Case, Condition, Config, Expect, Route, Rule};
use crate::identity::Identity;
use crate::policy::{Caller, Decision, Reading};
use crate::request::{DESTINATION, Peer, RequestInfo};

pub struct DryRun {
    pub access: AccessRequest,
    pub info: RequestInfo,
    pub identity: Option<Identity>,
    now: Time,
}

impl DryRun {
    /// For a case that a person wrote, who must learn that a tool means nothing here.
    pub fn of_written(case: &Case, config: &Config) -> Result<Self, String> {
        if case.tool.is_some() && !config.has_mcp {
            return Err("a tool is given, and no route has `mcp`".into());
        }
        Self::new(case, config)
    }

    pub fn new(case: &Case, config: &Config) -> Result<Self, String> {
        let (request, now) = (&case.request, Time::system());
        let builder = http::Request::builder().method(&request.method).uri(&request.target);
        let builder = match &request.host {
            Some(host) => builder.header("host", host.as_sent()),
            None => builder.header(
                "host",
                config.public_url.to_string().rsplit('/').next().unwrap_or_default(),
            ),
        };
        let builder = match &case.destination {
            Some(destination) => builder.header(DESTINATION, destination),
            None => builder,
        };
        let (head, ()) = builder.body(()).map_err(|error| error.to_string())?.into_parts();
        let (id, peer) = (RequestInfo::id_for(&head, false), Peer::new(case.client()));
        let info = RequestInfo::parse(&head, id, &peer, &[], config.public_url.scheme)
            .map_err(|fault| fault.sentence.to_string())?;
        if config.answers_itself(&info.host, head.uri.path()) {
            return Err("this is one of Doorward's own endpoints, which no route applies to".into());
        }

        let mut access =
            AccessRequest::new(&head, &info, false).map_err(|fault| fault.sentence.to_string())?;
        access.tool.clone_from(&case.tool);
        let first = config.providers.first().map_or(API_KEY_PROVIDER, |provider| &provider.id);
        Ok(Self {
            access,
            identity: case.person.as_ref().map(|person| person.identity(first, now)),
            info,
            now,
        })
    }

    pub fn caller(&self) -> Option<Caller<'_>> {
        self.identity.as_ref().map(|identity| Caller::new(identity, self.now))
    }

    /// Each reading of the path, with the conditions of its route and whether they hold.
    pub fn steps(&self, config: &Config, control: &AdmissionControl) -> Vec<String> {
        let (Ok(matches), mut lines) = (control.matches(&self.access), Vec::new()) else {
            return Vec::new();
        };
        for found in matches.iter() {
            let case = if found.reading.ignores_case { ", ignoring case" } else { "" };
            lines.push(match &found.as_destination {
                Some((method, host)) => {
                    format!("\nDestination read as {method} {} on {host}{case}", found.reading.path)
                }
                None => format!("\nRead as {}{case}", found.reading.path),
            });
            match found.route {
                Some(route) => {
                    let tools = route.rules_for_tool(matches.tool);
                    explain_route(route, &tools, config, self.caller(), &found.reading, &mut lines)
                }
                None => lines.push("  no route matches".into()),
            }
        }
        lines
    }

    /// The decision, and what made it.
    pub fn outcome(&self, config: &Config, control: &AdmissionControl) -> (Expect, String) {
        let by = |rule: &Rule| {
            let is_required =
                config.rules.require.iter().any(|required| std::ptr::eq(required, rule));
            let is_route = config.rules.routes.iter().any(|route| std::ptr::eq(&route.rule, rule));
            let kind = if is_required {
                "requirement"
            } else if is_route {
                "route"
            } else {
                "rule"
            };
            format!("by {kind} `{}` (allow: {})", rule.name, rule.allow)
        };
        let admission = control.admit(&self.access, Ok(self.caller().map(Credential::Cookie)));
        match admission.map(|admission| admission.decision) {
            Ok(Decision::Allow(permit)) => (Expect::Allow, by(&permit.route().rule)),
            Ok(Decision::SignIn(rule)) => (Expect::Login, by(rule)),
            Ok(Decision::Deny(Some(rule))) => (Expect::Deny, by(rule)),
            Ok(Decision::Deny(None)) => (Expect::Deny, "as no route matches".into()),
            Err(fault) => {
                (Expect::Deny, format!("with a {}: {}", fault.status.as_u16(), fault.sentence))
            }
        }
    }
}

fn explain_route(
    route: &Route,
    tools: &[&Rule],
    config: &Config,
    caller: Option<Caller<'_>>,
    path: &Reading<'_>,
    lines: &mut Vec<String>,
) {
    let mut rule = |heading: String, rule: &Rule| {
        lines.push(heading);
        match (&rule.allow, caller) {
            (Allow::If(condition), Some(caller)) => {
                explain_condition(condition, caller, path, 4, lines)
            }
            (Allow::Anyone, _) => lines.push("    yes  anyone".into()),
            (allow, Some(caller)) if caller.passes(allow, path) == Some(true) => {
                lines.push(format!("    yes  {allow}"))
            }
            (allow @ Allow::Nobody, _) | (allow, Some(_)) => {
                lines.push(format!("    no   {allow}"))
            }
            (allow, None) => lines.push(format!("    no   {allow}, which needs a sign-in")),
        }
    };
    if tools
        .iter()
        .chain([&&route.rule])
        .any(|rule| !matches!(rule.allow, Allow::Anyone | Allow::Nobody))
    {
        config
            .rules
            .require
            .iter()
            .for_each(|required| rule(format!("  requirement `{}`", required.name), required));
    }
    let position =
        config.rules.routes.iter().take_while(|other| !std::ptr::eq(*other, route)).count() + 1;
    rule(
        format!("  route {position}, `{}`, path {}", route.rule.name, route.pattern.text),
        &route.rule,
    );
    tools.iter().for_each(|tool| rule(format!("  rule `{}`", tool.name), tool));
}

fn explain_condition(
    condition: &Condition,
    caller: Caller<'_>,
    path: &Reading<'_>,
    depth: usize,
    lines: &mut Vec<String>,
) {
    let (label, inner): (_, Vec<&Condition>) = match condition {
        Condition::Any(inner) => ("any of".into(), inner.iter().collect()),
        Condition::All(inner) => ("all of".into(), inner.iter().collect()),
        Condition::Not(inner) => ("not".into(), vec![inner]),
        Condition::Roles(roles) => {
            (condition.to_string(), roles.iter().map(|role| &role.condition).collect())
        }
        _ => (condition.to_string(), Vec::new()),
    };
    lines.push(format!(
        "{:depth$}{:5}{label}",
        "",
        if caller.meets(condition, path) == Some(true) { "yes" } else { "no" }
    ));
    inner.into_iter().for_each(|inner| explain_condition(inner, caller, path, depth + 2, lines));
}
