//! Microsoft Entra ID: tenants, and groups that do not fit in a token.

use serde::Deserialize;

use super::http::{Http, all_pages};
use super::{Failure, invalid, text};
use crate::claims::{Claims, claim, has_value};
use crate::secret::Secret;

#[derive(Deserialize)]
struct Page {
    value: Vec<Membership>,
    #[serde(rename = "@odata.nextLink")]
    next: Option<String>,
}

#[derive(Deserialize)]
struct Membership {
    id: String,
    #[serde(rename = "@odata.type")]
    kind: String,
}

/// The issuer is known to be an admitted tenant's. The identity is made of `tid`, so it must agree.
pub fn check_tenant(claims: &Claims) -> Result<(), Failure> {
    match text(claims, "tid").zip(text(claims, "iss")) {
        Some((tenant, issuer))
            if issuer.trim_end_matches("v2.0").ends_with(&format!("/{tenant}/")) =>
        {
            Ok(())
        }
        _ => Err(invalid("the token's `tid` is not the tenant of its issuer")),
    }
}

/// Gives a v1 access token the name that v2 tokens have for the username.
pub fn upgrade_v1_claims(claims: &mut Claims) {
    if let Some(name) = text(claims, "upn").or_else(|| text(claims, "unique_name")) {
        claims.entry("preferred_username").or_insert(name.into());
    }
}

/// Past 200 groups, a token only says that there are some.
pub fn groups_overflow(claims: &Claims) -> bool {
    !has_value(claims, "groups")
        && (claim(claims, "_claim_names.groups").is_some() || claims.contains_key("hasgroups"))
}

/// The `groups` claim from Microsoft Graph, for a token that left it out.
pub async fn all_groups(http: &Http, graph: &str, token: &Secret) -> Result<Claims, Failure> {
    let first = format!("{graph}/v1.0/me/transitiveMemberOf?$select=id&$top=999");
    let all = all_pages(http, &first, token, |page| {
        page.json().map(|page: Page| (page.value, page.next))
    })
    .await?;
    let groups = all.into_iter().filter(|membership| membership.kind == "#microsoft.graph.group");
    Ok(Claims::from_iter([("groups".into(), groups.map(|group| group.id).collect())]))
}
