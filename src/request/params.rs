//! Query strings and form bodies of Doorward's own endpoints.

use std::collections::HashMap;

use url::form_urlencoded;

use super::Fault;

#[derive(Default)]
pub struct Params(HashMap<String, String>);

impl Params {
    /// Refuses a repeated name (RFC 6749 §3.1): two readers might each take a different value.
    pub fn parse(encoded: &[u8]) -> Result<Self, Fault> {
        let mut params = HashMap::new();
        for (name, value) in form_urlencoded::parse(encoded).into_owned() {
            if params.insert(name, value).is_some() {
                return Err(Fault::bad_request("A parameter was sent more than once."));
            }
        }
        Ok(Self(params))
    }

    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.0.keys().map(String::as_str)
    }

    /// An empty value counts as none.
    pub fn get(&self, name: &str) -> Option<&str> {
        self.0.get(name).map(String::as_str).filter(|value| !value.is_empty())
    }
}

/// `base` with the pairs that have a value.
pub fn with_query(base: &str, pairs: &[(&str, &str)]) -> String {
    let pairs = pairs.iter().filter(|(_, value)| !value.is_empty());
    match form_urlencoded::Serializer::new(String::new()).extend_pairs(pairs).finish() {
        query if query.is_empty() => base.into(),
        query => format!("{base}{}{query}", if base.contains('?') { '&' } else { '?' }),
    }
}
