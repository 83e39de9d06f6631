//! The questions of `doorward init`, and what counts as an answer.

use std::io::{IsTerminal, Write};
use std::net::IpAddr;

use crate::cli::{Failed, bad_usage, failed};
use crate::config::PublicUrl;
use crate::email::Email;
use crate::request::Origin;

pub struct Question<'a> {
    flag: &'a str,
    text: &'a str,
    default: Option<&'a str>,
}

type Answer = Result<String, String>;

impl<'a> Question<'a> {
    pub fn new(flag: &'a str, text: &'a str) -> Self {
        Self { flag, text, default: None }
    }

    pub fn or(self, default: &'a str) -> Self {
        Self { default: Some(default), ..self }
    }

    /// The flag's value, else the first good answer on a terminal, else the default.
    pub fn ask<T>(
        &self,
        given: Option<String>,
        read: impl Fn(&str) -> Result<T, String>,
    ) -> Result<T, Failed> {
        let given = given.as_deref().map(str::trim).filter(|given| !given.is_empty());
        if given.is_some() || !std::io::stdin().is_terminal() {
            let answer = given
                .or(self.default)
                .unwrap_or_else(|| bad_usage(format!("this provider needs {}", self.flag)));
            return read(answer).map_err(|why| {
                failed(format_args!("{}: {why}\n\nNothing was written.", self.flag))
            });
        }
        let hint = self
            .default
            .filter(|text| !text.is_empty())
            .map_or(String::new(), |text| format!(" [{text}]"));
        loop {
            write!(std::io::stderr(), "{}{hint}: ", self.text)?;
            let mut line = String::new();
            if std::io::stdin().read_line(&mut line)? == 0 {
                return Err(failed("the input ended, and nothing was written"));
            }
            let answer = Some(line.trim()).filter(|answer| !answer.is_empty()).or(self.default);
            match answer.ok_or_else(|| "this needs an answer".into()).and_then(&read) {
                Ok(answer) => return Ok(answer),
                Err(why) => writeln!(std::io::stderr(), "  {why}")?,
            }
        }
    }
}

pub fn any_text(text: &str) -> Answer {
    Ok(text.into())
}

/// Without a scheme, it is http on this machine and https elsewhere.
pub fn read_public_url(text: &str) -> Answer {
    let is_local =
        format!("http://{text}").parse::<Origin>().is_ok_and(|origin| origin.is_loopback());
    let url = with_scheme(if is_local { "http" } else { "https" }, text);
    url.parse::<PublicUrl>().map(|_| url.clone()).map_err(|why| why.to_string())
}

/// A port alone is one on this machine.
pub fn read_upstream(text: &str) -> Answer {
    match text.trim_start_matches(':').parse::<u16>() {
        Ok(port) => Ok(format!("http://127.0.0.1:{port}")),
        Err(_) if text.starts_with("unix:") => Ok(text.into()),
        Err(_) if text.starts_with("h2c://") => Ok(text.into()),
        Err(_) => {
            let url = with_scheme("http", text);
            url.parse::<Origin>().map(|_| url.clone()).map_err(|why| why.to_string())
        }
    }
}

pub fn read_web_url(text: &str) -> Answer {
    match url::Url::parse(text) {
        Ok(url) if matches!(url.scheme(), "http" | "https") => Ok(text.into()),
        _ => Err("expected a URL, such as https://id.example.com".into()),
    }
}

pub fn read_email(text: &str) -> Answer {
    (text.is_empty() || Email::typed(text).is_some())
        .then(|| text.into())
        .ok_or_else(|| "expected an email address".into())
}

pub fn read_network(text: &str) -> Answer {
    let is_network = text.parse::<ipnet::IpNet>().is_ok() || text.parse::<IpAddr>().is_ok();
    is_network
        .then(|| text.into())
        .ok_or_else(|| "expected an IP address, or a network such as 10.0.0.0/8".into())
}

pub fn read_allow(text: &str) -> Answer {
    let items = text
        .split(',')
        .map(|item| item.trim().trim_start_matches('@'))
        .filter(|item| !item.is_empty());
    let is_good = |item: &&str| {
        Email::typed(item).or_else(|| Email::typed(&format!("someone@{item}"))).is_some()
    };
    match items.into_iter().find(|item| !is_good(item)) {
        Some(bad) => Err(format!("`{bad}` is neither an address nor a domain")),
        None => Ok(text.into()),
    }
}

fn with_scheme(scheme: &str, text: &str) -> String {
    if text.contains("://") { text.into() } else { format!("{scheme}://{text}") }
}
