//! The headers that the app reads.

use serde_yaml::{Mapping, Value};

use super::provider::Provider;
use super::{Import, plain};

#[derive(Clone)]
pub struct Header {
    pub name: String,
    pub parts: Vec<HeaderPart>,
}

#[derive(Clone)]
pub enum HeaderPart {
    /// A field of oauth2-proxy's session, or a claim.
    Claim {
        name: String,
        prefix: String,
    },
    Secret {
        variable: Option<String>,
    },
    Basic,
}

fn header(name: String, prefix: &str, claim: &str) -> Header {
    Header { name, parts: vec![HeaderPart::Claim { name: claim.into(), prefix: prefix.into() }] }
}

impl Import {
    /// Under forward-auth the app reads what the front copies from oauth2-proxy's answer.
    pub(super) fn headers(&mut self, provider: &Provider, forward_auth: bool) -> Mapping {
        let given = match &self.alpha {
            None => self.headers_of_flags(forward_auth),
            Some(alpha) if forward_auth => alpha.response_headers.clone(),
            Some(alpha) => {
                let (given, has_others) =
                    (alpha.request_headers.clone(), !alpha.response_headers.is_empty());
                if has_others {
                    self.lose(
                        "injectResponseHeaders",
                        "with an upstream, identity goes to the app alone and not into answers",
                    );
                }
                given
            }
        };
        let mut headers = Mapping::new();
        for name in ["User", "Email", "Preferred-Username", "Groups", "Roles"] {
            let name = format!("X-Forwarded-{name}");
            if !given.iter().any(|header| header.name.eq_ignore_ascii_case(&name)) {
                headers.insert(name.into(), Value::Null);
            }
        }
        for Header { name, parts } in given {
            let parts: Option<Vec<_>> =
                parts.iter().map(|part| self.template(&name, part, provider)).collect();
            let value = parts
                .filter(|parts| !parts.is_empty())
                .map_or(Value::Null, |parts| parts.join(",").into());
            headers.insert(plain(&name).into(), value);
        }
        headers
    }

    fn headers_of_flags(&mut self, forward_auth: bool) -> Vec<Header> {
        let mut is_on = |key, default| self.settings.switch(key, default);
        let access_token = is_on("pass_access_token", false);
        let prefers_email = !forward_auth && is_on("prefer_email_to_user", false);
        let (family, passes, id_token) = if forward_auth {
            (
                "X-Auth-Request",
                is_on("set_xauthrequest", false),
                is_on("set_authorization_header", false),
            )
        } else {
            let passes = is_on("pass_basic_auth", true) | is_on("pass_user_headers", true);
            ("X-Forwarded", passes, is_on("pass_authorization_header", false))
        };
        let all = [
            ("User", passes, if prefers_email { "email" } else { "user" }),
            ("Email", passes && !prefers_email, "email"),
            ("Preferred-Username", passes, "preferred_username"),
            ("Groups", passes, "groups"),
            ("Access-Token", access_token && (passes || !forward_auth), "access_token"),
        ];
        let sent = all.into_iter().filter(|(_, is_sent, _)| *is_sent);
        sent.map(|(name, _, claim)| header(format!("{family}-{name}"), "", claim))
            .chain(id_token.then(|| header("Authorization".into(), "Bearer ", "id_token")))
            .collect()
    }

    fn template(&mut self, header: &str, part: &HeaderPart, provider: &Provider) -> Option<String> {
        let (name, prefix) = match part {
            HeaderPart::Claim { name, prefix } => (name.as_str(), prefix),
            HeaderPart::Secret { variable: Some(name) } => return Some(format!("${{{name}}}")),
            HeaderPart::Secret { variable: None } => {
                let name =
                    header.to_ascii_uppercase().replace(|c: char| !c.is_ascii_alphanumeric(), "_");
                return Some(self.variable(
                    &format!("HEADER_{name}"),
                    &format!("the value of the {header} header"),
                ));
            }
            HeaderPart::Basic => {
                self.lose(
                    header,
                    "the app gets no Basic header; have it read the identity headers",
                );
                return None;
            }
        };
        let field = match name {
            "user" => provider.user.into(),
            "email" => provider.email.clone(),
            "groups" | "access_token" | "id_token" => format!("{{{name}}}"),
            "refresh_token" | "created_at" | "expires_on" => {
                self.lose(header, format!("the app is never given `{name}`"));
                return None;
            }
            other => format!("{{claims.{}}}", plain(other)),
        };
        Some(plain(&prefix.replace('{', "{{").replace('}', "}}")) + &field)
    }
}
