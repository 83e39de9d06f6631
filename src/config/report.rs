//! Mistakes in a config file as they are shown: with the line, and without any secret in it.

use std::fmt;

use super::problem::{Position, Problem};
use super::yaml;

const LOCATE_BYTES: usize = 32 * 1024 * 1024;

/// Problems with their lines and columns looked up, ready to print.
#[derive(Debug, Default)]
pub struct Report(pub Vec<Finding>);

#[derive(Debug, PartialEq)]
pub struct Finding {
    severity: &'static str,
    file: String,
    /// Line, column and the line's text.
    source: Option<(usize, usize, String)>,
    message: String,
}

impl Report {
    pub fn errors(file: &str, text: &str, problems: Vec<Problem>) -> Self {
        Self::new("error", file, text, problems)
    }

    pub fn warnings(file: &str, text: &str, problems: Vec<Problem>) -> Self {
        Self::new("warning", file, text, problems)
    }

    fn new(severity: &'static str, file: &str, text: &str, problems: Vec<Problem>) -> Self {
        // Finding a value's line takes a pass over the file, so in a huge one only the first few get theirs.
        let mut passes = 0..(LOCATE_BYTES / text.len().max(1)).max(1);
        let mut findings: Vec<_> = (problems.into_iter().take(100))
            .map(|Problem { position, message }| {
                let position = match position {
                    Position::Node(place) => passes.next().and_then(|_| yaml::locate(text, place)),
                    Position::Line(line, column) => Some((line, column)),
                    Position::File => None,
                };
                let source = position.map(|(line, column)| (line, column, shown_line(text, line)));
                let line = source.as_ref().map_or("", |source| &source.2);
                let message = why_empty(text, line)
                    .filter(|_| message.starts_with("this is empty"))
                    .map_or(message, From::from);
                Finding { severity, file: file.into(), source, message }
            })
            .collect();
        findings.sort_by_key(|finding| finding.source.as_ref().map(|source| (source.0, source.1)));
        findings.dedup();
        Self(findings)
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let findings: Vec<_> = self.0.iter().map(Finding::to_string).collect();
        f.write_str(&findings.join("\n\n"))
    }
}

impl Finding {
    /// Without the line's text, for the log.
    pub fn summary(&self) -> String {
        match &self.source {
            Some((line, ..)) => format!("{}:{line}: {}", self.file, self.message),
            None => format!("{}: {}", self.file, self.message),
        }
    }
}

impl fmt::Display for Finding {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { severity, file, source, message } = self;
        let Some((line, column, text)) = source else {
            return write!(f, "{file}: {severity}: {message}");
        };
        let caret = (*column).min(text.chars().count() + 1);
        write!(
            f,
            "{file}:{line}:{column}: {severity}: {message}\n{line:5} | {text}\n      | {:>caret$}",
            "^"
        )
    }
}

fn why_empty(text: &str, line: &str) -> Option<&'static str> {
    if text.lines().all(|line| line.trim().is_empty() || line.trim_start().starts_with('#')) {
        Some("the file has no settings; remove it and run `doorward init` for a first config")
    } else if line.contains(": #") {
        Some("this is empty, as YAML reads # as the start of a comment; put the value in quotes")
    } else {
        line.contains("${").then_some("this is empty, as its variable is; give that a value")
    }
}

/// The line, cut off where a secret may begin. This works on text alone, since the file may not
/// parse, and errs on the side of hiding.
fn shown_line(text: &str, number: usize) -> String {
    let before: Vec<_> = text.lines().take(number).collect();
    let line = before.get(number - 1).copied().unwrap_or_default();
    let indent = |line: &str| line.len() - line.trim_start().len();

    let is_item = line.trim_start().starts_with('-');
    let mut earlier = before.iter().rev().skip(1).filter(|other| !other.trim().is_empty());
    let parent = earlier.find(|other| {
        indent(other) < indent(line)
            || is_item && indent(other) == indent(line) && other.trim_end().ends_with(':')
    });
    let inherited = parent.is_some_and(|parent| {
        secret_value_start(parent).is_some_and(|start| parent[start..].trim().len() <= 2)
    });

    let own = if inherited { Some(indent(line)) } else { secret_value_start(line) };
    let is_reference = |start: usize| {
        let value = line[start..].trim_matches([' ', '-', '[', ']', '"', '\'']);
        let variable = value.strip_prefix("${").and_then(|rest| rest.strip_suffix('}'));
        value.is_empty()
            || variable
                .is_some_and(|name| name.bytes().all(|b| b.is_ascii_alphanumeric() || b == b'_'))
    };
    let credentials =
        line.find("://").map(|at| at + 3).filter(|&at| line[at..].contains(['@', '?']));
    match [own.filter(|&start| !is_reference(start)), credentials].into_iter().flatten().min() {
        Some(start) => format!("{}…", &line[..start]),
        None => line.chars().take(200).collect(),
    }
}

/// Where the value of the first key that looks like a secret's, typos included, begins.
fn secret_value_start(line: &str) -> Option<usize> {
    let mut words = line.split(|c: char| !c.is_ascii_alphabetic());
    let word = words.find(|word| {
        let word = word.to_ascii_lowercase();
        ["secret", "password", "authorization", "token"]
            .iter()
            .any(|name| word.contains(name) || strsim::damerau_levenshtein(&word, name) <= 1)
            || word.ends_with("key")
            || word == "keys"
            || word == "sha"
    })?;
    let end = line.find(word)? + word.len();
    let gap = line[end..].find([':', ' ', '=']).map_or(0, |at| at + 1);
    Some(line.len() - line[end + gap..].trim_start().len())
}
