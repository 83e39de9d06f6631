//! Keeps the answer of `People::standing` for a credential, so that most of its requests only
//! compare two numbers.

use parking_lot::Mutex;

use super::People;
use super::binding::Binding;
use super::standing::{AccessError, Groups};
use crate::clock::Time;

/// `T` is what the credential makes of the person's groups, such as an identity with its headers.
pub struct StandingCache<T>(Mutex<Option<Checked<T>>>);

struct Checked<T> {
    value: T,
    groups: Groups,
    /// The start matters if the clock steps back.
    good: std::ops::Range<Time>,
    changes_seen: u64,
}

impl<T> Default for StandingCache<T> {
    fn default() -> Self {
        Self(Mutex::new(None))
    }
}

impl<T: Clone> StandingCache<T> {
    /// `None` if [`Self::renew`] is due.
    pub fn get(&self, people: &People, now: Time) -> Option<T> {
        let checked = self.0.lock();
        let checked = checked.as_ref()?;
        let is_good = checked.good.contains(&now) && checked.changes_seen == people.changes_seen();
        is_good.then(|| checked.value.clone())
    }

    /// Asks again. `make` is called only if the groups have changed.
    pub async fn renew(
        &self,
        people: &People,
        binding: &Binding,
        now: Time,
        make: impl FnOnce(&Groups) -> T,
    ) -> Result<T, AccessError> {
        let changes_seen = people.changes_seen();
        let standing = people.standing(binding).await?;
        let mut checked = self.0.lock();
        let value = match checked.take() {
            Some(earlier) if earlier.groups == standing.groups => earlier.value,
            _ => make(&standing.groups),
        };
        *checked = Some(Checked {
            value: value.clone(),
            groups: standing.groups,
            good: now..standing.good_until,
            changes_seen,
        });
        Ok(value)
    }
}
