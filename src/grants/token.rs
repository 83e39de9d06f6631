//! The text of a token: `dw<kind>_<grant id>_<secret>`. The prefix lets secret scanners find one,
//! and lets Doorward keep even a revoked one from the app.

use crate::secret::{Secret, digest, hex, random, random_text};

const ID_CHARS: usize = 16;
const MAX_BYTES: usize = 128;

#[derive(Clone, Copy, PartialEq)]
pub enum TokenKind {
    Personal,
    Access,
    Refresh,
    Code,
}

/// A text that has the form of a token. It may be made up.
pub struct Token<'t> {
    pub(super) kind: TokenKind,
    pub(super) grant_id: &'t str,
    pub(super) secret: &'t str,
    pub(super) hash: String,
}

impl TokenKind {
    const ALL: [Self; 4] = [Self::Personal, Self::Access, Self::Refresh, Self::Code];

    fn prefix(self) -> &'static str {
        match self {
            Self::Personal => "dwt_",
            Self::Access => "dwa_",
            Self::Refresh => "dwr_",
            Self::Code => "dwc_",
        }
    }
}

pub fn new_id() -> String {
    hex(&random::<{ ID_CHARS / 2 }>())
}

/// Whether the text starts as a token does, even if the rest is damaged.
pub fn looks_like_token(text: &[u8]) -> bool {
    TokenKind::ALL.iter().any(|kind| text.starts_with(kind.prefix().as_bytes()))
}

impl<'t> Token<'t> {
    pub fn parse(text: &'t str) -> Option<Self> {
        let kind = TokenKind::ALL.into_iter().find(|kind| text.starts_with(kind.prefix()))?;
        let (grant_id, secret) = text[kind.prefix().len()..].split_once('_')?;
        let is_id = grant_id.len() == ID_CHARS && grant_id.bytes().all(|b| b.is_ascii_hexdigit());
        (is_id && text.len() <= MAX_BYTES).then(|| Self {
            kind,
            grant_id,
            secret,
            hash: digest(text),
        })
    }

    pub(super) fn write(kind: TokenKind, grant_id: &str, secret: &str) -> Secret {
        Secret::new(format!("{}{grant_id}_{secret}", kind.prefix()))
    }

    pub(super) fn random(kind: TokenKind, grant_id: &str) -> Secret {
        Self::write(kind, grant_id, &random_text::<32>())
    }

    pub(super) fn hash_of(token: &Secret) -> String {
        digest(token.expose())
    }
}
