//! `headers`: what the app is told about the caller.

use std::str::FromStr;

use http::HeaderName;
use schemars::JsonSchema;
use serde::Deserialize;

use super::checker::Checker;
use super::values::{Piece, pieces};
use super::yaml::{At, Nullable, Ordered, Parsed, ShortOr, did_you_mean};
use crate::request::{fold_header_name, is_well_known_identity_header};

const DEFAULT_HEADERS: [(&str, Field); 5] = [
    ("x-forwarded-user", Field::User),
    ("x-forwarded-email", Field::Email),
    ("x-forwarded-preferred-username", Field::Username),
    ("x-forwarded-groups", Field::Groups),
    ("x-forwarded-roles", Field::Roles),
];

#[derive(Clone, Debug)]
pub struct Header {
    pub name: HeaderName,
    /// None drops the header.
    pub value: Option<Template>,
    pub format: ValueFormat,
}

#[derive(Clone, Debug, Default)]
pub struct ValueFormat {
    pub encoding: Encoding,
    /// `None` for a comma, which is then escaped only in the items of a list.
    pub separator: Option<String>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Encoding {
    #[default]
    Percent,
    Utf8,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct HeaderFile {
    /// Text with placeholders, such as `"{name}"`.
    value: Parsed<Template>,
    /// How characters outside ASCII are sent. Default: `percent`.
    #[serde(default)]
    encoding: Encoding,
    /// What stands between the items of a list. Default: a comma.
    separator: Option<At<String>>,
}

impl HeaderFile {
    fn check(self, checker: &mut Checker) -> (Template, ValueFormat) {
        // An escape is made of `%`, digits and letters, so those could not be escaped.
        let is_sign = |b: u8| b == b' ' || b.is_ascii_punctuation() && b != b'%';
        if let Some(separator) =
            self.separator.as_ref().filter(|text| text.len() > 4 || !text.bytes().all(is_sign))
        {
            checker.error(
                separator.place,
                "a separator is up to four signs or spaces, such as \"|\", and not %",
            );
        }
        (
            self.value.0,
            ValueFormat {
                encoding: self.encoding,
                separator: self.separator.map(|text| text.value),
            },
        )
    }
}

#[derive(Clone, Debug)]
pub struct Template(pub Vec<Field>);

#[derive(Clone, Debug, PartialEq)]
pub enum Field {
    Literal(String),
    User,
    Subject,
    Provider,
    Email,
    Name,
    Username,
    Groups,
    Roles,
    Claim(String),
    AccessToken,
    IdToken,
    Assertion,
}

const NAMED: [(&str, Field); 11] = [
    ("user", Field::User),
    ("subject", Field::Subject),
    ("provider", Field::Provider),
    ("email", Field::Email),
    ("name", Field::Name),
    ("username", Field::Username),
    ("groups", Field::Groups),
    ("roles", Field::Roles),
    ("access_token", Field::AccessToken),
    ("id_token", Field::IdToken),
    ("assertion", Field::Assertion),
];

pub type HeadersFile =
    Ordered<At<Parsed<SettableName>>, Nullable<ShortOr<Parsed<Template>, HeaderFile>>>;

pub fn check_headers(file: HeadersFile, checker: &mut Checker) -> Vec<Header> {
    let mut headers: Vec<Header> = Vec::new();
    for (At { place, value: name }, value) in file.0 {
        let (value, format) = value
            .0
            .map(|given| match given {
                ShortOr::Short(template) => (template.0, ValueFormat::default()),
                ShortOr::Long(file) => file.check(checker),
            })
            .unzip();
        let header = Header { name: name.0.0, value, format: format.unwrap_or_default() };
        if headers.iter().any(|earlier| earlier.name == header.name) {
            checker.error(place, format!("header {} is given twice; keep one", header.name));
        }
        header.value.iter().for_each(|template| template.note_claims(checker));
        headers.push(header);
    }
    headers
}

/// `pass_headers`. `own` are the names of the headers that the config sets.
pub fn check_passed(
    names: Vec<At<Parsed<SettableName>>>,
    own: &[HeaderName],
    checker: &mut Checker,
) -> Vec<HeaderName> {
    let mut passed = Vec::new();
    for At { place, value: Parsed(SettableName(name)) } in names {
        let folded = fold_header_name(name.as_str());
        if own.iter().any(|own| fold_header_name(own.as_str()) == folded) {
            checker.error(
                place,
                "Doorward sets this header itself, so a client's copy can never pass",
            );
        } else if !is_well_known_identity_header(&folded) {
            checker.error(
                place,
                "this is none of the identity headers that are removed by default; remove it",
            );
        }
        passed.push(name);
    }
    passed
}

/// The defaults, as far as `own` does not replace them, and then `own`.
pub fn over_defaults(own: Vec<Header>) -> Vec<Header> {
    let defaults = DEFAULT_HEADERS.map(|(name, field)| Header {
        name: HeaderName::from_static(name),
        value: Some(Template(vec![field])),
        format: ValueFormat::default(),
    });
    let mut headers: Vec<_> = defaults
        .into_iter()
        .filter(|default| own.iter().all(|header| header.name != default.name))
        .collect();
    headers.extend(own);
    headers
}

impl Template {
    /// Whether it is the same for every caller, and so is sent for visitors too.
    pub fn is_constant(&self) -> bool {
        self.0.iter().all(|field| matches!(field, Field::Literal(_)))
    }

    pub fn note_claims(&self, checker: &mut Checker) {
        for field in &self.0 {
            if let Field::Claim(name) = field {
                checker.claims_in_use.insert(name.clone());
            }
        }
    }
}

impl FromStr for Template {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let field = |piece| match piece {
            Piece::Text(text) if text.bytes().all(|b| matches!(b, b' '..=b'~')) => {
                Ok(Field::Literal(text))
            }
            Piece::Text(_) => Err("a header's own text must be printable ASCII".into()),
            Piece::Placeholder(name) => {
                match name.strip_prefix("claims.").filter(|claim| !claim.is_empty()) {
                    Some(claim) => Ok(Field::Claim(claim.into())),
                    None => NAMED
                        .into_iter()
                        .find(|named| named.0 == name)
                        .map(|named| named.1)
                        .ok_or_else(|| {
                            let valid =
                                NAMED.map(|named| named.0).into_iter().chain(["claims.NAME"]);
                            format!("unknown placeholder {{{name}}}; {}", did_you_mean(name, valid))
                        }),
                }
            }
        };
        pieces(text)?.into_iter().map(field).collect::<Result<_, _>>().map(Self)
    }
}

/// A header that is not part of how the message is framed or routed.
pub struct SettableName(HeaderName);

impl FromStr for SettableName {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        const RESERVED: &str = "host cookie connection content-length transfer-encoding te trailer upgrade keep-alive expect";
        match text.parse::<HeaderName>() {
            Ok(name) if RESERVED.split(' ').any(|reserved| name == reserved) => {
                Err("this header cannot be set here")
            }
            Ok(name) => Ok(Self(name)),
            Err(_) => Err("this is not a valid header name"),
        }
    }
}
