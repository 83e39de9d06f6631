//! A passkey of an account.

use serde::{Deserialize, Serialize};

use crate::clock::Time;
use crate::secret::digest;

/// A stored format.
#[derive(Clone, Serialize, Deserialize)]
pub struct Passkey {
    pub name: String,
    pub created: Time,
    pub last_used: Option<Time>,
    /// The public key and the signature counter.
    pub credential: webauthn_rs::prelude::Passkey,
}

impl Passkey {
    /// Names it in a form.
    pub fn id(&self) -> String {
        digest(self.credential.cred_id())
    }
}
