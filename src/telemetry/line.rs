//! One log line, as JSON or text. Whatever a value holds, it cannot end the line or fake a field.

use std::cell::RefCell;
use std::fmt::Display;
use std::io::Write;
use std::sync::atomic::Ordering;

use crate::clock::Time;

pub struct Line<'b> {
    out: &'b mut Vec<u8>,
    json: bool,
}

impl<'b> Line<'b> {
    pub fn start(out: &'b mut Vec<u8>, level: &str, message: &str) -> Self {
        thread_local!(static STAMP: RefCell<(Time, String)> = RefCell::default());
        let json = super::JSON.load(Ordering::Relaxed);
        if super::terminal::is_on() {
            super::terminal::start_line(out, level, message);
            return Self { out, json: false };
        }
        out.extend_from_slice(if json { b"{\"time\":\"" } else { b"" });
        STAMP.with_borrow_mut(|(time, text)| {
            let now = Time::system();
            if *time != now {
                (*time, *text) = (now, now.to_string());
            }
            out.extend_from_slice(text.as_bytes());
        });
        let mut line = Self { out, json };
        if json {
            line.out.push(b'"');
            line.text("level", level).text("message", message);
        } else {
            let _ = write!(line.out, " {level:5} {message}");
        }
        line
    }

    pub fn text(&mut self, name: &str, value: &str) -> &mut Self {
        self.name(name);
        let plain = || value.bytes().all(|b| b.is_ascii_graphic() && b != b'"' && b != b'\\');
        // Writing to a vector cannot fail.
        if self.json {
            let _ = serde_json::to_writer(&mut *self.out, value);
        } else if plain() && !value.is_empty() {
            self.out.extend_from_slice(value.as_bytes());
        } else {
            let _ = write!(self.out, "{value:?}");
        }
        self
    }

    pub fn maybe(&mut self, name: &str, value: Option<&str>) -> &mut Self {
        match value {
            Some(value) => self.text(name, value),
            None => self,
        }
    }

    pub fn number(&mut self, name: &str, value: impl Display) -> &mut Self {
        self.name(name);
        let _ = write!(self.out, "{value}");
        self
    }

    pub fn end(&mut self) {
        self.out.extend_from_slice(if self.json { b"}\n" } else { b"\n" });
    }

    fn name(&mut self, name: &str) {
        self.out.extend_from_slice(if self.json { b",\"" } else { b" " });
        self.out.extend_from_slice(name.as_bytes());
        self.out.extend_from_slice(if self.json { b"\":" } else { b"=" });
    }
}
