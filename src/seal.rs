//! Encrypts and authenticates what Doorward hands to browsers and stores.
//!
//! Format 1 is `1.<key id>.<base64url of nonce, ciphertext and tag>`. The plaintext is the expiry,
//! as eight big-endian bytes of milliseconds, and then JSON. The cipher is AES-256-GCM-SIV, which
//! stays safe with random nonces over far more messages than plain GCM. The associated data is
//! the format, the key id and a context, such as the cookie's name.

use aws_lc_rs::aead::{AES_256_GCM_SIV, Aad, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::clock::Time;
use crate::secret::{Secret, base64url, from_base64url, hmac_sha256, random};

/// The keys for one purpose, one from each session secret.
pub struct Sealer {
    keys: Vec<Key>,
}

struct Key {
    /// `1.<key id>.`
    header: String,
    cipher: LessSafeKey,
}

pub struct Opened<'s, T> {
    pub value: T,
    pub expires: Time,
    /// Names the secret that sealed it.
    pub key_id: &'s str,
    /// Whether a secret other than the first sealed it.
    pub outdated: bool,
}

/// A key for one purpose, which says nothing about the secret or the keys for other purposes.
pub fn derive_key(secret: &Secret, purpose: &str) -> [u8; 32] {
    hmac_sha256(secret.expose().as_bytes(), format!("doorward 1 {purpose}").as_bytes())
}

impl Sealer {
    /// `purpose` is part of the stored format and can never change.
    pub fn new(secrets: &[Secret], purpose: &str) -> Self {
        let key = |secret| Key {
            header: format!("1.{}.", base64url(&derive_key(secret, "key id")[..6])),
            cipher: LessSafeKey::new(
                UnboundKey::new(&AES_256_GCM_SIV, &derive_key(secret, purpose))
                    .expect("the key has 32 bytes"),
            ),
        };
        Self { keys: secrets.iter().map(key).collect() }
    }

    /// The first is that of the secret which seals.
    pub fn key_ids(&self) -> impl Iterator<Item = &str> {
        self.keys.iter().map(|key| key.header.as_str())
    }

    pub fn seal(&self, context: &str, value: &impl Serialize, expires: Time) -> String {
        let key = self.keys.first().expect("a checked config has a secret");
        let mut message = expires.0.to_be_bytes().to_vec();
        serde_json::to_writer(&mut message, value).expect("sealed types are plain data");
        let nonce = random::<NONCE_LEN>();
        key.cipher
            .seal_in_place_append_tag(
                Nonce::assume_unique_for_key(nonce),
                key.aad(context),
                &mut message,
            )
            .expect("the message is far below the cipher's limit");
        format!("{}{}", key.header, base64url([&nonce[..], &message].concat()))
    }

    pub fn open<T: DeserializeOwned>(
        &self,
        context: &str,
        sealed: &str,
        now: Time,
    ) -> Option<Opened<'_, T>> {
        let (index, key) =
            self.keys.iter().enumerate().find(|(_, key)| sealed.starts_with(&key.header))?;
        let mut bytes = from_base64url(&sealed[key.header.len()..])?;
        let (nonce, ciphertext) = bytes.split_first_chunk_mut::<NONCE_LEN>()?;
        let nonce = Nonce::assume_unique_for_key(*nonce);
        let (expires, json) = key
            .cipher
            .open_in_place(nonce, key.aad(context), ciphertext)
            .ok()?
            .split_first_chunk()?;
        let expires = Time(u64::from_be_bytes(*expires));
        if expires <= now {
            return None;
        }
        Some(Opened {
            value: serde_json::from_slice(json).ok()?,
            expires,
            key_id: &key.header,
            outdated: index > 0,
        })
    }
}

impl Key {
    fn aad(&self, context: &str) -> Aad<String> {
        Aad::from([&self.header, context].concat())
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn sealer(secrets: &[&str], purpose: &str) -> Sealer {
        Sealer::new(&secrets.iter().copied().map(Secret::new).collect::<Vec<_>>(), purpose)
    }

    fn open(sealer: &Sealer, context: &str, sealed: &str, now: u64) -> Option<(String, bool)> {
        sealer.open(context, sealed, Time(now)).map(|opened| (opened.value, opened.outdated))
    }

    proptest! {
        #![proptest_config(crate::testing::seeded(256))]

        #[test]
        fn opens_only_with_its_secret_purpose_and_context_and_only_in_time(text: String, expires in 1..u64::MAX) {
            let sealed = sealer(&["old"], "a").seal("name", &text, Time(expires));
            let before = expires - 1;
            prop_assert_eq!(open(&sealer(&["old", "new"], "a"), "name", &sealed, before), Some((text.clone(), false)));
            prop_assert_eq!(open(&sealer(&["new", "old"], "a"), "name", &sealed, before), Some((text, true)));
            prop_assert_eq!(open(&sealer(&["new"], "a"), "name", &sealed, before), None);
            prop_assert_eq!(open(&sealer(&["old"], "b"), "name", &sealed, before), None);
            prop_assert_eq!(open(&sealer(&["old"], "a"), "other", &sealed, before), None);
            prop_assert_eq!(open(&sealer(&["old"], "a"), "name", &sealed, expires), None);
        }

        #[test]
        fn no_change_or_cut_opens(text: String, at: prop::sample::Index, byte in b' '..=b'~') {
            let sealer = sealer(&["secret"], "a");
            let sealed = sealer.seal("name", &text, Time(9));
            let at = at.index(sealed.len());
            let changed = format!("{}{}{}", &sealed[..at], char::from(byte), &sealed[at + 1..]);
            prop_assert_eq!(open(&sealer, "name", &changed, 0).is_some(), changed == sealed);
            prop_assert_eq!(open(&sealer, "name", &sealed[..at], 0), None);
        }

        #[test]
        fn shows_nothing_and_never_repeats(text in "[a-z]{12,40}") {
            let sealer = sealer(&["secret"], "a");
            let [first, second] = [(); 2].map(|()| sealer.seal("name", &text, Time(9)));
            let bytes = from_base64url(first.rsplit('.').next().unwrap()).unwrap();
            prop_assert!(!String::from_utf8_lossy(&bytes).contains(&text));
            prop_assert_ne!(first, second);
        }
    }
}
