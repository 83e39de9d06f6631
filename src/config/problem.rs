//! A mistake in a config file, and where it is.

/// Where a value stands in the file: the number of its YAML node, in reading order.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Place(pub u32);

#[derive(Debug)]
pub struct Problem {
    pub position: Position,
    pub message: String,
}

#[derive(Clone, Copy, Debug)]
pub enum Position {
    Node(Place),
    Line(usize, usize),
    File,
}

impl Problem {
    pub fn at(place: Place, message: impl Into<String>) -> Self {
        Self { position: Position::Node(place), message: message.into() }
    }

    pub fn in_file(message: impl Into<String>) -> Self {
        Self { position: Position::File, message: message.into() }
    }

    /// The parser's words for the usual slips say little, so those get their cause named.
    pub fn syntax(text: &str, error: &serde_yaml::Error) -> Self {
        let Some(at) = error.location() else {
            return Self::in_file(match error.to_string() {
                said if said.contains("repetition limit") => {
                    "aliases repeat parts of the file too often; write them out".into()
                }
                said => format!("not valid YAML: {said}"),
            });
        };
        if let Some((number, line)) = (1..=at.line()).zip(text.lines()).find(|(_, line)| {
            line.contains(":\u{a0}") || line.trim_start_matches([' ', '-']).starts_with('\u{a0}')
        }) {
            let column = line.chars().take_while(|&c| c != '\u{a0}').count() + 1;
            return Self {
                position: Position::Line(number, column),
                message:
                    "this is a no-break space, as text copied from a web page has; use a plain one"
                        .into(),
            };
        }
        let line = text.lines().nth(at.line() - 1).unwrap_or_default();
        let said = error.to_string();
        let said = said.split(" at line ").next().unwrap_or_default();
        let unquoted = |mark: &str| {
            line.match_indices(mark)
                .any(|(at, _)| line[..at].matches(['"', '\'']).count().is_multiple_of(2))
        };
        let message = if line[..line.len() - line.trim_start().len()].contains('\t') {
            "YAML does not allow a tab for indenting; use spaces".into()
        } else if said.contains("nested more") || said.contains("aliases expanded") {
            said.into()
        } else if unquoted("*.")
            || unquoted(" *]")
            || unquoted("[*")
            || line.trim_end().ends_with(" *")
        {
            "YAML reads a leading * as an alias; put the value in quotes, as in \"*.example.com\""
                .into()
        } else if unquoted("${") {
            "inside [ ] or { }, YAML takes the braces of a variable for its own; use quotes, as in [\"${NAME}\"]".into()
        } else if said.contains("expected ',' or") && unquoted("/{") {
            "inside [ ] or { }, YAML takes the braces of a parameter for its own; use quotes, as in \"/users/{id}\"".into()
        } else {
            format!("not valid YAML: {said}")
        };
        Self { position: Position::Line(at.line(), at.column()), message }
    }
}
