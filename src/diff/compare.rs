//! Compares the two configs on one class of requests, and confirms each example.

use std::collections::{BTreeSet, HashSet};
use std::sync::Arc;

use super::callers::Solver;
use super::formula::{Fact, Formula, PathValues};
use super::paths::PathClass;
use super::{Budget, Diff, Direction, Finding, TooComplex, requests, settings};
use crate::admission::DryRun;
use crate::admission::{AdmissionControl, Credential};
use crate::clock::Time;
use crate::config::{API_KEY_PROVIDER, Allow, Case, Condition, Config, Part, Route, Rule, Text};
use crate::policy::{self, Caller, Decision, Match, Reading};

/// For one place. They are examples: the first already shows that someone gains.
const MAX_CALLERS: usize = 5;
const DIRECTIONS: [Direction; 2] = [Direction::Gains, Direction::Loses];

pub struct Comparison<'c> {
    configs: [&'c Arc<Config>; 2],
    controls: &'c [AdmissionControl; 2],
    solver: Solver<'c>,
    default_provider: String,
    budget: &'c Budget,
    /// The lists of rules, by their addresses, that were compared already.
    compared: HashSet<[Vec<usize>; 2]>,
    reported: HashSet<(Direction, String, [usize; 2])>,
    widenings: BTreeSet<String>,
    undecided: BTreeSet<(Direction, String)>,
    findings: Vec<Finding>,
}

/// The rules that a request must pass under one config, each with its reading. `None` is no route.
type RulesToPass<'c> = Vec<(Option<&'c Rule>, Vec<String>)>;

fn address(rule: Option<&Rule>) -> usize {
    rule.map_or(0, |rule| std::ptr::from_ref(rule).addr())
}

impl<'c> Comparison<'c> {
    pub fn new(
        configs: [&'c Arc<Config>; 2],
        controls: &'c [AdmissionControl; 2],
        budget: &'c Budget,
    ) -> Self {
        let mut providers: Vec<_> = configs
            .iter()
            .rev()
            .flat_map(|config| &config.providers)
            .map(|provider| provider.id.clone())
            .collect();
        providers.extend(
            configs
                .iter()
                .any(|config| !config.api_keys.is_empty())
                .then(|| API_KEY_PROVIDER.into()),
        );
        Self {
            controls,
            default_provider: providers.first().cloned().unwrap_or_default(),
            solver: Solver::new(providers, budget),
            compared: HashSet::new(),
            reported: HashSet::new(),
            widenings: BTreeSet::new(),
            undecided: BTreeSet::new(),
            findings: Vec::new(),
            configs,
            budget,
        }
    }

    pub fn finish(mut self) -> Diff {
        self.findings.sort_by_key(|finding| {
            (finding.direction, finding.case.person.is_some(), finding.who.clone())
        });
        Diff {
            findings: self.findings,
            widenings: self.widenings.into_iter().collect(),
            undecided: self.undecided.into_iter().collect(),
        }
    }

    pub fn compare(&mut self, case: Case, class: &PathClass<'c>) -> Result<(), TooComplex> {
        let case = self.outside_own_paths(case);
        let Some([(old_route, old), (new_route, new)]) = self.rules_to_pass(&case) else {
            // The example is refused as malformed, which says nothing about the rest of its class.
            if class.is_fixed.contains(&false) {
                self.undecided.insert((Direction::Gains, case.to_string()));
            }
            return Ok(());
        };
        let reads_path = |(rule, _): &(Option<&Rule>, _)| {
            let texts = rule.and_then(|rule| rule.allow.condition()).into_iter().flat_map(texts_in);
            texts.flat_map(|text| &text.parts).any(|part| matches!(part, Part::Segment(_)))
        };
        let key =
            [&old, &new].map(|to_pass| to_pass.iter().map(|(rule, _)| address(*rule)).collect());
        if !self.compared.insert(key) && !old.iter().chain(&new).any(reads_path) {
            return Ok(());
        }
        if let Some((old_route, new_route)) = old_route.zip(new_route) {
            self.widenings.extend(settings::route_widenings(self.configs, [old_route, new_route]));
        }
        for direction in DIRECTIONS {
            if self.confirm(
                direction,
                &case,
                if direction == Direction::Gains { "anyone" } else { "visitors" },
            ) && direction == Direction::Gains
            {
                continue;
            }
            // Another reading of the example may have refused the visitor, and not one of the rest.
            let is_open = |to_pass: &RulesToPass<'_>| {
                to_pass
                    .iter()
                    .all(|(rule, _)| rule.is_some_and(|rule| matches!(rule.allow, Allow::Anyone)))
            };
            if direction == Direction::Gains && is_open(&new) && !is_open(&old) {
                self.undecided.insert((direction, case.to_string()));
            }
            let for_any_path = self.difference(direction, [&old, &new], &class.is_fixed)?;
            if self.solver.solve(&for_any_path)?.is_some()
                && !self.find_examples(direction, &case, class, &for_any_path)?
            {
                self.undecided.insert((direction, case.to_string()));
            }
        }
        Ok(())
    }

    /// The console, tokens, and the roles that apps are told of.
    pub fn compare_rules_without_path(&mut self) -> Result<(), TooComplex> {
        let (configs, budget, now) = (self.configs, self.budget, Time::system());
        let consoles = configs.map(|config| config.console.as_ref());
        let tokens = configs.map(|config| config.tokens.as_ref().map(|tokens| &tokens.rule));
        for (what, rules) in
            [("the console", consoles), ("personal tokens and terminal sign-in", tokens)]
        {
            let formula = |side: usize| {
                rules[side].map_or(Ok(Formula::Known(false)), |rule| {
                    Formula::of_rule(&configs[side].rules, rule, &PathValues::NONE, budget)
                })
            };
            let admits = |side: usize, caller: Caller<'_>| {
                rules[side].is_some_and(|rule| policy::admits(&configs[side].rules, rule, caller))
            };
            self.note_gain(&format!("can use {what}"), [formula(0)?, formula(1)?], now, admits)?;
        }
        for new in &configs[1].rules.roles {
            let old = configs[0].rules.roles.iter().find(|old| old.name == new.name);
            let conditions = [old.map(|old| &old.condition), Some(&new.condition)];
            let [was, is] = conditions.map(|condition| {
                condition.map_or(Ok(Formula::Known(false)), |condition| {
                    Formula::of(condition, &PathValues::NONE, budget)
                })
            });
            let has_role = |side: usize, caller: Caller<'_>| {
                conditions[side].and_then(|condition| caller.meets(condition, &Reading::ROOT))
                    == Some(true)
            };
            self.note_gain(&format!("gets the role `{}`", new.name), [was?, is?], now, has_role)?;
        }
        Ok(())
    }

    fn note_gain(
        &mut self,
        what: &str,
        [old, new]: [Formula; 2],
        now: Time,
        admits: impl Fn(usize, Caller<'_>) -> bool,
    ) -> Result<(), TooComplex> {
        let gain = Formula::all([new, old.negated()]);
        let Some(solution) = self.solver.solve(&gain)? else { return Ok(()) };
        let (person, who) = solution.person(&gain, &self.default_provider);
        let identity = person.identity(&self.default_provider, now);
        if [0, 1].map(|side| admits(side, Caller::new(&identity, now))) == [false, true] {
            self.widenings.insert(format!("{who} now {what}"));
        } else {
            self.undecided.insert((Direction::Gains, format!("who {what}")));
        }
        Ok(())
    }

    /// Routes apply below Doorward's own paths only where those are percent-encoded.
    fn outside_own_paths(&self, mut case: Case) -> Case {
        let path = case.request.target.path();
        let is_own = |config: &&Arc<Config>| {
            case.request.host.as_ref().is_some_and(|host| config.answers_itself(host, path))
        };
        if self.configs.iter().any(is_own)
            && let Some(first) = path.as_bytes().get(1)
            && let Ok(target) = format!("/%{first:02X}{}", &path[2..]).parse()
        {
            case.request.target = target;
        }
        case
    }

    /// For each config, the route of the path as it is written, and the rules of its own readings.
    /// Those of its other spellings belong to other classes.
    fn rules_to_pass(&self, case: &Case) -> Option<[(Option<&'c Route>, RulesToPass<'c>); 2]> {
        let of = |side: usize| {
            let config = self.configs[side];
            let access = DryRun::new(case, config).ok()?.access;
            let matches = self.controls[side].matches(&access).ok()?;
            let is_own = |found: &&Match<'_, '_>| {
                let own = Reading {
                    path: access.uri.path().into(),
                    ignores_case: found.reading.ignores_case,
                };
                found.reading == own
                    || !config.base_path.is_empty()
                        && found.reading == own.with_or_without(&config.base_path)
            };
            let mut to_pass = RulesToPass::new();
            for found in matches.iter().filter(is_own) {
                let route = found.route;
                let tools =
                    route.iter().flat_map(|route| route.rules_for_tool(case.tool.as_deref()));
                let rules = [route.map(|route| &route.rule)].into_iter().chain(tools.map(Some));
                to_pass.extend(
                    rules.map(|rule| (rule, found.reading.segments().map(String::from).collect())),
                );
            }
            Some((matches.route(), to_pass))
        };
        Some([of(0)?, of(1)?])
    }

    /// Holds for a signed-in caller whose access changes in this direction.
    fn difference(
        &self,
        direction: Direction,
        to_pass: [&RulesToPass<'_>; 2],
        is_fixed: &[bool],
    ) -> Result<Formula, TooComplex> {
        let passes = |side: usize| {
            let parts = to_pass[side].iter().map(|(rule, segments)| {
                let path = PathValues { segments: segments.clone(), is_fixed };
                rule.map_or(Ok(Formula::Known(false)), |rule| {
                    Formula::of_rule(&self.configs[side].rules, rule, &path, self.budget)
                })
            });
            parts.collect::<Result<Vec<_>, _>>().map(Formula::all)
        };
        let [admits, refuses] = direction.order([passes(0)?, passes(1)?]);
        Ok(if admits == refuses {
            Formula::Known(false)
        } else {
            Formula::all([admits, refuses.negated()])
        })
    }

    /// Says whether any was confirmed.
    fn find_examples(
        &mut self,
        direction: Direction,
        case: &Case,
        class: &PathClass<'_>,
        for_any_path: &Formula,
    ) -> Result<bool, TooComplex> {
        for segments in paths_to_try(class, for_any_path) {
            let mut case = case.clone();
            let Some(target) = requests::target(&segments) else { continue };
            case.request.target = target;
            let mut case = self.outside_own_paths(case);
            let Some([(_, old), (_, new)]) = self.rules_to_pass(&case) else { continue };
            let difference = self.difference(direction, [&old, &new], &[])?;
            let (mut others, mut is_confirmed) = (difference.clone(), false);
            for _ in 0..MAX_CALLERS {
                let Some(solution) = self.solver.solve(&others)? else { break };
                let (person, who) = solution.person(&difference, &self.default_provider);
                case.person = Some(person);
                is_confirmed |= self.confirm(direction, &case, &who);
                others = Formula::all([others, solution.traits(&difference).negated()]);
            }
            if is_confirmed {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Puts the case to the real decision function under both configs, and reports it if it holds.
    fn confirm(&mut self, direction: Direction, case: &Case, who: &str) -> bool {
        let decide = |side: usize| {
            let dry_run = DryRun::new(case, self.configs[side]).ok()?;
            let admission = self.controls[side]
                .admit(&dry_run.access, Ok(dry_run.caller().map(Credential::Cookie)))
                .ok()?;
            Some(match admission.decision {
                Decision::Allow(permit) => (true, Some(&permit.route().rule)),
                Decision::SignIn(rule) => (false, Some(rule)),
                Decision::Deny(rule) => (false, rule),
            })
        };
        let (Some((was_allowed, was)), Some((is_allowed, now))) = (decide(0), decide(1)) else {
            return false;
        };
        if direction.order([was_allowed, is_allowed]) != [true, false] {
            return false;
        }
        if self.reported.insert((direction, who.into(), [address(was), address(now)])) {
            let [was, now] = [was, now].map(|rule| rule.map(|rule| rule.name.clone()));
            self.findings.push(Finding {
                direction,
                who: who.into(),
                case: case.clone(),
                was,
                now,
            });
        }
        true
    }
}

/// The class's own example. If rules compare parts of the path, then also that path with other texts
/// where its segments are free: all different, and all such that a comparison meets a value that a
/// rule names.
fn paths_to_try(class: &PathClass<'_>, formula: &Formula) -> Vec<Vec<String>> {
    let with = |text: &dyn Fn(usize) -> String| {
        let segments = class.segments.iter().zip(&class.is_fixed).enumerate();
        segments
            .map(|(at, (own, is_fixed))| if *is_fixed { own.clone() } else { text(at) })
            .collect()
    };
    let mut paths = vec![class.segments.clone()];
    let facts = formula.facts();
    if !facts.iter().any(|fact| matches!(fact, Fact::Open(_))) {
        return paths;
    }
    paths.extend([with(&|at| format!("x{at}")), with(&|_| "someone@other.example".into())]);
    let named = facts.iter().filter_map(|fact| match fact {
        Fact::User(text) | Fact::Email(text) | Fact::Group(text) | Fact::Claim(_, text) => {
            Some(text)
        }
        _ => None,
    });
    let rules = class.routes.iter().flat_map(|route| route.rules());
    let templates: Vec<_> =
        rules.filter_map(|rule| rule.allow.condition()).flat_map(texts_in).collect();
    let values: BTreeSet<_> = named
        .flat_map(|text| templates.iter().filter_map(|template| value_that_fills(template, text)))
        .collect();
    paths.extend(values.into_iter().map(|value| with(&|_| value.into())));
    paths
}

fn texts_in(condition: &Condition) -> Vec<&Text> {
    match condition {
        Condition::Users(texts)
        | Condition::Emails(texts)
        | Condition::Groups(texts)
        | Condition::Claim(_, texts) => texts.iter().collect(),
        Condition::Any(inner) | Condition::All(inner) => inner.iter().flat_map(texts_in).collect(),
        Condition::Not(inner) => texts_in(inner),
        _ => Vec::new(),
    }
}

/// For a template with one part of the path in it, the segment that turns it into `text`.
fn value_that_fills<'t>(template: &Text, text: &'t str) -> Option<&'t str> {
    match &template.parts[..] {
        [Part::Segment(_)] => Some(text),
        [Part::Literal(start), Part::Segment(_)] => text.strip_prefix(start),
        [Part::Segment(_), Part::Literal(end)] => text.strip_suffix(end),
        [Part::Literal(start), Part::Segment(_), Part::Literal(end)] => {
            text.strip_prefix(start)?.strip_suffix(end)
        }
        _ => None,
    }
}
