//! Values for what `--no-secrets` leaves out: unset variables, and secret files that are not there.

use aws_lc_rs::signature::{ECDSA_P256_SHA256_FIXED_SIGNING, EcdsaKeyPair};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use sha2::{Digest, Sha256};

use crate::secret::hex;

/// A value that passes as the setting at the end of `keys`, or as its start. There is none for what
/// decides who gets in, since tests would then prove nothing.
pub fn whole(keys: &[String], name: &str) -> Option<String> {
    let host = format!(
        "{}.invalid",
        name.to_ascii_lowercase()
            .replace(|c: char| !c.is_ascii_alphanumeric(), "-")
            .trim_matches('-')
    );
    // Two variables never get the same value, so that `diff` sees when one replaces the other.
    let (part, hash) = (part(keys, name)?, Sha256::digest(name));
    Some(match (keys.first()?.as_str(), keys.last()?.as_str()) {
        (_, "store" | "database") => "sqlite:stand-in.db".into(),
        ("mail", "url") => format!("smtps://{host}"),
        ("mail", "from") => format!("login@{host}"),
        (_, "listen") => "0".into(),
        ("trusted_proxies", _) => format!("127.{}.{}.{}", hash[0], hash[1], hash[2]),
        (_, "domain") => host,
        (_, "sha256") => hex(&hash),
        (_, "tenant") => format!("00000000-0000-0000-0000-{}", hex(&hash[..6])),
        (_, "user_pool_id") => format!("eu-west-1_standIn{}", hex(&hash[..4])),
        (_, "private_key") | ("assertion", "keys") => private_key()?,
        (_, key)
            if matches!(key, "upstream" | "issuer" | "trusted_origins") || key.ends_with("url") =>
        {
            format!("https://{host}")
        }
        _ => part,
    })
}

/// A value for the middle of a setting, such as the password in a URL.
pub fn part(keys: &[String], name: &str) -> Option<String> {
    let is_rule = match keys.first()?.as_str() {
        "routes" => !keys.iter().any(|key| key == "headers" || key == "upstream"),
        section => matches!(section, "roles" | "require" | "tests"),
    };
    (!is_rule).then(|| {
        if name.ends_with("PORT") {
            "0".into()
        } else {
            format!("stand-in-{}", &hex(&Sha256::digest(name))[..32])
        }
    })
}

pub fn is_host(name: &str) -> bool {
    name.ends_with(".invalid")
}

fn private_key() -> Option<String> {
    let der = EcdsaKeyPair::generate(&ECDSA_P256_SHA256_FIXED_SIGNING).ok()?.to_pkcs8v1().ok()?;
    Some(format!(
        "-----BEGIN {0}-----\n{1}\n-----END {0}-----\n",
        "PRIVATE KEY",
        STANDARD.encode(der.as_ref())
    ))
}
