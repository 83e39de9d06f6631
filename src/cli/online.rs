//! `doorward check --online`

use futures_util::FutureExt;
use futures_util::future::{LocalBoxFuture, join_all};

use super::{CommandResult, block_on, counted, failed, print};
use crate::authn::oauth::Providers;
use crate::clock::Clock;
use crate::config::Config;
use crate::people::accounts::Accounts;

use crate::{mail, proxy, store};

pub fn run(config: &Config) -> CommandResult {
    block_on(async {
        let providers = Providers::new(config, None, &Clock::default());
        let (names, probes): (Vec<_>, Vec<_>) = probes(config, &providers).into_iter().unzip();
        let outcomes = join_all(probes).await;
        for (name, outcome) in names.iter().zip(&outcomes) {
            print(outcome.as_ref().map_or_else(
                |cause| format!("FAILED  {name}: {}", cause.replace(char::is_control, " ")),
                |()| format!("ok      {name}"),
            ))?;
        }
        print(to_register(config))?;
        match outcomes.iter().filter(|outcome| outcome.is_err()).count() {
            0 => Ok(()),
            count => Err(failed(format_args!("{} failed", counted(count, "connection")))),
        }
    })
}

fn probes<'a>(
    config: &'a Config,
    providers: &'a Providers,
) -> Vec<(String, LocalBoxFuture<'a, Result<(), String>>)> {
    let mut all = Vec::new();
    // Plain OAuth 2 has no metadata or keys, so there is nothing to probe without a user.
    for provider in providers.iter().filter(|provider| provider.config.openid.is_some()) {
        let probe = async { provider.probe().await.map_err(|failure| failure.to_string()) };
        all.push((format!("provider {}", provider.id), probe.boxed_local()));
    }
    if let Some(directory) = crate::authn::Directory::new(config, &Clock::default()) {
        all.push((
            format!("provider {}", directory.id),
            async move { directory.probe().await }.boxed_local(),
        ));
    }
    if let Some(store) = store::open(&config.session.store, &Clock::default()) {
        all.push(("session store".into(), async move { Ok(store.ping().await?) }.boxed_local()));
    }
    if let Some(settings) = &config.accounts {
        let accounts = Accounts::to_inspect(&settings.database);
        all.push((
            "account database".into(),
            async move { Ok(accounts.ping().await?) }.boxed_local(),
        ));
    }
    if let Some(server) = config.mail.as_ref().and_then(|mail| mail.server.as_ref()) {
        all.push((
            format!("mail server {}:{}", server.host, server.port),
            mail::probe(server, &config.public_url.host).boxed_local(),
        ));
    }
    all.extend(config.upstreams.iter().map(|upstream| {
        (format!("app {}", upstream.address), proxy::probe(upstream).boxed_local())
    }));
    all
}

pub fn to_register(config: &Config) -> String {
    let mut text = String::new();
    for (id, oauth) in
        config.providers.iter().filter_map(|provider| Some((&provider.id, provider.oauth()?)))
    {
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
