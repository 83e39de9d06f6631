//! `doorward login`, `token` and `logout`: the client's side of sign-in from a terminal (RFC 8628).

mod credentials;
mod server;

use std::io::Write;
use std::time::Duration;

use serde::Deserialize;
use url::Url;

use super::{CommandResult, Failed, block_on, failed, print};
use crate::clock::Time;
use crate::grants::authorization_server::DEVICE_CODE_GRANT;
use crate::secret::Secret;
use credentials::{Credential, CredentialFile};
use server::{CallError, Server, issuers_for};

/// A token is printed only if it lasts this much longer.
const LEAST_TIME_LEFT: Duration = Duration::from_secs(300);
/// What RFC 8628 sets as the interval between polls, and as the step after `slow_down`.
const POLL_STEP: Duration = Duration::from_secs(5);

#[derive(clap::Args)]
pub struct Options {
    /// The address at which people sign in, such as https://auth.example.com
    url: Url,
}

#[derive(Deserialize)]
struct DeviceAuthorization {
    device_code: Secret,
    user_code: String,
    verification_uri_complete: Url,
    interval: Option<u16>,
}

#[derive(Deserialize)]
struct Tokens {
    access_token: Secret,
    refresh_token: Secret,
    expires_in: u64,
}

pub fn login(Options { url }: &Options) -> CommandResult {
    // If the file cannot be used, that should show before anything is approved.
    drop(CredentialFile::lock()?);
    block_on(async {
        let server = Server::discover(url).await?;
        let endpoint = server.device_authorization_endpoint.as_ref();
        let endpoint = endpoint.ok_or_else(|| {
            failed(format_args!(
                "{} has no sign-in from a terminal; its config needs `tokens`",
                server.issuer
            ))
        })?;
        let asked: DeviceAuthorization = server::post(endpoint, &[]).await?;
        say(&format!(
            "Open this page in a browser:\n\n  {}\n\nApprove there only if it shows the code {}",
            asked.verification_uri_complete,
            server::printable(&asked.user_code)
        ));
        let tokens = wait_for_approval(&server, &asked).await?;

        let mut file = CredentialFile::lock()?;
        let issuer = server.issuer.clone();
        let replaced = file.sites.insert(issuer.clone(), credential(server, tokens));
        file.save()?;
        if let Some(old) = replaced {
            // If this fails, the old sign-in stays on the account page until it expires.
            let _ = revoke(&old).await;
        }
        say(&format!("\nSigned in to {issuer}. `doorward token {issuer}` prints an access token."));
        Ok(())
    })
}

pub fn token(Options { url }: &Options) -> CommandResult {
    // The lock lasts until the new refresh token is saved, since each works only once.
    let mut file = CredentialFile::lock()?;
    let (issuer, mut current) = signed_in(&file, url)?;
    if current.expires.since(Time::system()) < LEAST_TIME_LEFT {
        let form =
            [("grant_type", "refresh_token"), ("refresh_token", current.refresh_token.expose())];
        let tokens = block_on(async {
            server::post(&current.server.token_endpoint, &form).await.map_err(|error| match error {
                CallError::Refused { description, .. } => failed(format_args!(
                    "{description}\nTo sign in again, run `doorward login {issuer}`"
                )),
                other => other.into(),
            })
        })?;
        current = credential(current.server, tokens);
        file.sites.insert(issuer, current.clone());
        file.save()?;
    }
    print(server::printable(current.access_token.expose()))
}

/// If the site cannot be told, the credential is kept, so that the command can be run again.
pub fn logout(Options { url }: &Options) -> CommandResult {
    let mut file = CredentialFile::lock()?;
    let (issuer, current) = signed_in(&file, url)?;
    block_on(async { Ok(revoke(&current).await?) })?;
    file.sites.remove(&issuer);
    file.save()?;
    print(format_args!("Signed out of {issuer}"))
}

async fn wait_for_approval(server: &Server, asked: &DeviceAuthorization) -> Result<Tokens, Failed> {
    const MOST_FAILURES_IN_A_ROW: u32 = 5;
    let mut interval =
        asked.interval.map_or(POLL_STEP, |seconds| Duration::from_secs(seconds.max(1).into()));
    let (form, mut failures) =
        ([("grant_type", DEVICE_CODE_GRANT), ("device_code", asked.device_code.expose())], 0);
    loop {
        tokio::time::sleep(interval).await;
        match server::post(&server.token_endpoint, &form).await {
            Ok(tokens) => return Ok(tokens),
            Err(CallError::Refused { code, .. }) if code == "authorization_pending" => failures = 0,
            Err(CallError::Refused { code, .. }) if code == "slow_down" => interval += POLL_STEP,
            Err(CallError::Failed(_)) if failures < MOST_FAILURES_IN_A_ROW => failures += 1,
            Err(error) => return Err(error.into()),
        }
    }
}

fn signed_in(file: &CredentialFile, url: &Url) -> Result<(String, Credential), Failed> {
    let found = issuers_for(url)
        .into_iter()
        .find_map(|issuer| Some((file.sites.get(&issuer)?.clone(), issuer)));
    let (credential, issuer) = found.ok_or_else(|| {
        let origin = url.origin().ascii_serialization();
        failed(format_args!("you are not signed in to {origin}; run `doorward login {origin}`"))
    })?;
    Ok((issuer, credential))
}

async fn revoke(credential: &Credential) -> Result<(), CallError> {
    let form = [("token", credential.refresh_token.expose())];
    server::send_form(&credential.server.revocation_endpoint, &form).await.map(drop)
}

fn credential(
    server: Server,
    Tokens { access_token, refresh_token, expires_in }: Tokens,
) -> Credential {
    Credential {
        server,
        access_token,
        refresh_token,
        expires: Time::system() + Duration::from_secs(expires_in),
    }
}

/// To stderr, so that it is seen even when the output is captured.
fn say(text: &str) {
    let _ = writeln!(std::io::stderr(), "{text}");
}
