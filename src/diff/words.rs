//! Splits all texts by which of some patterns match them, and finds the shortest text of each part.
//! It runs all the patterns side by side as one automaton, and visits each of its states once.

use std::collections::{BTreeSet, HashMap, HashSet, VecDeque};

use super::{Budget, TooComplex};
use crate::policy::fold_char;

#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Matcher {
    /// The texts around each `*`. One text alone is a literal.
    pub parts: Vec<String>,
    pub ignores_case: bool,
}

/// A text, and the positions of the matchers that match it.
pub type Class = (String, Vec<usize>);

/// The matchers that can still match, each with how far it has got.
type State = Vec<(usize, usize)>;

struct Automaton {
    /// For each distinct matcher, its characters, with `None` for a `*`.
    steps: Vec<Vec<Option<char>>>,
    ignores_case: Vec<bool>,
    /// Found when needed, as it takes a pass over Unicode.
    other_cases: HashMap<char, Vec<char>>,
}

/// No text is empty or among `excluded`.
pub fn classes(
    matchers: &[Matcher],
    excluded: &[&str],
    budget: &Budget,
) -> Result<Vec<Class>, TooComplex> {
    let mut positions = HashMap::<&Matcher, usize>::new();
    let (mut distinct, mut users) = (Vec::new(), Vec::<Vec<usize>>::new());
    for (at, matcher) in matchers.iter().enumerate() {
        let position = *positions.entry(matcher).or_insert_with(|| {
            distinct.push(matcher.clone());
            users.push(Vec::new());
            distinct.len() - 1
        });
        users[position].push(at);
    }
    distinct.extend(
        excluded
            .iter()
            .chain([&""])
            .map(|text| Matcher { parts: vec![(*text).into()], ignores_case: false }),
    );

    let mut automaton = Automaton::new(&distinct);
    let start = automaton.skip_stars((0..distinct.len()).map(|matcher| (matcher, 0)));
    let (mut visited, mut waiting) =
        (HashSet::from([start.clone()]), VecDeque::from([(String::new(), start.clone())]));
    let (mut outcomes, mut classes) = (HashSet::new(), Vec::new());
    while let Some((text, state)) = waiting.pop_front() {
        let matched = automaton.matched(&state);
        if matched.iter().all(|matcher| *matcher < users.len()) && outcomes.insert(matched.clone())
        {
            // `x.css` is a better example than `.css`.
            let longer = format!("x{text}");
            let prefers_longer = !text.starts_with(char::is_alphanumeric)
                && automaton.matched(
                    &longer.chars().fold(start.clone(), |state, next| automaton.step(&state, next)),
                ) == matched;
            let example = if prefers_longer { longer } else { text.clone() };
            classes.push((
                example,
                matched.iter().flat_map(|matcher| users[*matcher].clone()).collect(),
            ));
        }
        for next in automaton.alphabet(&state) {
            budget.spend(state.len() + 1)?;
            let following = automaton.step(&state, next);
            if visited.insert(following.clone()) {
                waiting.push_back((format!("{text}{next}"), following));
            }
        }
    }
    // Examples without capitals come first, and so are the ones that are shown.
    classes.sort_by_key(|(text, _)| text.chars().any(char::is_uppercase));
    Ok(classes)
}

impl Automaton {
    fn new(matchers: &[Matcher]) -> Self {
        let steps = |matcher: &Matcher| {
            let parts: Vec<Vec<_>> =
                matcher.parts.iter().map(|part| part.chars().map(Some).collect()).collect();
            parts.join(&None)
        };
        Self {
            steps: matchers.iter().map(steps).collect(),
            ignores_case: matchers.iter().map(|matcher| matcher.ignores_case).collect(),
            other_cases: HashMap::new(),
        }
    }

    fn matched(&self, state: &State) -> Vec<usize> {
        state
            .iter()
            .filter(|(matcher, at)| *at == self.steps[*matcher].len())
            .map(|(matcher, _)| *matcher)
            .collect()
    }

    fn step(&self, state: &State, next: char) -> State {
        let folded = fold_char(next);
        self.skip_stars(state.iter().filter_map(|&(matcher, at)| {
            match *self.steps[matcher].get(at)? {
                None => Some((matcher, at)),
                Some(wanted) => (wanted == next
                    || self.ignores_case[matcher] && fold_char(wanted) == folded)
                    .then_some((matcher, at + 1)),
            }
        }))
    }

    /// A `*` may stand for nothing.
    fn skip_stars(&self, positions: impl Iterator<Item = (usize, usize)>) -> State {
        let mut state = State::new();
        for (matcher, at) in positions {
            let stars = self.steps[matcher][at..].iter().take_while(|step| step.is_none()).count();
            state.extend((at..=at + stars).map(|at| (matcher, at)));
        }
        state.sort_unstable();
        state.dedup();
        // From a `*`, a matcher matches all that it would from any earlier position.
        let mut at_star = None;
        state.reverse();
        state.retain(|&(matcher, at)| {
            let is_needed = at_star != Some(matcher);
            if self.steps[matcher].get(at) == Some(&None) {
                at_star = Some(matcher);
            }
            is_needed
        });
        state.reverse();
        state
    }

    /// One character for each way in which the state can go on.
    fn alphabet(&mut self, state: &State) -> Vec<char> {
        let (mut exact, mut loose) = (BTreeSet::new(), BTreeSet::new());
        for &(matcher, at) in state {
            if let Some(Some(wanted)) = self.steps[matcher].get(at) {
                if self.ignores_case[matcher] { &mut loose } else { &mut exact }.insert(*wanted);
            }
        }
        let taken: BTreeSet<_> = exact.iter().chain(&loose).copied().map(fold_char).collect();
        let unnamed =
            "xyzq0123456789".chars().chain('\u{4e00}'..).find(|other| !taken.contains(other));
        let mut alphabet: Vec<_> = unnamed.into_iter().chain(exact.iter().copied()).collect();
        for wanted in loose {
            let folded = fold_char(wanted);
            let is_other_case =
                |other: &char| fold_char(*other) == folded && !exact.contains(other);
            let usual =
                [wanted, folded].into_iter().chain(wanted.to_uppercase()).find(is_other_case);
            alphabet.extend(
                usual.or_else(|| self.other_cases_of(folded).iter().copied().find(is_other_case)),
            );
        }
        alphabet
    }

    /// Such as `ſ` for `s`. No character past the second plane has a case.
    fn other_cases_of(&mut self, folded: char) -> &[char] {
        // Digits, signs and most letters have none beyond the usual two.
        if folded.is_ascii() && !matches!(folded, 'i' | 'k' | 's') {
            return &[];
        }
        self.other_cases.entry(folded).or_insert_with(|| {
            ('\u{80}'..'\u{1ffff}').filter(|other| fold_char(*other) == folded).collect()
        })
    }
}
