//! One log line, as JSON or text. Whatever a value holds, it cannot end the line or fake a field.

use std::cell::RefCell;
use std::io::Write;
use std::sync::atomic::Ordering;
use std::time::Duration;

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

    #[inline]
    pub fn text(&mut self, name: &str, value: &str) -> &mut Self {
        self.name(name);
        self.value(value);
        self
    }

    fn value(&mut self, value: &str) {
        // Without an early exit, the compiler checks many bytes at once.
        let is_plain = value.bytes().fold(!value.is_empty(), |is_plain, byte| {
            is_plain & byte.is_ascii_graphic() & (byte != b'"') & (byte != b'\\')
        });
        // Writing to a vector cannot fail.
        match (self.json, is_plain) {
            (true, true) => {
                self.out.push(b'"');
                self.out.extend_from_slice(value.as_bytes());
                self.out.push(b'"');
            }
            (true, false) => drop(serde_json::to_writer(&mut *self.out, value)),
            (false, true) => self.out.extend_from_slice(value.as_bytes()),
            (false, false) => drop(write!(self.out, "{value:?}")),
        }
    }

    #[inline]
    pub fn maybe(&mut self, name: &str, value: Option<&str>) -> &mut Self {
        match value {
            Some(value) => self.text(name, value),
            None => self,
        }
    }

    #[inline]
    pub fn number(&mut self, name: &str, value: u64) -> &mut Self {
        self.name(name);
        self.out.extend_from_slice(itoa::Buffer::new().format(value).as_bytes());
        self
    }

    /// With three decimals.
    #[inline]
    pub fn milliseconds(&mut self, name: &str, value: Duration) -> &mut Self {
        let micros = u64::try_from(value.as_micros()).unwrap_or(u64::MAX);
        self.number(name, micros / 1000);
        let digit = |unit: u64| b'0' + (micros / unit % 10) as u8;
        self.out.extend_from_slice(&[b'.', digit(100), digit(10), digit(1)]);
        self
    }

    pub fn end(&mut self) {
        self.out.extend_from_slice(if self.json { b"}\n" } else { b"\n" });
    }

    #[inline]
    fn name(&mut self, name: &str) {
        if self.json {
            self.out.extend_from_slice(b",\"");
            self.out.extend_from_slice(name.as_bytes());
            self.out.extend_from_slice(b"\":");
        } else {
            self.out.push(b' ');
            self.out.extend_from_slice(name.as_bytes());
            self.out.push(b'=');
        }
    }
}
