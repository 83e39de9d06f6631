//! Finding, inviting and changing users.

use super::{Console, PAGE_SIZE};
use crate::administration::WithLink;
use crate::email::Email;
use crate::endpoints::request::EndpointRequest;
use crate::humanize::time_ago;
use crate::pages::console::{LinkMade, UserPage, UserRow, Users};
use crate::people::accounts::{Account, plain_text};
use crate::request::{Fault, Reply};

/// `console?q=&after=`, and the form that invites.
pub async fn list(console: Console<'_>) -> Result<Reply, Fault> {
    let request = console.request;
    if request.is_post() {
        let (email, groups) = (email_in(request)?, groups_in(request)?);
        let invited =
            console.administration.invite(email, plain_text(request.param("name")), groups).await?;
        return console.show_link(invited);
    }
    let Ok(accounts) = console.administration.accounts() else {
        return Ok(request.redirect(&request.link("console/sessions", &[])));
    };
    let query = request.param("q").trim();
    let mut found = accounts.search(query, request.param("after"), PAGE_SIZE + 1).await?;
    let has_more = found.len() > PAGE_SIZE.into();
    found.truncate(PAGE_SIZE.into());
    let next = found
        .last()
        .filter(|_| has_more)
        .map(|last| request.link("console", &[("q", query), ("after", &last.login())]));
    console.show(&Users {
        query,
        users: found.iter().map(|account| console.row(account)).collect(),
        next,
    })
}

/// `console/user?user=`, for a local account or any other provider's user.
pub async fn one(console: Console<'_>) -> Result<Reply, Fault> {
    let request = console.request;
    let account = console.account_of(request.param("user")).await?;
    let user = account
        .as_ref()
        .map_or(request.param("user").into(), |account| console.administration.user(account));
    if !user.contains(':') {
        return Err(Fault::bad_request(
            "There is no such local user. Give another provider’s user as <provider id>:<subject>.",
        ));
    }
    if request.is_post() {
        return console.change(&user, account).await;
    }
    let sessions = request.services.sessions.list(Some(&user)).await?;
    let label = sessions.iter().flatten().last().map(|(_, session)| session.identity.label());
    let grants = crate::endpoints::tokens::rows_of(request, &user).await?;
    let overview = console.administration.overview_of(&user).await?;
    console.show(&UserPage {
        is_blocked: !overview.blocks.is_empty(),
        added_groups: overview.added_groups.iter().map(ToString::to_string).collect(),
        grants,
        account: account.as_ref().map(|account| console.row(account)),
        sessions: sessions.map(|listed| {
            listed
                .into_iter()
                .rev()
                .take(PAGE_SIZE.into())
                .map(|listed| console.session_row(listed))
                .collect()
        }),
        is_self: user == console.session.user(),
        user: &user,
        label,
    })
}

impl Console<'_> {
    pub(super) async fn account_of(&self, user: &str) -> Result<Option<Account>, Fault> {
        Ok(self.administration.find_account(user).await?)
    }

    async fn change(&self, user: &str, account: Option<Account>) -> Result<Reply, Fault> {
        let (request, administration) = (self.request, &self.administration);
        match (request.param("action"), &account) {
            ("end_sessions", _) => {
                administration.end_sessions_of(user).await?;
            }
            ("", _) if request.has_param("end") => {
                let own = request.services.sessions.list(Some(user)).await?.unwrap_or_default();
                if let Some((key, _)) = own.iter().find(|(key, _)| key == request.param("end")) {
                    administration.end_session(key, Some(user)).await?;
                }
            }
            ("", _) if request.has_param("revoke") => {
                administration.revoke_grant(request.param("revoke")).await?;
            }
            ("disable", _) if user == self.session.user() => {
                return Err(Fault::bad_request("You cannot disable your own account."));
            }
            (action @ ("disable" | "enable"), Some(account)) => {
                drop(administration.set_disabled(account, action == "disable").await?)
            }
            ("groups", Some(account)) => {
                let groups = groups_in(request)?;
                administration.regroup(account, |_| groups.clone()).await?;
            }
            ("email", Some(account)) => {
                return self
                    .show_link(administration.set_email(account, &email_in(request)?).await?);
            }
            ("reset", Some(account)) => {
                return self.show_link(administration.make_link(account).await?);
            }
            ("reset_second_factor", Some(account)) => {
                return self.show_link(administration.reset_second_factor(account).await?);
            }
            _ => {
                return Err(Fault::bad_request(
                    "The form names no action that applies to this user.",
                ));
            }
        }
        Ok(self.done(user))
    }

    /// The link is shown in the answer itself, so that it is in no address and no log.
    fn show_link(&self, (account, link): WithLink) -> Result<Reply, Fault> {
        let user = self.administration.user(&account);
        let Some(link) = link else { return Ok(self.done(&user)) };
        let is_mailed = self.administration.notifications.can_reach(&account);
        self.show(&LinkMade {
            login: &account.login(),
            link: link.expose(),
            is_mailed,
            back: self.user_url(&user),
        })
    }

    fn row(&self, account: &Account) -> UserRow {
        let now = self.request.services.clock.now();
        UserRow {
            url: self.user_url(&self.administration.user(account)),
            login: account.login(),
            email: account.email.as_ref().map(Email::to_string),
            name: account.name.clone(),
            groups: account.groups.clone(),
            factors: account.factors(),
            has_second_factor: account.has_second_factor(),
            disabled: account.disabled,
            last_sign_in: account.last_sign_in.map(|at| time_ago(now.since(at))),
        }
    }
}

fn email_in(request: &EndpointRequest<'_>) -> Result<Email, Fault> {
    Email::typed(request.param("email"))
        .ok_or_else(|| Fault::bad_request("That is not an email address."))
}

/// One on each line, since a group's name can have a comma.
fn groups_in(request: &EndpointRequest<'_>) -> Result<Vec<String>, Fault> {
    let lines = request.param("groups").lines().filter(|line| !line.trim().is_empty());
    lines
        .map(plain_text)
        .collect::<Option<_>>()
        .ok_or_else(|| Fault::bad_request("A group has 1 to 200 characters."))
}
