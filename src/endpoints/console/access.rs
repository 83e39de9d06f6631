//! "Can this person open this URL, and why?", answered as `doorward explain` does.

use super::Console;
use crate::admission::DryRun;
use crate::config::{Case, Expect};
use crate::identity::Identity;
use crate::pages::console::{Access, Verdict};
use crate::request::{Fault, Reply};
use crate::session::why_no_sign_in;

/// `console/access?user=&url=&method=&from=&tool=`.
pub async fn ask(console: Console<'_>) -> Result<Reply, Fault> {
    let request = console.request;
    let [user, url, from] = ["user", "url", "from"].map(|name| request.param(name).trim());
    let method = request.params.get("method").unwrap_or("GET");
    let outcome = match console.identity_of(user).await? {
        _ if url.is_empty() => None,
        Err(problem) => Some(Err(problem.into())),
        Ok((identity, basis)) => {
            Some(console.decide(identity, basis, &format!("{method} {url}"), from))
        }
    };
    let (verdict, error) = outcome.map_or((None, None), |outcome| {
        outcome.map_or_else(|why| (None, Some(why)), |verdict| (Some(verdict), None))
    });
    let tool = request.config().has_mcp.then(|| request.param("tool"));
    console.show(&Access { user, url, method, tool, from, verdict, error })
}

type Basis = &'static str;

impl Console<'_> {
    /// The identity, and a sentence that says where it comes from. The inner error is for the page.
    async fn identity_of(
        &self,
        user: &str,
    ) -> Result<Result<(Option<Identity>, Basis), &'static str>, Fault> {
        let services = self.request.services;
        if user.is_empty() {
            return Ok(Ok((None, "For a visitor who is not signed in.")));
        }
        if let Some((account, local)) =
            self.account_of(user).await?.zip(services.methods.for_local_accounts())
        {
            let identity = Identity {
                mfa: account.has_second_factor(),
                signed_in: Some(services.clock.now()),
                ..account.identity(local.id())
            };
            return Ok(Ok(match account.disabled {
                true => (
                    None,
                    "This account is disabled, so its owner is a visitor who cannot sign in.",
                ),
                false => {
                    self.as_of_now(identity, "For the account as it is now, just after a sign-in.")
                        .await?
                }
            }));
        }
        let latest = services
            .sessions
            .list(Some(user))
            .await?
            .unwrap_or_default()
            .into_iter()
            .max_by_key(|(_, session)| session.created);
        let Some((_, session)) = latest else {
            return Ok(Err(
                "There is no such local user. Another provider’s user is known only from a session in a store, as <provider id>:<subject>.",
            ));
        };
        self.as_of_now(session.identity, "For the claims in this user’s latest session.")
            .await
            .map(Ok)
    }

    /// With the person's added groups, or as a visitor if they are blocked.
    async fn as_of_now(
        &self,
        mut identity: Identity,
        basis: Basis,
    ) -> Result<(Option<Identity>, Basis), Fault> {
        let overview = self.administration.overview_of_identity(&identity).await?;
        if !overview.blocks.is_empty() {
            return Ok((None, "This person is blocked, so they are a visitor who cannot sign in."));
        }
        overview.add_groups_to(&mut identity.groups);
        Ok((Some(identity), basis))
    }

    fn decide(
        &self,
        identity: Option<Identity>,
        basis: Basis,
        request: &str,
        from: &str,
    ) -> Result<Verdict, String> {
        let (config, admission) = (self.request.config(), &self.request.services.admission);
        let from = (!from.is_empty())
            .then(|| from.parse().map_err(|_| "That is not an IP address."))
            .transpose()?;
        // A fragment is never sent, and a URL that was copied may have one.
        let request = request.split('#').next().unwrap_or_default().parse()?;
        let mut dry_run = DryRun::new(
            &Case {
                request,
                from,
                destination: None,
                tool: self.request.params.get("tool").map(From::from),
                person: None,
            },
            config,
        )?;
        dry_run.identity = identity;
        let (decision, why) = dry_run.outcome(config, admission);
        let no_sign_in = why_no_sign_in(config, &dry_run.info.host.name())
            .filter(|_| dry_run.identity.is_some() || decision == Expect::Login);
        Ok(Verdict {
            decision: decision.to_string(),
            steps: dry_run.steps(config, admission).join("\n").trim().into(),
            why,
            basis,
            no_sign_in,
        })
    }
}
