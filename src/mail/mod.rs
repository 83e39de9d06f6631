//! Writes mail, and sends it off the request path.

mod smtp;

use std::sync::Arc;

use lettre::Message;
use lettre::message::header::{HeaderName, HeaderValue};
use lettre::message::{Mailbox, MultiPart};
use serde::Serialize;

use crate::config::MailConfig;
use crate::email::Email;
use crate::pages::{PageContext, Pages};
use crate::request::Fault;
use crate::secret::{hex, random};
use smtp::Smtp;
pub use smtp::{failures, probe};

pub struct Mailer {
    from: Mailbox,
    pages: Arc<Pages>,
    /// Without it, mail is printed.
    smtp: Option<Arc<Smtp>>,
}

/// What the mail templates are given, as `page`.
#[derive(Serialize)]
pub struct MailContent<'a> {
    pub subject: String,
    pub opening: &'a str,
    pub button: &'a str,
    pub link: String,
    pub code: Option<String>,
    /// How long the link and code are good, in words.
    pub lifetime: String,
    pub closing: &'a str,
}

impl Mailer {
    pub fn new(config: &MailConfig, hello: &str, pages: Arc<Pages>) -> Self {
        Self {
            from: config.from.clone(),
            pages,
            smtp: config.server.as_ref().map(|server| Smtp::new(server, hello).into()),
        }
    }

    /// Queues a letter. What becomes of it is logged, and never shows in an answer.
    pub fn send(&self, to: &Email, letter: &MailContent<'_>) -> Result<(), Fault> {
        let fill = |name| self.pages.fill(name, letter, PageContext::default());
        let (text, html) = (fill("mail.txt")?, fill("mail.html")?);
        let Some(smtp) = &self.smtp else {
            let shown = format!(
                "\n┌ To: {}\n│ Subject: {}\n│\n│ {}\n└\n",
                to,
                letter.subject,
                text.trim().replace('\n', "\n│ ")
            );
            let _ = std::io::Write::write_all(&mut std::io::stdout(), shown.as_bytes());
            return Ok(());
        };
        let message = Message::builder()
            .from(self.from.clone())
            .to(Mailbox::new(None, to.to_string().parse().map_err(Fault::internal)?))
            .subject(&letter.subject)
            .message_id(Some(format!("<{}@{}>", hex(&random::<16>()), self.from.email.domain())))
            // RFC 3834: keeps out-of-office replies away.
            .raw_header(HeaderValue::new(
                HeaderName::new_from_ascii_str("Auto-Submitted"),
                "auto-generated".into(),
            ))
            .multipart(MultiPart::alternative_plain_html(text, html));
        smtp.queue(to.clone(), message.map_err(Fault::internal)?);
        Ok(())
    }
}
