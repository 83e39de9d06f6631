//! Turns `tracing` events into log lines.

use std::fmt::Debug;
use std::sync::atomic::Ordering;

use tracing::field::{Field, Visit};
use tracing::subscriber::Interest;
use tracing::{Event, Metadata, Subscriber, span};

use super::line::Line;
use super::{LEVEL, Level, sink, terminal};

pub struct Events;

impl Subscriber for Events {
    /// Libraries stay silent: their events can hold URLs, headers and SQL with secrets in them.
    fn register_callsite(&self, site: &'static Metadata<'static>) -> Interest {
        if site.is_event() && site.target().starts_with("doorward") {
            Interest::sometimes()
        } else {
            Interest::never()
        }
    }

    fn enabled(&self, site: &Metadata<'_>) -> bool {
        site.target().starts_with("doorward")
            && level(site).0 as u8 <= LEVEL.load(Ordering::Relaxed)
    }

    fn event(&self, event: &Event<'_>) {
        let mut fields = Fields::default();
        event.record(&mut fields);
        sink::append(|out| {
            let mut line = Line::start(out, level(event.metadata()).1, &fields.message);
            for (name, value) in &fields.others {
                line.text(name, value);
            }
            line.end();
        });
    }

    fn new_span(&self, _: &span::Attributes<'_>) -> span::Id {
        span::Id::from_u64(1)
    }

    fn record(&self, _: &span::Id, _: &span::Record<'_>) {}
    fn record_follows_from(&self, _: &span::Id, _: &span::Id) {}
    fn enter(&self, _: &span::Id) {}
    fn exit(&self, _: &span::Id) {}
}

fn level(site: &Metadata<'_>) -> (Level, &'static str) {
    match *site.level() {
        tracing::Level::ERROR => (Level::Error, "error"),
        tracing::Level::WARN => (Level::Warn, "warn"),
        tracing::Level::INFO => (Level::Info, "info"),
        _ => (Level::Debug, "debug"),
    }
}

#[derive(Default)]
struct Fields {
    message: String,
    others: Vec<(&'static str, String)>,
}

impl Visit for Fields {
    fn record_str(&mut self, field: &Field, value: &str) {
        self.record_debug(field, &format_args!("{value}"));
    }

    fn record_debug(&mut self, field: &Field, value: &dyn Debug) {
        match field.name() {
            "message" => self.message = format!("{value:?}"),
            "user" if terminal::is_on() => {
                self.others.push(("user", terminal::name_of(&format!("{value:?}"))))
            }
            name => self.others.push((name, format!("{value:?}"))),
        }
    }
}
