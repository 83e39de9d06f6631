//! Ends a WebSocket or a stream whose caller would be admitted no more.

use std::sync::Arc;
use std::time::Duration;

use super::identify::Principal;
use super::{Gateway, RequestContext};
use crate::clock::Time;
use crate::policy::{Caller, Decision, Target};
use crate::proxy::AccessWatch;
use crate::request::{Fault, RequestInfo};

const EVERY: Duration = Duration::from_millis(1500);
const PATIENCE: Duration = Duration::from_millis(3500);

impl Gateway {
    pub(super) fn cutoff(
        self: &Arc<Self>,
        who: &Principal,
        context: &RequestContext<'_>,
        info: &RequestInfo,
        admitted: Time,
    ) -> AccessWatch {
        let (mut gateway, mut who) = (self.clone(), who.clone());
        let (method, uri, host, client) =
            (context.method.clone(), context.uri.clone(), info.host.clone(), info.client);
        let mut next = tokio::time::Instant::from_std(context.started) + EVERY;
        Box::pin(async move {
            let mut in_doubt = false;
            loop {
                tokio::time::sleep_until(next).await;
                next = tokio::time::Instant::now() + EVERY;
                gateway = gateway.state.newest.load().upgrade().unwrap_or(gateway);
                let checked = tokio::time::timeout(PATIENCE, Box::pin(gateway.recheck(&who))).await;
                match checked.unwrap_or_else(|late| Err(Fault::unavailable(late))) {
                    Ok(Some(current)) => (who, in_doubt) = (current, false),
                    // One failed check is forgiven, so that a blip of the store does not end every stream.
                    Err(_) if !in_doubt => in_doubt = true,
                    Ok(None) | Err(_) => break,
                }
                // Time stands still for the rules: `signed_in_within` is about getting in.
                let caller = Some(Caller::new(who.identity(), admitted));
                let target = Target {
                    method: method.as_str(),
                    host: &host.name(),
                    path: uri.path(),
                    client,
                };
                if !gateway
                    .policy
                    .select(target)
                    .is_ok_and(|matches| matches!(matches.decide(caller), Decision::Allow(_)))
                {
                    break;
                }
            }
            tracing::info!(
                user = who.user(),
                path = uri.path(),
                "a stream is closed, as its caller has no access any more"
            );
        })
    }

    async fn recheck(&self, who: &Principal) -> Result<Option<Principal>, Fault> {
        match who {
            Principal::ApiClient(program) => {
                Ok(self.login.recheck(program).await.map(Principal::ApiClient))
            }
            Principal::Session(active) => match self.sessions.newest(active).await? {
                Some(active) => Ok(self
                    .up_to_date(active, self.state.clock.now())
                    .await?
                    .map(Principal::Session)),
                None => Ok(None),
            },
        }
    }
}
