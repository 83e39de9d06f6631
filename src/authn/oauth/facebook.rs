//! Facebook's Graph API returns only the fields that are asked for, and may demand a proof.

use url::Url;

use crate::config::{ClientAuth, OAuthConfig};
use crate::secret::{Secret, hex, hmac_sha256};

pub fn me(endpoint: &Url, token: &Secret, config: &OAuthConfig) -> Url {
    let mut url = endpoint.clone();
    if endpoint.query_pairs().all(|(name, _)| name != "fields") {
        url.query_pairs_mut().append_pair("fields", "id,name,email");
    }
    if let ClientAuth::Secret(secret) | ClientAuth::Basic(secret) | ClientAuth::Post(secret) =
        &config.client_auth
    {
        let proof = hmac_sha256(secret.expose().as_bytes(), token.expose().as_bytes());
        url.query_pairs_mut().append_pair("appsecret_proof", &hex(&proof));
    }
    url
}
