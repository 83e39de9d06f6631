//! Which of a provider's claims a session keeps. The session records this, so that a later config
//! can tell a claim that the user does not have from one that was not kept.

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::claims::{Claims, UnknownClaims, has_value, is_under};
use crate::config::{Config, Flavor, OAuthConfig};
use crate::secret::digest;

/// These describe a token, not a person.
const TOKEN_CLAIMS: [&str; 12] = [
    "nonce",
    "at_hash",
    "c_hash",
    "s_hash",
    "exp",
    "iat",
    "nbf",
    "jti",
    "sid",
    "session_state",
    "_claim_names",
    "_claim_sources",
];
/// Keycloak's roles, which are read from the access token only when something names them.
pub const ACCESS_TOKEN_CLAIMS: [&str; 2] = ["realm_access", "resource_access"];

/// Part of the stored format.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct KeptClaims {
    /// Whether claims are kept without being named, as they are unless `session.claims` is set.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    all: bool,
    /// The claims that `session.claims`, a rule or a header named.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    named: Vec<String>,
    /// Claims that had been dropped before they were named, with no new ID token since.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    lost: Vec<String>,
    /// A hash of the settings by which the identity was read and accepted.
    mapping: String,
}

/// How a session's claims fall short of what the config in force reads.
#[derive(Default)]
pub struct ClaimGaps {
    pub unknown: UnknownClaims,
    /// The identity was read or accepted by other settings than today's.
    pub is_remapped: bool,
    pub refresh_may_help: bool,
}

impl KeptClaims {
    /// What a session keeps if it begins under this config.
    pub fn under(config: &Config, provider: &OAuthConfig) -> Self {
        let mut named = config.claims_in_use.clone();
        named.extend(config.session.claims.iter().flatten().cloned());
        Self {
            all: config.session.claims.is_none(),
            named: named.into_iter().collect(),
            lost: Vec::new(),
            mapping: mapping_of(provider),
        }
    }

    pub fn named(&self) -> &[String] {
        &self.named
    }

    /// Whether the top-level claim `key` is kept. The groups are often most of a session, so their
    /// claims are not kept beside them unless they are named.
    pub fn keeps(&self, key: &str, provider: &OAuthConfig) -> bool {
        self.named.iter().any(|name| is_under(name, key))
            || self.all
                && !TOKEN_CLAIMS.contains(&key)
                && !provider.claims.groups.iter().any(|name| name == key)
    }

    /// What is kept after a refresh without a new ID token, which cannot bring back what the first
    /// one had and the session dropped. `None` if the groups or the address would be in doubt.
    pub fn after_partial_refresh(
        &self,
        earlier: Option<&Self>,
        claims: &Claims,
        provider: &OAuthConfig,
    ) -> Option<Self> {
        let guessed = self.guessed_for(claims);
        let earlier = earlier.unwrap_or(&guessed);
        let is_newly_lost =
            |name: &&String| !earlier.lost.contains(name) && !earlier.knows(name, claims, provider);
        let lost = earlier.lost.iter().chain(self.named.iter().filter(is_newly_lost));
        (earlier.mapping == self.mapping).then(|| Self {
            all: self.all && earlier.all,
            lost: lost.cloned().collect(),
            ..self.clone()
        })
    }

    /// Whether `claims`, which were kept by this rule, have the claim `name` if the user has it.
    fn knows(&self, name: &str, claims: &Claims, provider: &OAuthConfig) -> bool {
        let groups = provider.claims.groups.iter().map(String::as_str);
        let mut only_if_named = TOKEN_CLAIMS.into_iter().chain(ACCESS_TOKEN_CLAIMS).chain(groups);
        // Userinfo may have brought back part of a lost claim, or an empty one.
        if self.lost.iter().any(|lost| lost.split('.').next() == name.split('.').next()) {
            return has_value(claims, name);
        }
        claims.keys().any(|key| is_under(name, key))
            || self.named.iter().any(|named| named == name)
            || self.all && !only_if_named.any(|key| is_under(name, key))
    }

    /// The least that a session kept which was made before sessions recorded this. One that kept
    /// everything has the provider's id for the user. `self` is today's rule.
    fn guessed_for(&self, claims: &Claims) -> Self {
        let all = self.all && ["sub", "id"].iter().any(|key| claims.contains_key(*key));
        Self { all, mapping: self.mapping.clone(), ..Self::default() }
    }
}

impl ClaimGaps {
    /// `kept` is what the session recorded, and `claims` what it has.
    pub fn between(
        config: &Config,
        provider: &OAuthConfig,
        kept: Option<&KeptClaims>,
        claims: &Claims,
    ) -> Self {
        let is_certain = kept.is_some();
        let guessed;
        let kept = match kept {
            Some(kept) => kept,
            None => {
                guessed = KeptClaims::under(config, provider).guessed_for(claims);
                &guessed
            }
        };
        let names: Vec<_> = config
            .claims_in_use
            .iter()
            .filter(|name| !kept.knows(name, claims, provider))
            .cloned()
            .collect();
        let is_remapped = kept.mapping != mapping_of(provider);
        Self {
            refresh_may_help: is_remapped || names.iter().any(|name| !kept.lost.contains(name)),
            unknown: UnknownClaims { names, is_certain },
            is_remapped,
        }
    }
}

/// Stored, so its input can only grow by settings that are left out at their default.
fn mapping_of(provider: &OAuthConfig) -> String {
    let map = &provider.claims;
    let mut settings =
        vec![json!([map.groups, map.email, map.email_verified, provider.trust_email])];
    settings.extend(map.subject.as_ref().map(|subject| json!({ "subject": subject })));
    settings.extend(map.groups_separator.as_ref().map(|text| json!({ "groups_separator": text })));
    settings.extend((!provider.userinfo).then(|| json!({ "userinfo": false })));
    if let Flavor::Google { hosted_domains } = &provider.flavor {
        settings.push(json!({ "hosted_domains": hosted_domains }));
    }
    digest(Value::from(settings).to_string())[..6].into()
}
