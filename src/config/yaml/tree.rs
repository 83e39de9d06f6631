//! The document as a tree in which every scalar keeps its spelling.
//!
//! The YAML library gives either a scalar's type or its text, and a position only with an error.
//! So the text is read twice, for shape and for spelling, and once more to fail on purpose at a
//! node whose position is wanted.

use std::cell::Cell;
use std::collections::HashSet;
use std::fmt;

use serde::de::{self, Deserialize, DeserializeSeed, Deserializer, MapAccess, SeqAccess, Visitor};

use super::limits::{self, Excess, MAX_DEPTH, MAX_TEXT_BYTES, MAX_VALUES};
use crate::config::problem::{Place, Problem};

const TOO_DEEP: &str = "values are nested more than";
const TAG: &str = "YAML reads a leading ! as a tag; put the value in quotes";
const TOO_LARGE: &str = "with aliases expanded, the file is larger than 64 MiB";

pub struct Node {
    pub place: Place,
    pub value: Value,
}

pub enum Value {
    Null,
    Text(String),
    List(Vec<Node>),
    Map(Vec<(Node, Node)>),
}

pub fn parse(text: &str, problems: &mut Vec<Problem>) -> Result<Node, Problem> {
    let syntax = |error| Problem::syntax(text, &error);
    match limits::skim(text) {
        Some(Excess::Values) => {
            return Err(Problem::in_file(format!("the file has over {MAX_VALUES} values")));
        }
        // The parser confirms it on the start of the file alone, and gives the line.
        Some(Excess::Depth(end)) => match shape(&text[..end], None) {
            Err(error) if holds_for_whole_file(&error) => return Err(syntax(error)),
            _ => {}
        },
        None => {}
    }
    let mut root = shape(text, None).map_err(syntax)?;
    Spelling(&mut root, &Cell::new(0))
        .deserialize(serde_yaml::Deserializer::from_str(text))
        .map_err(syntax)?;
    root.merge_keys(problems);
    Ok(root)
}

/// Whether an error in the start of a file is more than the result of cutting it off there.
fn holds_for_whole_file(error: &serde_yaml::Error) -> bool {
    let message = error.to_string();
    [TOO_DEEP, TAG, TOO_LARGE, "more than one document"].iter().any(|known| message.contains(known))
}

fn count_text<E: de::Error>(total: &Cell<usize>, text: &str) -> Result<(), E> {
    total.set(total.get() + text.len());
    if total.get() > MAX_TEXT_BYTES { Err(E::custom(TOO_LARGE)) } else { Ok(()) }
}

/// The line and column of a node, from 1.
pub fn locate(text: &str, place: Place) -> Option<(usize, usize)> {
    shape(text, Some(place)).err()?.location().map(|at| (at.line(), at.column()))
}

impl Node {
    pub fn find(&self, place: Place) -> Option<&Self> {
        match &self.value {
            _ if self.place == place => Some(self),
            Value::List(items) => items.iter().find_map(|item| item.find(place)),
            Value::Map(entries) => {
                entries.iter().find_map(|(key, value)| key.find(place).or(value.find(place)))
            }
            _ => None,
        }
    }

    /// `visit` is also given the keys that lead to the text.
    pub fn for_each_text(
        &mut self,
        keys: &mut Vec<String>,
        visit: &mut impl FnMut(Place, &[String], &mut String),
    ) {
        match &mut self.value {
            Value::Null => {}
            Value::Text(text) => visit(self.place, keys, text),
            Value::List(items) => items.iter_mut().for_each(|item| item.for_each_text(keys, visit)),
            Value::Map(entries) => entries.iter_mut().for_each(|(key, value)| {
                key.for_each_text(keys, visit);
                keys.push(key.text().unwrap_or_default().into());
                value.for_each_text(keys, visit);
                keys.pop();
            }),
        }
    }

    pub fn text(&self) -> Option<&str> {
        if let Value::Text(text) = &self.value { Some(text) } else { None }
    }

    /// Applies `<<`, under which a map's own keys win, and refuses keys that are repeated.
    fn merge_keys(&mut self, problems: &mut Vec<Problem>) {
        let entries = match &mut self.value {
            Value::Map(entries) => entries,
            Value::List(items) => {
                return items.iter_mut().for_each(|item| item.merge_keys(problems));
            }
            _ => return,
        };
        let (mut seen, mut merged) = (HashSet::new(), Vec::new());
        for (key, mut value) in std::mem::take(entries) {
            value.merge_keys(problems);
            match key.text() {
                None => problems.push(Problem::at(
                    key.place,
                    "a key must be text; put a value with { or [ in quotes",
                )),
                Some(name) if !seen.insert(name.to_owned()) => {
                    problems
                        .push(Problem::at(key.place, format!("`{name}` is given twice; keep one")));
                }
                Some("<<") => match value.value {
                    Value::List(sources) => merged.extend(sources),
                    _ => merged.push(value),
                },
                Some(_) => entries.push((key, value)),
            }
        }
        for source in merged {
            match source.value {
                Value::Map(more) => entries.extend(more.into_iter().filter(|(key, _)| {
                    key.text().is_some_and(|name| seen.insert(name.to_owned()))
                })),
                _ => problems.push(Problem::at(source.place, "`<<` takes a map or a list of maps")),
            }
        }
    }
}

fn shape(text: &str, fail_at: Option<Place>) -> Result<Node, serde_yaml::Error> {
    Shape { count: &Cell::new(0), text_bytes: &Cell::new(0), depth: 0, fail_at }
        .deserialize(serde_yaml::Deserializer::from_str(text))
}

#[derive(Clone, Copy)]
struct Shape<'a> {
    count: &'a Cell<u32>,
    text_bytes: &'a Cell<usize>,
    depth: u32,
    fail_at: Option<Place>,
}

impl Shape<'_> {
    fn enter<E: de::Error>(self) -> Result<(Place, Self), E> {
        let place = Place(self.count.replace(self.count.get() + 1));
        if self.fail_at == Some(place) {
            Err(E::custom("here"))
        } else if place.0 > MAX_VALUES {
            Err(E::custom(format_args!(
                "with aliases expanded, the file has over {MAX_VALUES} values"
            )))
        } else if self.depth > MAX_DEPTH {
            Err(E::custom(format_args!("{TOO_DEEP} {MAX_DEPTH} deep")))
        } else {
            Ok((place, Self { depth: self.depth + 1, ..self }))
        }
    }

    fn leaf<E: de::Error>(self, value: Value) -> Result<Node, E> {
        Ok(Node { place: self.enter()?.0, value })
    }
}

impl<'de> DeserializeSeed<'de> for Shape<'_> {
    type Value = Node;

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<Node, D::Error> {
        deserializer.deserialize_any(self)
    }
}

macro_rules! scalars_are_text {
    ($($method:ident($kind:ty))*) => {$(
        fn $method<E: de::Error>(self, _: $kind) -> Result<Node, E> {
            self.leaf(Value::Text(String::new()))
        }
    )*};
}

impl<'de> Visitor<'de> for Shape<'_> {
    type Value = Node;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a YAML value")
    }

    scalars_are_text! {
        visit_bool(bool) visit_i64(i64) visit_u64(u64) visit_i128(i128) visit_u128(u128)
        visit_f64(f64)
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<Node, E> {
        count_text(self.text_bytes, text)?;
        self.leaf(Value::Text(String::new()))
    }

    fn visit_unit<E: de::Error>(self) -> Result<Node, E> {
        self.leaf(Value::Null)
    }

    fn visit_none<E: de::Error>(self) -> Result<Node, E> {
        self.leaf(Value::Null)
    }

    fn visit_enum<A: de::EnumAccess<'de>>(self, _: A) -> Result<Node, A::Error> {
        Err(de::Error::custom(TAG))
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut seq: A) -> Result<Node, A::Error> {
        let (place, inner) = self.enter()?;
        let items = std::iter::from_fn(|| seq.next_element_seed(inner).transpose());
        Ok(Node { place, value: Value::List(items.collect::<Result<_, _>>()?) })
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Node, A::Error> {
        let (place, inner) = self.enter()?;
        let entries = std::iter::from_fn(|| map.next_entry_seed(inner, inner).transpose());
        Ok(Node { place, value: Value::Map(entries.collect::<Result<_, _>>()?) })
    }
}

/// Fills in the text of each scalar, so that `0123` and `1.10` stay as they were written.
/// It counts the bytes again, since the length of a number shows only here.
struct Spelling<'n>(&'n mut Node, &'n Cell<usize>);

impl<'de> DeserializeSeed<'de> for Spelling<'_> {
    type Value = ();

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<(), D::Error> {
        match &mut self.0.value {
            Value::Null => de::IgnoredAny::deserialize(deserializer).map(drop),
            Value::Text(text) => {
                *text = String::deserialize(deserializer)?;
                count_text(self.1, text)
            }
            Value::List(_) | Value::Map(_) => deserializer.deserialize_any(self),
        }
    }
}

impl<'de> Visitor<'de> for Spelling<'_> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a list or map")
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut seq: A) -> Result<(), A::Error> {
        let Value::List(items) = &mut self.0.value else { return Ok(()) };
        items
            .iter_mut()
            .try_for_each(|item| seq.next_element_seed(Spelling(item, self.1)).map(drop))
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<(), A::Error> {
        let Value::Map(entries) = &mut self.0.value else { return Ok(()) };
        entries.iter_mut().try_for_each(|(key, value)| {
            map.next_entry_seed(Spelling(key, self.1), Spelling(value, self.1)).map(drop)
        })
    }
}
