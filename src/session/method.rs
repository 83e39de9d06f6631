//! What sessions, grants and pages need to know of a way to sign in. Each one in `authn/` answers
//! for itself, so that nothing else asks which kind a provider is.

use std::any::Any;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;

use super::record::Session;
use crate::claims::Claims;
use crate::config::Config;
use crate::email::Email;
use crate::identity::Identity;
use crate::people::{AccountTie, Binding, ClaimGaps, KeptClaims, Person, Since};

#[async_trait]
pub trait SignInMethod: Any + Send + Sync {
    /// The provider's id in the config.
    fn id(&self) -> &str;

    /// Changes when the id is given to another provider, whose users are other people. It is stored.
    fn issuer(&self) -> &str;

    fn entrance(&self) -> Entrance;

    /// Whether this provider, as it is configured now, could have signed the session in. The
    /// session has its id, which may have belonged to another issuer or type.
    fn recognizes(&self, session: &Session) -> bool;

    fn account_tie(&self) -> AccountTie {
        AccountTie::None
    }

    /// The subject of the user with this address, for a provider whose users are addresses.
    fn subject_at(&self, _address: &Email) -> Option<String> {
        None
    }

    /// Whether the user can be checked while they are away. If not, their grants go by the claims
    /// of their latest sign-in, and pause when those get old.
    fn can_be_asked_about(&self, session: &Session) -> bool;

    /// How long a session outlives its claims while the provider or the accounts database is down.
    fn outage_grace(&self) -> Duration {
        Duration::ZERO
    }

    /// Asks whether a sign-in still holds, and with which claims. It is called only for a session
    /// that has planned a refresh.
    async fn refresh(&self, _session: Session) -> RefreshOutcome {
        RefreshOutcome::Ended("its provider has no refresh".into())
    }

    /// How the claims that a session has kept fall short of what the config reads.
    fn claim_gaps(
        &self,
        _config: &Config,
        _kept: Option<&KeptClaims>,
        _claims: &Claims,
    ) -> ClaimGaps {
        ClaimGaps::default()
    }

    /// For `check --online`. `None` if there is nothing to try without a user.
    async fn probe(&self) -> Option<Result<(), String>> {
        None
    }
}

/// How the sign-in page offers a way to sign in.
#[derive(Clone, Copy, PartialEq)]
pub enum Entrance {
    /// A button that leads to another site.
    Redirect,
    /// The form for a name and a password, which all providers with this entrance share.
    PasswordForm,
    /// The form of the endpoint with this name. The page shows it if it has no other, and else a button.
    Form(&'static str),
}

pub enum RefreshOutcome {
    Renewed(Session),
    /// The tokens were replaced, so they must be kept, but the claims could not be read.
    TokensOnly(Session, Outage),
    /// The provider no longer vouches for the user.
    Ended(String),
    Failed(Outage),
}

/// A failure that says nothing about the user.
#[derive(Clone, Debug)]
pub struct Outage {
    pub cause: String,
    /// How long the provider has asked to be left alone.
    pub retry_after: Duration,
}

impl<C: Into<String>> From<C> for Outage {
    fn from(cause: C) -> Self {
        Self { cause: cause.into(), retry_after: Duration::ZERO }
    }
}

/// The ways to sign in of one config, in its order.
pub struct SignInMethods {
    pub config: Arc<Config>,
    all: Vec<Arc<dyn SignInMethod>>,
}

impl SignInMethods {
    pub fn new(config: Arc<Config>, all: Vec<Arc<dyn SignInMethod>>) -> Self {
        Self { config, all }
    }

    pub fn iter(&self) -> impl Iterator<Item = &dyn SignInMethod> {
        self.all.iter().map(|method| &**method)
    }

    pub fn get(&self, id: &str) -> Option<&dyn SignInMethod> {
        self.iter().find(|method| method.id() == id)
    }

    /// The first of a type, for the endpoint that has its form.
    pub fn find<M: SignInMethod>(&self) -> Option<Arc<M>> {
        self.all.iter().find_map(|method| {
            let method: Arc<dyn Any + Send + Sync> = method.clone();
            method.downcast().ok()
        })
    }

    /// The one whose users are local accounts.
    pub fn for_local_accounts(&self) -> Option<&dyn SignInMethod> {
        self.iter().find(|method| method.account_tie() == AccountTie::IsAccount)
    }

    /// The one that signed a session in. `None` if the config no longer has it, which ends the session.
    pub fn of(&self, session: &Session) -> Option<&dyn SignInMethod> {
        self.get(&session.identity.provider).filter(|method| method.recognizes(session))
    }
}

impl dyn SignInMethod {
    pub fn person(&self, subject: &str) -> Person {
        Person { provider: self.id().into(), issuer: self.issuer().into(), subject: subject.into() }
    }

    /// For one of its users, of whom only the subject is known.
    pub fn bind_subject(&self, subject: &str, since: Since) -> Binding {
        Binding {
            tie: self.account_tie(),
            outage_grace: self.outage_grace(),
            ..Binding::new(self.person(subject), since)
        }
    }

    pub fn bind_identity(&self, identity: &Identity, since: Since) -> Binding {
        Binding {
            addresses: identity.email.iter().cloned().collect(),
            ..self.bind_subject(&identity.subject, since)
        }
    }

    /// For a session, or for what a grant or a half-finished sign-in has kept of one.
    pub fn bind(&self, session: &Session) -> Binding {
        let since = Since::recorded_or(session.generation, session.created);
        Binding {
            addresses: session.addresses().cloned().collect(),
            accounts: session.accounts().cloned().collect(),
            ..self.bind_subject(&session.identity.subject, since)
        }
    }
}
