//! A PostgreSQL URL, read as libpq reads it: with its `PG*` variables and its password file.

use std::collections::HashMap;
use std::path::{Path, PathBuf};

use percent_encoding::percent_decode_str;
use tokio_postgres::config::{ChannelBinding, SslMode, SslNegotiation, TargetSessionAttrs};
use url::Url;

use super::checker::Checker;
use super::values::BAD_URL;
use super::yaml::{Place, did_you_mean};
use crate::request::unbracketed;

/// Each option, and the variable that it falls back on.
const OPTIONS: [(&str, &str); 15] = [
    ("host", "PGHOST"),
    ("hostaddr", "PGHOSTADDR"),
    ("port", "PGPORT"),
    ("dbname", "PGDATABASE"),
    ("user", "PGUSER"),
    ("password", "PGPASSWORD"),
    ("application_name", "PGAPPNAME"),
    ("options", "PGOPTIONS"),
    ("sslmode", "PGSSLMODE"),
    ("sslrootcert", "PGSSLROOTCERT"),
    ("sslcert", "PGSSLCERT"),
    ("sslkey", "PGSSLKEY"),
    ("sslnegotiation", "PGSSLNEGOTIATION"),
    ("channel_binding", "PGCHANNELBINDING"),
    ("target_session_attrs", "PGTARGETSESSIONATTRS"),
];
/// Hosts put these in their URLs for other clients' timeouts and pools. Doorward has its own.
const IGNORED: [&str; 6] =
    ["connect_timeout", "pgbouncer", "connection_limit", "pool_timeout", "pool_mode", "supa"];
const SOCKET_FOLDERS: [&str; 3] = ["/var/run/postgresql", "/private/tmp", "/tmp"];

#[derive(Clone, PartialEq)]
pub struct PostgresConfig {
    pub server: tokio_postgres::Config,
    pub tls: PostgresTls,
}

#[derive(Clone, PartialEq)]
pub struct PostgresTls {
    pub roots: PostgresRoots,
    pub checks_name: bool,
    /// The files of `sslcert` and `sslkey`.
    pub client: Option<(PathBuf, PathBuf)>,
}

/// Who may have signed the server's certificate.
#[derive(Clone, PartialEq)]
pub enum PostgresRoots {
    Unchecked,
    System,
    /// These authorities and no others.
    File(PathBuf),
    /// No connection is made.
    Missing,
}

impl PostgresRoots {
    pub const MISSING: &str = "`sslmode=verify-ca` checks no host name, so any public certificate would pass, and no connection is made; add `sslrootcert`, or use `sslmode=verify-full`";
}

struct Options(HashMap<&'static str, String>);

impl PostgresConfig {
    pub fn parse(text: &str, place: Place, checker: &mut Checker) -> Result<Self, String> {
        let options = Options::read(&Url::parse(text).map_err(|_| BAD_URL)?)?;
        let mut server = server(&options)?;
        let tls = tls(&options, &mut server, checker)?;
        if tls.roots == PostgresRoots::Missing {
            checker.warn(place, PostgresRoots::MISSING);
        }
        Ok(Self { server, tls })
    }
}

impl Options {
    fn read(url: &Url) -> Result<Self, String> {
        let from_variables = OPTIONS
            .iter()
            .filter_map(|(name, variable)| Some((*name, std::env::var(variable).ok()?)));
        let mut options: HashMap<_, _> = from_variables.collect();
        let port = url.port().map(|port| port.to_string());
        for (name, part) in [
            ("host", url.host_str().map(unbracketed)),
            ("port", port.as_deref()),
            ("user", Some(url.username())),
            ("password", url.password()),
            ("dbname", Some(url.path().trim_start_matches('/'))),
        ] {
            if let Some(part) = part.filter(|part| !part.is_empty()) {
                options.insert(
                    name,
                    percent_decode_str(part).decode_utf8().map_err(|_| BAD_URL)?.into(),
                );
            }
        }
        for (name, value) in url.query_pairs().filter(|(name, _)| !IGNORED.contains(&&**name)) {
            // A misspelled `sslmode` would turn the checks off.
            let names = OPTIONS.iter().map(|(name, _)| *name);
            let known = names.clone().find(|known| *known == name);
            let known = known.ok_or_else(|| {
                format!("the URL has an unknown option; {}", did_you_mean(&name, names))
            })?;
            match options.get_mut(known) {
                Some(earlier) if known == "options" => *earlier = format!("{earlier} {value}"),
                _ => drop(options.insert(known, value.into())),
            }
        }
        Ok(Self(options))
    }

    fn get(&self, name: &str) -> Option<&str> {
        self.0.get(name).map(String::as_str).filter(|value| !value.is_empty())
    }

    fn parsed<T: std::str::FromStr>(&self, name: &str) -> Result<Option<T>, String> {
        let parse = |value: &str| {
            value.parse().map_err(|_| format!("the option `{name}` has a wrong value"))
        };
        self.get(name).map(parse).transpose()
    }

    /// The first choice is the default.
    fn choice<T: Copy>(&self, name: &str, choices: &[(&str, T)]) -> Result<T, String> {
        let given = self.get(name).unwrap_or(choices[0].0);
        let found = choices.iter().find(|(word, _)| word.eq_ignore_ascii_case(given));
        found.map(|(_, value)| *value).ok_or_else(|| {
            format!(
                "the option `{name}` has a wrong value; {}",
                did_you_mean(given, choices.iter().map(|(word, _)| *word))
            )
        })
    }
}

fn server(options: &Options) -> Result<tokio_postgres::Config, String> {
    let mut server = tokio_postgres::Config::new();
    let port = options.parsed("port")?.unwrap_or(5432);
    let has_socket = |folder: &&str| Path::new(folder).join(format!(".s.PGSQL.{port}")).exists();
    let host = options.get("host").or(options.get("hostaddr"));
    let host = host.or_else(|| SOCKET_FOLDERS.into_iter().find(has_socket)).unwrap_or("localhost");
    server.host(host).port(port);
    options.parsed("hostaddr")?.map(|address| server.hostaddr(address));
    options.get("user").map(|user| server.user(user));
    options.get("dbname").map(|name| server.dbname(name));
    options.get("application_name").map(|name| server.application_name(name));
    options.get("options").map(|text| server.options(text));

    let user = options.get("user").unwrap_or_default();
    let in_file = || {
        password_from_file([host, &port.to_string(), options.get("dbname").unwrap_or(user), user])
    };
    if let Some(password) = options.get("password").map(String::from).or_else(in_file) {
        server.password(password);
    }
    let bindings = [
        ("prefer", ChannelBinding::Prefer),
        ("require", ChannelBinding::Require),
        ("disable", ChannelBinding::Disable),
    ];
    server.channel_binding(options.choice("channel_binding", &bindings)?);
    let negotiations = [("postgres", SslNegotiation::Postgres), ("direct", SslNegotiation::Direct)];
    server.ssl_negotiation(options.choice("sslnegotiation", &negotiations)?);
    let writable = TargetSessionAttrs::ReadWrite;
    let targets =
        [("any", TargetSessionAttrs::Any), ("read-write", writable), ("primary", writable)];
    server.target_session_attrs(options.choice("target_session_attrs", &targets)?);
    Ok(server)
}

fn tls(
    options: &Options,
    server: &mut tokio_postgres::Config,
    checker: &Checker,
) -> Result<PostgresTls, String> {
    #[derive(Clone, Copy, PartialEq)]
    enum Mode {
        Disable,
        Prefer,
        Require,
        VerifyCa,
        VerifyFull,
    }
    use Mode::*;

    let file = |name: &str| {
        if options.get(name).is_some_and(|value| value.contains("-----BEGIN")) {
            return Err(format!("`{name}` is the name of a file, not its PEM text"));
        }
        let Some(path) = options.get(name).map(|path| checker.path(path)) else { return Ok(None) };
        match std::fs::File::open(&path) {
            Ok(_) => Ok(Some(path)),
            Err(error) => Err(format!("`{name}`: {}: {error}", path.display())),
        }
    };
    let modes = [
        ("prefer", Prefer),
        ("allow", Prefer),
        ("disable", Disable),
        ("require", Require),
        ("verify-ca", VerifyCa),
        ("verify-full", VerifyFull),
    ];
    let mut mode = options.choice("sslmode", &modes)?;
    let roots = if options.get("sslrootcert") == Some("system") {
        if options.get("sslmode").is_some() && mode != VerifyFull {
            return Err("`sslrootcert=system` needs `sslmode=verify-full`".into());
        }
        mode = VerifyFull;
        PostgresRoots::System
    } else {
        let default = || in_home(".postgresql/root.crt").filter(|path| path.exists());
        // Where libpq would fall back on a plain connection, an unchecked one is no worse.
        let given = if matches!(mode, Disable | Prefer) {
            None
        } else {
            file("sslrootcert")?.or_else(default)
        };
        match (mode, given) {
            (Disable | Prefer, _) | (Require, None) => PostgresRoots::Unchecked,
            (_, Some(path)) => PostgresRoots::File(path),
            (VerifyFull, None) => PostgresRoots::System,
            (VerifyCa, None) => PostgresRoots::Missing,
        }
    };
    // TLS does not apply to a Unix socket.
    let is_local = !matches!(server.get_hosts(), [tokio_postgres::config::Host::Tcp(_)]);
    server.ssl_mode(match mode {
        Disable => SslMode::Disable,
        Prefer if is_local => SslMode::Disable,
        Prefer => SslMode::Prefer,
        Require | VerifyCa | VerifyFull => SslMode::Require,
    });
    let client = if mode == Disable { None } else { file("sslcert")?.zip(file("sslkey")?) };
    Ok(PostgresTls { roots, checks_name: mode == VerifyFull, client })
}

/// `wanted` is the host, port, database and user. Each line has those, or `*`, and then a password.
fn password_from_file(wanted: [&str; 4]) -> Option<String> {
    let path = std::env::var_os("PGPASSFILE").map(PathBuf::from).or_else(|| in_home(".pgpass"))?;
    std::fs::read_to_string(path).ok()?.lines().filter(|line| !line.starts_with('#')).find_map(
        |line| {
            let (mut fields, mut chars) = (vec![String::new()], line.chars());
            while let Some(char) = chars.next() {
                match char {
                    ':' if fields.len() < 5 => fields.push(String::new()),
                    '\\' => fields.last_mut()?.extend(chars.next()),
                    other => fields.last_mut()?.push(other),
                }
            }
            let fits =
                fields.iter().zip(wanted).all(|(field, wanted)| field == "*" || field == wanted);
            if fits && fields.len() == 5 { fields.pop() } else { None }
        },
    )
}

fn in_home(path: &str) -> Option<PathBuf> {
    std::env::home_dir().map(|home| home.join(path))
}
