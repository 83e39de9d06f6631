//! A serde deserializer over the tree: lenient about spelling, strict about meaning.
//!
//! Every scalar is text until a type asks for more, and a single value serves as a list. A key
//! without a value is a mistake rather than an absent key, since `methods:` left empty would
//! otherwise mean every method. No message repeats a value, which may be a secret.

use std::collections::HashSet;
use std::fmt::{self, Display};

use serde::de::{self, DeserializeSeed, Deserializer, IntoDeserializer, Visitor};

use super::tree::{Node, Value};
use crate::config::problem::Place;

/// Names by which the wrapper types ask for more than serde's data model offers.
pub const AT: &str = "$at";
pub const NULLABLE: &str = "$nullable";
/// Asks for a map as a sequence of two: the named keys, and then all others. This is for a map whose
/// `type` says which other keys it can have.
pub const BY_TYPE: &str = "$by_type";

/// Which entries of a map are read.
#[derive(Clone, Copy)]
enum Keys {
    All,
    Only(&'static [&'static str]),
    Except(&'static [&'static str]),
}

impl Keys {
    fn include(self, key: &Node) -> bool {
        let is_in = |names: &[&str]| key.text().is_some_and(|key| names.contains(&key));
        match self {
            Self::All => true,
            Self::Only(names) => is_in(names),
            Self::Except(names) => !is_in(names),
        }
    }
}

#[derive(Clone, Copy)]
pub struct Reader<'a> {
    node: &'a Node,
    skipped: &'a HashSet<Place>,
    keys: Keys,
}

impl<'a> Reader<'a> {
    pub fn new(node: &'a Node, skipped: &'a HashSet<Place>) -> Self {
        Self { node, skipped, keys: Keys::All }
    }

    fn child(self, node: &'a Node) -> Option<Self> {
        (!self.skipped.contains(&node.place)).then_some(Self::new(node, self.skipped))
    }

    fn give<S: DeserializeSeed<'a>>(self, seed: S) -> Result<S::Value, Error> {
        seed.deserialize(self)
            .map_err(|error| Error { place: error.place.or(Some(self.node.place)), ..error })
    }

    fn text(self) -> Result<&'a str, Error> {
        match &self.node.value {
            Value::Text(text) if !text.is_empty() => Ok(text),
            Value::Text(_) | Value::Null => Err(de::Error::custom(EMPTY)),
            Value::List(_) => Err(de::Error::custom("expected a single value, not a list")),
            Value::Map(_) => Err(de::Error::custom(
                "expected a single value, not a map; put text with { or : in quotes",
            )),
        }
    }
}

const EMPTY: &str = "this is empty; give a value or remove the key";

macro_rules! whole_numbers {
    ($($method:ident)*) => {$(
        fn $method<V: Visitor<'a>>(self, visitor: V) -> Result<V::Value, Error> {
            visitor.visit_u64(self.text()?.trim().parse().map_err(|_| <Error as de::Error>::custom("expected a whole number"))?)
        }
    )*};
}

impl<'a> Deserializer<'a> for Reader<'a> {
    type Error = Error;

    fn deserialize_any<V: Visitor<'a>>(self, visitor: V) -> Result<V::Value, Error> {
        match &self.node.value {
            Value::Map(entries) => {
                let kept = entries
                    .iter()
                    .filter(|(key, _)| self.keys.include(key))
                    .filter_map(|(key, value)| self.child(key).zip(self.child(value)));
                visitor.visit_map(Entries { kept, keys: self.keys, value: None })
            }
            Value::List(_) => self.deserialize_seq(visitor),
            Value::Null | Value::Text(_) => self.deserialize_str(visitor),
        }
    }

    fn deserialize_str<V: Visitor<'a>>(self, visitor: V) -> Result<V::Value, Error> {
        visitor.visit_str(self.text()?)
    }

    fn deserialize_string<V: Visitor<'a>>(self, visitor: V) -> Result<V::Value, Error> {
        self.deserialize_str(visitor)
    }

    fn deserialize_bool<V: Visitor<'a>>(self, visitor: V) -> Result<V::Value, Error> {
        match self.text()?.trim().to_ascii_lowercase().as_str() {
            "true" | "yes" | "on" => visitor.visit_bool(true),
            "false" | "no" | "off" => visitor.visit_bool(false),
            _ => Err(de::Error::custom("expected true or false")),
        }
    }

    whole_numbers!(deserialize_u8 deserialize_u16 deserialize_u32 deserialize_u64);

    fn deserialize_option<V: Visitor<'a>>(self, visitor: V) -> Result<V::Value, Error> {
        visitor.visit_some(self)
    }

    fn deserialize_seq<V: Visitor<'a>>(self, visitor: V) -> Result<V::Value, Error> {
        let items = match &self.node.value {
            Value::List(items) => items.as_slice(),
            _ => std::slice::from_ref(self.node),
        };
        visitor.visit_seq(Items(items.iter().filter_map(|item| self.child(item))))
    }

    fn deserialize_newtype_struct<V: Visitor<'a>>(
        self,
        name: &'static str,
        visitor: V,
    ) -> Result<V::Value, Error> {
        match (name, &self.node.value) {
            (AT, _) => visitor.visit_map(PlaceThenValue(self)),
            (NULLABLE, Value::Null) => visitor.visit_none(),
            (NULLABLE, _) => visitor.visit_some(self),
            _ => visitor.visit_newtype_struct(self),
        }
    }

    fn deserialize_struct<V: Visitor<'a>>(
        self,
        name: &'static str,
        names: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Error> {
        if name != BY_TYPE {
            return self.deserialize_any(visitor);
        }
        let parts = [Keys::Only(names), Keys::Except(names)].map(|keys| Self { keys, ..self });
        visitor.visit_seq(Items(parts.into_iter()))
    }

    fn deserialize_enum<V: Visitor<'a>>(
        self,
        _: &'static str,
        _: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Error> {
        visitor.visit_enum(self.text()?.trim().to_ascii_lowercase().into_deserializer())
    }

    serde::forward_to_deserialize_any! {
        <W: Visitor<'a>>
        i8 i16 i32 i64 f32 f64 char bytes byte_buf unit unit_struct tuple tuple_struct map
        identifier ignored_any
    }
}

struct Items<I>(I);

impl<'a, I: Iterator<Item = Reader<'a>>> de::SeqAccess<'a> for Items<I> {
    type Error = Error;

    fn next_element_seed<S: DeserializeSeed<'a>>(
        &mut self,
        seed: S,
    ) -> Result<Option<S::Value>, Error> {
        self.0.next().map(|item| item.give(seed)).transpose()
    }
}

struct Entries<'a, I> {
    kept: I,
    keys: Keys,
    value: Option<Reader<'a>>,
}

impl<'a, I: Iterator<Item = (Reader<'a>, Reader<'a>)>> de::MapAccess<'a> for Entries<'a, I> {
    type Error = Error;

    fn next_key_seed<S: DeserializeSeed<'a>>(
        &mut self,
        seed: S,
    ) -> Result<Option<S::Value>, Error> {
        let Some((key, value)) = self.kept.next() else { return Ok(None) };
        self.value = Some(value);
        key.give(seed).map(Some).map_err(|error| match (self.keys, error.valid_keys, key.text()) {
            (Keys::Except(common), Some(own), Ok(found)) => {
                let advice = did_you_mean(found, common.iter().chain(own).copied());
                Error {
                    message: format!("unknown key `{found}` for this `type`; {advice}"),
                    ..error
                }
            }
            _ => error,
        })
    }

    fn next_value_seed<S: DeserializeSeed<'a>>(&mut self, seed: S) -> Result<S::Value, Error> {
        self.value.take().expect("serde asks for a key first").give(seed)
    }
}

/// A map of one entry, from a node's place to the node.
struct PlaceThenValue<'a>(Reader<'a>);

impl<'a> de::MapAccess<'a> for PlaceThenValue<'a> {
    type Error = Error;

    fn next_key_seed<S: DeserializeSeed<'a>>(
        &mut self,
        seed: S,
    ) -> Result<Option<S::Value>, Error> {
        seed.deserialize(self.0.node.place.0.into_deserializer()).map(Some)
    }

    fn next_value_seed<S: DeserializeSeed<'a>>(&mut self, seed: S) -> Result<S::Value, Error> {
        self.0.give(seed)
    }
}

#[derive(Debug)]
pub struct Error {
    pub place: Option<Place>,
    pub message: String,
    /// Set if the mistake is an unknown key.
    valid_keys: Option<&'static [&'static str]>,
}

impl de::Error for Error {
    fn custom<T: Display>(message: T) -> Self {
        Self { place: None, message: message.to_string(), valid_keys: None }
    }

    fn invalid_type(_: de::Unexpected<'_>, expected: &dyn de::Expected) -> Self {
        match expected.to_string() {
            expected if expected.starts_with("struct ") => {
                Self::custom("expected a map of keys and values")
            }
            expected => Self::custom(format_args!("expected {expected}")),
        }
    }

    fn invalid_value(found: de::Unexpected<'_>, expected: &dyn de::Expected) -> Self {
        Self::invalid_type(found, expected)
    }

    fn unknown_variant(found: &str, valid: &'static [&'static str]) -> Self {
        Self::custom(format_args!("unknown value; {}", did_you_mean(found, valid.iter().copied())))
    }

    fn unknown_field(found: &str, valid: &'static [&'static str]) -> Self {
        if let Some((key, _)) = found.split_once([':', '=', ' ']) {
            return Self::custom(format_args!("write a colon and a space after `{key}`"));
        }
        let advice = did_you_mean(found, valid.iter().copied());
        Self {
            valid_keys: Some(valid),
            ..Self::custom(format_args!("unknown key `{found}`; {advice}"))
        }
    }

    fn missing_field(name: &'static str) -> Self {
        Self::custom(format_args!("`{name}` is missing here; add it"))
    }
}

/// Points to the valid name nearest to `found`, or to all of them if none is near.
pub fn did_you_mean<'v>(found: &str, valid: impl IntoIterator<Item = &'v str>) -> String {
    let valid: Vec<_> = valid.into_iter().collect();
    let scored = valid.iter().map(|name| (strsim::jaro_winkler(&found.to_lowercase(), name), name));
    match scored.max_by(|a, b| a.0.total_cmp(&b.0)) {
        Some((score, nearest)) if score > 0.8 => format!("did you mean `{nearest}`?"),
        Some(_) => format!("use one of: {}", valid.join(", ")),
        None => "none is defined".into(),
    }
}

impl Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl std::error::Error for Error {}
