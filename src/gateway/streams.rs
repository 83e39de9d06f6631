//! Ends a WebSocket or another stream whose caller would no longer be admitted.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, sleep_until, timeout};

use super::Gateway;
use super::admit::credential_of;
use crate::admission::AccessRequest;
use crate::authn::Principal;
use crate::clock::Time;
use crate::policy::Decision;
use crate::proxy::AccessWatch;
use crate::request::Fault;
use crate::session::{AccessError, Usage};

const CHECK_EVERY: Duration = Duration::from_millis(1500);
const CHECK_DEADLINE: Duration = Duration::from_millis(3500);

struct OpenStream {
    gateway: Arc<Gateway>,
    access: AccessRequest,
    principal: Principal,
    /// The rules always see this as the time, since `signed_in_within` is about getting in.
    admitted: Time,
}

impl Gateway {
    pub(super) fn watch(
        self: &Arc<Self>,
        access: &AccessRequest,
        principal: &Principal,
        admitted: Time,
        started: std::time::Instant,
    ) -> AccessWatch {
        let stream = OpenStream {
            gateway: self.clone(),
            access: access.clone(),
            principal: principal.clone(),
            admitted,
        };
        Box::pin(stream.watch(started.into()))
    }
}

impl OpenStream {
    async fn watch(mut self, mut last_check: Instant) {
        let mut last_check_failed = false;
        let cause = loop {
            sleep_until(last_check + CHECK_EVERY).await;
            last_check = Instant::now();
            self.gateway = self.gateway.newest();
            match self.revalidate().await {
                Ok(()) => last_check_failed = false,
                Err(AccessError::Ended(cause)) => break cause,
                // One failed check is forgiven, so that a blip of the store does not end every stream.
                Err(AccessError::Unavailable(_)) if !last_check_failed => last_check_failed = true,
                Err(AccessError::Unavailable(_)) => break "a store or provider is down",
            }
            if !self.is_admitted() {
                break "the rules no longer admit it";
            }
        };
        tracing::info!(
            user = self.principal.user(),
            path = self.access.uri.path(),
            cause,
            "a stream is closed, as its caller has no access any more"
        );
    }

    async fn revalidate(&mut self) -> Result<(), AccessError> {
        let services = &self.gateway.services;
        let check =
            services.authenticator.revalidate(&self.principal, Usage::Stream, services.clock.now());
        let checked = timeout(CHECK_DEADLINE, Box::pin(check)).await;
        self.principal =
            checked.map_err(|late| AccessError::Unavailable(Fault::unavailable(late)))??;
        Ok(())
    }

    fn is_admitted(&self) -> bool {
        let credential = Some(credential_of(&self.principal, self.admitted));
        let admission = self.gateway.admission.admit(&self.access, Ok(credential));
        admission.is_ok_and(|admission| matches!(admission.decision, Decision::Allow(_)))
    }
}
