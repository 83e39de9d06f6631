//! Changing anyone's groups.

use std::time::Duration;

use super::{Administration, ChangeError, Somebody, refused};
use crate::people::{AddedGroup, Binding};
use crate::telemetry::SecurityEvent;

pub struct GroupChange<'a> {
    /// Whether the groups that were given here before are taken away first.
    pub replaces: bool,
    pub add: &'a [String],
    pub remove: &'a [String],
    /// For how long `add` is given. `None` if it lasts.
    pub lifetime: Option<Duration>,
}

impl GroupChange<'_> {
    fn keeps(&self, group: &String) -> bool {
        !self.replaces && !self.add.contains(group) && !self.remove.contains(group)
    }

    fn added(&self) -> impl Iterator<Item = &String> {
        self.add.iter().filter(|group| !self.remove.contains(group))
    }
}

impl Administration<'_> {
    /// A local account keeps its lasting groups itself. All others are added groups. Adding a group
    /// that the person was given before replaces its end, so that it can be shortened.
    pub async fn change_groups(
        &self,
        who: &Somebody,
        change: &GroupChange<'_>,
    ) -> Result<(), ChangeError> {
        if self.people.accounts().is_none() {
            return Err(refused(
                "groups are kept in the accounts database; add `accounts: { database: sqlite:doorward.db }`, and restart the gateway",
            ));
        }
        let until = change.lifetime.map(|lifetime| self.clock.now() + lifetime);
        let (binding, goes_to_account) = match who {
            Somebody::Local(account) => (self.bind_account(account)?, until.is_none()),
            Somebody::Outside(binding) => (binding.clone(), false),
        };
        let regroup = |groups: &mut Vec<AddedGroup>| {
            groups.retain(|group| change.keeps(&group.name));
            for name in change.added() {
                if !goes_to_account && groups.iter().all(|group| group.name != *name) {
                    let issuer = binding.person.issuer.clone();
                    groups.push(AddedGroup { name: name.clone(), issuer, until });
                }
            }
        };
        if self.people.change_added_groups(&binding, regroup).await? {
            self.record_added_groups(&binding).await;
        }
        let Somebody::Local(account) = who else { return Ok(()) };
        // An identity keeps what it was given before it was linked, for its earlier sessions and tokens.
        for identity in self.identities_of(account).await? {
            let take_away =
                |groups: &mut Vec<AddedGroup>| groups.retain(|group| change.keeps(&group.name));
            if self.people.change_added_groups(&identity, take_away).await? {
                self.record_added_groups(&identity).await;
            }
        }
        self.people
            .take_groups_at_earlier_issuers(&account.id, |group| change.keeps(group))
            .await?;
        let lasting = |current: &[String]| {
            let stays = |group: &&String| {
                change.keeps(group)
                    || goes_to_account
                        && !change.replaces
                        && change.added().any(|added| added == *group)
            };
            let mut groups: Vec<_> = current.iter().filter(stays).cloned().collect();
            if goes_to_account {
                groups.extend(change.added().cloned());
            }
            groups
        };
        if goes_to_account || lasting(&account.groups) != account.groups {
            self.regroup(account, lasting).await?;
        }
        Ok(())
    }

    async fn record_added_groups(&self, person: &Binding) {
        let added = self.people.overview(person).added_groups;
        let added: Vec<_> = added.iter().map(ToString::to_string).collect();
        let detail = format!("with the added groups [{}]", added.join(", "));
        self.record(SecurityEvent::GROUPS_CHANGED, Some(&person.person.user()), Some(&detail))
            .await;
    }
}
