//! The limits on a config's size, and a quick look for files that are far past them.
//!
//! The YAML library reads a whole file before it hands over the first value, in a time that grows
//! with the square of the depth of `[` and `{`. So the text is skimmed first. Skimming is not
//! parsing: what it misses is still refused by the parser, only later.

pub const MAX_DEPTH: u32 = 64;
/// Aliases count each time they are used, which stops a small file from expanding without end.
pub const MAX_VALUES: u32 = 1_000_000;
pub const MAX_TEXT_BYTES: usize = 64 * 1024 * 1024;

#[derive(Debug, PartialEq)]
pub enum Excess {
    /// The brackets before this offset seem to be nested too deep.
    Depth(usize),
    Values,
}

pub fn skim(text: &str) -> Option<Excess> {
    let (bytes, mut at, mut depth) = (text.as_bytes(), 0, 0_u32);
    // Two counts that are each at most the number of values: one of what is written out, and one of
    // the places that `-`, `?` and `:` make, which may be empty.
    let (mut written, mut places) = (0, 0);
    while let Some(&byte) = bytes.get(at) {
        let (rest, in_brackets) = (&bytes[at..], depth > 0);
        let stands_alone = rest.get(1).is_none_or(u8::is_ascii_whitespace);
        at += match byte {
            b' ' | b'\t' | b'\r' | b'\n' | b',' => 1,
            b'#' => comment_length(rest),
            b'-' if rest.starts_with(b"--- ") => 4,
            b'[' | b'{' => {
                depth += 1;
                written += 1;
                1
            }
            b']' | b'}' => {
                depth = depth.saturating_sub(1);
                1
            }
            b'-' | b'?' | b':' if stands_alone || in_brackets && byte != b'-' => {
                places += 1;
                1
            }
            b'&' | b'!' => {
                rest.iter().position(|b| b" \t\n,[]{}".contains(b)).unwrap_or(rest.len())
            }
            b'|' | b'>' if !in_brackets => block_scalar_length(bytes, at),
            _ => {
                written += 1;
                // A quote that is never closed may begin the second line of plain text.
                quoted_length(rest).unwrap_or_else(|| plain_length(rest, in_brackets))
            }
        };
        if depth > MAX_DEPTH + 1 {
            return Some(Excess::Depth(at));
        }
        if written > MAX_VALUES + 1 || places > MAX_VALUES + 1 {
            return Some(Excess::Values);
        }
    }
    None
}

fn line_length(rest: &[u8]) -> usize {
    memchr::memchr(b'\n', rest).map_or(rest.len(), |end| end + 1)
}

/// The YAML library also ends a line at a carriage return and at Unicode's line breaks.
fn comment_length(rest: &[u8]) -> usize {
    let breaks = ["\n", "\r", "\u{85}", "\u{2028}", "\u{2029}"];
    let break_at = |at: usize| {
        let found = breaks.iter().find(|mark| rest[at..].starts_with(mark.as_bytes()))?;
        Some(at + found.len())
    };
    (0..rest.len()).find_map(break_at).unwrap_or(rest.len())
}

fn quoted_length(rest: &[u8]) -> Option<usize> {
    let (quote, mut at) = (rest[0], 1);
    if !matches!(quote, b'"' | b'\'') {
        return None;
    }
    while let Some(&byte) = rest.get(at) {
        let is_escape = if quote == b'"' {
            byte == b'\\'
        } else {
            byte == quote && rest.get(at + 1) == Some(&quote)
        };
        if byte == quote && !is_escape {
            return Some(at + 1);
        }
        at += if is_escape { 2 } else { 1 };
    }
    None
}

fn plain_length(rest: &[u8], in_brackets: bool) -> usize {
    let ends_at = |at: &usize| match rest[*at] {
        b'\n' => true,
        b':' => rest.get(at + 1).is_none_or(u8::is_ascii_whitespace),
        b'#' => rest[at - 1].is_ascii_whitespace(),
        b',' | b'[' | b']' | b'{' | b'}' => in_brackets,
        _ => false,
    };
    (1..rest.len()).find(ends_at).unwrap_or(rest.len())
}

/// A `|` or `>` at `start`, with the lines that are indented as far as the first one below it.
fn block_scalar_length(bytes: &[u8], start: usize) -> usize {
    let indent_of = |line: &[u8]| line.iter().take_while(|&&byte| byte == b' ').count();
    let own_line = memchr::memrchr(b'\n', &bytes[..start]).map_or(0, |end| end + 1);
    let (mut at, mut indent) = (start + line_length(&bytes[start..]), None);
    while at < bytes.len() {
        let line = &bytes[at..at + line_length(&bytes[at..])];
        if !line.trim_ascii().is_empty() {
            let least = *indent
                .get_or_insert_with(|| indent_of(line).max(indent_of(&bytes[own_line..]) + 1));
            if indent_of(line) < least {
                break;
            }
        }
        at += line.len();
    }
    at - start
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn finds_deep_brackets_however_they_are_dressed() {
        for level in
            ["[", "{a: ", "[\n", "[\"]\", ", "[']''', ", "[ # ]\n", "[it's, ", "&a [", "{\"a\":"]
        {
            for before in ["", "a: it's\n", "# it's\n", "- a: |\n    \"\n  "] {
                let text = format!("{before}routes: {}", level.repeat(100));
                assert!(matches!(skim(&text), Some(Excess::Depth(_))), "{text}");
            }
        }
    }

    #[test]
    fn takes_no_text_for_brackets() {
        let many = "[".repeat(100);
        for text in [
            format!("a: \"\\\"{many}\""),
            format!("a: ['{many}']"),
            format!("a: b{many}"),
            format!("a: b # {many}"),
            format!("a: |\n  {many}\n\n  {many}\nb: c"),
            format!("a: [{}]", "[], ".repeat(100)),
        ] {
            assert_eq!(skim(&text), None, "{text}");
        }
    }

    #[test]
    fn counts_values_that_are_written_out_or_empty() {
        for (start, item) in [("[", "a,"), ("", "-\n"), ("", "- ")] {
            let text = |count: u32| format!("{start}{}", item.repeat(count as usize));
            assert_eq!(skim(&text(MAX_VALUES - 1)), None);
            assert_eq!(skim(&text(MAX_VALUES + 2)), Some(Excess::Values));
        }
    }

    #[test]
    fn ends_on_any_text() {
        proptest::proptest!(crate::testing::seeded(5000), |(text in "[-a é\n\t\\\\\"'#&!|>:?,\\[\\]{}]{0,40}")| {
            proptest::prop_assert_eq!(skim(&text), None);
        });
    }
}
