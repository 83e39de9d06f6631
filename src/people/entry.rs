//! What is recorded under one name: its generation, a block, and added groups.

use serde::{Deserialize, Serialize};

use super::binding::{Binding, Generation, Since};
use super::person::Name;
use crate::clock::Time;

/// A stored format: a field can be added with a default, but never renamed or dropped.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Entry {
    pub generation: Generation,
    /// The key of the session that raised the generation, and goes on.
    pub spared: Option<String>,
    pub blocked: bool,
    /// Blocked names that turned out to be this person's, such as their address. They are blocked
    /// for as long as one of those is, also where a credential does not show that name.
    pub blocked_with: Vec<Name>,
    /// When a block last ended.
    pub unblocked_at: Option<Time>,
    pub added_groups: Vec<AddedGroup>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct AddedGroup {
    pub name: String,
    /// The group is not for someone with the same subject at another issuer.
    pub issuer: String,
    /// `None` if it lasts.
    pub until: Option<Time>,
}

impl Entry {
    /// Ends everything that is bound to this name.
    pub fn raise_to(&mut self, generation: Generation) {
        self.generation = generation;
        self.spared = None;
    }

    pub fn has_ended(&self, binding: &Binding) -> bool {
        let is_spared = self.spared.is_some() && self.spared == binding.session;
        match binding.since {
            Since::Now => false,
            Since::Generation(generation) => generation < self.generation && !is_spared,
            Since::Started(at) => Generation(at.0) < self.generation && !is_spared,
            Since::Issued(at) => at.zip(self.unblocked_at).is_some_and(|(at, until)| at < until),
        }
    }

    pub fn groups_at(&self, issuer: &str, now: Time) -> Vec<AddedGroup> {
        let is_held = |group: &&AddedGroup| {
            group.issuer == issuer && group.until.is_none_or(|until| now < until)
        };
        self.added_groups.iter().filter(is_held).cloned().collect()
    }
}

impl std::fmt::Display for AddedGroup {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self.until {
            Some(until) => write!(f, "{} (until {until})", self.name),
            None => f.write_str(&self.name),
        }
    }
}
