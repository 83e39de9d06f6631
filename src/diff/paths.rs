//! Splits all paths by which routes of two configs match them, a segment at a time.

use std::collections::HashSet;
use std::sync::Arc;

use super::words::{Matcher, classes};
use super::{Budget, TooComplex};
use crate::config::{Config, Pattern, Route, Segment};
use crate::policy::fold;

/// The paths that the same patterns match.
pub struct PathClass<'c> {
    /// One of them, decoded.
    pub segments: Vec<String>,
    /// For each segment, whether all paths of the class have this very text there.
    pub is_fixed: Vec<bool>,
    /// Those that some lookup of such a path can end at.
    pub routes: Vec<&'c Route>,
}

/// A route's pattern, as one lookup of a path sees it.
struct Candidate<'c> {
    /// There is a lookup for each config, with and without case, and with the path of `public_url`
    /// left as it is, added or removed.
    lookup: usize,
    ignores_case: bool,
    segments: Vec<Segment>,
    open_ended: bool,
    /// `None` for the path of `public_url` itself.
    route: Option<&'c Route>,
}

type Visit<'v, 'c> = dyn FnMut(&PathClass<'c>) -> Result<(), TooComplex> + 'v;

struct Walk<'w, 'c> {
    candidates: Vec<Candidate<'c>>,
    budget: &'w Budget,
    /// The sets of candidates that were followed, each with its depth, and those that a path ended at.
    /// Where a rule can read a segment, it also matters which segments are fixed.
    followed: HashSet<(usize, Vec<usize>, Vec<bool>)>,
    visited: HashSet<(Vec<usize>, Vec<bool>)>,
    class: PathClass<'c>,
    visit: &'w mut Visit<'w, 'c>,
}

pub fn for_each_class<'w, 'c>(
    configs: [&'c Arc<Config>; 2],
    budget: &'w Budget,
    visit: &'w mut Visit<'w, 'c>,
) -> Result<(), TooComplex> {
    let candidates = candidates(configs);
    let all = (0..candidates.len()).collect();
    let class = PathClass { segments: Vec::new(), is_fixed: Vec::new(), routes: Vec::new() };
    Walk { candidates, budget, followed: HashSet::new(), visited: HashSet::new(), class, visit }
        .follow(all)
}

fn candidates(configs: [&Arc<Config>; 2]) -> Vec<Candidate<'_>> {
    let (mut all, mut lookups) = (Vec::new(), 0..);
    for (config, ignores_case) in
        configs.into_iter().flat_map(|config| [(config, false), (config, true)])
    {
        let mut add = |lookup: Option<usize>, segments, open_ended, route| {
            all.push(Candidate {
                lookup: lookup.unwrap_or_default(),
                ignores_case,
                segments,
                open_ended,
                route,
            });
        };
        let base: Vec<_> =
            config.base_path.split('/').skip(1).map(|name| Segment::Literal(name.into())).collect();
        let [as_it_is, base_removed, base_added, base_itself] = [(); 4].map(|()| lookups.next());
        for route in &config.rules.routes {
            let Pattern { segments, open_ended, .. } = &route.pattern;
            add(as_it_is, segments.clone(), *open_ended, Some(route));
            if !base.is_empty() {
                add(base_removed, [&base[..], segments].concat(), *open_ended, Some(route));
                if let Some(rest) = after_base(&route.pattern, &base, ignores_case) {
                    add(base_added, rest.into(), *open_ended, Some(route));
                }
            }
        }
        if !base.is_empty() {
            add(base_itself, base, true, None);
        }
    }
    all
}

/// The rest of a pattern whose start matches `base`.
fn after_base<'p>(
    pattern: &'p Pattern,
    base: &[Segment],
    ignores_case: bool,
) -> Option<&'p [Segment]> {
    let spell = |text: &String| if ignores_case { fold(text) } else { text.clone() };
    let respelled = |segments: &[Segment]| {
        let segments = segments.iter().map(|segment| match segment {
            Segment::Literal(text) => Segment::Literal(spell(text)),
            Segment::Glob(parts) => Segment::Glob(parts.iter().map(spell).collect()),
            any => any.clone(),
        });
        Pattern { text: String::new(), segments: segments.collect(), open_ended: true }
    };
    let (start, rest) = pattern.segments.split_at(base.len().min(pattern.segments.len()));
    let is_long_enough = pattern.open_ended || start.len() == base.len();
    (is_long_enough && respelled(start).covers(&respelled(base))).then_some(rest)
}

impl Walk<'_, '_> {
    /// `live` are the candidates that match the segments so far, in order.
    fn follow(&mut self, live: Vec<usize>) -> Result<(), TooComplex> {
        let depth = self.class.segments.len();
        self.budget.spend(live.len() + 1)?;
        let mut routes = live.iter().filter_map(|at| self.candidates[*at].route);
        let is_read = routes.any(|route| route.pattern.params().next().is_some());
        let fixed = if is_read { self.class.is_fixed.clone() } else { Vec::new() };
        if !self.followed.insert((depth, live.clone(), fixed.clone())) {
            return Ok(());
        }
        let is_complete = |candidate: &Candidate<'_>| candidate.segments.len() <= depth;
        let matching = self.unshadowed(&live, is_complete, is_complete);
        if self.visited.insert((matching.clone(), fixed)) {
            self.class.routes =
                matching.iter().filter_map(|at| self.candidates[*at].route).collect();
            (self.visit)(&self.class)?;
        }

        let matches_all_below =
            |candidate: &Candidate<'_>| candidate.open_ended && is_complete(candidate);
        let going_on = self.unshadowed(
            &live,
            |candidate| candidate.open_ended || !is_complete(candidate),
            matches_all_below,
        );
        if going_on == matching
            && going_on.iter().all(|at| matches_all_below(&self.candidates[*at]))
        {
            return Ok(());
        }
        let (mut particular, mut matchers, mut indifferent) = (Vec::new(), Vec::new(), Vec::new());
        for at in going_on {
            let Candidate { segments, ignores_case, .. } = &self.candidates[at];
            let parts = match segments.get(depth) {
                Some(Segment::Literal(text)) => vec![text.clone()],
                Some(Segment::Glob(parts)) => parts.clone(),
                Some(Segment::Any(_)) | None => {
                    indifferent.push(at);
                    continue;
                }
            };
            particular.push(at);
            matchers.push(Matcher { parts, ignores_case: *ignores_case });
        }
        for (segment, matched) in classes(&matchers, &[".", ".."], self.budget)? {
            let mut next: Vec<_> = matched
                .iter()
                .map(|at| particular[*at])
                .chain(indifferent.iter().copied())
                .collect();
            next.sort_unstable();
            self.class.segments.push(segment);
            self.class.is_fixed.push(
                matched
                    .iter()
                    .any(|at| matchers[*at].parts.len() == 1 && !matchers[*at].ignores_case),
            );
            self.follow(next)?;
            self.class.segments.pop();
            self.class.is_fixed.pop();
        }
        Ok(())
    }

    /// Those that `keep` picks, up to the first in each lookup that takes every request which is left.
    fn unshadowed(
        &self,
        live: &[usize],
        keep: impl Fn(&Candidate<'_>) -> bool,
        is_sure: impl Fn(&Candidate<'_>) -> bool,
    ) -> Vec<usize> {
        let (mut kept, mut settled) = (Vec::new(), Vec::new());
        for &at in live {
            let candidate = &self.candidates[at];
            if keep(candidate) && !settled.contains(&candidate.lookup) {
                kept.push(at);
                let is_for_all = |route: &Route| {
                    route.methods.is_empty() && route.hosts.is_empty() && route.from.is_empty()
                };
                if is_sure(candidate) && candidate.route.is_some_and(is_for_all) {
                    settled.push(candidate.lookup);
                }
            }
        }
        kept
    }
}
