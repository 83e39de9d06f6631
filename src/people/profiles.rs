//! The record of each person who has signed in with another provider than `password`. A local
//! user's record is their account.

use serde::{Deserialize, Serialize};

use super::People;
use super::accounts::{PEOPLE_VERSION, escape_like};
use super::binding::{AccountTie, Binding};
use super::person::Person;
use crate::clock::Time;
use crate::email::Email;
use crate::identity::Identity;
use crate::store::{Statement, StoreError};

pub struct KnownPerson {
    pub person: Person,
    pub profile: Profile,
    pub created: Time,
    pub last_sign_in: Option<Time>,
}

/// What their provider last said of them. It is a stored format, and decides no request.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Profile {
    /// The first is the one that apps are given.
    pub addresses: Vec<Email>,
    pub username: Option<String>,
    pub name: Option<String>,
    pub groups: Vec<String>,
}

impl People {
    /// Records what a provider has just said of a person. `signed_in` is `None` for a refresh, and
    /// for a sign-in that was refused.
    pub async fn note_profile(
        &self,
        binding: &Binding,
        identity: &Identity,
        signed_in: Option<Time>,
    ) -> Result<(), StoreError> {
        const KEEP: &str = "INSERT INTO doorward_people (provider, issuer, subject, profile, mailboxes, created, last_sign_in) \
            VALUES ($1, $2, $3, $4, $5, $6, $7) ON CONFLICT (provider, issuer, subject) DO UPDATE \
            SET profile = excluded.profile, mailboxes = excluded.mailboxes, last_sign_in = \
            CASE WHEN excluded.last_sign_in > 0 THEN excluded.last_sign_in ELSE doorward_people.last_sign_in END";
        let Some(accounts) = self.accounts() else { return Ok(()) };
        let Person { provider, issuer, subject } = &binding.person;
        if binding.tie == AccountTie::IsAccount {
            if signed_in.is_some() {
                // Listings alone show this, so a failure does not stop the sign-in.
                let _ = accounts.note_sign_in(subject).await;
            }
            return Ok(());
        }
        let profile = Profile {
            addresses: binding.addresses.clone(),
            username: identity.username.clone(),
            name: identity.name.clone(),
            groups: identity.groups.clone(),
        };
        let mailboxes: String = binding.addresses.iter().map(mailbox_of).collect();
        let keep = Statement::new(KEEP)
            .text(&**provider)
            .text(&**issuer)
            .text(&**subject)
            .text(&*serde_json::json!(profile).to_string())
            .text(&*mailboxes)
            .integer(self.clock.now().0 as i64)
            .integer(signed_in.unwrap_or_default().0 as i64);
        accounts.changes(keep).await.map(drop)
    }

    /// Everyone, or those with an address whose mail reaches `mailbox`.
    pub async fn known(&self, mailbox: Option<&Email>) -> Result<Vec<KnownPerson>, StoreError> {
        const FIND: &str = "SELECT provider, issuer, subject, profile, created, last_sign_in FROM doorward_people \
            WHERE mailboxes LIKE $1 ESCAPE '!' ORDER BY provider, subject";
        let Some(accounts) = self.accounts() else { return Ok(Vec::new()) };
        let pattern = format!("%{}%", escape_like(&mailbox.map_or(String::new(), mailbox_of)));
        let query = Statement::new(FIND).since_version(PEOPLE_VERSION).text(&*pattern);
        let mut found = Vec::new();
        for row in accounts.rows(query).await? {
            let person = Person {
                provider: row.text("provider")?,
                issuer: row.text("issuer")?,
                subject: row.text("subject")?,
            };
            let profile: Profile = serde_json::from_str(&row.text("profile")?).map_err(|_| {
                StoreError::Refused(format!("the row of {:?} is damaged", person.user()))
            })?;
            if mailbox
                .is_none_or(|mailbox| profile.addresses.iter().any(|own| own.reaches(mailbox)))
            {
                found.push(KnownPerson {
                    person,
                    profile,
                    created: Time(row.integer("created")? as u64),
                    last_sign_in: Some(Time(row.integer("last_sign_in")? as u64))
                        .filter(|at| at.0 > 0),
                });
            }
        }
        Ok(found)
    }
}

fn mailbox_of(email: &Email) -> String {
    format!(" {} ", email.without_tag().key())
}
