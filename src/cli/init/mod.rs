//! `doorward init`

mod question;

use std::io::{IsTerminal, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use clap::ValueEnum;

use super::{CommandResult, ConfigSource, Failed, bad_usage, failed, online, print};
use crate::config::{Config, Vars};
use crate::request::{Origin, Scheme};
use crate::secret::random_text;
use question::{
    Question, any_text, read_allow, read_email, read_network, read_public_url, read_upstream,
    read_web_url,
};

const SESSION_SECRET: &str = "session.secret";
const ACCOUNTS_SECRET: &str = "accounts.secret";
const CLIENT_SECRET: &str = "client.secret";

/// On a terminal, what is not given is asked for.
#[derive(clap::Args)]
pub struct Options {
    /// The address that people open [default: http://localhost:4180]
    #[arg(long, value_name = "URL")]
    public_url: Option<String>,
    /// The app [default: http://127.0.0.1:3000]
    #[arg(long, value_name = "URL")]
    upstream: Option<String>,
    /// For an https address: get certificates from Let's Encrypt, with this contact
    #[arg(long, value_name = "EMAIL")]
    acme_email: Option<String>,
    /// For an https address: the network of the proxy in front that serves it [default: 127.0.0.1]
    #[arg(long, value_name = "NETWORK", conflicts_with = "acme_email")]
    trusted_proxy: Option<String>,
    /// How people sign in [default: password]
    #[arg(long)]
    provider: Option<Kind>,
    /// The provider's issuer
    #[arg(long, value_name = "URL")]
    issuer: Option<String>,
    /// For entra: the directory (tenant) id
    #[arg(long)]
    tenant: Option<String>,
    /// The client id that the provider gave you
    #[arg(long)]
    client_id: Option<String>,
    /// The client secret, which is saved beside the config; without it, the config reads ${CLIENT_SECRET}
    #[arg(long, env = "DOORWARD_CLIENT_SECRET", hide_env_values = true)]
    client_secret: Option<String>,
    /// Addresses or domains that may come in, with commas between them
    #[arg(long, value_name = "WHO")]
    allow: Option<String>,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Kind {
    Password,
    Oidc,
    Google,
    Github,
    Gitlab,
    Entra,
    Keycloak,
    Cognito,
    Auth0,
    Okta,
}

pub fn run(source: &ConfigSource, options: Options) -> CommandResult {
    let beside = |name| source.config.with_file_name(name);
    let mut files = vec![
        (source.config.clone(), String::new()),
        (beside(SESSION_SECRET), random_text::<32>() + "\n"),
    ];
    let refuse_existing = |path: &Path| match path.symlink_metadata() {
        Ok(_) => Err(failed(format_args!(
            "{} exists, and nothing is overwritten; move it, or name a config in another folder with -c",
            path.display()
        ))),
        Err(_) => Ok(()),
    };
    files.iter().try_for_each(|(path, _)| refuse_existing(path))?;

    let (text, client_secret) = compose(options)?;
    let config = Config::parse(&text, &source.config, &Vars::placeholders())
        .map_err(|report| Failed(format!("{report}\n\nNothing was written.")))?;
    let needs_variable = text.contains("${CLIENT_SECRET}");
    files[0].1 = text;
    files.extend(
        config.accounts.as_ref().map(|_| (beside(ACCOUNTS_SECRET), random_text::<32>() + "\n")),
    );
    files.extend(client_secret.map(|secret| (beside(CLIENT_SECRET), secret + "\n")));
    files.iter().try_for_each(|(path, _)| refuse_existing(path))?;
    for (path, content) in files.iter().rev() {
        let mode = if *path == source.config { 0o644 } else { 0o600 };
        let file = std::fs::OpenOptions::new().write(true).create_new(true).mode(mode).open(path);
        file.and_then(|mut file| file.write_all(content.as_bytes()))
            .map_err(|error| failed(format_args!("{}: {error}", path.display())))?;
        print(format_args!("Wrote {}", path.display()))?;
    }

    if !config.warnings.0.is_empty() {
        print(format_args!("\n{}\n", config.warnings))?;
    }
    let flag = if source.config == Path::new("doorward.yaml") {
        String::new()
    } else {
        format!(" -c {}", source.config.display())
    };
    let first = match (config.accounts.is_some(), needs_variable) {
        (true, _) => format!("doorward{flag} users add you@example.com"),
        (_, true) => format!("export CLIENT_SECRET=…\n  doorward{flag} check --online"),
        _ => format!("doorward{flag} check --online"),
    };
    print(format_args!(
        "Keep the .secret files out of version control.\n{}\nNext:\n  {first}\n  doorward{flag} run\n\nThen open {}",
        online::to_register(&config),
        format_args!("{}{}", config.public_url, config.base_path)
    ))
}

/// The config's text, and the client secret to save.
fn compose(options: Options) -> Result<(String, Option<String>), Failed> {
    let public_url = Question::new("--public-url", "The address that people will open")
        .or("http://localhost:4180")
        .ask(options.public_url, read_public_url)?;
    let upstream = Question::new("--upstream", "The address of your app")
        .or("http://127.0.0.1:3000")
        .ask(options.upstream, read_upstream)?;
    let listening = listening(&public_url, options.acme_email, options.trusted_proxy)?;
    let kinds: Vec<_> = Kind::value_variants().iter().map(|kind| kind.name()).collect();
    let kinds = kinds.join(", ");
    let kind = Question::new("--provider", &format!("How people sign in ({kinds})"))
        .or("password")
        .ask(options.provider.map(Kind::name), |answer| {
            Kind::from_str(answer, true).map_err(|_| format!("expected one of: {kinds}"))
        })?;

    let mut text = format!(
        "# `doorward check` checks this file, and a running gateway takes up changes by itself.\npublic_url: {}\nupstream: {}\n",
        quoted(&public_url),
        quoted(&upstream)
    );
    text += &listening;
    text += &format!(
        "\nsession:\n  secrets: [{{ file: {SESSION_SECRET} }}]\n  store: \"sqlite:doorward.db\"\n\nproviders:\n"
    );
    let mut client_secret = options.client_secret;
    if kind == Kind::Password {
        if options.issuer.or(options.client_id).or(options.tenant).is_some() {
            bad_usage("--issuer, --client-id and --tenant need a --provider that takes them");
        }
        text += &format!(
            "  - {{ id: local, type: password }} # for passkeys too, add `passkeys: true`\naccounts: {{ database: \"sqlite:doorward.db\", secrets: [{{ file: {ACCOUNTS_SECRET} }}] }}\n"
        );
        client_secret = None;
    } else {
        text += &format!("  - id: {0}\n    type: {0}\n", kind.name());
        if kind == Kind::Entra || options.tenant.is_some() {
            text += &format!(
                "    tenant: {}\n",
                quoted(
                    &Question::new("--tenant", "The directory (tenant) id")
                        .ask(options.tenant, any_text)?
                )
            );
        }
        if options.issuer.is_some()
            || !matches!(kind, Kind::Google | Kind::Github | Kind::Gitlab | Kind::Entra)
        {
            text += &format!(
                "    issuer: {}\n",
                quoted(
                    &Question::new("--issuer", "The provider's issuer URL")
                        .ask(options.issuer, read_web_url)?
                )
            );
        }
        text += &format!(
            "    client_id: {}\n",
            quoted(
                &Question::new("--client-id", "The client id").ask(options.client_id, any_text)?
            )
        );
        if client_secret.is_none() && std::io::stdin().is_terminal() {
            client_secret =
                Some(rpassword::prompt_password("The client secret (not shown): ")?.trim().into());
        }
        client_secret = client_secret.filter(|secret| !secret.is_empty());
        text += &format!(
            "    client_secret: {}\n",
            if client_secret.is_some() {
                format!("{{ file: {CLIENT_SECRET} }}")
            } else {
                "${CLIENT_SECRET}".into()
            }
        );
    }

    let allow = match (kind, options.allow) {
        (Kind::Password, None) => String::new(),
        // Anyone can get an account with these.
        (Kind::Google | Kind::Github | Kind::Gitlab, given) => {
            Question::new("--allow", "The addresses or domains that may come in, with commas").ask(given, read_allow)?
        }
        (_, given) => Question::new("--allow", "The addresses or domains that may come in, with commas; none for all of the provider's users")
            .or("")
            .ask(given, read_allow)?,
    };
    if !allow.is_empty() && allow.trim_matches([',', ' ', '@']).is_empty() {
        bad_usage("--allow names nobody");
    }
    text += &format!(
        "\n# The first route that matches decides, and no match is a 403.\nroutes:\n  - path: /**\n    allow: {}\n",
        condition(&allow)
    );
    Ok((text + "\ntests:\n  - { request: GET /, expect: login }\n", client_secret))
}

fn condition(who: &str) -> String {
    let items = who
        .split(',')
        .map(|item| item.trim().trim_start_matches('@'))
        .filter(|item| !item.is_empty());
    let (emails, domains): (Vec<_>, Vec<_>) =
        items.map(quoted).partition(|item| item.contains('@'));
    let keys = [("emails", emails), ("email_domains", domains)]
        .into_iter()
        .filter(|(_, items)| !items.is_empty());
    match &keys
        .map(|(key, items)| format!("{{ {key}: [{}] }}", items.join(", ")))
        .collect::<Vec<_>>()[..]
    {
        [] => "authenticated".into(),
        [only] => only.clone(),
        both => format!("{{ any: [{}] }}", both.join(", ")),
    }
}

/// The keys that say where Doorward listens, and who serves https.
fn listening(
    public_url: &str,
    acme_email: Option<String>,
    proxy: Option<String>,
) -> Result<String, Failed> {
    let origin = url::Url::parse(public_url)
        .ok()
        .and_then(|url| url.origin().ascii_serialization().parse::<Origin>().ok());
    let Some(origin) = origin else { return Ok(String::new()) };
    let trusted =
        |network: &str| format!("trusted_proxies: [{}] # the proxy in front\n", quoted(network));
    if origin.scheme == Scheme::Http {
        if acme_email.is_some() {
            bad_usage("--acme-email needs an https --public-url");
        }
        let listen = origin
            .is_loopback()
            .then(|| format!("listen: 127.0.0.1:{} # in a container, use 0.0.0.0\n", origin.port));
        return Ok(listen.unwrap_or_default() + &proxy.as_deref().map(trusted).unwrap_or_default());
    }
    let email = match proxy {
        Some(_) => String::new(),
        None => Question::new("--acme-email", "Your address, for certificates from Let's Encrypt, whose terms you then accept; none if a proxy in front serves https")
            .or("")
            .ask(acme_email, read_email)?,
    };
    if !email.is_empty() {
        return Ok(format!(
            "listen: 0.0.0.0:{}\ntls:\n  acme: {{ email: {}, storage: certificates }}\n",
            origin.port,
            quoted(&email)
        ));
    }
    let network =
        Question::new("--trusted-proxy", "The address or network of that proxy").or("127.0.0.1");
    Ok(trusted(&network.ask(proxy, read_network)?))
}

fn quoted(text: &str) -> String {
    serde_json::Value::from(text.replace('$', "$$")).to_string()
}

impl Kind {
    fn name(self) -> String {
        self.to_possible_value().map(|value| value.get_name().into()).unwrap_or_default()
    }
}
