//! `${VAR}`, `${VAR:-default}` and `$$`, and where their values come from.

use std::collections::HashMap;
use std::path::Path;

use super::text;

#[derive(Clone, Default)]
pub struct Vars {
    values: HashMap<String, String>,
    /// Whether what is missing gets a placeholder.
    pub no_secrets: bool,
    /// Whether a variable in a header shows as its name, since it may be a secret.
    pub masks_headers: bool,
}

#[derive(Debug, PartialEq)]
pub enum Error {
    Unset(Vec<String>),
    Syntax(&'static str),
}

impl Vars {
    pub fn placeholders() -> Self {
        Self { no_secrets: true, ..Self::default() }
    }

    /// The process's environment, over the variables of `env_file`.
    pub fn load(env_file: Option<&Path>) -> Result<Self, String> {
        let mut vars = match env_file {
            None => Self::default(),
            Some(path) => Self::from_env_file(&text::read(path)?)?,
        };
        let process = std::env::vars_os();
        vars.values.extend(
            process
                .filter_map(|(name, value)| name.into_string().ok().zip(value.into_string().ok())),
        );
        Ok(vars)
    }

    /// Values are taken as they stand: a `$` in a secret must not start another substitution.
    pub fn from_env_file(text: &str) -> Result<Self, String> {
        let mut vars = Self::default();
        let mut rest = text.trim_start();
        while !rest.is_empty() {
            let number = text[..text.len() - rest.len()].matches('\n').count() + 1;
            if !rest.starts_with('#') {
                let (name, value, after) =
                    assignment(rest).map_err(|cause| format!("line {number}: {cause}"))?;
                vars.values.insert(name.into(), value);
                rest = after;
            }
            rest = rest.split_once('\n').map_or("", |(_, next)| next.trim_start());
        }
        Ok(vars)
    }

    pub fn masked(&self) -> Self {
        Self {
            values: self.values.keys().map(|name| (name.clone(), format!("<{name}>"))).collect(),
            ..Self::default()
        }
    }

    pub fn expand(&self, text: &str) -> Result<String, Error> {
        self.expand_or(text, |_, _| None)
    }

    /// `placeholder` is given the name of an unset variable, and whether it starts the text.
    pub fn expand_or(
        &self,
        text: &str,
        placeholder: impl Fn(&str, bool) -> Option<String>,
    ) -> Result<String, Error> {
        let (mut expanded, mut unset, mut rest) = (String::new(), Vec::new(), text);
        while let Some((before, after)) = rest.split_once('$') {
            expanded.push_str(before);
            let Some(reference) = after.strip_prefix('{') else {
                expanded.push('$');
                rest = after.strip_prefix('$').unwrap_or(after);
                continue;
            };
            let (reference, after) = reference
                .split_once('}')
                .ok_or(Error::Syntax("a ${ is not closed; write $$ for a literal $"))?;
            let (name, default) =
                reference.split_once(":-").map_or((reference, None), |(n, d)| (n, Some(d)));
            if !is_name(name) || default.is_some_and(|default| default.contains("${")) {
                return Err(Error::Syntax(
                    "a variable reads ${NAME} or ${NAME:-default}; write $$ for a literal $",
                ));
            }
            // As in a shell, the default also stands in for an empty value.
            match self
                .values
                .get(name)
                .map(String::as_str)
                .filter(|v| !v.is_empty() || default.is_none())
                .or(default)
            {
                Some(value) => expanded.push_str(value),
                None => match placeholder(name, expanded.is_empty()) {
                    Some(value) => expanded.push_str(&value),
                    None => unset.push(name.to_owned()),
                },
            }
            rest = after;
        }
        if unset.is_empty() { Ok(expanded + rest) } else { Err(Error::Unset(unset)) }
    }
}

impl<'a> FromIterator<(&'a str, &'a str)> for Vars {
    fn from_iter<I: IntoIterator<Item = (&'a str, &'a str)>>(pairs: I) -> Self {
        Self {
            values: pairs.into_iter().map(|(name, value)| (name.into(), value.into())).collect(),
            ..Self::default()
        }
    }
}

fn is_name(name: &str) -> bool {
    name.starts_with(|c: char| !c.is_ascii_digit())
        && name.bytes().all(|b| b.is_ascii_alphanumeric() || b == b'_')
}

/// `NAME=value` at the start of `text`, and what follows it from the end of its last line on.
fn assignment(text: &str) -> Result<(&str, String, &str), &'static str> {
    let line_end = |text: &str| text.find('\n').unwrap_or(text.len());
    let text = text.strip_prefix("export ").unwrap_or(text);
    let (name, raw) = text
        .split_once('=')
        .filter(|(name, _)| is_name(name.trim()))
        .ok_or("expected NAME=value")?;
    let quoted = raw.trim_start_matches([' ', '\t']);
    let Some(quote) = quoted.chars().next().filter(|c| matches!(c, '"' | '\'')) else {
        let (line, after) = raw.split_at(line_end(raw));
        let comment = [" #", "\t#"].iter().filter_map(|mark| line.find(mark)).min();
        return Ok((name.trim(), line[..comment.unwrap_or(line.len())].trim().into(), after));
    };
    let (mut value, mut chars) = (String::new(), quoted[1..].chars());
    loop {
        match chars.next().ok_or("a quote is not closed")? {
            c if c == quote => break,
            '\\' if quote == '"' => match chars.next() {
                Some('n') => value.push('\n'),
                Some(c @ ('"' | '\\' | '$')) => value.push(c),
                other => value.extend(std::iter::once('\\').chain(other)),
            },
            c => value.push(c),
        }
    }
    let (tail, after) = chars.as_str().split_at(line_end(chars.as_str()));
    if tail.trim().is_empty() || tail.trim_start().starts_with('#') {
        Ok((name.trim(), value, after))
    } else {
        Err("text follows the closing quote")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn expands_once_and_leaves_other_dollars_alone() {
        let vars: Vars = [("A", "${B}"), ("EMPTY", "")].into_iter().collect();
        let expanded = vars.expand("${A} $$ $${A} $2a$ ${EMPTY:-x} ${NONE:-y:z} <${EMPTY}>");
        assert_eq!(expanded.unwrap(), "${B} $ ${A} $2a$ x y:z <>");
    }

    #[test]
    fn names_every_unset_variable_and_refuses_broken_references() {
        let vars = Vars::default();
        assert_eq!(vars.expand("${A}/${B}"), Err(Error::Unset(vec!["A".into(), "B".into()])));
        for text in ["${A", "${}", "${1A}", "${A-x}", "${A:-${B}}"] {
            assert!(matches!(vars.expand(text), Err(Error::Syntax(_))), "{text}");
        }
    }

    #[test]
    fn reads_env_files_as_people_write_them() {
        let file = "# note\n\nexport A=1 # why\nB = \"two \\\"x\\\"\\n\" # c\nC='$x #y'\nD=a#b$c==\nE=\nF=\"l1\nl2\"";
        let vars = Vars::from_env_file(file).unwrap();
        let values = ["A", "B", "C", "D", "E", "F"].map(|name| vars.values[name].as_str());
        assert_eq!(values, ["1", "two \"x\"\n", "$x #y", "a#b$c==", "", "l1\nl2"]);
    }

    #[test]
    fn names_the_bad_line_of_an_env_file_without_showing_it() {
        let error = |file| Vars::from_env_file(file).err().unwrap();
        assert_eq!(error("A=1\nhunter2\nB=2"), "line 2: expected NAME=value");
        assert_eq!(error("A=\"hunter2"), "line 1: a quote is not closed");
        assert_eq!(error("\nA='x'y"), "line 2: text follows the closing quote");
    }
}
