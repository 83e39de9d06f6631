//! Turns `tracing` events into log lines.

use std::fmt::Debug;
use std::sync::atomic::Ordering;

use tracing::field::{Field, Visit};
use tracing::subscriber::SetGlobalDefaultError;
use tracing::{Event, Metadata, Subscriber};
use tracing_subscriber::filter::{LevelFilter, Targets};
use tracing_subscriber::layer::{Context, SubscriberExt};
use tracing_subscriber::{Layer, Registry};

use super::line::Line;
use super::{LEVEL, Level, sink, terminal};

/// Fails if it was done before.
pub fn subscribe() -> Result<(), SetGlobalDefaultError> {
    // Libraries stay silent: their events can hold URLs, headers and SQL with secrets in them.
    let own = Targets::new().with_target("doorward", LevelFilter::DEBUG);
    tracing::subscriber::set_global_default(Registry::default().with(Lines).with(own))
}

struct Lines;

impl<S: Subscriber> Layer<S> for Lines {
    /// The level can change at a reload, so it is asked for each event.
    fn event_enabled(&self, event: &Event<'_>, _: Context<'_, S>) -> bool {
        level(event.metadata()).0 as u8 <= LEVEL.load(Ordering::Relaxed)
    }

    fn on_event(&self, event: &Event<'_>, _: Context<'_, S>) {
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
