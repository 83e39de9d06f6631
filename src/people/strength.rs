//! How strongly someone signed in. That belongs to one sign-in, and never to the person.

use serde::{Deserialize, Serialize};

use crate::claims::{Claims, is_under};
use crate::clock::Time;
use crate::identity::Identity;

/// `acrs` has the authentication contexts of Entra.
const CLAIMS: [&str; 4] = ["amr", "acr", "acrs", "auth_time"];

/// Part of a stored format.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Strength {
    pub signed_in: Option<Time>,
    pub mfa: bool,
    pub claims: Claims,
}

impl Strength {
    pub fn of(identity: &Identity) -> Self {
        let claims = identity.claims.iter().filter(|(name, _)| CLAIMS.contains(&name.as_str()));
        Self {
            signed_in: identity.signed_in,
            mfa: identity.mfa,
            claims: claims.map(|(name, value)| (name.clone(), value.clone())).collect(),
        }
    }

    /// Whether both sign-ins were made in the same way, at whatever time.
    pub fn is_like(&self, other: &Self) -> bool {
        let is_same = |name: &str| self.claims.get(name) == other.claims.get(name);
        self.mfa == other.mfa && CLAIMS.into_iter().filter(|name| *name != "auth_time").all(is_same)
    }

    /// Whether a rule that reads this claim asks about the sign-in.
    pub fn is_read_by(claim: &str) -> bool {
        CLAIMS.iter().any(|own| is_under(claim, own))
    }

    /// Gives an identity from a later sign-in this strength in place of its own.
    pub fn apply_to(&self, mut identity: Identity) -> Identity {
        identity.claims.retain(|name, _| !CLAIMS.contains(&name.as_str()));
        identity.claims.extend(self.claims.clone());
        Identity { signed_in: self.signed_in, mfa: self.mfa, ..identity }
    }
}
