//! `doorward explain`

use std::net::IpAddr;
use std::sync::Arc;

use http::HeaderMap;

use super::{CommandResult, ConfigSource, bad_usage, local_users, print};
use crate::administration::{Administration, ChangeError};
use crate::admission::AdmissionControl;
use crate::admission::DryRun;
use crate::clock::Time;
use crate::config::{API_KEY_PROVIDER, Case, Config, Expect, Field, Person, Route, Span};
use crate::email::Email;
use crate::people::accounts::Account;
use crate::proxy::{Assertions, ForwardedIdentity, Proxy};
use crate::secret::Secret;
use crate::session::why_no_sign_in;
use crate::session::{Cookies, HeaderCache, ProviderTokens};

#[derive(clap::Args)]
pub struct Options {
    /// Such as GET
    method: String,
    /// A path, or a full URL for another host than that of public_url
    url: String,
    /// The client's address
    #[arg(long, value_name = "IP")]
    from: Option<IpAddr>,
    /// The Destination header of a WebDAV COPY or MOVE
    #[arg(long, value_name = "URL")]
    destination: Option<String>,
    /// On an mcp route, the tool that the request calls
    #[arg(long, value_name = "NAME")]
    tool: Option<String>,
    #[command(flatten)]
    person: Option<PersonOptions>,
    /// Use stand-ins for unset variables and missing secret files
    #[arg(long)]
    no_secrets: bool,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Who is signed in (none of these for a visitor)")]
struct PersonOptions {
    /// A verified address
    #[arg(long)]
    email: Option<Email>,
    /// A group; repeat it for several
    #[arg(long)]
    group: Vec<String>,
    /// A claim; repeat a name for a list
    #[arg(long, value_name = "NAME=VALUE", value_parser = |text: &str| pair(text, '='))]
    claim: Vec<(String, String)>,
    /// The provider and subject at once
    #[arg(long, value_name = "PROVIDER:SUBJECT", value_parser = |text: &str| pair(text, ':'), conflicts_with_all = ["provider", "subject"])]
    user: Option<(String, String)>,
    /// The provider's id; by default the first
    #[arg(long)]
    provider: Option<String>,
    /// The user's id at the provider
    #[arg(long)]
    subject: Option<String>,
    /// The user name
    #[arg(long)]
    username: Option<String>,
    /// The person's name
    #[arg(long)]
    name: Option<String>,
    /// The sign-in used a second factor
    #[arg(long)]
    mfa: bool,
    /// How long ago the sign-in was, such as 2h
    #[arg(long, value_name = "DURATION")]
    signed_in_ago: Option<Span>,
}

fn pair(text: &str, between: char) -> Result<(String, String), String> {
    text.split_once(between)
        .map(|(left, right)| (left.into(), right.into()))
        .ok_or(format!("it has no {between}"))
}

pub fn run(source: &ConfigSource, options: Options) -> CommandResult {
    let request =
        format!("{} {}", options.method, options.url).parse().unwrap_or_else(|why| bad_usage(why));
    let config = Arc::new(source.load_to_inspect(|vars| {
        vars.no_secrets = options.no_secrets;
        vars.masks_headers = true;
    })?);
    let (mut person, mut notes) = (options.person.map(|who| who.into_person(&config)), Vec::new());
    if !options.no_secrets && config.accounts.is_some() && person.is_some() {
        notes = local_users::read(&config, async |administration| {
            fill_in(&mut person, administration).await
        })
        .unwrap_or_else(|cause| {
            vec![format!(
                "The account database could not be read ({cause}), so only the flags count."
            )]
        });
    }
    let case = Case {
        request,
        from: options.from,
        destination: options.destination,
        tool: options.tool,
        person,
    };
    let (dry_run, control) = (
        DryRun::of_written(&case, &config).map_err(super::failed)?,
        AdmissionControl::new(config.clone()),
    );

    let who = dry_run.identity.as_ref().map_or("a visitor".into(), |identity| identity.user());
    let mut lines = vec![format!(
        "{} {} on {}, from {}, as {who}",
        dry_run.access.method,
        dry_run.access.uri.path(),
        dry_run.info.host.name(),
        dry_run.info.client
    )];
    lines.extend(notes);
    let matches = control.matches(&dry_run.access).ok();
    lines.extend(dry_run.steps(&config, &control));
    let (decision, why) = dry_run.outcome(&config, &control);
    lines.push(format!("\nDecision: {decision} {why}"));
    let needs_session = decision == Expect::Login
        || dry_run.identity.as_ref().is_some_and(|identity| identity.provider != API_KEY_PROVIDER);
    let no_provider = config.providers.is_empty().then(|| "there are no `providers`".into());
    if let Some(why) = no_provider.or_else(|| why_no_sign_in(&config, &dry_run.info.host.name()))
        && needs_session
    {
        lines.push(format!("But nobody can sign in here: {why}"));
    }
    if decision == Expect::Allow
        && let Some(route) = matches.and_then(|matches| matches.route())
    {
        let upstream = route
            .forwarding
            .upstream
            .map(|index| format!(" at {}", config.upstreams[index].address));
        lines.push(format!("\nThe app{} gets:", upstream.unwrap_or_default()));
        lines.extend(headers(route, &config, &dry_run));
    }
    print(lines.join("\n"))
}

impl PersonOptions {
    fn into_person(self, config: &Config) -> Person {
        let (provider, subject) = self
            .user
            .map_or((self.provider, self.subject), |(id, subject)| (Some(id), Some(subject)));
        if let Some(id) =
            provider.as_ref().filter(|id| *id != API_KEY_PROVIDER && config.provider(id).is_none())
        {
            bad_usage(format!("the config has no provider `{id}`"));
        }
        let signed_in_ago = self.signed_in_ago.map(|span| span.0).unwrap_or_default();
        Person {
            provider,
            subject,
            email: self.email,
            name: self.name,
            username: self.username,
            groups: self.group,
            claims: self.claim,
            mfa: self.mfa,
            signed_in_ago,
        }
    }
}

/// Completes a person from the accounts database, and says what was found. What the flags give is
/// kept, so that one can ask what other groups would change. Someone who is blocked becomes a visitor.
async fn fill_in(
    caller: &mut Option<Person>,
    administration: &Administration<'_>,
) -> Result<Vec<String>, ChangeError> {
    let (Some(person), Some(first)) = (caller.as_mut(), administration.config.providers.first())
    else {
        return Ok(Vec::new());
    };
    let provider = person.provider.clone().unwrap_or_else(|| first.id.clone());
    let mut notes = Vec::new();
    let address = person.email.as_ref().map(Email::to_string);
    if administration.is_local_provider(&provider)
        && let Some(user) = person.subject.clone().or(address).or(person.username.clone())
    {
        let account = match administration.find_account(&format!("{provider}:{user}")).await? {
            None => administration.find_account(&user).await?,
            found => found,
        };
        notes.push(match account {
            Some(account) => fill_in_local_user(person, &account, &provider),
            None => format!("The account database has no user {user}, so only the flags count."),
        });
    }
    let overview =
        administration.overview_of_identity(&person.identity(&provider, Time::system())).await?;
    for block in &overview.blocks {
        notes.push(format!(
            "{} is blocked, so this person cannot sign in.",
            administration.describe(block)
        ));
    }
    for group in &overview.added_groups {
        notes.push(format!("The account database adds the group {group}."));
    }
    overview.add_groups_to(&mut person.groups);
    if !overview.blocks.is_empty() {
        *caller = None;
    }
    Ok(notes)
}

fn fill_in_local_user(person: &mut Person, account: &Account, provider: &str) -> String {
    let known = account.identity(provider);
    let mut note = format!(
        "The account database has {} in the groups [{}].",
        account.login(),
        known.groups.join(", ")
    );
    if account.disabled {
        note += " The account is disabled, so it cannot sign in.";
    }
    person.subject = Some(known.subject);
    person.email = person.email.take().or(known.email);
    person.name = person.name.take().or(known.name);
    person.username = person.username.take().or(known.username);
    if person.groups.is_empty() {
        person.groups = known.groups;
    } else {
        note += " Those of --group are used instead.";
    }
    note
}

/// Whatever would work as a credential is left out, since this is for any identity that one names.
fn headers(route: &Route, config: &Arc<Config>, dry_run: &DryRun) -> Vec<String> {
    let [access_token, id_token] =
        ["<access token>", "<ID token>"].map(|text| Some(Secret::new(text)));
    let tokens = ProviderTokens { access_token, id_token, ..ProviderTokens::default() };
    let ready = HeaderCache::default();
    let subject = dry_run.caller().map(|caller| ForwardedIdentity {
        caller,
        tokens: Some(&tokens),
        header_cache: &ready,
    });
    let written = Proxy::new(
        config,
        Cookies::new(&config.session.cookie).into(),
        Assertions::new(config.clone()).into(),
        Arc::default(),
    )
    .headers_for_app(&HeaderMap::new(), route, &dry_run.info, subject);
    let headers = match written {
        Ok(headers) => headers,
        Err(fault) => return vec![format!("  none: {}", fault.cause.unwrap_or_default())],
    };

    let mut lines = Vec::new();
    for (name, value) in &headers {
        let template = route
            .headers
            .iter()
            .chain(&config.headers)
            .find(|header| header.name == name)
            .and_then(|header| header.value.as_ref());
        let looks_secret = ["auth", "secret", "token", "key", "pass"]
            .iter()
            .any(|word| name.as_str().contains(word));
        let shown = match template {
            Some(template) if template.0.contains(&Field::Assertion) => "<signed assertion>",
            Some(template) if template.is_constant() && looks_secret => "<hidden>",
            _ if name == "x-request-id" => "<new for each request>",
            _ if name == "cookie" => "<signed app cookie>",
            _ => str::from_utf8(value.as_bytes()).unwrap_or("<not UTF-8>"),
        };
        lines.push(format!("  {name}: {shown}"));
    }
    lines.sort();
    lines
}
