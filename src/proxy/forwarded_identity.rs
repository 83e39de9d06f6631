//! All that headers can tell the app about a caller.

use crate::policy::Caller;
use crate::session::{HeaderCache, ProviderTokens};

#[derive(Clone, Copy)]
pub struct ForwardedIdentity<'a> {
    pub caller: Caller<'a>,
    pub tokens: Option<&'a ProviderTokens>,
    pub header_cache: &'a HeaderCache,
}
