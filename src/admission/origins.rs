//! Which pages may use the session cookie for a write.

use crate::config::Config;
use crate::request::{Host, Initiator};

/// Whether a page of another origin, and not a trusted one, sent a request to `host`.
pub fn distrusts(config: &Config, initiator: &Initiator, host: &Host) -> bool {
    match initiator {
        Initiator::SameOrigin | Initiator::Unknown => false,
        Initiator::CrossOrigin(None) => true,
        // A front proxy may put its own address in `Host`, so that our own pages seem foreign.
        // They are foreign only to the other hosts that are served here.
        Initiator::OtherThanHost(origin)
            if *origin == config.public_url
                && (host.name() == origin.host || !config.is_own_host(&host.name())) =>
        {
            false
        }
        Initiator::CrossOrigin(Some(origin)) | Initiator::OtherThanHost(origin) => {
            !config.trusted_origins.contains(origin)
        }
    }
}
