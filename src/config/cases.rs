//! Made-up requests, for `tests` and for `doorward explain`.

use std::net::{IpAddr, Ipv4Addr};
use std::str::FromStr;
use std::time::Duration;

use http::{Method, Uri};
use schemars::JsonSchema;
use serde::Deserialize;

use super::checker::Checker;
use super::condition::NamesInScope;
use super::routes::MethodName;
use super::values::Span;
use super::yaml::{At, List, Ordered, Parsed, Place};
use crate::clock::Time;
use crate::email::Email;
use crate::identity::Identity;
use crate::request::Host;

pub struct Test {
    pub(super) place: Place,
    pub name: Option<String>,
    pub case: Case,
    pub expect: Expect,
}

#[derive(Clone)]
pub struct Case {
    pub request: Request,
    pub from: Option<IpAddr>,
    /// The `Destination` header of a COPY or MOVE.
    pub destination: Option<String>,
    /// The MCP tool that it calls.
    pub tool: Option<String>,
    /// `None` for a visitor.
    pub person: Option<Person>,
}

#[derive(Clone)]
pub struct Request {
    pub method: Method,
    /// `None` for the host of `public_url`.
    pub host: Option<Host>,
    pub target: Uri,
}

#[derive(Clone, Default)]
pub struct Person {
    pub provider: Option<String>,
    pub subject: Option<String>,
    pub email: Option<Email>,
    pub name: Option<String>,
    pub username: Option<String>,
    pub groups: Vec<String>,
    pub claims: Vec<(String, String)>,
    pub mfa: bool,
    pub signed_in_ago: Duration,
}

#[derive(Clone, Copy, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Expect {
    Allow,
    Deny,
    Login,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, expecting = "a test, like { request: GET /admin, expect: login }")]
pub struct TestFile {
    /// Shown if the test fails.
    name: Option<String>,
    /// A method, and a path or a full URL: `GET /admin/users`.
    request: Parsed<Request>,
    /// The client's address. Default: one that is in no private network.
    from: Option<Parsed<IpAddr>>,
    /// For a WebDAV `COPY` or `MOVE`, its `Destination` header: a path or a full URL.
    destination: Option<String>,
    /// On an `mcp` route, the tool that the request calls.
    tool: Option<String>,
    /// Who is signed in. Leave it out for a visitor.
    r#as: Option<PersonFile>,
    /// The decision. A path that is refused as malformed counts as `deny`.
    expect: Expect,
}

#[derive(Deserialize, JsonSchema)]
#[serde(
    deny_unknown_fields,
    expecting = "a person, like { email: bo@example.com, groups: [sales] }"
)]
struct PersonFile {
    /// The provider and subject at once, as `<provider id>:<subject>`.
    user: Option<At<String>>,
    /// Default: the first provider.
    provider: Option<At<String>>,
    /// Default: the address, else `someone`.
    subject: Option<String>,
    /// A verified address.
    email: Option<Parsed<Email>>,
    /// The person's name.
    name: Option<String>,
    /// The user name.
    username: Option<String>,
    /// The groups. Roles follow from `roles`.
    #[serde(default)]
    groups: Vec<String>,
    /// Claims, named as in the rules. `sub` and `email` follow from the above unless given.
    #[serde(default)]
    claims: Ordered<String, List<String>>,
    /// Whether the sign-in used a second factor. Default: `false`.
    #[serde(default)]
    mfa: bool,
    /// How long ago the sign-in was. Default: just now.
    signed_in_ago: Option<Parsed<Span>>,
}

impl At<TestFile> {
    pub fn check(self, scope: NamesInScope<'_>, checker: &mut Checker) -> Test {
        let TestFile { name, request, from, destination, tool, r#as, expect } = self.value;
        let person = r#as.map(|person| person.check(scope, checker));
        Test {
            place: self.place,
            name,
            expect,
            case: Case {
                request: request.0,
                from: from.map(|from| from.0),
                destination,
                tool,
                person,
            },
        }
    }
}

impl PersonFile {
    fn check(mut self, scope: NamesInScope<'_>, checker: &mut Checker) -> Person {
        if let Some(At { place, value: user }) = self.user {
            let parts =
                user.split_once(':').filter(|_| self.provider.is_none() && self.subject.is_none());
            let parts = checker.take(
                place,
                parts.ok_or(
                    "a user reads <provider id>:<subject>, and stands in for those two keys",
                ),
            );
            (self.provider, self.subject) =
                parts.map(|(id, subject)| (At { place, value: id.into() }, subject.into())).unzip();
        }
        self.provider.iter().for_each(|id| scope.check_provider(id, id.place, checker));
        Person {
            provider: self.provider.map(|id| id.value),
            subject: self.subject,
            email: self.email.map(|email| email.0),
            name: self.name,
            username: self.username,
            groups: self.groups,
            claims: self
                .claims
                .0
                .into_iter()
                .flat_map(|(name, values)| {
                    values.0.into_iter().map(move |value| (name.clone(), value))
                })
                .collect(),
            mfa: self.mfa,
            signed_in_ago: Span::or_secs(self.signed_in_ago, 0),
        }
    }
}

/// As a test would have it.
impl std::fmt::Display for Request {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let origin =
            self.host.as_ref().map_or(String::new(), |host| format!("https://{}", host.name()));
        write!(f, "{} {origin}{}", self.method, self.target.path())
    }
}

/// Without the caller.
impl std::fmt::Display for Case {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.request.fmt(f)?;
        self.tool.iter().try_for_each(|tool| write!(f, " calling {tool}"))?;
        self.from
            .iter()
            .try_for_each(|from| write!(f, " from {}", crate::request::client_text(*from)))
    }
}

impl Case {
    /// From a range that is kept for examples, so that no `from` holds it by chance.
    pub const STRANGER: IpAddr = IpAddr::V4(Ipv4Addr::new(203, 0, 113, 1));
    pub fn client(&self) -> IpAddr {
        self.from.map_or(Self::STRANGER, |from| from.to_canonical())
    }
}

impl Person {
    pub fn identity(&self, first_provider: &str, now: Time) -> Identity {
        let email = self.email.as_ref().map(Email::to_string);
        let given_sub =
            self.claims.iter().find(|(name, _)| name == "sub").map(|(_, value)| &**value);
        let subject =
            self.subject.as_deref().or(given_sub).or(email.as_deref()).unwrap_or("someone");
        let values = |name: &str| {
            self.claims
                .iter()
                .filter(|claim| claim.0 == name)
                .map(|claim| &*claim.1)
                .collect::<Vec<_>>()
        };
        let given = self.claims.iter().map(|(name, _)| match values(name)[..] {
            [only] => (name.clone(), only.into()),
            ref several => (name.clone(), several.into()),
        });
        let usual = crate::claims::standard_claims(
            subject,
            self.email.as_ref(),
            self.name.as_deref(),
            self.username.as_deref(),
        );
        Identity {
            provider: self.provider.as_deref().unwrap_or(first_provider).into(),
            subject: subject.into(),
            email: self.email.clone(),
            name: self.name.clone(),
            username: self.username.clone(),
            groups: self.groups.clone(),
            claims: usual.into_iter().chain(given).collect(),
            signed_in: Some(now - self.signed_in_ago),
            mfa: self.mfa,
        }
    }
}

impl FromStr for Request {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        const FORM: &str = "expected a method and a path or URL, percent-encoded and without #, like GET /admin/users";
        let (method, url) =
            text.trim().split_once(' ').filter(|_| !text.contains('#')).ok_or(FORM)?;
        let target: Uri = url.trim().parse().map_err(|_| FORM)?;
        if !target.path().starts_with('/') {
            return Err(FORM.into());
        }
        let host = target
            .authority()
            .map(|host| Host::from_text(host.as_str()).ok_or(FORM))
            .transpose()?;
        Ok(Self { method: method.parse::<MethodName>()?.0, host, target })
    }
}

impl std::fmt::Display for Expect {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(match self {
            Self::Allow => "allow",
            Self::Deny => "deny",
            Self::Login => "login",
        })
    }
}
