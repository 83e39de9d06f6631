//! Asks the provider about a token that Doorward cannot read itself (RFC 7662).

use super::bearer::BearerClaims;
use super::issuer::check_issuer;
use super::{Failure, Provider, down, invalid, jwt, text};
use crate::claims::Claims;
use crate::clock::Time;

impl Provider {
    /// The identity, and when it ends if the provider says so.
    pub async fn introspect(&self, token: &str) -> Result<(BearerClaims, Option<Time>), Failure> {
        const WHAT: &str = "the introspected token";
        let metadata = self.metadata().await?;
        let url = metadata.introspect.as_ref();
        let url = url.ok_or_else(|| {
            down("the metadata has no introspection_endpoint; set `introspect_url`")
        })?;
        let form = [("token", token), ("token_type_hint", "access_token")];
        let response =
            self.post_as_client(&metadata, url, &metadata.stated_introspect, &form).await?;
        // An error here is about Doorward's own credentials, and says nothing about the token.
        let answer = match response.status().is_success() {
            true => serde_json::from_slice::<Claims>(response.body()).ok(),
            false => None,
        };
        let mut claims = answer.ok_or_else(|| {
            down(format!(
                "the introspection endpoint answered {}, without the JSON that was expected",
                response.status()
            ))
        })?;
        if claims.remove("active") != Some(true.into()) {
            return Err(invalid(format!("{WHAT} is not active")));
        }
        if let Some(issuer) = text(&claims, "iss") {
            check_issuer(WHAT, &issuer, &self.openid()?.bearer_issuers)?;
        }
        let expires = jwt::time(&claims, "exp");
        if expires.is_some_and(|expires| expires + jwt::LEEWAY <= self.clock.now()) {
            return Err(invalid(format!("{WHAT} has expired")));
        }

        // Refresh tokens are active too. Some providers mark them only by leaving `token_type` out,
        // and give them no audience.
        let kind = text(&claims, "token_type").map(|kind| kind.to_ascii_lowercase());
        if kind.as_deref().is_some_and(|kind| !["bearer", "access_token"].contains(&kind)) {
            return Err(invalid(format!("{WHAT} is a token for another purpose")));
        }
        let goes_by_client = kind.is_some() && jwt::audiences(&claims).is_empty();
        // A token that a client got for itself has no user.
        if let (None, Some(client)) = (claims.get("sub"), text(&claims, "client_id"))
            && !claims.contains_key("username")
        {
            claims.insert("sub".into(), format!("client:{client}").into());
        }
        Ok((self.bearer_identity(WHAT, &claims, goes_by_client)?, expires))
    }
}
