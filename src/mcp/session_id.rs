//! Binds an `Mcp-Session-Id` to the user who got it.
//!
//! The client is given the server's id with a signature after it, and the server gets its own id
//! back. Nothing is stored, so it works on every replica and after a restart.

use http::{HeaderMap, HeaderName, HeaderValue};

use crate::request::{Fault, fold_header_name, single};
use crate::seal::derive_key;
use crate::secret::{Secret, base64url, hmac_sha256, same};

const MCP_SESSION_ID: HeaderName = HeaderName::from_static("mcp-session-id");

/// One user's sessions at one server.
pub struct SessionIds<'a> {
    /// The first signs. Any of them verifies, so that they can be rotated.
    pub secrets: &'a [Secret],
    /// Names the user and the server.
    pub owner: String,
}

impl SessionIds<'_> {
    /// Gives a request the server's own id. Another user's is a 404, as an unknown one would be,
    /// which tells a client to start a new session.
    pub fn verify(&self, request: &mut HeaderMap) -> Result<(), Fault> {
        // Some servers read any sign in a header's name as `-`.
        let is_lookalike = |name: &&HeaderName| {
            **name != MCP_SESSION_ID && fold_header_name(name.as_str()) == "mcp-session-id"
        };
        for name in request.keys().filter(is_lookalike).cloned().collect::<Vec<_>>() {
            request.remove(name);
        }
        let Some(value) = single(request, &MCP_SESSION_ID)? else { return Ok(()) };
        let is_signed = |(id, signature): &(&str, &str)| {
            self.secrets.iter().any(|secret| same(&self.signature(secret, id), signature))
        };
        let signed = value.to_str().ok().and_then(|value| value.rsplit_once('.')).filter(is_signed);
        let id = signed.and_then(|(id, _)| HeaderValue::try_from(id).ok()).ok_or_else(|| {
            Fault::not_found()
                .because("the Mcp-Session-Id was not given to this user by this server")
        })?;
        request.insert(MCP_SESSION_ID, id);
        Ok(())
    }

    pub fn sign(&self, response: &mut HeaderMap) {
        let id = response.remove(MCP_SESSION_ID);
        let id = id.as_ref().and_then(|id| id.to_str().ok());
        if let Some((id, secret)) = id.zip(self.secrets.first())
            && let Ok(signed) = format!("{id}.{}", self.signature(secret, id)).try_into()
        {
            response.insert(MCP_SESSION_ID, signed);
        }
    }

    fn signature(&self, secret: &Secret, id: &str) -> String {
        let key = derive_key(secret, "mcp session");
        base64url(&hmac_sha256(&key, format!("{}\n{id}", self.owner).as_bytes())[..18])
    }
}
