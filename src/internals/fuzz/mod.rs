//! What must hold for any input to the parsers. `fuzz/run` feeds these, as does a test.

mod answers;
mod config;
#[cfg(test)]
mod generated_answers;
mod people;
mod programs;

use http::{HeaderMap, HeaderName, HeaderValue};

/// Panics on an input for which its promise does not hold.
pub type Target = fn(&[u8]);

/// Each has a folder of the same name in `fuzz/seeds`.
const TARGETS: [(&str, Target); 15] = [
    ("answer", answers::answer),
    ("cookie", people::cookie),
    ("sealed", people::sealed),
    ("path", |input| as_text(input, people::path)),
    ("rd", |input| as_text(input, people::rd)),
    ("ldap_login", |input| as_text(input, people::ldap_login)),
    ("form", |input| as_text(input, people::form)),
    ("forwarded", |input| as_text(input, people::forwarded)),
    ("token", |input| as_text(input, programs::token)),
    ("oauth_client", |input| as_text(input, programs::oauth_client)),
    ("mcp_message", |input| as_text(input, programs::mcp_message)),
    ("mcp_tool_list", |input| as_text(input, programs::mcp_tool_list)),
    ("pattern", |input| as_text(input, config::pattern)),
    ("variables", |input| as_text(input, config::variables)),
    ("importer", |input| as_text(input, config::importer)),
];

pub fn target(name: &str) -> Option<Target> {
    TARGETS.into_iter().find(|(own, _)| *own == name).map(|(_, target)| target)
}

fn as_text(input: &[u8], target: fn(&str)) {
    target(&String::from_utf8_lossy(input));
}

/// The lines of the form `name: value` that an HTTP parser would take.
fn header_lines(text: &str) -> HeaderMap {
    let field = |line: &str| {
        let (name, value) = line.split_once(':')?;
        let value = HeaderValue::from_bytes(value.trim_ascii().as_bytes()).ok()?;
        Some((HeaderName::try_from(name).ok()?, value))
    };
    text.lines().take(100).filter_map(field).collect()
}

#[cfg(test)]
mod tests {
    use std::fs;

    #[test]
    fn every_seed_and_earlier_finding_passes() {
        for (name, target) in super::TARGETS {
            let folder = format!("{}/fuzz/seeds/{name}", env!("CARGO_MANIFEST_DIR"));
            let seeds = fs::read_dir(folder).unwrap().map(|seed| seed.unwrap().path());
            assert_ne!(seeds.map(|seed| target(&fs::read(seed).unwrap())).count(), 0);
        }
    }
}
