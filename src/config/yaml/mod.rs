//! YAML text in, typed values out, with every mistake tied to its place in the file.

mod limits;
mod read;
mod tree;
mod wrappers;

use std::collections::{BTreeMap, HashMap, HashSet};
use std::slice;

use serde::de::DeserializeOwned;

use super::placeholders;
pub use super::problem::Place;
use super::problem::Problem;
use super::vars::{self, Vars};
pub use read::{BY_TYPE, did_you_mean};
pub use tree::locate;
use tree::{Node, Value};
pub use wrappers::{At, List, Nullable, Ordered, Parsed, ShortOr};

/// Each mistake costs another pass over the document, so there is a limit.
const MAX_PROBLEMS: usize = 50;

/// The values of a file before variables are filled in, by the keys that lead to them.
pub type Written = BTreeMap<Vec<String>, Vec<String>>;

/// Each provider's values come below its id, which is the one at its position in `provider_ids`.
pub fn as_written(text: &str, provider_ids: &[&str]) -> Result<Written, Problem> {
    fn collect(node: &Node, keys: &[&str], ids: &mut slice::Iter<'_, &str>, all: &mut Written) {
        match &node.value {
            Value::List(items) => items.iter().for_each(|item| collect(item, keys, ids, all)),
            Value::Map(entries) => {
                let mut own = keys.to_vec();
                if keys == ["providers"] {
                    own.extend(ids.next());
                }
                for (key, value) in entries {
                    collect(
                        value,
                        &[&own[..], &[key.text().unwrap_or_default()]].concat(),
                        ids,
                        all,
                    );
                }
            }
            Value::Null | Value::Text(_) => {
                let keys = keys.iter().map(|key| key.to_string()).collect();
                all.entry(keys).or_default().push(node.text().unwrap_or("null").into());
            }
        }
    }
    let mut all = Written::new();
    collect(&tree::parse(text, &mut Vec::new())?, &[], &mut provider_ids.iter(), &mut all);
    Ok(all)
}

pub struct Document {
    root: Node,
    /// Values with a mistake. Reading goes on without them, to find the other mistakes too.
    skipped: HashSet<Place>,
    pub problems: Vec<Problem>,
    /// Under `--no-secrets`: a value for each secret file, by its path.
    pub placeholders: Option<HashMap<String, String>>,
}

impl Document {
    pub fn parse(text: &str, vars: &Vars) -> Result<Self, Problem> {
        let mut problems = Vec::new();
        let mut root = tree::parse(text, &mut problems)?;
        let mut skipped = HashSet::new();
        let mut unset: Vec<(Place, String)> = Vec::new();
        let mut secret_files = HashMap::new();
        let masked = vars.masks_headers.then(|| vars.masked());
        let expand = |keys: &[String], text: &str| {
            let placeholder = |name: &str, starts| {
                (if starts { placeholders::whole } else { placeholders::part })(keys, name)
            };
            let values = match &masked {
                Some(masked) if keys.iter().any(|key| key == "headers") => masked,
                _ => vars,
            };
            if vars.no_secrets { values.expand_or(text, placeholder) } else { values.expand(text) }
        };
        root.for_each_text(&mut Vec::new(), &mut |place, keys, text| match expand(keys, text) {
            Ok(expanded) if vars.no_secrets && keys.last().is_some_and(|key| key == "file") => {
                secret_files.extend(
                    placeholders::whole(&keys[..keys.len() - 1], &expanded)
                        .map(|value| (expanded.clone(), value)),
                );
                *text = expanded;
            }
            Ok(expanded) => *text = expanded,
            Err(error) => {
                skipped.insert(place);
                match error {
                    vars::Error::Unset(names) => {
                        unset.extend(names.into_iter().map(|name| (place, name)))
                    }
                    vars::Error::Syntax(message) => problems.push(Problem::at(place, message)),
                }
            }
        });
        problems.extend(unset_variables(unset));
        Ok(Self { root, skipped, problems, placeholders: vars.no_secrets.then_some(secret_files) })
    }

    /// Reads the values that have no mistake. `None` if a part that `T` needs has a mistake.
    pub fn read<T: DeserializeOwned>(&mut self) -> Option<T> {
        while self.problems.len() < MAX_PROBLEMS && !self.skipped.contains(&self.root.place) {
            let error = match T::deserialize(read::Reader::new(&self.root, &self.skipped)) {
                Ok(value) => return Some(value),
                Err(error) => error,
            };
            let place = error.place.unwrap_or(self.root.place);
            self.report(place, error.message);
            if !self.skipped.insert(place) {
                break;
            }
        }
        None
    }

    /// Notes a mistake, unless it may only follow from one that is noted already.
    pub fn report(&mut self, place: Place, message: impl Into<String>) {
        if !self.has_gap_in(place) {
            self.problems.push(Problem::at(place, message));
        }
    }

    /// The keys of the map at `place`.
    pub fn keys_of(&self, place: Place) -> Vec<(Place, String)> {
        let Some(Node { value: Value::Map(entries), .. }) = self.root.find(place) else {
            return Vec::new();
        };
        let kept = entries.iter().filter(|(key, _)| !self.skipped.contains(&key.place));
        kept.filter_map(|(key, _)| Some((key.place, key.text()?.into()))).collect()
    }

    /// The place of a top-level key's value, or of one of its items.
    pub fn place_of(&self, key: &str, index: Option<usize>) -> Option<Place> {
        let Value::Map(entries) = &self.root.value else { return None };
        let (_, node) = entries.iter().find(|(name, _)| name.text() == Some(key))?;
        match (&node.value, index) {
            (Value::List(items), Some(index)) => items.get(index).map(|item| item.place),
            _ => Some(node.place),
        }
    }

    /// Whether an entry or item of the value at `place` was skipped.
    pub fn has_gap_in(&self, place: Place) -> bool {
        let skipped = |node: &Node| self.skipped.contains(&node.place);
        !self.skipped.is_empty()
            && self.root.find(place).is_some_and(|node| match &node.value {
                Value::Map(entries) => {
                    entries.iter().any(|(key, value)| skipped(key) || skipped(value))
                }
                Value::List(items) => items.iter().any(skipped),
                _ => skipped(node),
            })
    }
}

fn unset_variables(unset: Vec<(Place, String)>) -> Option<Problem> {
    let place = unset.first()?.0;
    let mut seen = HashSet::new();
    let names: Vec<_> =
        unset.into_iter().map(|(_, name)| name).filter(|name| seen.insert(name.clone())).collect();
    let message = format!(
        "unset variables: {}; set them, load them with --env-file, or give a default as in ${{NAME:-default}}",
        names.join(", ")
    );
    Some(Problem::at(place, message))
}
