//! Metrics in Prometheus's text format. Every label's value comes from the config or the code,
//! never from a request, so their number is bounded.

use std::collections::BTreeMap;
use std::fmt::Write;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use thread_local::ThreadLocal;

use super::DecisionLabel;

/// Upper bounds, in microseconds.
const BUCKETS: [u64; 12] = [
    500, 1000, 2500, 5000, 10_000, 25_000, 50_000, 100_000, 250_000, 1_000_000, 5_000_000,
    30_000_000,
];

/// Each thread counts its requests apart, and only a scrape looks at them all.
static REQUESTS: LazyLock<ThreadLocal<Mutex<ByRoute>>> = LazyLock::new(ThreadLocal::new);
static EVENTS: Mutex<BTreeMap<(&str, String), u64>> = Mutex::new(BTreeMap::new());
static CERTIFICATE_EXPIRY: Mutex<BTreeMap<String, u64>> = Mutex::new(BTreeMap::new());
static CONFIG_IS_CURRENT: AtomicBool = AtomicBool::new(true);

type ByRoute = foldhash::HashMap<String, Vec<(DecisionLabel, Requests)>>;

#[derive(Default)]
struct Requests {
    /// By the first digit of the status.
    by_class: [u64; 10],
    /// The last is for those beyond every bound.
    by_time: [u64; BUCKETS.len() + 1],
    micros: u64,
}

/// A counter of something that is rare beside requests.
pub struct Counter<const N: usize> {
    name: &'static str,
    labels: [&'static str; N],
}

macro_rules! counters {
    ($($constant:ident: $name:literal, [$($label:literal),*], $help:literal;)*) => {
        $(pub const $constant: Counter<{ <[&str]>::len(&[$($label),*]) }> = Counter { name: $name, labels: [$($label),*] };)*
        const HELP: &[(&str, &str)] = &[$(($name, $help)),*];
    };
}

counters! {
    LOGINS: "doorward_logins_total", ["provider", "result"], "Sign-ins that were completed or refused.";
    REFRESHES: "doorward_refreshes_total", ["provider", "result"], "Token refreshes at a provider.";
    UPSTREAM_ERRORS: "doorward_upstream_errors_total", ["route", "error"], "Requests that the app did not answer.";
    STORE_ERRORS: "doorward_store_errors_total", [], "Calls to the session store or the account database that failed.";
    RELOADS: "doorward_config_reloads_total", ["result"], "Attempts to take up a changed config.";
    MAILS: "doorward_mails_total", ["result"], "Mails that were sent or given up on.";
    CERTIFICATE_ORDERS: "doorward_certificate_orders_total", ["result"], "Certificates that were asked of the ACME authority.";
    SECURITY_EVENTS: "doorward_security_events_total", ["event"], "Security events, named as in the log.";
}

impl<const N: usize> Counter<N> {
    pub fn count(&self, values: [&str; N]) {
        self.add(values, 1);
    }

    fn add(&self, values: [&str; N], amount: u64) {
        *EVENTS
            .lock()
            .entry((self.name, labels(self.labels.into_iter().zip(values))))
            .or_default() += amount;
    }
}

pub fn count_reload(succeeded: bool) {
    RELOADS.count([if succeeded { "success" } else { "failure" }]);
    CONFIG_IS_CURRENT.store(succeeded, Ordering::Relaxed);
}

/// Unix times, by host. They replace all earlier ones.
pub fn set_certificate_expiry(by_host: BTreeMap<String, u64>) {
    *CERTIFICATE_EXPIRY.lock() = by_host;
}

pub fn count_request(route: &str, decision: DecisionLabel, status: u16, elapsed: Duration) {
    let mut routes = REQUESTS.get_or_default().lock();
    let decisions = match routes.get_mut(route) {
        Some(known) => known,
        None => routes.entry(route.into()).or_default(),
    };
    let at = decisions.iter().position(|known| known.0 == decision).unwrap_or_else(|| {
        decisions.push((decision, Requests::default()));
        decisions.len() - 1
    });
    let (requests, micros) = (&mut decisions[at].1, elapsed.as_micros() as u64);
    requests.by_class[usize::from(status / 100 % 10)] += 1;
    requests.by_time[BUCKETS.partition_point(|&bound| bound < micros)] += 1;
    requests.micros += micros;
}

pub fn render() -> String {
    let mut out = String::new();
    // Writing to a string cannot fail.
    let _ = write_requests(&mut out).and_then(|()| write_others(&mut out));
    out
}

fn write_requests(out: &mut String) -> std::fmt::Result {
    let mut all = BTreeMap::<_, Requests>::new();
    for thread in REQUESTS.iter() {
        for (route, decisions) in &*thread.lock() {
            for (decision, own) in decisions {
                let sum = all
                    .entry(labels([("route", &**route), ("decision", decision.as_str())]))
                    .or_default();
                let totals =
                    sum.by_class.iter_mut().chain(&mut sum.by_time).chain([&mut sum.micros]);
                totals
                    .zip(own.by_class.iter().chain(&own.by_time).chain([&own.micros]))
                    .for_each(|(total, own)| *total += own);
            }
        }
    }
    heading(
        out,
        "doorward_requests_total",
        "counter",
        "Requests, by route, decision and class of status.",
    )?;
    for (labels, requests) in &all {
        for (class, count) in requests.by_class.iter().enumerate().filter(|(_, count)| **count > 0)
        {
            writeln!(out, "doorward_requests_total{{{labels},status=\"{class}xx\"}} {count}")?;
        }
    }
    const TIME: &str = "doorward_request_duration_seconds";
    heading(out, TIME, "histogram", "Time until the head of the answer, the app's time included.")?;
    for (labels, requests) in &all {
        let bounds =
            BUCKETS.iter().map(|&micros| (micros as f64 / 1e6).to_string()).chain(["+Inf".into()]);
        let mut count = 0;
        for (bound, within) in bounds.zip(requests.by_time) {
            count += within;
            writeln!(out, "{TIME}_bucket{{{labels},le=\"{bound}\"}} {count}")?;
        }
        writeln!(
            out,
            "{TIME}_sum{{{labels}}} {}\n{TIME}_count{{{labels}}} {count}",
            requests.micros as f64 / 1e6
        )?;
    }
    Ok(())
}

fn write_others(out: &mut String) -> std::fmt::Result {
    // An alert on a rate misses the first step of a series that was not there before.
    STORE_ERRORS.add([], 0);
    ["success", "failure"].into_iter().for_each(|result| RELOADS.add([result], 0));
    let events = EVENTS.lock().clone();
    for (name, help) in HELP {
        heading(out, name, "counter", help)?;
        for ((_, labels), count) in events.iter().filter(|(key, _)| key.0 == *name) {
            writeln!(
                out,
                "{name}{} {count}",
                if labels.is_empty() { String::new() } else { format!("{{{labels}}}") }
            )?;
        }
    }
    heading(
        out,
        "doorward_config_last_reload_successful",
        "gauge",
        "0 while an old config stays in force because the new one was refused.",
    )?;
    writeln!(
        out,
        "doorward_config_last_reload_successful {}",
        u8::from(CONFIG_IS_CURRENT.load(Ordering::Relaxed))
    )?;
    const EXPIRY: &str = "doorward_certificate_expiry_timestamp_seconds";
    heading(out, EXPIRY, "gauge", "When a host's certificate expires, or 0 while it has none.")?;
    for (host, seconds) in &*CERTIFICATE_EXPIRY.lock() {
        writeln!(out, "{EXPIRY}{{{}}} {seconds}", labels([("host", &**host)]))?;
    }
    heading(out, "doorward_build_info", "gauge", "The version, as a label.")?;
    writeln!(out, "doorward_build_info{{version=\"{}\"}} 1", env!("CARGO_PKG_VERSION"))
}

fn heading(out: &mut String, name: &str, kind: &str, help: &str) -> std::fmt::Result {
    writeln!(out, "# HELP {name} {help}\n# TYPE {name} {kind}")
}

fn labels<'a>(pairs: impl IntoIterator<Item = (&'a str, &'a str)>) -> String {
    let escaped =
        |value: &str| value.replace('\\', "\\\\").replace('"', "\\\"").replace('\n', "\\n");
    pairs
        .into_iter()
        .map(|(name, value)| format!("{name}=\"{}\"", escaped(value)))
        .collect::<Vec<_>>()
        .join(",")
}
