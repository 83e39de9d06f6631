//! Who may come in.

use std::path::Path;

use serde_yaml::{Mapping, Value};

use super::provider::{Provider, is_guid};
use super::settings::VARIABLE;
use super::{Import, map, plain};
use crate::config::text;
use crate::email::Email;
use crate::request::HostPattern;

/// Ways of which a caller needs one. With none, nobody gets in.
type Choices = Vec<Mapping>;

impl Import {
    /// `None` if the settings admit nobody.
    pub(super) fn condition(&mut self, provider: &str, imported: &Provider) -> Option<Value> {
        let mut needs = vec![self.by_address(imported)];
        if imported.refuses_unverified {
            let unverified = map! { "email_verified" => vec!["false", "False", "FALSE", "0", "f", "F", "no", "No", "NO"] };
            needs.push(vec![map! { "not" => map! { "claims" => unverified } }]);
        }
        needs.extend(self.by_group(provider));
        if provider == "github" {
            needs.extend(self.on_github());
        }
        if needs.iter().any(Vec::is_empty) {
            self.to_do.push("No rule that lets anyone in could be carried over, so the routes say `nobody`. Write your own.".into());
            return None;
        }
        Some(
            joined("all", needs.into_iter().map(|choices| joined("any", choices)).collect()).into(),
        )
    }

    fn by_address(&mut self, provider: &Provider) -> Choices {
        let given = self.settings.list("email_domains");
        let file = self.settings.text("authenticated_emails_file");
        if given.iter().any(|domain| domain == "*") {
            let anyone = map! { "providers" => vec![provider.entry["id"].clone()] };
            return vec![if provider.needs_address {
                map! { "email_domains" => vec!["*"] }
            } else {
                anyone
            }];
        }
        let domains = given.iter().map(|domain| {
            if domain.starts_with('.') { format!("*{domain}") } else { domain.clone() }
        });
        // What only Doorward's reader would tidy up has matched nobody so far.
        let (domains, odd): (Vec<_>, Vec<_>) = domains.partition(|domain| {
            domain
                .parse::<HostPattern>()
                .is_ok_and(|pattern| pattern.to_string() == domain.to_lowercase())
        });
        odd.iter()
            .for_each(|domain| self.lose("email_domains", format!("`{domain}` is no domain")));

        let (mut emails, mut ids) = (Vec::new(), Vec::new());
        match file.map(|path| text::read(Path::new(&path))) {
            None => {}
            Some(Err(cause)) => self.lose(
                "authenticated_emails_file",
                format!("it {cause}; list its addresses under `emails`"),
            ),
            Some(Ok(text)) => {
                let lines = text
                    .lines()
                    .filter(|line| !line.starts_with('#'))
                    .filter_map(|line| line.split(',').next());
                for entry in lines
                    .map(|line| line.trim().trim_matches('"'))
                    .filter(|entry| !entry.is_empty())
                {
                    match Email::parse(entry) {
                        Some(_) if !entry.contains('*') => emails.push(entry.into()),
                        Some(_) => {}
                        None => ids.push(entry.into()),
                    }
                }
                self.to_do.push("The addresses of authenticated_emails_file are now in the config, and that file is not read any more.".into());
            }
        }
        // Where another claim stood in for the address, the file may list its values.
        let by_id = provider
            .id_claim
            .iter()
            .flat_map(|claim| one_of(claim, ids.clone()))
            .map(|ids| map! { "claims" => ids });
        one_of("email_domains", domains)
            .into_iter()
            .chain(one_of("emails", emails))
            .chain(by_id)
            .collect()
    }

    /// `None` if groups do not matter.
    fn by_group(&mut self, provider: &str) -> Option<Choices> {
        let mut groups = self.settings.list("allowed_groups");
        let mut restricted = !groups.is_empty();
        match provider {
            "github" => {
                groups = groups
                    .iter()
                    .filter(|group| !group.contains('/'))
                    .map(|group| group.replace(':', "/"))
                    .collect()
            }
            "keycloak-oidc" => {
                groups.extend(
                    self.settings.list("allowed_roles").iter().map(|role| format!("role:{role}")),
                );
                if groups.is_empty() && self.settings.has("keycloak_groups") {
                    self.to_do.push("keycloak-oidc ignored keycloak_groups, and they are required now. Have Keycloak send a groups claim, or take them out of `require`.".into());
                    groups = self.settings.list("keycloak_groups");
                }
            }
            "keycloak" if self.settings.has("keycloak_groups") => {
                groups = self.settings.list("keycloak_groups")
            }
            "azure"
                if restricted
                    && self
                        .settings
                        .text("azure_graph_group_field")
                        .is_some_and(|field| field != "id") =>
            {
                self.lose(
                    "azure_graph_group_field",
                    "groups are known by their object ids; write those under `require`",
                );
                groups.retain(|group| is_guid(group));
            }
            "gitlab" => {
                let (own, projects) =
                    (self.settings.list("gitlab_groups"), self.settings.list("gitlab_projects"));
                if !own.is_empty() || !projects.is_empty() {
                    (groups, restricted) = (own, true);
                }
                if !projects.is_empty() {
                    self.lose(
                        "gitlab_projects",
                        "Doorward knows GitLab's groups, not its projects",
                    );
                }
            }
            "google" if self.uses_google_groups() => {
                self.lose(
                    "google_groups",
                    "Doorward does not ask Google's directory; list the members under `emails`",
                );
                (groups, restricted) = (Vec::new(), true);
            }
            _ => {}
        }
        (restricted || !groups.is_empty()).then(|| one_of("groups", groups))
    }

    /// Any of these means that oauth2-proxy asked the directory.
    fn uses_google_groups(&mut self) -> bool {
        let keys =
            ["google_groups", "google_group", "google_admin_email", "google_service_account_json"];
        !keys.map(|key| self.settings.list(key)).concat().is_empty()
    }

    fn on_github(&mut self) -> Option<Choices> {
        let [org, teams, repo] =
            ["github_org", "github_team", "github_repo"].map(|key| self.settings.text(key));
        // With an organisation, oauth2-proxy does not look at the repository.
        let repo = if org.is_some() { None } else { repo };
        let users = self.settings.list("github_users");
        let groups: Vec<_> = match (&org, &teams) {
            (None, None) if users.is_empty() && repo.is_none() => return None,
            _ if repo.is_some() => Vec::new(),
            (Some(org), Some(teams)) => {
                teams.split(',').map(|team| format!("{org}/{}", team.trim())).collect()
            }
            (Some(org), None) => vec![org.clone()],
            // Without an organisation, a list of users leaves teams no say.
            (None, Some(teams)) if users.is_empty() => teams
                .split(',')
                .filter(|team| team.contains(':'))
                .map(|team| team.trim().replace(':', "/"))
                .collect(),
            (None, _) => Vec::new(),
        };
        if repo.is_some() {
            self.lose("github_repo", "Doorward knows organisations and teams, not repositories");
        }
        let users = one_of("login", users).into_iter().map(|login| map! { "claims" => login });
        Some(one_of("groups", groups).into_iter().chain(users).collect())
    }
}

fn one_of(key: &str, values: Vec<String>) -> Choices {
    let values: Vec<_> = values
        .iter()
        .map(|value| {
            plain(&if value.contains(VARIABLE) {
                value.clone()
            } else {
                value.replace('{', "{{").replace('}', "}}")
            })
        })
        .collect();
    if values.is_empty() { Vec::new() } else { vec![map! { key => values }] }
}

fn joined(key: &str, mut conditions: Vec<Mapping>) -> Mapping {
    if conditions.len() == 1 {
        conditions.remove(0)
    } else {
        map! { key => conditions }
    }
}
