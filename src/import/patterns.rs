//! From a regular expression for paths to patterns that match nothing more, but for a final slash.

use regex_syntax::hir::{Class, Dot, Hir, HirKind, Look};

use crate::config::Pattern;

const MAX_ALTERNATIVES: usize = 64;

pub struct Converted {
    pub patterns: Vec<Pattern>,
    /// Whether they leave out no path that anyone is likely to have meant.
    pub is_whole: bool,
    /// Whether they leave out `/a/`, which no pattern can match without `/a`.
    pub lacks_folder: bool,
}

#[derive(Clone, Copy, PartialEq)]
enum Token {
    Start,
    End,
    Char(char),
    /// `.*`, `.+`, `[^/]*` or `[^/]+`.
    Run {
        slashes: bool,
        may_be_empty: bool,
    },
    Unknown,
}

const ANYTHING: Token = Token::Run { slashes: true, may_be_empty: true };

/// `None` if no part of the expression can be said in patterns.
pub fn from_regex(expression: &str) -> Option<Converted> {
    let alternatives = spell_out(&regex_syntax::parse(expression).ok()?)?;
    let (mut patterns, mut is_whole) = (Vec::<Pattern>::new(), true);
    for tokens in alternatives {
        match pattern(&tokens) {
            Some((pattern, whole)) => {
                is_whole &= whole;
                if !patterns.iter().any(|known| known.covers(&pattern)) {
                    patterns.push(pattern);
                }
            }
            None => is_whole = false,
        }
    }
    let mut folders =
        patterns.iter().filter_map(|pattern| pattern.text.strip_suffix("/*/**")?.parse().ok());
    let lacks_folder =
        folders.any(|folder| !patterns.iter().any(|pattern| pattern.covers(&folder)));
    (!patterns.is_empty()).then_some(Converted { patterns, is_whole, lacks_folder })
}

fn spell_out(hir: &Hir) -> Option<Vec<Vec<Token>>> {
    let one = |token| vec![vec![token]];
    let is_dot =
        |hir: &Hir| *hir == Hir::dot(Dot::AnyCharExceptLF) || *hir == Hir::dot(Dot::AnyChar);
    let all: Vec<Vec<Token>> = match hir.kind() {
        HirKind::Empty => vec![Vec::new()],
        HirKind::Literal(text) => {
            vec![str::from_utf8(&text.0).ok()?.chars().map(Token::Char).collect()]
        }
        HirKind::Look(Look::Start) => one(Token::Start),
        HirKind::Look(Look::End) => one(Token::End),
        // As in favicon.ico, where a dot was meant.
        HirKind::Class(_) if is_dot(hir) => one(Token::Char('.')),
        HirKind::Class(Class::Unicode(class))
            if class.iter().map(|range| range.len()).sum::<usize>() <= 10 =>
        {
            class
                .iter()
                .flat_map(|range| range.start()..=range.end())
                .map(|c| vec![Token::Char(c)])
                .collect()
        }
        HirKind::Capture(group) => spell_out(&group.sub)?,
        HirKind::Repetition(times) => match (times.min, times.max) {
            (0, Some(1)) => [vec![Vec::new()], spell_out(&times.sub)?].concat(),
            (min @ 0..=1, None)
                if is_dot(&times.sub) || *times.sub == Hir::dot(Dot::AnyCharExcept('/')) =>
            {
                one(Token::Run { slashes: is_dot(&times.sub), may_be_empty: min == 0 })
            }
            (0, _) => vec![Vec::new(), vec![Token::Unknown]],
            _ => one(Token::Unknown),
        },
        HirKind::Alternation(parts) => {
            parts.iter().map(spell_out).collect::<Option<Vec<_>>>()?.concat()
        }
        HirKind::Concat(parts) => parts.iter().try_fold(vec![Vec::new()], |starts, part| {
            let ends =
                spell_out(part).filter(|ends| ends.len() * starts.len() <= MAX_ALTERNATIVES)?;
            Some(
                starts
                    .iter()
                    .flat_map(|start| ends.iter().map(move |end| [&start[..], end].concat()))
                    .collect(),
            )
        })?,
        _ => one(Token::Unknown),
    };
    (all.len() <= MAX_ALTERNATIVES).then_some(all)
}

/// The pattern, and whether it is as wide as the tokens.
fn pattern(tokens: &[Token]) -> Option<(Pattern, bool)> {
    // Unanchored, it matches anywhere in the path, and so also at the start.
    let (tokens, mut whole) =
        tokens.strip_prefix(&[Token::Start]).map_or((tokens, false), |rest| (rest, true));
    let mut tokens = tokens
        .strip_suffix(&[Token::End])
        .map_or_else(|| [tokens, &[ANYTHING]].concat(), <[_]>::to_vec);
    tokens.dedup_by(|next, before| {
        *next == ANYTHING && matches!(before, Token::Run { slashes: true, .. })
    });
    if tokens == [ANYTHING] || tokens == [Token::Char('/'), ANYTHING] {
        return Some(("/**".parse().ok()?, true));
    }
    let open_ended = matches!(tokens.last()?, Token::Run { slashes: true, .. });
    whole &= !tokens[..tokens.len() - 1]
        .iter()
        .any(|token| matches!(token, Token::Run { slashes: true, .. }));

    let mut text = String::new();
    for segment in
        tokens.strip_prefix(&[Token::Char('/')])?.split(|token| *token == Token::Char('/'))
    {
        text.push('/');
        for token in segment {
            match *token {
                Token::Char(c) if "*{}%:?#".contains(c) => {
                    text += &format!("%{:02X}", u32::from(c))
                }
                Token::Char(c) => text.push(c),
                // Beside other text, `*` also matches nothing.
                Token::Run { may_be_empty: false, .. }
                    if segment.iter().any(|other| matches!(other, Token::Char(_))) =>
                {
                    return None;
                }
                Token::Run { may_be_empty: false, .. } if text.ends_with('*') => return None,
                Token::Run { .. } => text.extend((!text.ends_with('*')).then_some('*')),
                Token::Start | Token::End | Token::Unknown => return None,
            }
        }
    }
    Some(([&*text, if open_ended { "/**" } else { "" }].concat().parse().ok()?, whole))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn usual_expressions_become_patterns_and_others_none() {
        for (expression, wanted) in [
            ("^/health$", "/health"),
            ("^/health", "/health*/**"),
            ("^/static/", "/static/*/**"),
            ("^/static/.*$", "/static/*/**"),
            ("^/(ping|ready)/?$", "/ping /ready"),
            ("^/api(/.*)?$", "/api /api/*/**"),
            ("^/v[12]/[^/]+/logo.png$", "/v1/*/logo.png /v2/*/logo.png"),
            ("^/$", "/"),
            ("^/.*", "/**"),
            (r"^/a\*b$", "/a%2Ab"),
            ("/metrics$", "part: /metrics"),
            (r"^/assets/.*\.css$", "part: /assets/*.css"),
            (r"^/(open|id/\d+)$", "part: /open"),
            (r"^/users/\d+$", ""),
            (r"\.css$", ""),
            ("^/a.+$", ""),
            ("^/a$b", ""),
            ("(", ""),
        ] {
            let said = from_regex(expression).map(|found| {
                let texts: Vec<_> = found.patterns.iter().map(|pattern| &*pattern.text).collect();
                format!("{}{}", if found.is_whole { "" } else { "part: " }, texts.join(" "))
            });
            assert_eq!(said.unwrap_or_default(), wanted, "{expression}");
        }
    }
}
