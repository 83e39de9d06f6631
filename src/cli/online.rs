//! `doorward check --online`

use std::sync::Arc;

use futures_util::FutureExt;
use futures_util::future::{LocalBoxFuture, join_all};

use super::{CommandResult, block_on, counted, failed, print};
use crate::config::Config;
use crate::services::Services;
use crate::store::Access;

use crate::{mail, proxy};

pub fn run(config: &Arc<Config>) -> CommandResult {
    block_on(async {
        let services = Services::standalone(config.clone(), Access::ReadOnly);
        let (names, probes): (Vec<_>, Vec<_>) = probes(&services).into_iter().unzip();
        let outcomes = join_all(probes).await;
        for (name, outcome) in names.iter().zip(&outcomes) {
            let Some(outcome) = outcome else { continue };
            print(outcome.as_ref().map_or_else(
                |cause| format!("FAILED  {name}: {}", cause.replace(char::is_control, " ")),
                |()| format!("ok      {name}"),
            ))?;
        }
        print(to_register(config))?;
        match outcomes.iter().flatten().filter(|outcome| outcome.is_err()).count() {
            0 => Ok(()),
            count => Err(failed(format_args!("{} failed", counted(count, "connection")))),
        }
    })
}

/// Yields `None` if there was nothing to try.
type Probe<'a> = LocalBoxFuture<'a, Option<Result<(), String>>>;

fn probes(services: &Services) -> Vec<(String, Probe<'_>)> {
    let config = &services.config;
    let mut all = Vec::new();
    for method in services.methods.iter() {
        all.push((format!("provider {}", method.id()), method.probe().boxed_local()));
    }
    if let Some(store) = &services.storage.session_store {
        all.push((
            "session store".into(),
            async { Ok(store.probe().await?) }.map(Some).boxed_local(),
        ));
    }
    if let Some(accounts) = services.people.accounts() {
        all.push((
            "account database".into(),
            async { Ok(accounts.probe().await?) }.map(Some).boxed_local(),
        ));
    }
    if let Some(server) = config.mail.as_ref().and_then(|mail| mail.server.as_ref()) {
        all.push((
            format!("mail server {}:{}", server.host, server.port),
            mail::probe(server, &config.public_url.host).map(Some).boxed_local(),
        ));
    }
    all.extend(config.upstreams.iter().map(|upstream| {
        (format!("app {}", upstream.address), proxy::probe(upstream).map(Some).boxed_local())
    }));
    all
}

pub fn to_register(config: &Config) -> String {
    let mut text = String::new();
    for (id, oauth) in config.oauth_clients() {
        text += &format!(
            "\nRegister at the provider `{id}`:\n  redirect URI             {}\n",
            oauth.redirect_url
        );
        if oauth.openid.is_some() {
            text += &format!("  post-logout redirect URI {}\n", config.endpoint_url("signed_out"));
            text += &format!(
                "  back-channel logout URI  {}/{id}\n",
                config.endpoint_url("backchannel_logout")
            );
        }
    }
    text
}
