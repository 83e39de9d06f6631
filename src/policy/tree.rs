//! Finds the first matching route without trying the routes one by one.

use std::str::SplitTerminator;

use foldhash::HashMap;

use super::Target;
use super::readings::{Reading, decode, fold};
use crate::config::{Route, Segment, glob_matches};
use crate::request::HostPattern;

/// One tree for each host that routes name exactly, and one for all other routes.
pub struct Index {
    by_host: HashMap<String, Node>,
    general: Node,
}

/// Routes are kept as their positions in the config, so a smaller number wins.
#[derive(Default)]
struct Node {
    /// The earliest route in this subtree. A search that has an earlier one skips the subtree.
    earliest: usize,
    ending_here: Vec<usize>,
    /// Routes with `**` at this point.
    open_ended: Vec<usize>,
    literals: HashMap<String, Node>,
    globs: Vec<(Vec<String>, Node)>,
    any: Option<Box<Node>>,
}

pub fn has_capitals(segments: &[Segment]) -> bool {
    segments.iter().any(|segment| match segment {
        Segment::Literal(text) => fold(text) != *text,
        Segment::Glob(parts) => parts.iter().any(|part| fold(part) != *part),
        Segment::Any(_) => false,
    })
}

impl Index {
    pub fn new(routes: &[Route], fold_case: bool) -> Self {
        let mut index = Self { by_host: HashMap::default(), general: Node::default() };
        for (position, route) in routes.iter().enumerate() {
            if route.hosts.is_empty()
                || route.hosts.iter().any(|host| matches!(host, HostPattern::Below(_)))
            {
                index.general.insert(position, route, fold_case);
            } else {
                for host in &route.hosts {
                    index
                        .by_host
                        .entry(host.to_string())
                        .or_default()
                        .insert(position, route, fold_case);
                }
            }
        }
        index
    }

    pub fn find<'p>(
        &self,
        routes: &'p [Route],
        target: &Target<'_, '_>,
        reading: &Reading<'_>,
    ) -> Option<&'p Route> {
        let mut search =
            Search { routes, target, ignores_case: reading.ignores_case, best: usize::MAX };
        for root in self.by_host.get(target.host).into_iter().chain([&self.general]) {
            search.visit(root, reading.raw_segments());
        }
        routes.get(search.best)
    }
}

impl Node {
    fn insert(&mut self, position: usize, route: &Route, fold_case: bool) {
        let spell = |text: &String| if fold_case { fold(text) } else { text.clone() };
        let fresh = || Self { earliest: position, ..Self::default() };
        let mut node = self;
        for segment in &route.pattern.segments {
            node = match segment {
                Segment::Literal(text) => node.literals.entry(spell(text)).or_insert_with(fresh),
                Segment::Any(_) => node.any.get_or_insert_with(|| fresh().into()),
                Segment::Glob(parts) => {
                    let parts: Vec<_> = parts.iter().map(spell).collect();
                    let at = node
                        .globs
                        .iter()
                        .position(|(known, _)| *known == parts)
                        .unwrap_or(node.globs.len());
                    if at == node.globs.len() {
                        node.globs.push((parts, fresh()));
                    }
                    &mut node.globs[at].1
                }
            };
        }
        if route.pattern.open_ended { &mut node.open_ended } else { &mut node.ending_here }
            .push(position);
    }
}

struct Search<'a> {
    routes: &'a [Route],
    target: &'a Target<'a, 'a>,
    ignores_case: bool,
    best: usize,
}

impl Search<'_> {
    fn visit(&mut self, node: &Node, mut rest: SplitTerminator<'_, char>) {
        if node.earliest >= self.best {
            return;
        }
        self.consider(&node.open_ended);
        let Some(raw) = rest.next() else { return self.consider(&node.ending_here) };
        let segment = if self.ignores_case { fold(&decode(raw)).into() } else { decode(raw) };
        let globs = node
            .globs
            .iter()
            .filter(|(parts, _)| glob_matches(parts, &segment))
            .map(|(_, child)| child);
        for child in
            node.literals.get(&*segment).into_iter().chain(globs).chain(node.any.as_deref())
        {
            self.visit(child, rest.clone());
        }
    }

    fn consider(&mut self, positions: &[usize]) {
        let mut earlier = positions.iter().take_while(|&&position| position < self.best);
        if let Some(&position) =
            earlier.find(|&&position| applies(&self.routes[position], self.target))
        {
            self.best = position;
        }
    }
}

/// Some frameworks take `delete` for `DELETE`, so methods compare without case.
fn applies(route: &Route, target: &Target<'_, '_>) -> bool {
    (route.methods.is_empty()
        || route.methods.iter().any(|method| method.as_str().eq_ignore_ascii_case(target.method)))
        && route.is_on(target.host)
        && (route.from.is_empty() || crate::request::is_within(target.client, &route.from))
}
