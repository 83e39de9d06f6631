//! Everything that Doorward answers by itself: pages, JSON and redirects.

pub mod console;
mod context;
pub mod grants;
mod page;
mod style;
mod view;

use std::collections::BTreeMap;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use http::{HeaderValue, Response, StatusCode, header};
use minijinja::value::Serde;
use minijinja::{Environment, UndefinedBehavior, Value, context};
use sha2::{Digest, Sha256};

use crate::config::{Branding, Config};
use crate::request::{Fault, Reply};
pub use context::{NOTICE_COOKIE, Notice, PageContext, THEME_COOKIE, Theme};
pub use page::Page;
pub use view::*;

/// Pairs each file name with the file, from `templates/` beside the caller.
macro_rules! templates {
    ($($name:literal),* $(,)?) => { &[$(($name, include_str!(concat!("templates/", $name)))),*] };
}
pub(crate) use templates;

const TEMPLATES: &[(&str, &str)] = templates![
    "layout.html",
    "icons.html",
    "notice.html",
    "fields.html",
    "mail.html",
    "mail.txt",
    "account.html",
    "add_passkey.html",
    "setup.html",
    "console.html",
    "console_access.html",
    "console_events.html",
    "console_link.html",
    "console_sessions.html",
    "console_tokens.html",
    "grants.html",
    "new_token.html",
    "token_made.html",
    "consent.html",
    "client_mistake.html",
    "device_code.html",
    "device_approval.html",
    "device_answered.html",
    "console_user.html",
    "console_users.html",
    "ask_for_mail.html",
    "change_password.html",
    "confirm_link.html",
    "enrol.html",
    "recovery_codes.html",
    "second_factor.html",
    "verify.html",
    "denied.html",
    "launcher.html",
    "message.html",
    "onward.html",
    "sign_in.html",
    "sign_out.html",
    "signed_out.html",
];

const KEEP_FRAGMENT: &str = include_str!("keep_fragment.js");

const PASSKEY_SCRIPT: &str = include_str!("passkey.js");

pub struct Pages {
    /// What the site is called.
    pub site: String,
    built_in: Environment<'static>,
    /// With the operator's templates, if there are any.
    custom: Option<Environment<'static>>,
    policy: HeaderValue,
    /// The same, with leave for the scripts that are in use.
    policy_with_script: HeaderValue,
}

impl Pages {
    pub fn new(config: &Config) -> Self {
        let mut pages = Self::with(
            &config.public_url.host,
            &config.prefix,
            &config.home(),
            &config.branding,
            &[],
        );
        for templates in pages.custom.iter_mut().chain([&mut pages.built_in]) {
            templates.add_global("has_accounts", config.accounts.is_some());
            templates.add_global("has_grants", config.has_grants());
        }
        if config.has_passkeys() {
            let with_passkeys =
                [pages.policy_with_script.as_bytes(), b" ", hash_source(PASSKEY_SCRIPT).as_bytes()]
                    .concat();
            pages.policy_with_script = with_passkeys.try_into().expect("the policy is ASCII");
        }
        pages
    }

    /// With `more` templates that build on the same layout.
    pub fn with(
        host: &str,
        prefix: &str,
        home: &str,
        branding: &Branding,
        more: &'static [(&str, &str)],
    ) -> Self {
        let (site, style) = (branding.name.as_deref().unwrap_or(host), style::sheet(branding));
        let environment = |custom: BTreeMap<String, String>| {
            let mut templates = Environment::new();
            templates.set_undefined_behavior(UndefinedBehavior::SemiStrict);
            templates.set_loader(move |name| {
                let built_in = || {
                    TEMPLATES
                        .iter()
                        .chain(more)
                        .find(|known| known.0 == name)
                        .map(|known| known.1.into())
                };
                Ok(custom.get(name).cloned().or_else(built_in))
            });
            templates.add_global("site", site.to_owned());
            templates.add_global("prefix", prefix.to_owned());
            templates.add_global("home", home.to_owned());
            templates.add_global("accent", style::accent(branding));
            templates.add_global(
                "logo",
                Value::from_safe_string(branding.logo.clone().unwrap_or_default()),
            );
            templates.add_global("style", Value::from_safe_string(style.clone()));
            templates.add_global("passkey_script", Value::from_safe_string(PASSKEY_SCRIPT.into()));
            templates.add_global("keep_fragment", Value::from_safe_string(KEEP_FRAGMENT.into()));
            templates
        };
        // No `form-action`: browsers apply it to the redirects after a form, which go to providers.
        let policy = format!(
            "default-src 'none'; style-src {}; img-src data:; base-uri 'none'; frame-ancestors 'none'",
            hash_source(&style)
        );

        Self {
            policy_with_script: format!("{policy}; script-src {}", hash_source(KEEP_FRAGMENT))
                .try_into()
                .expect("the policy is ASCII"),
            site: site.into(),
            built_in: environment(BTreeMap::new()),
            custom: (!branding.templates.is_empty())
                .then(|| environment(branding.templates.clone())),
            policy: policy.try_into().expect("the policy is ASCII"),
        }
    }

    pub fn render<P: Page>(
        &self,
        status: StatusCode,
        page: &P,
        page_context: PageContext,
    ) -> Reply {
        let Ok(html) = self.fill(P::TEMPLATE, page, page_context) else {
            return text(StatusCode::INTERNAL_SERVER_ERROR, "This page cannot be shown.\n");
        };
        let mut reply = reply(status, "text/html; charset=utf-8", html);
        let policy =
            if [SignIn::TEMPLATE, SecondFactor::TEMPLATE, AddPasskey::TEMPLATE, Setup::TEMPLATE]
                .contains(&P::TEMPLATE)
            {
                &self.policy_with_script
            } else {
                &self.policy
            };
        reply.headers_mut().insert(header::CONTENT_SECURITY_POLICY, policy.clone());
        reply
    }

    /// If the operator's template fails, the built-in one is used, so that people can still sign in.
    pub fn fill(
        &self,
        name: &str,
        page: &impl serde::Serialize,
        page_context: PageContext,
    ) -> Result<String, Fault> {
        let values = context! { page => Serde(page), theme => Serde(page_context.theme), notice => Serde(page_context.notice) };
        let attempt = |templates: &Environment<'_>| {
            let filled = templates.get_template(name).and_then(|template| template.render(&values));
            filled
                .inspect_err(|cause| tracing::error!(template = name, %cause, "a template failed"))
                .ok()
        };
        self.custom
            .iter()
            .chain([&self.built_in])
            .find_map(attempt)
            .ok_or_else(|| Fault::internal("a template failed"))
    }

    /// Turns an error into an answer: a page if there is a `PageContext`, else JSON.
    pub fn fault(&self, fault: &Fault, request_id: &str, page: Option<PageContext>) -> Reply {
        let Fault { status, title, sentence, .. } = fault;
        let mut reply = if let Some(page_context) = page {
            self.render(
                *status,
                &Message {
                    title,
                    sentence,
                    retry: fault.retry.as_deref(),
                    sign_in: fault.sign_in.as_deref(),
                    request_id,
                },
                page_context,
            )
        } else {
            json(
                *status,
                &serde_json::json!({ "error": fault.code, "message": sentence, "request_id": request_id }),
            )
        };
        reply.headers_mut().extend(fault.header.as_deref().cloned());
        reply
    }
}

/// An error in the form that OAuth clients read (RFC 6749 §5.2).
pub fn oauth_error(fault: &Fault) -> Reply {
    let code = match fault.code {
        "bad_request" | "body_too_large" | "method_not_allowed" | "request_timeout" => {
            "invalid_request"
        }
        "unavailable" | "too_many_attempts" => "temporarily_unavailable",
        "internal" => "server_error",
        code => code,
    };
    let description = fault.sentence.replace('’', "'");
    let mut reply =
        json(fault.status, &serde_json::json!({ "error": code, "error_description": description }));
    reply.headers_mut().extend(fault.header.as_deref().cloned());
    reply
}

/// Lets a page have this inline script or style sheet.
fn hash_source(text: &str) -> String {
    format!("'sha256-{}'", STANDARD.encode(Sha256::digest(text)))
}

pub fn json(status: StatusCode, value: &serde_json::Value) -> Reply {
    reply(status, "application/json", value.to_string())
}

pub fn text(status: StatusCode, text: &str) -> Reply {
    reply(status, "text/plain; charset=utf-8", text.into())
}

/// 302 for a GET, and 303 otherwise, so that a form is not posted on.
pub fn redirect(method: &http::Method, location: &str) -> Reply {
    let is_get = matches!(*method, http::Method::GET | http::Method::HEAD);
    let mut reply = text(if is_get { StatusCode::FOUND } else { StatusCode::SEE_OTHER }, "");
    let location =
        percent_encoding::utf8_percent_encode(location, percent_encoding::CONTROLS).to_string();
    reply
        .headers_mut()
        .insert(header::LOCATION, location.try_into().expect("it is ASCII without controls"));
    reply
}

pub fn with_cookies(mut reply: Reply, lines: impl IntoIterator<Item = HeaderValue>) -> Reply {
    for line in lines {
        reply.headers_mut().append(header::SET_COOKIE, line);
    }
    reply
}

fn reply(status: StatusCode, content_type: &'static str, body: String) -> Reply {
    let mut reply = Response::new(body.into());
    *reply.status_mut() = status;
    let fixed = [
        (header::CONTENT_TYPE, content_type),
        (header::CACHE_CONTROL, "no-store"),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        // Keeps codes in the address out of Referer. `no-referrer` would blank a form's Origin.
        (header::REFERRER_POLICY, "strict-origin"),
    ];
    reply.headers_mut().extend(fixed.map(|(name, value)| (name, HeaderValue::from_static(value))));
    reply
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_config_knows_every_template() {
        let mut built_in: Vec<_> =
            super::TEMPLATES.iter().map(|known| known.0).chain(["custom.css"]).collect();
        let mut named: Vec<_> = crate::config::TEMPLATE_NAMES.split(' ').collect();
        built_in.sort_unstable();
        named.sort_unstable();
        assert_eq!(built_in, named);
    }
}
