//! One entry of a provider's key set (RFC 7517), in the spellings that providers use.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use jsonwebtoken::{Algorithm, DecodingKey, Header};

use super::text;
use crate::claims::{Claims, claim, claim_text};
use crate::secret::{base64url, from_base64url};

const MIN_RSA_BYTES: usize = 256;

pub struct Key {
    pub id: Option<String>,
    /// The only algorithm that the key is for, if it names one.
    algorithm: Option<Algorithm>,
    /// The error says why the key cannot be used.
    pub key: Result<DecodingKey, String>,
    pub is_for_encryption: bool,
}

impl Key {
    pub fn read(fields: &Claims) -> Self {
        let alg = text(fields, "alg").unwrap_or_default().to_ascii_uppercase();
        let is_for_encryption = text(fields, "use")
            .is_some_and(|purpose| !purpose.to_ascii_lowercase().starts_with("sig"))
            || ["RSA-OAEP", "RSA1_5", "ECDH"].iter().any(|start| alg.starts_with(start));
        let algorithm = match alg.as_str() {
            // Some providers give the key's type here.
            "" | "RSA" | "EC" => Ok(None),
            "EDDSA" | "ED25519" => Ok(Some(Algorithm::EdDSA)),
            "SHA256WITHRSA" => Ok(Some(Algorithm::RS256)),
            other => {
                other.parse().map(Some).map_err(|_| format!("`alg` {other:.20} is not supported"))
            }
        };
        let key = match &algorithm {
            _ if is_for_encryption => Err("it is not for signatures".into()),
            Err(cause) => Err(cause.clone()),
            Ok(_) => public_key(fields),
        };
        Self {
            id: fields.get("kid").and_then(claim_text).filter(|id| !id.is_empty()).map(From::from),
            algorithm: algorithm.unwrap_or_default(),
            key,
            is_for_encryption,
        }
    }

    /// The key, if a token with this header may have been signed with it.
    pub fn for_token(&self, header: &Header) -> Option<&DecodingKey> {
        let key = self.key.as_ref().ok()?;
        let fits = key.family() == header.alg.family()
            && self.algorithm.is_none_or(|only| only == header.alg)
            && (header.kid.is_none() || self.id.is_none() || self.id == header.kid);
        fits.then_some(key)
    }
}

fn public_key(fields: &Claims) -> Result<DecodingKey, String> {
    let kind = text(fields, "kty").unwrap_or_default().to_ascii_uppercase();
    let curve = text(fields, "crv").unwrap_or_default();
    let unusable = |_| "its numbers are not a valid key".to_owned();
    match (kind.as_str(), curve.as_str()) {
        ("RSA", _) if !fields.contains_key("n") && fields.contains_key("x5c") => {
            DecodingKey::from_rsa_pem(certificate(fields)?.as_bytes()).map_err(unusable)
        }
        ("RSA", _) => {
            let modulus = number(fields, "n")?;
            if modulus.len() < MIN_RSA_BYTES {
                return Err("it has fewer than 2048 bits".into());
            }
            Ok(DecodingKey::from_rsa_raw_components(&modulus, &number(fields, "e")?))
        }
        ("EC", _) if !fields.contains_key("x") && fields.contains_key("x5c") => {
            DecodingKey::from_ec_pem(certificate(fields)?.as_bytes()).map_err(unusable)
        }
        ("EC", "P-256" | "P-384") => {
            let length = if curve == "P-256" { 32 } else { 48 };
            let (x, y) = (coordinate(fields, "x", length)?, coordinate(fields, "y", length)?);
            DecodingKey::from_ec_components(&x, &y).map_err(unusable)
        }
        ("OKP", "Ed25519") => {
            DecodingKey::from_ed_components(&base64url(bytes(fields, "x")?)).map_err(unusable)
        }
        ("EC" | "OKP", _) => Err(format!("the curve {curve:.20} is not supported")),
        _ => Err(format!("`kty` {kind:.20} is not supported")),
    }
}

/// Takes either base64 alphabet, with or without padding and line breaks.
fn decode(text: &str) -> Option<Vec<u8>> {
    let plain = text.replace(|c: char| c == '=' || c.is_ascii_whitespace(), "");
    from_base64url(plain.replace('+', "-").replace('/', "_"))
}

fn bytes(fields: &Claims, name: &str) -> Result<Vec<u8>, String> {
    let text = claim(fields, name).and_then(|value| decode(value.as_str()?));
    text.ok_or_else(|| format!("`{name}` is missing, or is not base64"))
}

/// Java writes a zero byte before a number whose top bit is set.
fn number(fields: &Claims, name: &str) -> Result<Vec<u8>, String> {
    Ok(bytes(fields, name)?.into_iter().skip_while(|&byte| byte == 0).collect())
}

/// Some providers leave out a coordinate's leading zeros.
fn coordinate(fields: &Claims, name: &str, length: usize) -> Result<String, String> {
    let digits = number(fields, name)?;
    let zeros =
        length.checked_sub(digits.len()).ok_or(format!("`{name}` is too long for its curve"))?;
    Ok(base64url([vec![0; zeros], digits].concat()))
}

/// The first certificate of `x5c` as PEM. Only its public key is used.
fn certificate(fields: &Claims) -> Result<String, String> {
    let encoded = STANDARD.encode(bytes(fields, "x5c.0")?);
    Ok(format!("-----BEGIN CERTIFICATE-----\n{encoded}\n-----END CERTIFICATE-----\n"))
}
