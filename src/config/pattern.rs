//! Path patterns, as written in `routes`.

use std::str::FromStr;

use percent_encoding::percent_decode_str;

#[derive(Clone, Debug)]
pub struct Pattern {
    pub text: String,
    pub segments: Vec<Segment>,
    /// Whether it ends in `**`.
    pub open_ended: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Segment {
    Literal(String),
    /// `*`, or `{name}` with its name.
    Any(Option<String>),
    /// The texts around each `*`, as `["", ".css"]` for `*.css`.
    Glob(Vec<String>),
}

impl Pattern {
    pub fn leading_literals(&self) -> Vec<&str> {
        self.segments
            .iter()
            .map_while(|segment| match segment {
                Segment::Literal(text) => Some(&**text),
                _ => None,
            })
            .collect()
    }

    /// The leading literals as a path. It is empty if there are none.
    pub fn folder(&self) -> String {
        self.leading_literals().iter().flat_map(|name| ["/", name]).collect()
    }

    /// Whether this matches every path that `other` does.
    pub fn covers(&self, other: &Self) -> bool {
        let (own, theirs) = (self.segments.len(), other.segments.len());
        let reaches =
            if self.open_ended { own <= theirs } else { own == theirs && !other.open_ended };
        reaches
            && self.segments.iter().zip(&other.segments).all(|pair| match pair {
                (Segment::Any(_), _) => true,
                (Segment::Glob(parts), Segment::Literal(text)) => glob_matches(parts, text),
                (own, theirs) => own == theirs,
            })
    }

    /// The names of the parameters, each with the index of its segment.
    pub fn params(&self) -> impl Iterator<Item = (&str, usize)> {
        self.segments.iter().enumerate().filter_map(|(index, segment)| match segment {
            Segment::Any(Some(name)) => Some((name.as_str(), index)),
            _ => None,
        })
    }
}

impl FromStr for Pattern {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let path = text.strip_prefix('/').ok_or("a path starts with /; use /** for every path")?;
        let mut parts: Vec<_> = path.split_terminator('/').collect();
        let open_ended = parts.pop_if(|last| *last == "**").is_some();
        if parts.len() > 64 {
            return Err("a path can have 64 segments at most");
        }
        let segments = parts.into_iter().map(segment).collect::<Result<_, _>>()?;
        let pattern = Self { text: text.into(), segments, open_ended };
        if pattern
            .params()
            .any(|(name, at)| pattern.params().any(|other| other.0 == name && other.1 != at))
        {
            return Err("two parameters have the same name");
        }
        Ok(pattern)
    }
}

pub fn glob_matches(parts: &[String], segment: &str) -> bool {
    let [first, middle @ .., last] = parts else { return false };
    let inner =
        segment.strip_prefix(first.as_str()).and_then(|rest| rest.strip_suffix(last.as_str()));
    inner
        .and_then(|inner| {
            middle.iter().try_fold(inner, |rest, part| Some(rest.split_once(part.as_str())?.1))
        })
        .is_some()
}

fn segment(text: &str) -> Result<Segment, &'static str> {
    let is_name = |name: &&str| {
        !name.is_empty()
            && name.bytes().all(|b| b.is_ascii_alphanumeric() || b == b'_' || b == b'-')
    };
    if let Some(name) =
        text.strip_prefix('{').and_then(|rest| rest.strip_suffix('}')).filter(is_name)
    {
        return Ok(Segment::Any(Some(name.into())));
    }
    let decode = |part| percent_decode_str(part).decode_utf8_lossy().into_owned();
    match text {
        "*" => Ok(Segment::Any(None)),
        "" => Err("a path cannot have an empty segment; remove the doubled /"),
        _ if matches!(&*decode(text), "." | "..") => Err("a path cannot have a . or .. segment"),
        _ if text.contains("**") => Err("** can only be the whole last segment, as in /admin/**"),
        _ if text.contains(['{', '}']) => {
            Err("a parameter takes a whole segment, as in /users/{id}")
        }
        _ if text.starts_with(':') => {
            Err("a parameter is written {id}, not :id; write %3A for a literal colon")
        }
        _ if text.contains(['?', '#']) => {
            Err("a route matches the path alone, never a query or fragment")
        }
        _ if decode(text).contains(char::is_control) => {
            Err("a path cannot hold a control character")
        }
        _ if text.contains('*') => Ok(Segment::Glob(text.split('*').map(decode).collect())),
        _ => Ok(Segment::Literal(decode(text))),
    }
}
