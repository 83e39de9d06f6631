//! Compares the issuer that a provider names with the one in the config.

use super::failure::{Failure, invalid};

pub fn check_issuer(what: &str, given: &str, expected: &[String]) -> Result<(), Failure> {
    if expected.iter().any(|issuer| issuer == given) {
        return Ok(());
    }
    let by_a_slash =
        expected.iter().any(|issuer| issuer.trim_end_matches('/') == given.trim_end_matches('/'));
    let hint = if by_a_slash {
        "; they differ by a final slash, so copy the first into `issuer`"
    } else {
        ""
    };
    Err(invalid(format!(
        "{what} names the issuer `{given:.200}`, not `{}`{hint}",
        expected.join("` or `")
    )))
}
