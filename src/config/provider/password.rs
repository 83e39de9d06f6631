//! A provider with `type: password`.

use schemars::JsonSchema;
use serde::Deserialize;

use crate::config::checker::Checker;
use crate::config::yaml::{At, List};

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct PasswordFile {
    /// The fewest characters. Default: `10`.
    pub min_length: Option<At<u16>>,
    /// Refuse common and easily guessed passwords. Default: `true`.
    pub refuse_common: Option<bool>,
    /// Kinds of character that a password must have. Default: none.
    pub require_classes: Option<List<CharacterClass>>,
    /// Let its users have passkeys. Default: `false`.
    pub passkeys: Option<At<bool>>,
}

#[derive(Clone, Copy, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum CharacterClass {
    Lower,
    Upper,
    Digit,
    Symbol,
}

#[derive(Clone)]
pub struct PasswordRules {
    pub min_length: usize,
    pub refuse_common: bool,
    pub classes: Vec<CharacterClass>,
    pub passkeys: bool,
}

impl PasswordRules {
    pub const MAX_LENGTH: usize = 256;

    pub(super) fn check(file: PasswordFile, checker: &mut Checker) -> Self {
        if let Some(length) =
            file.min_length.as_ref().filter(|length| !(8..=128).contains(&length.value))
        {
            checker.error(length.place, "expected a length from 8 to 128");
        }
        Self {
            min_length: file.min_length.map_or(10, |length| length.value.into()),
            passkeys: file.passkeys.is_some_and(|on| on.value),
            refuse_common: file.refuse_common.unwrap_or(true),
            classes: file.require_classes.map_or(Vec::new(), |list| list.0),
        }
    }
}
