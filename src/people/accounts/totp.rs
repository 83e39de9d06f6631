//! One-time codes from an authenticator app (RFC 6238), and recovery codes for when it is lost.

use aws_lc_rs::hmac;
use data_encoding::BASE32_NOPAD;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde::{Deserialize, Serialize};

use crate::clock::Time;
use crate::secret::{Secret, digest, random, same};

const STEP_SECONDS: u64 = 30;
const SPECIAL: &AsciiSet = &NON_ALPHANUMERIC.remove(b'.').remove(b'-').remove(b'_');
const RECOVERY_CODES: usize = 10;

/// A stored format.
#[derive(Clone, Serialize, Deserialize)]
pub struct Totp {
    /// Base32, as apps take it, or that sealed by [`super::TotpKeys`].
    pub secret: Secret,
    /// This step and all before it are used up.
    last_step: u64,
    /// Hashes. A fast one will do, as each code has 80 random bits.
    recovery: Vec<String>,
}

impl Totp {
    pub fn new(key: &[u8]) -> Self {
        Self { secret: Secret::new(BASE32_NOPAD.encode(key)), last_step: 0, recovery: Vec::new() }
    }

    /// What the QR code holds.
    pub fn uri(&self, issuer: &str, login: &str) -> String {
        let [issuer, login] = [issuer, login].map(|text| utf8_percent_encode(text, SPECIAL));
        format!("otpauth://totp/{issuer}:{login}?secret={}&issuer={issuer}", self.secret.expose())
    }

    /// Uses up a code from the app, whose clock may be one step off, or a recovery code.
    /// `key` is the plain key, without which only a recovery code works.
    pub fn spend(&mut self, key: Option<&Secret>, typed: &str, now: Time) -> Option<()> {
        let (typed, step) = (tidy(typed), now.secs() / STEP_SECONDS);
        let key = key.and_then(|key| BASE32_NOPAD.decode(key.expose().as_bytes()).ok());
        let mut steps = step.saturating_sub(1).max(self.last_step + 1)..=step + 1;
        if let Some(used) =
            key.and_then(|key| steps.find(|&step| same(&code_at(&key, step), &typed)))
        {
            self.last_step = used;
        } else {
            self.recovery.remove(self.recovery.iter().position(|hash| *hash == digest(&typed))?);
        }
        Some(())
    }

    pub fn is_recovery_code(typed: &str) -> bool {
        tidy(typed).len() == 16
    }

    pub fn new_recovery_codes() -> Vec<String> {
        let code = || {
            let text = BASE32_NOPAD.encode(&random::<10>()).to_lowercase();
            [&text[..4], &text[4..8], &text[8..12], &text[12..]].join("-")
        };
        std::iter::repeat_with(code).take(RECOVERY_CODES).collect()
    }

    pub fn set_recovery_codes(&mut self, codes: &[String]) {
        self.recovery = codes.iter().map(|code| digest(tidy(code))).collect();
    }

    pub fn recovery_codes_left(&self) -> usize {
        self.recovery.len()
    }
}

fn tidy(typed: &str) -> String {
    typed.chars().filter(|c| !c.is_whitespace() && *c != '-').collect::<String>().to_lowercase()
}

/// RFC 4226 §5.3, with SHA-1 and six digits, which is all that some apps know.
fn code_at(key: &[u8], step: u64) -> String {
    let mac =
        hmac::sign(&hmac::Key::new(hmac::HMAC_SHA1_FOR_LEGACY_USE_ONLY, key), &step.to_be_bytes());
    let mac = mac.as_ref();
    let at = usize::from(mac[19] & 15);
    let number = u32::from_be_bytes([mac[at] & 127, mac[at + 1], mac[at + 2], mac[at + 3]]);
    format!("{:06}", number % 1_000_000)
}

#[cfg(test)]
mod tests {
    use super::*;

    const KEY: &[u8] = b"12345678901234567890";

    #[test]
    fn agrees_with_rfc_6238() {
        for (seconds, code) in
            [(59, "287082"), (1_111_111_109, "081804"), (20_000_000_000, "353130")]
        {
            assert_eq!(
                Totp::new(KEY).spend(Some(&Totp::new(KEY).secret), code, Time::from_secs(seconds)),
                Some(())
            );
        }
    }

    #[test]
    fn a_code_works_within_one_step_and_once() {
        let now = Time::from_secs(100 * STEP_SECONDS);
        let (mut totp, key) = (Totp::new(KEY), Totp::new(KEY).secret);
        let outcomes = [98, 102, 99, 99, 101, 100]
            .map(|step| totp.spend(Some(&key), &code_at(KEY, step), now).is_some());
        assert_eq!(outcomes, [false, false, true, false, true, false]);
        assert_eq!(totp.spend(Some(&key), "", now), None);
    }
}
