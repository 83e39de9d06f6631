//! Ends a WebSocket or another stream whose caller would no longer be admitted.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{broadcast, mpsc};
use tokio::time::{Instant, timeout, timeout_at};

use super::Gateway;
use super::admit::credential_of;
use crate::admission::AccessRequest;
use crate::authn::Principal;
use crate::clock::Time;
use crate::people::AccessError;
use crate::policy::Decision;
use crate::proxy::{AccessWatch, Stream, StreamEnd};
use crate::request::Fault;
use crate::session::Usage;

/// A lost access is noticed by the next check, within that check's deadline: five seconds in all.
const CHECK_EVERY: Duration = Duration::from_millis(1500);
const CHECK_DEADLINE: Duration = Duration::from_millis(3500);

/// A request that was let in.
#[derive(Clone)]
pub struct Admitted {
    pub access: AccessRequest,
    /// `None` for a visitor.
    pub principal: Option<Principal>,
    /// The rules always see this as the time, since `signed_in_within` is about getting in.
    pub at: Time,
    /// Whether its messages are read and its answer is filtered, as rules for tools need.
    pub is_under_tool_rules: bool,
}

struct OpenStream {
    gateway: Arc<Gateway>,
    admitted: Admitted,
    stream: Stream,
    early_checks: broadcast::Receiver<mpsc::Sender<()>>,
}

impl Gateway {
    /// The app was told who the caller is. So if the identity no longer counts, it is not enough
    /// that a visitor would be admitted.
    pub(super) fn still_admits(&self, admitted: &Admitted) -> bool {
        let (Admitted { access, principal, at, is_under_tool_rules }, control) =
            (admitted, &self.services.admission);
        let credential = principal.as_ref().map(|principal| credential_of(principal, *at));
        let lacks_tool_rules = || {
            !is_under_tool_rules
                && control.matches(access).is_ok_and(|matches| matches.has_tool_rules())
        };
        control.admit(access, Ok(credential)).is_ok_and(|admission| {
            matches!(admission.decision, Decision::Allow(_))
                && admission.is_identified == principal.is_some()
                && !(admission.mcp.is_some() && lacks_tool_rules())
        })
    }
    pub(super) fn watch(
        self: &Arc<Self>,
        admitted: Admitted,
        stream: Stream,
        started: std::time::Instant,
    ) -> AccessWatch {
        let (is_endless, mut stopping) = (stream.is_endless, self.state.stopping.subscribe());
        let open = OpenStream {
            gateway: self.clone(),
            admitted,
            stream,
            early_checks: self.state.checks.subscribe(),
        };
        Box::pin(async move {
            tokio::select! {
                () = open.until_access_ends(started.into()) => StreamEnd::AccessEnded,
                Ok(_) = stopping.wait_for(|stopping| *stopping), if is_endless => StreamEnd::Shutdown,
            }
        })
    }
}

impl OpenStream {
    async fn until_access_ends(mut self, mut last_check: Instant) {
        let mut last_check_failed = false;
        let cause = loop {
            let _checking = timeout_at(last_check + CHECK_EVERY, self.early_checks.recv()).await;
            last_check = Instant::now();
            self.gateway = self.gateway.newest();
            match self.revalidate().await {
                Ok(()) => last_check_failed = false,
                Err(AccessError::Ended(cause)) => break cause,
                Err(AccessError::Blocked) => break "its user is blocked",
                // One failed check is forgiven, so that a blip of the store does not end every stream.
                Err(AccessError::Unavailable(_)) if !last_check_failed => last_check_failed = true,
                Err(AccessError::Unavailable(_)) => break "a store or provider is down",
            }
            if !self.gateway.still_admits(&self.admitted) {
                break "the rules no longer admit it";
            }
        };
        tracing::info!(
            user = self.admitted.principal.as_ref().map(Principal::user),
            path = self.admitted.access.uri.path(),
            cause,
            "a stream is closed, as its caller has no access any more"
        );
    }

    async fn revalidate(&mut self) -> Result<(), AccessError> {
        let Some(principal) = &mut self.admitted.principal else { return Ok(()) };
        let is_active = self.stream.activity.as_ref().is_some_and(|activity| activity.take());
        let (usage, services) = (
            Usage::Stream { is_active, is_endless: self.stream.is_endless },
            &self.gateway.services,
        );
        let check = services.authenticator.revalidate(principal, usage, services.clock.now());
        let checked = timeout(CHECK_DEADLINE, Box::pin(check)).await;
        *principal =
            checked.map_err(|late| AccessError::Unavailable(Fault::unavailable(late)))??;
        Ok(())
    }
}
