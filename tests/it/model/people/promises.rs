//! What the manual promises about people, as plain code that shares nothing with the gateway.

use std::collections::BTreeSet;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Who {
    /// A local account with a second factor, and a linked identity at the OIDC provider.
    Local,
    /// An LDAP user. A local account with their address has a second factor.
    Directory,
    /// Someone who signs in by email link. A local account has their address.
    Mail,
    Oidc,
}

pub const EVERYONE: [Who; 4] = [Who::Local, Who::Directory, Who::Mail, Who::Oidc];
pub const WITH_ACCOUNTS: [Who; 3] = [Who::Local, Who::Directory, Who::Mail];

#[derive(Default)]
pub struct Person {
    pub is_blocked: bool,
    pub is_disabled: bool,
    /// At their provider.
    pub is_admin: bool,
    pub was_admin_at_latest_sign_in: bool,
    pub added_groups: BTreeSet<&'static str>,
    /// How often everything of theirs has been ended.
    endings: u32,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    Session,
    HostCookie,
    Token,
    /// An email link that has not been opened.
    EmailLink,
    /// A sign-in that waits for its second factor.
    SecondStep,
    SetupLink,
    /// A reset by a setup link, which waits for its second factor.
    WaitingReset,
}

/// Something that acts in a person's name, or will.
#[derive(Clone, Copy, Debug)]
pub struct Credential {
    pub who: Who,
    pub kind: Kind,
    /// Whether the sign-in was with a hardware key.
    pub is_strong: bool,
    was_admin: bool,
    endings: u32,
    /// Which issuer the sign-in went through, if any.
    issuer: Option<u32>,
    setup_links: u32,
}

#[derive(Default)]
pub struct Model {
    people: [Person; 4],
    issuer: u32,
    /// The issuer at which the local account has a linked identity.
    linked_at: Option<u32>,
    setup_links: u32,
}

impl Credential {
    /// What this one leads to or makes.
    pub fn leading_to(self, kind: Kind) -> Self {
        Self { kind, ..self }
    }
}

impl Model {
    pub fn person(&mut self, who: Who) -> &mut Person {
        &mut self.people[who as usize]
    }

    pub fn may_sign_in(&self, who: Who) -> bool {
        let person = &self.people[who as usize];
        !person.is_blocked && !person.is_disabled
    }

    pub fn begin(&mut self, who: Who, kind: Kind, is_at_issuer: bool) -> Credential {
        self.setup_links += u32::from(kind == Kind::SetupLink);
        let person = &mut self.people[who as usize];
        person.was_admin_at_latest_sign_in = person.is_admin;
        Credential {
            who,
            kind,
            is_strong: false,
            was_admin: person.is_admin,
            endings: person.endings,
            issuer: is_at_issuer.then_some(self.issuer),
            setup_links: self.setup_links,
        }
    }

    pub fn end_everything(&mut self, who: Who) {
        self.person(who).endings += 1;
    }

    pub fn is_linked(&self) -> bool {
        self.linked_at == Some(self.issuer)
    }

    pub fn link(&mut self) {
        self.linked_at = Some(self.issuer);
    }

    pub fn finish_reset(&mut self) {
        self.end_everything(Who::Local);
        self.linked_at = None;
    }

    /// The provider's users are now other people, who have no added groups.
    pub fn change_issuer(&mut self) {
        self.issuer += 1;
        self.person(Who::Oidc).added_groups.clear();
    }

    pub fn stands(&self, credential: &Credential) -> bool {
        let is_replaced = matches!(credential.kind, Kind::SetupLink | Kind::WaitingReset)
            && credential.setup_links != self.setup_links;
        credential.endings == self.people[credential.who as usize].endings
            && credential.issuer.is_none_or(|issuer| issuer == self.issuer)
            && !is_replaced
    }

    pub fn groups(&self, credential: &Credential) -> BTreeSet<&'static str> {
        let person = &self.people[credential.who as usize];
        let is_admin = match (credential.who, credential.kind) {
            (Who::Oidc, Kind::Token) => person.was_admin_at_latest_sign_in,
            // This provider's refreshes say nothing about groups.
            (Who::Oidc, _) => credential.was_admin,
            _ => person.is_admin,
        };
        person.added_groups.iter().copied().chain(is_admin.then_some("admins")).collect()
    }
}
