//! `doorward users list`

use std::collections::HashSet;

use serde_json::{Value, json};

use super::{CommandResult, Failed, listing};
use crate::administration::Administration;
use crate::people::accounts::Account;
use crate::people::{AccountTie, Binding, KnownPerson, Name, Since};

const COLUMNS: [&str; 8] =
    ["email", "username", "groups", "totp", "disabled", "user", "factors", "last_sign_in"];
const COLUMNS_OF_ALL: [&str; 8] =
    ["email", "username", "groups", "added", "status", "user", "factors", "last_sign_in"];

pub async fn run(administration: &Administration<'_>, all: bool, json: bool) -> CommandResult {
    if !all {
        let accounts = administration.accounts()?.all().await?;
        let rows = accounts.iter().map(|account| row(&administration.user(account), account));
        return listing::show(rows.collect(), &COLUMNS, json);
    }
    let mut rows = everyone(administration).await?;
    if json {
        // The table's summary of `added_groups`.
        for row in rows.iter_mut().filter_map(Value::as_object_mut) {
            row.remove("added");
        }
    }
    listing::show(rows, &COLUMNS_OF_ALL, json)
}

fn row(user: &str, account: &Account) -> Value {
    json!({
        "user": user,
        "email": account.email,
        "username": account.username,
        "name": account.name,
        "groups": account.groups,
        "totp": account.totp.is_some(),
        "factors": account.factors(),
        "last_sign_in": account.last_sign_in.map(|at| at.to_string()),
        "disabled": account.disabled,
        "created": account.created.to_string(),
    })
}

/// Local users, then the people of other providers, then blocks and added groups for anyone else.
async fn everyone(administration: &Administration<'_>) -> Result<Vec<Value>, Failed> {
    let people = administration.people;
    people.read_changes().await?;
    let mut rows = Vec::new();
    let mut shown = HashSet::new();
    let mut add = |mut row: Value, binding: Option<&Binding>, name: Name| {
        let overview = binding.map(|binding| people.overview(binding)).unwrap_or_default();
        let blocks = [overview.blocks, people.blocks_on(std::slice::from_ref(&name))].concat();
        let blocks: std::collections::BTreeSet<_> =
            blocks.iter().map(|name| administration.describe(name)).collect();
        let added = &overview.added_groups;
        row["status"] = match (blocks.is_empty(), row["disabled"] == true) {
            (false, _) => "blocked",
            (true, true) => "disabled",
            (true, false) => "active",
        }
        .into();
        row["blocked"] = (!blocks.is_empty()).into();
        row["blocked_as"] = json!(blocks);
        row["added"] = added.iter().map(ToString::to_string).collect();
        row["added_groups"] = added
            .iter()
            .map(|group| json!({ "name": group.name, "until": group.until.map(|at| at.to_string()) }))
            .collect();
        // A block on someone's own address needs no row of its own.
        shown.extend(binding.and_then(|binding| binding.addresses.first()).map(Name::address));
        if shown.insert(name) || row["created"].is_string() {
            rows.push(row);
        }
    };

    if let Ok(accounts) = administration.accounts() {
        for account in accounts.all().await? {
            let binding = administration.bind_account(&account)?;
            add(row(&binding.person.user(), &account), Some(&binding), binding.own_name());
        }
    }
    let methods = &administration.sessions.methods;
    for KnownPerson { person, profile, created, last_sign_in } in administration.known(None).await?
    {
        let Some(method) = methods.get(&person.provider) else { continue };
        let mut binding = method.bind_subject(&person.subject, Since::Now);
        binding.addresses = profile.addresses;
        let mut own = Account::default();
        if binding.tie != AccountTie::None {
            let with_a_say = people.accounts_with_a_say(&binding).await?;
            binding.accounts = with_a_say.iter().map(Account::binding).collect();
            let disabled = with_a_say.iter().any(|account| account.disabled);
            own = with_a_say.into_iter().find(|account| !account.is_local()).unwrap_or_default();
            own.disabled = disabled;
        }
        let email = binding.addresses.first().cloned();
        let described = Account {
            email,
            username: profile.username,
            name: profile.name,
            groups: profile.groups,
            created,
            last_sign_in,
            ..own
        };
        add(row(&person.user(), &described), Some(&binding), binding.own_name());
    }
    for name in people.marked_names() {
        let mut row = row("", &Account::default());
        row["created"] = Value::Null;
        row["email"] = json!(name.as_address());
        row["user"] = json!(name.as_address().is_none().then(|| administration.describe(&name)));
        let user = name.as_user().and_then(|user| user.split_once(':'));
        let binding = user.and_then(|(provider, subject)| {
            Some(methods.get(provider)?.bind_subject(subject, Since::Now))
        });
        add(row, binding.as_ref(), name);
    }
    // An entry whose groups have all lapsed says nothing about someone who has never signed in.
    rows.retain(|row| {
        row["created"].is_string() || row["blocked"] == true || row["added_groups"] != json!([])
    });
    Ok(rows)
}
