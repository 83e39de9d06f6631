//! JSON objects, read one level at a time and with every member as it was written.

use std::fmt;

use serde::de::{Deserialize, Deserializer, MapAccess, Visitor};
use serde_json::value::RawValue;

/// In their order, and with repeated keys.
#[derive(Default)]
pub struct Members<'j>(pub Vec<(String, &'j RawValue)>);

impl<'j> Members<'j> {
    /// `None` unless the text is one JSON object.
    pub fn parse(json: &'j str) -> Option<Self> {
        serde_json::from_str(json).ok()
    }

    pub fn get(&self, key: &str) -> Option<&'j str> {
        self.0.iter().find(|member| member.0 == key).map(|member| member.1.get())
    }

    /// `None` if the member is absent or no string.
    pub fn text(&self, key: &str) -> Option<String> {
        serde_json::from_str(self.get(key)?).ok()
    }

    /// The object as JSON, with `changes` in place of its members of those names.
    pub fn write_with(&self, changes: &[(&str, &str)]) -> String {
        let kept = self.0.iter().map(|(key, value)| (key.as_str(), value.get()));
        let kept = kept.filter(|(key, _)| changes.iter().all(|change| change.0 != *key));
        let members = kept.chain(changes.iter().copied());
        let members =
            members.map(|(key, value)| format!("{}:{value}", serde_json::Value::from(key)));
        format!("{{{}}}", members.collect::<Vec<_>>().join(","))
    }
}

impl<'j> Deserialize<'j> for Members<'j> {
    fn deserialize<D: Deserializer<'j>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Self::default())
    }
}

impl<'j> Visitor<'j> for Members<'j> {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'j>>(mut self, mut map: A) -> Result<Self, A::Error> {
        while let Some(member) = map.next_entry()? {
            self.0.push(member);
        }
        Ok(self)
    }
}
