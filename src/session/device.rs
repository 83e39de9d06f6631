//! Where a session began, so that its owner can tell it from their others.

use std::net::IpAddr;

use http::{HeaderMap, header};
use serde::{Deserialize, Serialize};

/// Part of the stored format.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Device {
    pub agent: String,
    pub address: IpAddr,
}

/// The order matters: each browser's user agent also has the marks of those that follow it.
const BROWSERS: [(&str, &str); 8] = [
    ("Edg", "Edge"),
    ("OPR/", "Opera"),
    ("SamsungBrowser/", "Samsung Internet"),
    ("Firefox/", "Firefox"),
    ("FxiOS/", "Firefox"),
    ("CriOS/", "Chrome"),
    ("Chrome/", "Chrome"),
    ("Safari/", "Safari"),
];
const SYSTEMS: [(&str, &str); 7] = [
    ("iPhone", "iPhone"),
    ("iPad", "iPad"),
    ("Android", "Android"),
    ("CrOS", "ChromeOS"),
    ("Windows", "Windows"),
    ("Macintosh", "macOS"),
    ("Linux", "Linux"),
];

impl Device {
    pub fn new(headers: &HeaderMap, address: IpAddr) -> Self {
        let agent = headers
            .get(header::USER_AGENT)
            .and_then(|agent| agent.to_str().ok())
            .unwrap_or_default();
        Self { agent: agent.chars().take(256).collect(), address }
    }

    /// Such as "Firefox on Linux".
    pub fn browser(&self) -> String {
        let find = |table: &[(&str, &'static str)]| {
            table.iter().find(|(mark, _)| self.agent.contains(mark)).map(|found| found.1)
        };
        match (find(&BROWSERS), find(&SYSTEMS)) {
            (Some(browser), Some(system)) => format!("{browser} on {system}"),
            (Some(browser), None) => browser.into(),
            _ => self
                .agent
                .split_whitespace()
                .next()
                .unwrap_or("Unknown browser")
                .chars()
                .take(40)
                .collect(),
        }
    }
}
