//! GitHub has no ID token. The profile, addresses, organisations and teams each take a call.

use serde::Deserialize;
use serde::de::DeserializeOwned;
use url::Url;

use super::Failure;
use super::http::{Http, ProviderResponse, all_pages};
use crate::claims::Claims;
use crate::secret::Secret;

#[derive(Deserialize)]
struct Address {
    email: String,
    primary: bool,
    verified: bool,
}

#[derive(Deserialize)]
struct Organization {
    login: String,
}

#[derive(Deserialize)]
struct Team {
    slug: String,
    organization: Organization,
}

pub async fn profile(
    http: &Http,
    user: &Url,
    api: &str,
    token: &Secret,
    scopes: &[String],
) -> Result<Claims, Failure> {
    let asked_for = |wanted: &[&str]| scopes.iter().any(|scope| wanted.contains(&scope.as_str()));
    let mut claims: Claims = http.get(user, Some(token)).await?.json()?;
    // The profile's own address is whichever one the user chose to show.
    claims.retain(|name, _| name != "email" && (name == "avatar_url" || !name.ends_with("url")));

    if asked_for(&["user:email", "user"]) {
        let addresses: Vec<Address> = list(http, api, "emails", token).await?;
        if let Some(primary) = addresses.into_iter().find(|address| address.primary) {
            claims.insert("email".into(), primary.email.into());
            claims.insert("email_verified".into(), primary.verified.into());
        }
    }
    if asked_for(&["read:org", "write:org", "admin:org"]) {
        let (organizations, teams) = tokio::try_join!(
            list::<Organization>(http, api, "orgs", token),
            list::<Team>(http, api, "teams", token)
        )?;
        let teams =
            teams.into_iter().map(|team| format!("{}/{}", team.organization.login, team.slug));
        claims.insert(
            "groups".into(),
            organizations.into_iter().map(|org| org.login).chain(teams).collect(),
        );
    }
    Ok(claims)
}

async fn list<T: DeserializeOwned>(
    http: &Http,
    api: &str,
    name: &str,
    token: &Secret,
) -> Result<Vec<T>, Failure> {
    all_pages(http, &format!("{api}/user/{name}?per_page=100"), token, |page| {
        Ok((page.json()?, next_link(page)))
    })
    .await
}

/// RFC 8288.
fn next_link(page: &ProviderResponse) -> Option<String> {
    let fields = page
        .response
        .headers()
        .get_all(http::header::LINK)
        .into_iter()
        .filter_map(|field| field.to_str().ok());
    let mut links =
        fields.flat_map(|field| field.split('<')).filter_map(|link| link.split_once('>'));
    links.find(|(_, params)| params.contains("rel=\"next\"")).map(|(url, _)| url.into())
}
