//! A stand-in mail server. tests/interop has a real one.

use std::sync::Arc;

use parking_lot::Mutex;
use tokio::io::AsyncWriteExt;

use super::eventually;
use super::server::{self, read_until};

#[derive(Clone)]
pub struct Inbox {
    pub url: String,
    state: Arc<Mutex<State>>,
}

#[derive(Default)]
struct State {
    mails: Vec<Mail>,
    /// Invitations, and those that tell of a change.
    unasked: Vec<Mail>,
    /// The answers to the next recipients, in place of 250.
    refusals: Vec<&'static str>,
}

#[derive(Debug)]
pub struct Mail {
    pub to: String,
    pub text: String,
}

impl Inbox {
    pub async fn start() -> Self {
        let state = Arc::<Mutex<State>>::default();
        let shared = state.clone();
        let address = server::raw(move |mut stream, _| {
            let state = shared.clone();
            async move {
                let (mut to, mut reply) = (String::new(), "220 hello");
                while stream.write_all(format!("{reply}\r\n").as_bytes()).await.is_ok() {
                    let line = if reply.starts_with("354") {
                        read_until(&mut stream, "\r\n.\r\n").await
                    } else {
                        read_until(&mut stream, "\r\n").await
                    };
                    reply = match line.get(..4) {
                        None => return,
                        _ if reply.starts_with("354") => {
                            let text = line.replace("=\r\n", "").replace("=3D", "=");
                            let mail = Mail { to: to.clone(), text };
                            match mail.text.contains("you can ignore it") {
                                true => state.lock().mails.push(mail),
                                false => state.lock().unasked.push(mail),
                            }
                            "250 taken"
                        }
                        Some("RCPT") => {
                            to = line.split(['<', '>']).nth(1).unwrap().into();
                            state.lock().refusals.pop().unwrap_or("250 fine")
                        }
                        Some("DATA") => "354 go on",
                        Some(_) => "250 fine",
                    };
                }
            }
        });
        Self { url: format!("smtp://{}", address.await), state }
    }

    pub fn refuse_next(&self, reply: &'static str) {
        self.state.lock().refusals.push(reply);
    }

    /// Waits for an invitation or a notice that has these words, and takes it.
    pub async fn unasked(&self, words: &str) -> Mail {
        let position =
            || self.state.lock().unasked.iter().position(|mail| mail.text.contains(words));
        eventually(&format!("a mail said {words:?}"), async || position().is_some()).await;
        let at = position().unwrap();
        self.state.lock().unasked.remove(at)
    }

    /// Waits for the next mail that someone asked for.
    pub async fn next(&self) -> Mail {
        eventually("a mail came", async || !self.state.lock().mails.is_empty()).await;
        self.state.lock().mails.remove(0)
    }
}

impl Mail {
    pub fn link(&self) -> &str {
        self.text.lines().find(|line| line.starts_with("https://")).unwrap()
    }

    pub fn code(&self) -> Option<&str> {
        self.text.lines().find(|line| line.len() == 8 && line.bytes().all(|b| b.is_ascii_digit()))
    }
}
