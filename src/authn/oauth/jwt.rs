//! What a provider's tokens must say (OpenID Connect Core §3.1.3.7).

use std::time::Duration;

use serde_json::Value;

use super::issuer::check_issuer;
use super::keys::Presenter;
use super::{Failure, Provider, entra, invalid, text};
use crate::claims::{Claims, claim_items};
use crate::clock::Time;
use crate::config::{Flavor, OpenId};
use crate::secret::Secret;

/// How far the provider's clock and ours may differ.
pub const LEEWAY: Duration = Duration::from_secs(60);

impl Provider {
    /// `nonce` is absent at a refresh, and with `nonce: false`.
    pub(super) async fn read_id_token(
        &self,
        token: &Secret,
        nonce: Option<&str>,
    ) -> Result<Claims, Failure> {
        const WHAT: &str = "the ID token";
        let claims = self.read_jwt(WHAT, token.expose(), Presenter::Provider).await?;
        self.check_addressed_to_us(WHAT, &claims)?;
        if let Some(missing) = ["exp", "iat"].into_iter().find(|name| time(&claims, name).is_none())
        {
            return Err(invalid(format!("{WHAT} has no `{missing}`")));
        }
        if text(&claims, "sub").is_none() {
            return Err(invalid(format!("{WHAT} has no `sub`")));
        }
        if nonce.is_some() && text(&claims, "nonce").is_none() {
            return Err(invalid(format!(
                "{WHAT} has no nonce; if this provider never returns it, set `nonce: false`"
            )));
        }
        if nonce.is_some() && text(&claims, "nonce").as_deref() != nonce {
            return Err(invalid(format!("the nonce of {WHAT} is not the one of this sign-in")));
        }
        self.check_organisation(&claims)?;
        Ok(claims)
    }

    /// Checks what holds for every JWT of this provider: signature, issuer, and any times it has.
    pub(super) async fn read_jwt(
        &self,
        what: &str,
        token: &str,
        presenter: Presenter,
    ) -> Result<Claims, Failure> {
        self.read_jwt_of(&self.openid()?.token_issuers, what, token, presenter).await
    }

    pub(super) async fn read_jwt_of(
        &self,
        issuers: &[String],
        what: &str,
        token: &str,
        presenter: Presenter,
    ) -> Result<Claims, Failure> {
        let claims = self.verify_signature(what, token, presenter).await?;
        check_issuer(what, &text(&claims, "iss").unwrap_or_default(), issuers)?;
        check_times(what, &claims, self.clock.now())?;
        Ok(claims)
    }

    pub(super) fn openid(&self) -> Result<&OpenId, Failure> {
        self.config.openid.as_ref().ok_or_else(|| invalid("this provider issues no JWTs"))
    }

    pub(super) fn check_addressed_to_us(&self, what: &str, claims: &Claims) -> Result<(), Failure> {
        let (audiences, us) = (audiences(claims), self.config.client_id.as_str());
        if !audiences.iter().any(|audience| audience == us) {
            return Err(invalid(format!("the audience of {what} is not this client")));
        }
        let is_trusted = |audience: &&Value| {
            *audience == us
                || self.config.trusted_audiences.iter().any(|trusted| *audience == trusted)
        };
        match (claims.get("azp"), audiences.iter().find(|audience| !is_trusted(audience))) {
            (Some(party), _) if party != us => {
                Err(invalid(format!("{what} was issued to another client (azp)")))
            }
            (None, Some(other)) => Err(invalid(format!(
                "{what} has several audiences and no azp; if you trust {:.100}, list it in `trusted_audiences`",
                other.to_string()
            ))),
            _ => Ok(()),
        }
    }

    /// Where one issuer serves many organisations, the token must come from one of ours.
    pub(super) fn check_organisation(&self, claims: &Claims) -> Result<(), Failure> {
        match &self.config.flavor {
            Flavor::Entra { .. } => entra::check_tenant(claims),
            // The address proves nothing here: anyone can give a private account a work address.
            Flavor::Google { hosted_domains } if !hosted_domains.is_empty() => {
                let own = text(claims, "hd").unwrap_or_default();
                let admitted =
                    hosted_domains.iter().any(|domain| domain.eq_ignore_ascii_case(&own));
                admitted
                    .then_some(())
                    .ok_or(Failure::Declined("the account is in none of `hosted_domains`".into()))
            }
            _ => Ok(()),
        }
    }
}

pub fn audiences(claims: &Claims) -> &[Value] {
    claims.get("aud").map_or(&[], claim_items)
}

/// A NumericDate (RFC 7519 §2), which may have a fraction.
pub fn time(claims: &Claims, name: &str) -> Option<Time> {
    Some(Time::from_secs(claims.get(name)?.as_f64()? as u64))
}

fn check_times(what: &str, claims: &Claims, now: Time) -> Result<(), Failure> {
    const SKEW: &str = "if it is fresh, there is clock skew between this machine and the provider";
    for name in ["exp", "nbf", "iat"].into_iter().filter(|name| claims.contains_key(*name)) {
        let at = time(claims, name)
            .ok_or_else(|| invalid(format!("the `{name}` of {what} is not a number")))?;
        if name == "exp" && now >= at + LEEWAY {
            return Err(invalid(format!(
                "{what} expired {}s ago; {SKEW}",
                now.since(at).as_secs()
            )));
        }
        if name != "exp" && at > now + LEEWAY {
            return Err(invalid(format!(
                "the `{name}` of {what} is {}s ahead; {SKEW}",
                at.since(now).as_secs()
            )));
        }
    }
    Ok(())
}
