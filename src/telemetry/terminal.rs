//! What the text log does differently when a person reads it on a terminal.

use std::io::Write;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicBool, Ordering};

use moka::sync::Cache;

use crate::clock::Time;
use crate::identity::Identity;

static IS_ON: AtomicBool = AtomicBool::new(false);
/// See no-color.org.
static HAS_COLOUR: LazyLock<bool> = LazyLock::new(|| {
    std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty())
        && std::env::var_os("TERM").is_none_or(|name| name != "dumb")
});
/// The address or user name of those seen lately, by user.
static NAMES: LazyLock<Cache<String, String>> = LazyLock::new(|| Cache::new(10_000));

/// The numbers are those of ANSI escape codes.
#[derive(Clone, Copy)]
pub enum Colour {
    Dim = 2,
    Red = 31,
    Green = 32,
    Yellow = 33,
    Cyan = 36,
}

pub fn set(is_on: bool) {
    IS_ON.store(is_on, Ordering::Relaxed);
}

pub fn is_on() -> bool {
    IS_ON.load(Ordering::Relaxed)
}

/// Lets later lines show this person's address in place of their id.
pub fn note_person(identity: &Identity) {
    if is_on()
        && let Some(name) =
            identity.email.as_ref().map(ToString::to_string).or_else(|| identity.username.clone())
    {
        NAMES.insert(identity.user(), name);
    }
}

pub fn name_of(user: &str) -> String {
    NAMES.get(user).unwrap_or_else(|| user.into())
}

pub fn start_line(out: &mut Vec<u8>, level: &str, message: &str) {
    let colour = match level {
        "error" => Colour::Red,
        "warn" => Colour::Yellow,
        _ => Colour::Cyan,
    };
    time(out);
    paint(out, colour, &format!("{level:5}"));
    let _ = write!(out, " {message}");
}

/// The time of day, in UTC.
pub fn time(out: &mut Vec<u8>) {
    let stamp = Time::system().to_string();
    paint(out, Colour::Dim, stamp.get(11..19).unwrap_or(&stamp));
    out.push(b' ');
}

pub fn paint(out: &mut Vec<u8>, colour: Colour, text: &str) {
    // Writing to a vector cannot fail.
    let _ = if *HAS_COLOUR {
        write!(out, "\x1b[{}m{text}\x1b[0m", colour as u8)
    } else {
        write!(out, "{text}")
    };
}
