//! A route's `mcp`: its rules for tools.

use std::str::FromStr;

use schemars::JsonSchema;
use serde::Deserialize;

use super::checker::Checker;
use super::condition::NamesInScope;
use super::pattern::{Pattern, glob_matches};
use super::rule::{Allow, AllowFile, Rule, rule};
use super::values::PlainPath;
use super::yaml::{At, List, Parsed, ShortOr};

#[derive(Debug)]
pub struct Mcp {
    /// Empty if every tool may be called. Otherwise the last one refuses every name.
    pub tools: Vec<ToolRule>,
}

#[derive(Debug)]
pub struct ToolRule {
    /// For each name, the texts around its `*` signs.
    pub names: Vec<Vec<String>>,
    pub rule: Rule,
}

pub type McpFile = At<ShortOr<Parsed<Switch>, McpKeys>>;

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct McpKeys {
    /// The first rule that matches a tool decides who may call it. No match is a refusal.
    tools: List<ToolFile>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, expecting = "a rule, like { name: \"get_*\", allow: authenticated }")]
struct ToolFile {
    /// The tool's name. A `*` stands for any text.
    name: List<String>,
    /// Who may call it, of those whom the route admits.
    allow: AllowFile,
}

pub struct Switch(bool);

impl FromStr for Switch {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match &*text.to_ascii_lowercase() {
            "true" | "yes" | "on" => Ok(Self(true)),
            "false" | "no" | "off" => Ok(Self(false)),
            _ => Err("expected true, false, or a map with `tools`"),
        }
    }
}

impl Mcp {
    pub fn check(
        file: McpFile,
        pattern: &Pattern,
        scope: NamesInScope<'_>,
        checker: &mut Checker,
    ) -> Option<Self> {
        let files = match file.value {
            ShortOr::Short(Parsed(Switch(false))) => return None,
            ShortOr::Short(Parsed(Switch(true))) => Vec::new(),
            ShortOr::Long(keys) => keys.tools.0,
        };
        if plain_path(&pattern.folder()).is_none() {
            checker.error(
                file.place,
                "the path of an MCP server has only letters, digits and - _ . ~ between slashes",
            );
        }
        let tool_rule = |ToolFile { name: List(names), allow }| ToolRule {
            rule: rule(format!("tool {}", names.join(", ")), allow, None, scope, checker),
            names: names.iter().map(|name| name.split('*').map(From::from).collect()).collect(),
        };
        let mut tools: Vec<_> = files.into_iter().map(tool_rule).collect();
        if !tools.is_empty() {
            tools.push(ToolRule {
                names: vec![vec![String::new(); 2]],
                rule: Rule {
                    name: "tool with no rule".into(),
                    allow: Allow::Nobody,
                    on_deny: None,
                },
            });
        }
        Some(Self { tools })
    }
}

impl ToolRule {
    /// `spell` is applied to both sides before they are compared.
    pub fn matches(&self, tool: &str, spell: impl Fn(&str) -> String) -> bool {
        let tool = spell(tool);
        self.names.iter().any(|parts| {
            match &parts.iter().map(|part| spell(part)).collect::<Vec<_>>()[..] {
                [whole] => *whole == tool,
                parts => glob_matches(parts, &tool),
            }
        })
    }
}

/// Without its final slash. `None` for a path that apps could read in several ways.
pub fn plain_path(path: &str) -> Option<String> {
    match path {
        "" | "/" => Some(String::new()),
        _ => path.parse().ok().map(|PlainPath(path)| path),
    }
}
