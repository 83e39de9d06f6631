//! What each known provider needs, worked out from the few values that its console shows.

use super::oauth_file::{AssertionAudience, AuthMethod, OAuthFile, Url};
use super::protocol::{Endpoints, Flavor, OpenId};
use super::types::Type;
use crate::config::yaml::Place;
use crate::request::Host;

const FACEBOOK_GRAPH_VERSION: &str = "v25.0";
const SELECT_ACCOUNT: (&str, &str) = ("prompt", "select_account");

pub struct Preset {
    pub name: Option<&'static str>,
    pub flavor: Flavor,
    pub openid: Option<OpenId>,
    pub endpoints: Endpoints,
    pub scopes: &'static str,
    pub authorize_params: Vec<(String, String)>,
    pub client_auth: Option<AuthMethod>,
    pub switch_account: (&'static str, &'static str),
    pub sign_in_again: (&'static str, &'static str),
    pub reports_auth_time: bool,
    pub takes_max_age_zero: bool,
    /// OpenID Connect Core §11: `offline_access` is ignored without `prompt=consent`.
    pub offline_needs_consent: bool,
    pub client_assertion_audience: AssertionAudience,
    pub username: &'static str,
    pub groups: &'static str,
    pub email_verified: Option<&'static str>,
}

/// With the place of the value at fault, if there is one.
type Mistake = (Option<Place>, &'static str);

pub fn of(r#type: Type, file: &OAuthFile) -> Result<Preset, Mistake> {
    match r#type {
        Type::Oidc => oidc(file),
        Type::Oauth2 => Ok(plain(None, "")),
        Type::Google => google(file),
        Type::Github => Ok(github(file)),
        Type::Cognito => cognito(file),
        Type::Entra => entra(file),
        Type::Keycloak => keycloak(file),
        Type::Gitlab => gitlab(file),
        Type::Auth0 => auth0(file),
        Type::Okta => okta(file),
        Type::Facebook => Ok(facebook()),
        Type::EmailLink | Type::Password | Type::Ldap => Err((None, "this is no OAuth provider")),
    }
}

fn plain(name: Option<&'static str>, scopes: &'static str) -> Preset {
    Preset {
        name,
        flavor: Flavor::Standard,
        openid: None,
        endpoints: Endpoints::default(),
        scopes,
        authorize_params: Vec::new(),
        client_auth: None,
        // Several providers refuse `select_account`, and all know `login`.
        switch_account: ("prompt", "login"),
        sign_in_again: ("prompt", "login"),
        reports_auth_time: true,
        takes_max_age_zero: true,
        offline_needs_consent: false,
        client_assertion_audience: AssertionAudience::TokenEndpoint,
        username: "preferred_username",
        groups: "groups",
        email_verified: None,
    }
}

/// An `issuer` in the file wins over the one that the preset would work out.
fn openid(
    name: Option<&'static str>,
    file: &OAuthFile,
    issuer: impl FnOnce() -> Result<String, Mistake>,
) -> Result<Preset, Mistake> {
    let issuer = file.issuer.as_ref().map_or_else(issuer, |given| Ok(given.0.text.clone()))?;
    if issuer.contains("/.well-known/") {
        return Err((None, "`issuer` is the part of the URL before /.well-known; remove the rest"));
    }
    let openid = OpenId {
        discovery_url: Some(discovery(&issuer)?),
        token_issuers: vec![issuer.clone()],
        bearer_issuers: vec![issuer.clone()],
        issuer,
    };
    Ok(Preset { openid: Some(openid), ..plain(name, "openid email profile") })
}

fn discovery(issuer: &str) -> Result<url::Url, Mistake> {
    let url = format!("{}/.well-known/openid-configuration", issuer.trim_end_matches('/'));
    url.parse().map_err(|_| (None, "these settings do not add up to a valid issuer URL"))
}

fn base(given: &Url, default: &str) -> String {
    given.as_ref().map_or(default, |given| given.0.text.trim_end_matches('/')).into()
}

fn domain(file: &OAuthFile) -> Result<&str, Mistake> {
    let given = file.domain.as_ref().ok_or((None, "`domain` is missing here; add it"))?;
    let domain = given.trim_start_matches("https://").trim_end_matches('/');
    Host::from_text(domain)
        .map(|_| domain)
        .ok_or((Some(given.place), "expected a domain like example.okta.com"))
}

fn oidc(file: &OAuthFile) -> Result<Preset, Mistake> {
    let preset = openid(None, file, || Err((None, "`issuer` is missing here; add it")))?;
    let host = file.issuer.as_ref().and_then(|issuer| issuer.0.url.host_str()).unwrap_or_default();
    let is_microsoft = host.starts_with("login.microsoftonline.")
        || host == "sts.windows.net"
        || [".b2clogin.com", ".ciamlogin.com"].iter().any(|ending| host.ends_with(ending));
    Ok(Preset {
        // Microsoft needs no prompt, and refuses it where only administrators may consent.
        offline_needs_consent: !is_microsoft,
        takes_max_age_zero: host != "gitlab.com",
        ..preset
    })
}

fn gitlab(file: &OAuthFile) -> Result<Preset, Mistake> {
    let preset = openid(Some("GitLab"), file, || Ok(base(&file.url, "https://gitlab.com")))?;
    // GitLab applies `max_age` again after the sign-in that it caused, and so asks without end.
    Ok(Preset { takes_max_age_zero: false, ..preset })
}

fn google(file: &OAuthFile) -> Result<Preset, Mistake> {
    let mut preset = openid(Some("Google"), file, || Ok("https://accounts.google.com".into()))?;
    if let Some(openid) = &mut preset.openid {
        openid.token_issuers.extend(openid.issuer.strip_prefix("https://").map(String::from));
        openid.bearer_issuers.clone_from(&openid.token_issuers);
    }
    let hosted_domains =
        file.hosted_domains.as_ref().map_or(Vec::new(), |domains| domains.0.clone());
    // Google has no `offline_access` scope, and sends a refresh token only with a consent screen.
    let mut params = vec![("access_type", "offline"), ("prompt", "consent")];
    match &hosted_domains[..] {
        [] => {}
        [only] => params.push(("hd", only)),
        _ => params.push(("hd", "*")),
    }
    Ok(Preset {
        authorize_params: params
            .into_iter()
            .map(|(name, value)| (name.into(), value.into()))
            .collect(),
        flavor: Flavor::Google { hosted_domains },
        switch_account: SELECT_ACCOUNT,
        sign_in_again: SELECT_ACCOUNT,
        reports_auth_time: false,
        ..preset
    })
}

fn github(file: &OAuthFile) -> Preset {
    let web = base(&file.url, "https://github.com");
    let hosted = web == "https://github.com" || web.ends_with(".ghe.com");
    let api = base(
        &file.api_url,
        &if hosted { web.replacen("://", "://api.", 1) } else { format!("{web}/api/v3") },
    );
    Preset {
        endpoints: Endpoints {
            authorize: format!("{web}/login/oauth/authorize").parse().ok(),
            token: format!("{web}/login/oauth/access_token").parse().ok(),
            userinfo: format!("{api}/user").parse().ok(),
            ..Endpoints::default()
        },
        flavor: Flavor::GitHub { api, issuer: format!("{web}/login/oauth") },
        client_auth: Some(AuthMethod::Post),
        switch_account: SELECT_ACCOUNT,
        sign_in_again: SELECT_ACCOUNT,
        username: "login",
        ..plain(Some("GitHub"), "user:email read:org offline_access")
    }
}

fn cognito(file: &OAuthFile) -> Result<Preset, Mistake> {
    let preset = openid(Some("Amazon Cognito"), file, || {
        let pool = file
            .user_pool_id
            .as_ref()
            .ok_or((None, "`user_pool_id` or `issuer` is missing here; add one"))?;
        let (region, _) = pool
            .split_once('_')
            .ok_or((Some(pool.place), "expected an id like eu-west-1_AbCdEf123"))?;
        Ok(format!("https://cognito-idp.{region}.amazonaws.com/{}", pool.value))
    })?;
    Ok(Preset {
        flavor: Flavor::Cognito,
        username: "cognito:username",
        groups: "cognito:groups",
        ..preset
    })
}

fn entra(file: &OAuthFile) -> Result<Preset, Mistake> {
    let tenants = &file
        .tenant
        .as_ref()
        .ok_or((None, "`tenant` is missing here; add the directory (tenant) id"))?
        .0;
    let is_guid =
        |id: &str| id.len() == 36 && id.bytes().all(|b| b.is_ascii_hexdigit() || b == b'-');
    if let Some(wrong) = tenants.iter().find(|tenant| !is_guid(tenant)) {
        let message = "expected a directory (tenant) id; for a multi-tenant app, list the id of each tenant to admit";
        return Err((Some(wrong.place), message));
    }
    let authority = base(&file.url, "https://login.microsoftonline.com");
    let issuer_of = |tenant: &str| format!("{authority}/{}/v2.0", tenant.to_ascii_lowercase());
    let (issuer, asked) = match &tenants[..] {
        [only] => (issuer_of(only), issuer_of(only)),
        _ => (issuer_of("{tenantid}"), issuer_of("common")),
    };
    let token_issuers: Vec<_> = tenants.iter().map(|tenant| issuer_of(tenant)).collect();
    // An API gets v1 access tokens unless its manifest asks for v2. The same keys sign both.
    let v1_host =
        if authority.ends_with(".cn") { "sts.chinacloudapi.cn" } else { "sts.windows.net" };
    let v1_issuers =
        tenants.iter().map(|id| format!("https://{v1_host}/{}/", id.to_ascii_lowercase()));
    let bearer_issuers = token_issuers.iter().cloned().chain(v1_issuers).collect();
    Ok(Preset {
        openid: Some(OpenId {
            issuer,
            token_issuers,
            bearer_issuers,
            discovery_url: Some(discovery(&asked)?),
        }),
        flavor: Flavor::Entra { graph: base(&file.api_url, "https://graph.microsoft.com") },
        switch_account: SELECT_ACCOUNT,
        email_verified: Some("xms_edov"),
        ..plain(Some("Microsoft"), "openid email profile offline_access User.Read")
    })
}

fn keycloak(file: &OAuthFile) -> Result<Preset, Mistake> {
    let preset = openid(Some("Keycloak"), file, || match (&file.url, &file.realm) {
        (Some(_), Some(realm)) => Ok(format!("{}/realms/{realm}", base(&file.url, ""))),
        _ => Err((None, "give `url` and `realm`, or `issuer`")),
    })?;
    Ok(Preset { flavor: Flavor::Keycloak, ..preset })
}

fn auth0(file: &OAuthFile) -> Result<Preset, Mistake> {
    let preset = openid(Some("Auth0"), file, || Ok(format!("https://{}/", domain(file)?)))?;
    // Older tenants leave the logout endpoint out of their metadata.
    let logout = preset
        .openid
        .as_ref()
        .and_then(|openid| format!("{}oidc/logout", openid.issuer).parse().ok());
    Ok(Preset {
        endpoints: Endpoints { logout, ..Endpoints::default() },
        scopes: "openid email profile offline_access",
        client_auth: Some(AuthMethod::Post),
        client_assertion_audience: AssertionAudience::Issuer,
        username: "nickname",
        ..preset
    })
}

fn okta(file: &OAuthFile) -> Result<Preset, Mistake> {
    let server = file
        .authorization_server
        .as_ref()
        .map_or(String::new(), |server| format!("/oauth2/{server}"));
    let preset = openid(Some("Okta"), file, || Ok(format!("https://{}{server}", domain(file)?)))?;
    // A custom authorization server sends its `groups` claim by its own settings, without the scope.
    let custom = preset.openid.as_ref().is_some_and(|openid| openid.issuer.contains("/oauth2/"));
    let scopes = if custom {
        "openid email profile offline_access"
    } else {
        "openid email profile offline_access groups"
    };
    Ok(Preset { scopes, client_assertion_audience: AssertionAudience::Endpoint, ..preset })
}

fn facebook() -> Preset {
    let url = |host: &str, path: &str| {
        format!("https://{host}.facebook.com/{FACEBOOK_GRAPH_VERSION}/{path}").parse().ok()
    };
    Preset {
        flavor: Flavor::Facebook,
        endpoints: Endpoints {
            authorize: url("www", "dialog/oauth"),
            token: url("graph", "oauth/access_token"),
            userinfo: url("graph", "me"),
            ..Endpoints::default()
        },
        client_auth: Some(AuthMethod::Post),
        switch_account: ("auth_type", "reauthenticate"),
        sign_in_again: ("auth_type", "reauthenticate"),
        ..plain(Some("Facebook"), "public_profile email")
    }
}
