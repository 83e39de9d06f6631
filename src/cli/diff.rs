//! `doorward diff`

use std::path::PathBuf;
use std::sync::Arc;

use serde_json::{Value, json};

use super::{CommandResult, ConfigSource, Failed, failed, print};
use crate::config::{Config, Person};
use crate::diff::{Diff, Direction, Finding, MAX_STEPS, other_changes};

/// For each kind of caller, and for each of the other lists. `--json` has them all.
const MOST_LINES: usize = 10;
/// The search for a caller recurses once for each group or claim that the rules name.
const STACK_BYTES: usize = 256 * 1024 * 1024;

#[derive(clap::Args)]
pub struct Options {
    /// The config as it is
    old: PathBuf,
    /// The config as it would be
    new: PathBuf,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub fn run(source: &ConfigSource, options: &Options) -> CommandResult {
    let load =
        |path: &PathBuf| ConfigSource { config: path.clone(), ..source.clone() }.load_to_compare();
    let ((old, old_values), (new, new_values)) = (load(&options.old)?, load(&options.new)?);
    let (old, new) = (Arc::new(old), Arc::new(new));
    let compared = std::thread::scope(|scope| {
        let thread = std::thread::Builder::new()
            .stack_size(STACK_BYTES)
            .spawn_scoped(scope, || Diff::between(&old, &new, MAX_STEPS))?;
        thread.join().map_err(|_| failed("the comparison broke off"))
    })?;
    let mut diff = compared.map_err(|_| {
        failed(format_args!(
            "the comparison did not finish within {} million steps, so it is not known whether anyone gains access",
            MAX_STEPS / 1_000_000
        ))
    })?;

    diff.widenings.extend(other_changes(&old_values, &new_values));

    let may_gain = diff.findings.iter().any(|finding| finding.direction == Direction::Gains)
        || diff.undecided.iter().any(|(direction, _)| *direction == Direction::Gains)
        || !diff.widenings.is_empty();
    if options.json {
        print(format_args!("{:#}", as_json(&diff)))?;
    } else {
        as_lines(&diff, &new)
            .iter()
            .try_for_each(|line| print(line.replace(char::is_control, "\u{fffd}")))?;
        if !may_gain {
            print("Nobody gains access.")?;
        }
    }
    if may_gain { Err(Failed("This change can widen access.".into())) } else { Ok(()) }
}

fn as_lines(diff: &Diff, new: &Config) -> Vec<String> {
    let line = |Finding { direction, who, case, was, now }: &Finding| {
        let mut case = case.clone();
        case.request.host = case.request.host.filter(|host| host.name() != new.public_url.host);
        let [was, now] = [was, now].map(|rule| rule.as_deref().unwrap_or("no route"));
        format!("{}: {who}, {case} (was: {was}, now: {now})", direction.as_str())
    };
    let by_caller = diff
        .findings
        .chunk_by(|one, other| (one.direction, &one.who) == (other.direction, &other.who));
    let mut lists: Vec<Vec<_>> =
        by_caller.map(|findings| findings.iter().map(line).collect()).collect();
    lists.push(diff.widenings.iter().map(|what| format!("widens: {what}")).collect());
    let undecided = |(direction, place): &(Direction, String)| {
        format!("undecided: whether anyone {} access at {place}", direction.as_str())
    };
    lists.push(diff.undecided.iter().map(undecided).collect());
    for list in &mut lists {
        if list.len() > MOST_LINES + 1 {
            let more = list.split_off(MOST_LINES).len();
            list.push(format!("  … and {more} more like these, which --json lists"));
        }
    }
    lists.concat()
}

/// `request`, `from`, `tool` and `as` are the keys of an entry in `tests`.
fn as_json(diff: &Diff) -> Value {
    let findings = |direction| {
        let own = diff.findings.iter().filter(move |finding| finding.direction == direction);
        own.map(|Finding { who, case, was, now, .. }| {
            let person = case.person.as_ref().map(person_as_json);
            json!({ "who": who, "request": case.request.to_string(), "from": case.from, "tool": case.tool, "as": person, "was": was, "now": now })
        })
    };
    let undecided = diff
        .undecided
        .iter()
        .map(|(direction, place)| json!({ "direction": direction.as_str(), "at": place }));
    json!({
        "gains": findings(Direction::Gains).collect::<Value>(),
        "loses": findings(Direction::Loses).collect::<Value>(),
        "widens": diff.widenings,
        "undecided": undecided.collect::<Value>(),
    })
}

fn person_as_json(person: &Person) -> Value {
    let mut claims = std::collections::BTreeMap::<_, Vec<_>>::new();
    person.claims.iter().for_each(|(name, value)| claims.entry(name).or_default().push(value));
    let mut fields = json!({ "provider": person.provider, "subject": person.subject, "groups": person.groups, "claims": claims, "mfa": person.mfa });
    if let Some(email) = &person.email {
        fields["email"] = email.to_string().into();
    }
    if !person.signed_in_ago.is_zero() {
        fields["signed_in_ago"] =
            humantime::format_duration(person.signed_in_ago).to_string().into();
    }
    fields
}
