//! The demo's provider and sample app. Only the `demo` command knows them.

mod app;
mod provider;

use std::convert::Infallible;
use std::error::Error;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::Path;
use std::sync::Arc;

use http::Request;
use http::request::Parts;
use http_body_util::{BodyExt, Full, Limited};
use hyper::body::Incoming;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use tempfile::TempDir;
use tokio::net::TcpListener;

use crate::clock::Clock;
use crate::config::{Config, DatabaseConfig};
use crate::email::Email;
use crate::pages::{Pages, templates};
use crate::people::accounts::{Account, Accounts, passwords};
use crate::request::{Params, Reply};
use crate::secret::{hex, random, random_text};
use crate::server;
use crate::store::Access;
use provider::Provider;

const TEMPLATES: &[(&str, &str)] = templates!["app.html", "people.html"];

const RULES: &str = "\
roles:
  admin: { groups: [admins] }
console: { allow: { roles: [admin] } }
routes:
  - { path: /, allow: anyone }
  - { name: members-area, path: /members/**, allow: { providers: [demo, local, mail] } }
  - { name: vault, path: /vault/**, allow: { providers: [local], mfa: true } }
  - { name: staff-area, path: /staff/**, allow: { groups: [staff] } }
  - { name: admin-area, path: /admin/**, allow: { roles: [admin] } }
";

const SETTINGS: &str = "\
public_url: ${GATEWAY}
upstream: ${APP}
session:
  secrets: ${SESSION_SECRET}
  store: memory
  cookie: { name: doorward-demo }
providers:
  - id: demo
    type: oidc
    name: the demo provider
    issuer: ${ISSUER}
    client_id: demo
    client_secret: ${CLIENT_SECRET}
  - { id: local, type: password, passkeys: true }
  - { id: mail, type: email_link, name: an email link, allow: anyone }
accounts: { database: 'sqlite:${DATABASE}', registration: open, secrets: '${ACCOUNTS_SECRET}' }
mail: { url: 'smtp://localhost', from: demo@example.com }
";

const DANA: &str = "dana@example.com";

pub struct Demo {
    pub config: Config,
    pub introduction: String,
    /// Holds the accounts, and is deleted when dropped.
    pub folder: TempDir,
}

/// Starts the provider and the app on loopback, for a gateway at `gateway`.
pub async fn start(gateway: SocketAddr) -> Result<Demo, Box<dyn Error>> {
    let loopback = || server::listen((Ipv4Addr::LOCALHOST, 0).into());
    let (app_listener, provider_listener) = (loopback()?, loopback()?);
    let [app, issuer] = [app_listener.local_addr()?, provider_listener.local_addr()?]
        .map(|at| format!("http://{at}"));
    // Browsers offer no passkeys at an IP address.
    let gateway = format!("http://localhost:{}", gateway.port());
    let (session_secret, client_secret) = (random_text::<32>(), random_text::<32>());

    let provider =
        Provider::new(&issuer, &format!("{gateway}/_auth/callback/demo"), &client_secret)?;
    tokio::spawn(serve(provider_listener, move |head, params| provider.answer(head, params)));
    let pages = Pages::with("Sample app", "/_auth", "/", &Default::default(), TEMPLATES);
    tokio::spawn(serve(app_listener, move |head, _| app::answer(&pages, head)));

    let folder = tempfile::Builder::new().prefix("doorward-demo-").tempdir()?;
    let database = folder.path().join("accounts.db");
    let password = add_dana(Accounts::new(
        DatabaseConfig::Sqlite(database.clone()),
        Access::ReadWrite,
        Clock::default(),
    ))
    .await?;

    let vars = [
        ("DATABASE", &*database.to_string_lossy()),
        ("GATEWAY", &gateway),
        ("APP", &app),
        ("ISSUER", &issuer),
        ("SESSION_SECRET", &session_secret),
        ("CLIENT_SECRET", &client_secret),
        ("ACCOUNTS_SECRET", &random_text::<32>()),
    ];
    let config =
        Config::parse(&[SETTINGS, RULES].concat(), Path::new("demo"), &vars.into_iter().collect());
    let mut config = config.map_err(|report| report.to_string())?;
    config.mail.iter_mut().for_each(|mail| mail.server = None);
    let rules: String = RULES.lines().map(|line| format!("  {line}\n")).collect();
    let introduction = format!(
        "The Doorward demo is running. Open\n\n  {gateway}\n\nThe rules in force:\n\n{rules}\n\
         Sign in through the demo provider, by an email link, with an account that you create, or as\n\n  \
         {DANA}, with the password {password}\n\nDana can add a passkey on her account page. Ana, at the demo provider, can invite and manage people at\n\n  \
         {gateway}/_auth/console\n\nNo mail is sent: it is printed here. Ctrl-C stops the demo.\n"
    );
    Ok(Demo { config, introduction, folder })
}

/// Returns her password.
async fn add_dana(accounts: Accounts) -> Result<String, String> {
    let password = hex(&random::<6>());
    let dana = Account {
        email: Email::parse(DANA),
        name: Some("Dana".into()),
        groups: vec!["staff".into()],
        password_hash: Some(passwords::hash(&password)),
        ..Account::new(Clock::default().now())
    };
    accounts.add(&[dana]).await?.map_err(|_| "the demo's database is not new")?;
    Ok(password)
}

async fn serve(
    listener: TcpListener,
    answer: impl Fn(&Parts, &Params) -> Reply + Send + Sync + 'static,
) {
    let answer = Arc::new(answer);
    loop {
        let ((stream, _), answer) = (server::accept(&listener).await, answer.clone());
        let service = service_fn(move |request: Request<Incoming>| {
            let answer = answer.clone();
            async move {
                let (head, body) = request.into_parts();
                let form = Limited::new(body, 16 * 1024)
                    .collect()
                    .await
                    .map(|form| form.to_bytes())
                    .unwrap_or_default();
                let params = Params::parse(head.uri.query().map_or(&form, str::as_bytes))
                    .unwrap_or_default();
                Ok::<_, Infallible>(answer(&head, &params).map(Full::new))
            }
        });
        tokio::spawn(
            hyper::server::conn::http1::Builder::new()
                .serve_connection(TokioIo::new(stream), service),
        );
    }
}
