//! Delivery to the mail server, with a bounded queue and bounded retries.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use lettre::transport::smtp::Error;
use lettre::transport::smtp::authentication::Credentials;
use lettre::transport::smtp::client::{Certificate, Tls, TlsParameters};
use lettre::transport::smtp::extension::ClientId;
use lettre::{AsyncSmtpTransport, AsyncTransport, Message, Tokio1Executor};
use tokio::sync::Semaphore;
use tokio::time::{sleep, timeout};

use crate::config::{MailSecurity, MailServer};
use crate::email::Email;
use crate::request::causes;
use crate::telemetry::metrics;

static QUEUED: Semaphore = Semaphore::const_new(1000);
static FAILURES: AtomicUsize = AtomicUsize::new(0);
static CONNECTIONS: Semaphore = Semaphore::const_new(4);
const DEADLINE: Duration = Duration::from_secs(20);
/// The pause before each try, in seconds.
const PAUSES: [u64; 4] = [0, 1, 10, 60];

/// The transport, or why none could be made.
pub struct Smtp(Result<AsyncSmtpTransport<Tokio1Executor>, String>);

struct Failure {
    cause: String,
    is_final: bool,
}

impl Smtp {
    pub fn new(server: &MailServer, hello: &str) -> Self {
        Self(transport(server, hello).map_err(|error| causes(&error)))
    }

    pub fn queue(self: &Arc<Self>, to: Email, message: Message) {
        let Ok(place) = QUEUED.try_acquire() else {
            return report(&to, Err("the queue is full".into()));
        };
        let smtp = self.clone();
        crate::background_tasks::spawn(async move {
            report(&to, smtp.deliver(&message).await);
            drop(place);
        });
    }

    async fn deliver(&self, message: &Message) -> Result<(), String> {
        let (transport, mut cause) = (self.0.as_ref()?, String::new());
        for pause in PAUSES {
            sleep(Duration::from_secs(pause)).await;
            let _turn = CONNECTIONS.acquire().await;
            match in_time(transport.send(message.clone())).await {
                Ok(_) => return Ok(()),
                Err(failure) if failure.is_final => return Err(failure.cause),
                Err(failure) => cause = failure.cause,
            }
            tracing::warn!(cause, "the mail server did not take a mail");
        }
        Err(cause)
    }
}

/// How many mails this process has given up on. A command has no log to say so.
pub fn failures() -> usize {
    FAILURES.load(Ordering::Relaxed)
}

fn report(to: &Email, outcome: Result<(), String>) {
    FAILURES.fetch_add(outcome.is_err().into(), Ordering::Relaxed);
    metrics::MAILS.count([if outcome.is_ok() { "success" } else { "failure" }]);
    match outcome {
        Ok(()) => tracing::info!(event = "mail_sent", to = to.to_string(), "a mail was sent"),
        Err(cause) => {
            tracing::error!(
                event = "mail_failed",
                to = to.to_string(),
                cause,
                "a mail was not sent"
            )
        }
    }
}

/// Connects and logs in, without sending anything.
pub async fn probe(server: &MailServer, hello: &str) -> Result<(), String> {
    in_time(Smtp::new(server, hello).0?.test_connection())
        .await
        .map(drop)
        .map_err(|failure| failure.cause)
}

async fn in_time<T>(call: impl Future<Output = Result<T, Error>>) -> Result<T, Failure> {
    match timeout(DEADLINE, call).await {
        Ok(outcome) => outcome.map_err(|error| Failure {
            is_final: error.is_permanent() || error.is_client(),
            cause: error.to_string(),
        }),
        Err(_) => Err(Failure { is_final: false, cause: "no answer within 20 seconds".into() }),
    }
}

fn transport(
    server: &MailServer,
    hello: &str,
) -> Result<AsyncSmtpTransport<Tokio1Executor>, Error> {
    let parameters = || {
        let mut builder = TlsParameters::builder(server.host.clone());
        for authority in &server.ca {
            builder = builder.add_root_certificate(Certificate::from_der(authority.to_vec())?);
        }
        builder.build_rustls()
    };
    let tls = match server.security {
        MailSecurity::Tls => Tls::Wrapper(parameters()?),
        MailSecurity::StartTls => Tls::Required(parameters()?),
        MailSecurity::None => Tls::None,
    };
    let builder = AsyncSmtpTransport::<Tokio1Executor>::builder_dangerous(&server.host)
        .port(server.port)
        .tls(tls)
        .hello_name(ClientId::Domain(hello.into()));
    Ok(match &server.login {
        Some((user, password)) => {
            builder.credentials(Credentials::new(user.clone(), password.expose().into()))
        }
        None => builder,
    }
    .build())
}
