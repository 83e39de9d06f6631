//! Who gains and who loses access between two configs.
//!
//! 1. `paths` and `requests` split all requests into classes that no route of either config can
//!    tell apart, and give one request of each.
//! 2. For each class, `formula` turns the rules on both sides into a statement about the caller, and
//!    `callers` finds a caller whom one side admits and the other does not, or proves that there is none.
//! 3. `compare` puts each example to the gateway's own admission step, under both configs.
//!
//! Only plainly spelled paths are needed. A request passes only if each of its readings does, so if
//! an oddly spelled one starts to pass, then so does the reading that used to be refused.

mod callers;
mod compare;
mod formula;
mod keys;
mod paths;
mod requests;
mod settings;
#[cfg(test)]
mod tests;
mod words;

use std::cell::Cell;
use std::sync::Arc;

use crate::admission::AdmissionControl;
use crate::config::{Case, Config};
use compare::Comparison;
pub use keys::other_changes;

/// The bound on the work of one comparison. It is a count, so the outcome is the same on every machine.
pub const MAX_STEPS: u64 = 50_000_000;

#[derive(Default)]
pub struct Diff {
    pub findings: Vec<Finding>,
    /// Changes that can widen access outside the rules for requests.
    pub widenings: Vec<String>,
    /// Where someone may gain or lose access, and no example was found that shows it.
    pub undecided: Vec<(Direction, String)>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Direction {
    Gains,
    Loses,
}

/// A request and a caller that one config admits and the other does not.
pub struct Finding {
    pub direction: Direction,
    /// The caller in words.
    pub who: String,
    pub case: Case,
    /// The names of the rules that decide. `None` if no route matches.
    pub was: Option<String>,
    pub now: Option<String>,
}

/// The comparison has used up its steps.
#[derive(Debug)]
pub struct TooComplex;

struct Budget(Cell<u64>);

impl Budget {
    fn spend(&self, steps: usize) -> Result<(), TooComplex> {
        self.0.set(self.0.get().checked_sub(steps as u64).ok_or(TooComplex)?);
        Ok(())
    }
}

impl Diff {
    pub fn between(
        old: &Arc<Config>,
        new: &Arc<Config>,
        max_steps: u64,
    ) -> Result<Self, TooComplex> {
        let budget = Budget(max_steps.into());
        let controls = [old, new].map(|config| AdmissionControl::new(config.clone()));
        let mut comparison = Comparison::new([old, new], &controls, &budget);
        paths::for_each_class([old, new], &budget, &mut |class| {
            requests::of([old, new], class, &budget)?
                .into_iter()
                .try_for_each(|case| comparison.compare(case, class))
        })?;
        comparison.compare_rules_without_path()?;
        let mut diff = comparison.finish();
        diff.widenings.splice(..0, settings::widenings(old, new));
        Ok(diff)
    }
}

impl Direction {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Gains => "gains",
            Self::Loses => "loses",
        }
    }

    /// Of an old and a new thing, that of the side which admits, and that of the side which refuses.
    fn order<T>(self, [old, new]: [T; 2]) -> [T; 2] {
        match self {
            Self::Gains => [new, old],
            Self::Loses => [old, new],
        }
    }
}
