//! What MCP's transport demands of every request to a server, also under forward-auth.

use http::header;
use http::request::Parts;

use super::{AccessRequest, AdmissionControl};
use crate::config::Route;
use crate::request::{Fault, Origin, RequestInfo, stated_origin};

/// The `Origin` header of a request that has one.
#[derive(Clone)]
pub struct PageOrigin {
    /// `None` if it is `null`, or has different values.
    stated: Option<Origin>,
    is_same_origin: bool,
}

impl AccessRequest {
    /// Adds what only `mcp` routes look at. A config without one need not pay for reading it.
    pub(super) fn read_origin(&mut self, head: &Parts, info: &RequestInfo) {
        if head.headers.contains_key(header::ORIGIN) {
            let stated = stated_origin(&head.headers);
            let is_same_origin = stated.as_ref().is_some_and(|origin| info.is_at(origin));
            self.page_origin = Some(Box::new(PageOrigin { stated, is_same_origin }));
        }
    }
}

impl AdmissionControl {
    pub(super) fn check_mcp_transport(
        &self,
        route: &Route,
        request: &AccessRequest,
    ) -> Result<(), Fault> {
        if let Some(page) = &request.page_origin
            && !route.cross_origin
            && !self.may_call_mcp_servers(page)
        {
            return Err(Fault::cross_origin());
        }
        let query = request.uri.query().unwrap_or_default();
        if url::form_urlencoded::parse(query.as_bytes()).any(|(name, _)| name == "access_token") {
            return Err(Fault::bad_token(
                "Send the token in the Authorization header, and not in the address.",
            ));
        }
        Ok(())
    }

    /// After DNS rebinding, a foreign page's Origin equals the Host, so that is not enough.
    fn may_call_mcp_servers(&self, page: &PageOrigin) -> bool {
        let Some(origin) = &page.stated else { return false };
        page.is_same_origin && self.config.is_own_host(&origin.host)
            || *origin == self.config.public_url
            || self.config.trusted_origins.contains(origin)
    }
}
