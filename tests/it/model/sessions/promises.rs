//! What the manual promises about sessions, as plain code that shares nothing with the gateway.
//! Times are in seconds. They lie between the steps of the clock, so that real time cannot matter.

pub const CLOCK_STEP: u64 = 600;
pub const TOKEN_LIFE: u64 = 1000;
const REFRESH_DUE: u64 = TOKEN_LIFE * 3 / 4;
pub const OUTAGE_GRACE: u64 = 1100;
pub const IDLE_TIMEOUT: u64 = 2100;
pub const LIFETIME: u64 = 4500;

#[derive(Clone, Copy, PartialEq)]
pub enum Store {
    Cookie,
    Memory,
    Sqlite,
}

/// The config, as far as it changes.
#[derive(Clone)]
pub struct Settings {
    /// Whether the rule for staff also has `not: { claims: { department: sales } }`.
    pub keeps_sales_out: bool,
    pub is_open_to_visitors: bool,
    pub has_provider: bool,
    /// The secrets, by number. The first seals.
    pub secrets: Vec<u32>,
}

/// The provider, and its one user.
pub struct Provider {
    pub is_down: bool,
    pub is_staff: bool,
    pub is_sales: bool,
}

pub struct Model {
    pub store: Store,
    pub now: u64,
    pub settings: Settings,
    pub provider: Provider,
    /// Whether the gateway has fetched the provider's keys.
    pub has_keys: bool,
}

#[derive(Debug)]
pub struct Session {
    pub is_local: bool,
    created: u64,
    last_used: u64,
    /// The last use that a cookie session still knows of after a restart.
    last_cookie: u64,
    secret: u32,
    pub ended: Option<Ended>,
    is_staff: bool,
    /// `None` if the session did not keep the claim.
    is_sales: Option<bool>,
    pub tokens: Option<Tokens>,
}

#[derive(Debug)]
pub struct Tokens {
    issued: u64,
    pub are_revoked: bool,
    pub refresh_has_failed: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Ended {
    ForGood,
    /// The manual promises nothing about this session after a restart.
    UntilRestart,
}

impl Model {
    pub fn sign_in(&mut self, is_local: bool, has_refresh_token: bool) -> Session {
        let mut session = Session {
            is_local,
            created: self.now,
            last_used: self.now,
            last_cookie: self.now,
            secret: self.settings.secrets[0],
            ended: None,
            is_staff: true,
            is_sales: Some(false),
            tokens: None,
        };
        if !is_local {
            self.read_claims(&mut session);
            session.tokens = has_refresh_token.then(|| self.new_tokens());
        }
        session
    }

    /// Whether a request with this session counts as signed in: 200, 401, or 503 for an outage.
    pub fn use_session(&mut self, session: &mut Session) -> u16 {
        if !self.is_valid(session) {
            return 401;
        }
        session.last_used = self.now;
        let status = self.refresh(session);
        if status == 200 {
            session.last_cookie = self.now;
        }
        if status == 200 || self.store != Store::Cookie {
            session.secret = self.settings.secrets[0];
        }
        status
    }

    pub fn request(&mut self, session: &mut Session) -> u16 {
        match self.use_session(session) {
            200 => self.decide(session),
            refusal => refusal,
        }
    }

    pub fn stream_stays_open(&mut self, session: &mut Session) -> bool {
        if !self.is_valid(session) {
            return false;
        }
        let is_vouched_for = match &session.tokens {
            None => true,
            Some(_) if self.store != Store::Cookie => self.refresh(session) == 200,
            Some(tokens) => {
                let grace = if tokens.refresh_has_failed { OUTAGE_GRACE } else { 0 };
                self.now < tokens.issued + TOKEN_LIFE + grace
            }
        };
        is_vouched_for && self.decide(session) == 200
    }

    pub fn bearer_request(&mut self) -> u16 {
        if !self.settings.has_provider {
            return 401;
        }
        self.has_keys |= !self.provider.is_down;
        if self.has_keys { 200 } else { 503 }
    }

    /// A sign-out, a revocation, or a refusal by the provider.
    pub fn end(&self, session: &mut Session) {
        let ended = if self.store == Store::Cookie { Ended::UntilRestart } else { Ended::ForGood };
        session.ended.get_or_insert(ended);
    }

    pub fn restart(&self, session: &mut Session) {
        match self.store {
            Store::Cookie => session.last_used = session.last_cookie,
            Store::Memory => session.ended = Some(Ended::ForGood),
            Store::Sqlite => {}
        }
        if let Some(tokens) = &mut session.tokens {
            tokens.refresh_has_failed = false;
        }
    }

    fn is_valid(&self, session: &Session) -> bool {
        session.ended.is_none()
            && self.now < session.created + LIFETIME
            && self.now < session.last_used + IDLE_TIMEOUT
            && self.settings.secrets.contains(&session.secret)
            && (session.is_local || self.settings.has_provider)
    }

    fn decide(&self, session: &Session) -> u16 {
        match (session.is_staff, self.settings.keeps_sales_out, session.is_sales) {
            (false, ..) | (_, true, Some(true)) => 403,
            (_, true, None) => 401,
            _ => 200,
        }
    }

    fn refresh(&mut self, session: &mut Session) -> u16 {
        let lacks_claim = self.settings.keeps_sales_out && session.is_sales.is_none();
        let Some(tokens) = &mut session.tokens else { return 200 };
        if self.now < tokens.issued + REFRESH_DUE && !lacks_claim {
            return 200;
        }
        if self.provider.is_down {
            tokens.refresh_has_failed = true;
            return if self.now < tokens.issued + TOKEN_LIFE + OUTAGE_GRACE { 200 } else { 503 };
        }
        if tokens.are_revoked {
            self.end(session);
            return 401;
        }
        *tokens = self.new_tokens();
        session.secret = self.settings.secrets[0];
        self.read_claims(session);
        200
    }

    fn new_tokens(&self) -> Tokens {
        Tokens { issued: self.now, are_revoked: false, refresh_has_failed: false }
    }

    fn read_claims(&mut self, session: &mut Session) {
        self.has_keys = true;
        session.is_staff = self.provider.is_staff;
        session.is_sales = self.settings.keeps_sales_out.then_some(self.provider.is_sales);
    }
}
