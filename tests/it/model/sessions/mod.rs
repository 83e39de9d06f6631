//! Sessions over time: expiry, refresh, outages, reloads, secrets and streams, in each store.

mod promises;

use std::time::Duration;

use tokio::net::TcpStream;

use super::{Random, seeds};
use crate::sign_out::{back_channel, logout_claims};
use crate::streams::{assert_closed, streaming_app};
use crate::support::local::PASSWORD;
use crate::support::server::{read_until, send};
use crate::support::*;
use promises::*;

const STEPS: usize = 150;
const MAX_CLIENTS: usize = 5;

#[tokio::test]
async fn cookie_sessions_keep_their_promises() {
    run_sequences(Store::Cookie).await;
}

#[tokio::test]
async fn sessions_in_memory_keep_their_promises() {
    run_sequences(Store::Memory).await;
}

#[tokio::test]
async fn sessions_in_sqlite_keep_their_promises() {
    run_sequences(Store::Sqlite).await;
}

async fn run_sequences(store: Store) {
    for seed in seeds() {
        let mut run = Run::start(store, seed).await;
        for step in 0..STEPS {
            print!("\nseed {seed}, step {step}, at {} s: ", run.model.now);
            run.step().await;
            run.compare_streams().await;
        }
    }
}

struct Run {
    world: World,
    model: Model,
    random: Random,
    streaming_app: String,
    clients: Vec<Client>,
    /// A token that outlasts the run.
    bearer: String,
    visitor_stream: Option<TcpStream>,
    bearer_stream: Option<TcpStream>,
}

struct Client {
    browser: Browser,
    session: Session,
    stream: Option<TcpStream>,
}

impl Run {
    async fn start(store: Store, seed: u64) -> Self {
        let world = World::without_gateway().await;
        world.provider.set().tokens = json!({ "expires_in": TOKEN_LIFE });
        let claims = json!({ "aud": "api", "sub": "job", "groups": ["staff"], "exp": world.provider.now() + 900_000 });
        let settings = Settings {
            keeps_sales_out: false,
            is_open_to_visitors: true,
            has_provider: true,
            secrets: vec![0],
        };
        let provider =
            Provider { is_down: false, is_staff: true, is_sales: seed.is_multiple_of(2) };
        let mut run = Self {
            bearer: format!("Bearer {}", world.provider.token(claims)),
            model: Model { store, now: 0, settings, provider, has_keys: false },
            random: Random(seed),
            streaming_app: streaming_app().await,
            clients: Vec::new(),
            visitor_stream: None,
            bearer_stream: None,
            world,
        };
        run.tell_provider();
        run.world.write("doorward.yaml", run.world.config(&run.yaml()));
        run.world.write("users.csv", format!("username,groups,password\nbo,staff,{PASSWORD}"));
        run.world.command(&["users", "import", "users.csv"]).await.assert(0, "imported");
        run.world.restart(&run.yaml()).await;
        run
    }

    fn yaml(&self) -> String {
        let (Model { store, settings, .. }, app) = (&self.model, &self.streaming_app);
        let store = match store {
            Store::Cookie => "cookie",
            Store::Memory => "memory",
            Store::Sqlite => "sqlite:sessions.db",
        };
        let secrets: Vec<_> =
            settings.secrets.iter().map(|number| format!("{SECRET}{number}")).collect();
        let not =
            if settings.keeps_sales_out { "not: { claims: { department: sales } }" } else { "" };
        let visitors = if settings.is_open_to_visitors { "anyone" } else { "nobody" };
        let corp = format!(
            "{{ id: corp, type: oidc, issuer: '@ISSUER@', client_id: doorward, client_secret: client-secret, \
             outage_grace: {OUTAGE_GRACE}s, bearer: {{ audiences: [api] }} }}"
        );
        format!(
            "workers: 1
accounts: {{ database: 'sqlite:accounts.db' }}
session: {{ store: '{store}', secrets: {secrets:?}, claims: [floor], lifetime: {LIFETIME}s, idle_timeout: {IDLE_TIMEOUT}s }}
providers: [{{ id: local, type: password }}, {}]
routes:
  - {{ path: /news, upstream: '{app}', allow: {visitors} }}
  - {{ path: /stream, upstream: '{app}', allow: {{ groups: [staff], {not} }} }}
  - {{ path: /**, allow: {{ groups: [staff], {not} }} }}",
            if settings.has_provider { &corp } else { "" }
        )
    }

    async fn step(&mut self) {
        let can_reach_provider = self.model.settings.has_provider && !self.model.provider.is_down;
        let someone = self.random.below(self.clients.len().max(1));
        match self.random.below(100) {
            _ if self.clients.is_empty() => self.sign_in(!can_reach_provider).await,
            0..9 if can_reach_provider => self.sign_in(false).await,
            9..13 => self.sign_in(true).await,
            0..32 => self.requests().await,
            32..48 => self.open_streams().await,
            48..64 => self.move_clock(),
            64..78 => self.reload(),
            78..80 => self.sign_out(someone).await,
            80..81 if can_reach_provider => self.provider_logout().await,
            80..88 => self.end_others(someone).await,
            88..92 => self.change_user(),
            92..98 => self.toggle_outage().await,
            _ => self.restart().await,
        }
    }

    async fn sign_in(&mut self, is_local: bool) {
        let (browser, refreshes) = (self.world.browser(), self.random.below(4) > 0);
        print!("sign in, local: {is_local}, refresh token: {refreshes}");
        self.world.provider.set().refreshes = refreshes;
        if is_local {
            browser.submit("/_auth/password", &[("username", "bo"), ("password", PASSWORD)]).await;
        } else {
            browser.open(&browser.begin_login("/_auth/start?provider=corp").await).await;
        }
        self.world.provider.set().refreshes = true;
        assert!(browser.has_session());
        if self.clients.len() == MAX_CLIENTS {
            self.clients.remove(0);
        }
        let session = self.model.sign_in(is_local, refreshes);
        self.clients.push(Client { browser, session, stream: None });
    }

    async fn requests(&mut self) {
        print!("requests");
        for at in 0..self.clients.len() {
            if self.random.below(5) > 0 {
                let Client { browser, session, .. } = &mut self.clients[at];
                assert_eq!(browser.status("/").await, self.model.request(session), "{session:?}");
            }
        }
        let by_token =
            self.world.browser().send("GET", "/", &[("authorization", &self.bearer)], "").await;
        assert_eq!(by_token.status, self.model.bearer_request(), "the bearer token");
    }

    async fn open_streams(&mut self) {
        print!("open streams");
        for at in 0..self.clients.len() {
            if self.random.below(3) > 0 {
                let Client { browser, session, stream } = &mut self.clients[at];
                *stream = try_stream(browser, "/stream", "", self.model.request(session)).await;
            }
        }
        let visitor = self.world.browser();
        let bearer = format!("authorization: {}\r\n", self.bearer);
        self.bearer_stream =
            try_stream(&visitor, "/stream", &bearer, self.model.bearer_request()).await;
        let status = if self.model.settings.is_open_to_visitors { 200 } else { 403 };
        self.visitor_stream = try_stream(&visitor, "/news", "", status).await;
    }

    fn move_clock(&mut self) {
        print!("move the clock");
        self.model.now += CLOCK_STEP;
        self.world.wait(CLOCK_STEP);
    }

    fn reload(&mut self) {
        let change = self.random.below(14);
        let Model { settings, has_keys, .. } = &mut self.model;
        let new_secret = settings.secrets[0] + 1;
        match change {
            _ if !settings.has_provider => {
                settings.has_provider = true;
                // The manual does not say whether its old sessions come back with it.
                self.clients.retain(|client| client.session.is_local);
            }
            0..5 => settings.keeps_sales_out ^= true,
            5..7 => settings.is_open_to_visitors ^= true,
            7..9 => settings.secrets.insert(0, new_secret),
            9 => settings.secrets.truncate(1),
            10 => settings.secrets = vec![new_secret],
            11 | 12 => {
                settings.has_provider = false;
                *has_keys = false;
            }
            _ => {}
        }
        print!("reload, change {change}");
        self.world.reload(&self.yaml());
    }

    /// The client keeps its cookie, as a thief would.
    async fn sign_out(&mut self, someone: usize) {
        print!("sign out");
        let Client { browser, session, .. } = &mut self.clients[someone];
        assert_eq!(browser.copy().submit("/_auth/sign_out", &[]).await.status, 303);
        self.model.end(session);
    }

    async fn provider_logout(&mut self) {
        print!("back-channel logout");
        let token =
            self.world.provider.token(logout_claims(json!({ "sub": "ana", "jti": self.random.0 })));
        assert_eq!(back_channel(&self.world.browser(), &token).await, 200);
        self.model.has_keys = true;
        for client in self.clients.iter_mut().filter(|client| !client.session.is_local) {
            self.model.end(&mut client.session);
        }
    }

    async fn end_others(&mut self, someone: usize) {
        print!("end all other sessions");
        let Client { browser, session, stream } = &mut self.clients[someone];
        let form = [("sec-fetch-site", "same-origin")];
        let status = browser.send("POST", "/_auth/account", &form, "end=others").await.status;
        let (expected, is_local) = (self.model.use_session(session), session.is_local);
        assert_eq!(status, if expected == 200 { 303 } else { expected }, "{session:?}");
        if expected != 200 {
            return;
        }
        // A local account's browser gets a new cookie, and what was opened with the old one ends.
        if is_local && let Some(mut stream) = stream.take() {
            self.world.check_streams().await;
            assert_closed(&mut stream).await;
        }
        for (at, Client { session, .. }) in self.clients.iter_mut().enumerate() {
            match (at == someone, session.is_local, is_local) {
                (false, true, true) => session.ended = Some(Ended::ForGood),
                (false, false, false) => self.model.end(session),
                _ => {}
            }
        }
    }

    fn change_user(&mut self) {
        let change = self.random.below(4);
        print!("change the user at the provider, change {change}");
        let provider = &mut self.model.provider;
        match change {
            _ if !provider.is_staff => provider.is_staff = true,
            0 => provider.is_staff = false,
            1 => {
                self.world.provider.set().live_refresh_tokens.clear();
                for tokens in
                    self.clients.iter_mut().filter_map(|client| client.session.tokens.as_mut())
                {
                    tokens.are_revoked = true;
                }
            }
            _ => provider.is_sales ^= true,
        }
        self.tell_provider();
    }

    async fn toggle_outage(&mut self) {
        // Lets the calls that a reload has started in the background end as they began.
        tokio::time::sleep(Duration::from_millis(100)).await;
        self.model.provider.is_down ^= true;
        print!("provider down: {}; ", self.model.provider.is_down);
        self.tell_provider();
        // This also ends the pauses after failed calls.
        self.move_clock();
    }

    async fn restart(&mut self) {
        print!("restart");
        self.world.restart(&self.yaml()).await;
        self.model.has_keys = false;
        self.visitor_stream = None;
        self.bearer_stream = None;
        self.clients.retain(|client| client.session.ended != Some(Ended::UntilRestart));
        for Client { browser, session, stream } in &mut self.clients {
            self.model.restart(session);
            browser.gateway = self.world.browser().gateway;
            *stream = None;
        }
    }

    fn tell_provider(&self) {
        let (Provider { is_down, is_staff, is_sales }, mut state) =
            (&self.model.provider, self.world.provider.set());
        state.down = *is_down;
        state.user["groups"] = json!([if *is_staff { "staff" } else { "guests" }]);
        state.user["department"] = json!(if *is_sales { "sales" } else { "legal" });
    }

    async fn compare_streams(&mut self) {
        self.world.check_streams().await;
        for Client { session, stream, .. } in
            self.clients.iter_mut().filter(|client| client.stream.is_some())
        {
            compare(stream, self.model.stream_stays_open(session)).await;
        }
        compare(&mut self.visitor_stream, self.model.settings.is_open_to_visitors).await;
        compare(&mut self.bearer_stream, self.model.settings.has_provider).await;
    }
}

/// Opens an event stream, if `status` is 200. The browser takes any new cookie.
async fn try_stream(
    browser: &Browser,
    path: &str,
    headers: &str,
    status: u16,
) -> Option<TcpStream> {
    let cookies = browser.cookie_header();
    let request = format!(
        "GET {path} HTTP/1.1\r\nhost: app.example.com\r\ncookie: {cookies}\r\n{headers}\r\n"
    );
    let mut stream = send(browser.gateway, &request).await;
    let head = read_until(&mut stream, "\r\n\r\n").await;
    assert_eq!(head[9..12], status.to_string(), "{path} {headers}");
    for line in head.lines().filter_map(|line| line.strip_prefix("set-cookie: ")) {
        let cookie = cookie::Cookie::parse(line).unwrap();
        browser.set_cookie(cookie.name(), cookie.value());
    }
    if status != 200 {
        return None;
    }
    read_until(&mut stream, "hello\r\n").await;
    Some(stream)
}

async fn compare(stream: &mut Option<TcpStream>, stays_open: bool) {
    let Some(open) = stream else { return };
    if stays_open {
        let closed =
            tokio::time::timeout(Duration::from_millis(5), read_until(open, "never")).await;
        assert!(closed.is_err(), "a stream was closed");
    } else {
        assert_closed(open).await;
        *stream = None;
    }
}
