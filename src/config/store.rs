//! Where state is kept: `session.store`.

use std::path::PathBuf;

use percent_encoding::percent_decode_str;
use url::Url;

use super::checker::Checker;
use super::postgres::PostgresConfig;
use super::values::{BAD_URL, SecretSource};
use super::yaml::Place;
use crate::request::unbracketed;
use crate::secret::Secret;

#[derive(Clone, PartialEq)]
pub enum StoreConfig {
    Cookie,
    Memory,
    Sql(DatabaseConfig),
    Redis(RedisConfig),
}

#[derive(Clone, PartialEq)]
pub enum DatabaseConfig {
    Sqlite(PathBuf),
    Postgres(Box<PostgresConfig>),
}

/// From `redis[s]://[user:password@]host[:port][,host…][/db][?option=…]`.
#[derive(Clone, PartialEq)]
pub struct RedisConfig {
    pub layout: RedisLayout,
    pub hosts: Vec<(String, u16)>,
    pub tls: bool,
    /// PEM text that replaces the system's certificate authorities.
    pub ca: Option<String>,
    pub username: Option<String>,
    pub password: Option<Secret>,
    pub db: i64,
}

#[derive(Clone, PartialEq)]
pub enum RedisLayout {
    Single,
    /// The hosts are the sentinels.
    Sentinel {
        master: String,
        password: Option<Secret>,
    },
    Cluster,
}

impl StoreConfig {
    pub fn check(source: SecretSource, checker: &mut Checker) -> Option<Self> {
        let place = source.place;
        let text = checker.secret(source)?;
        let store = match text.expose().trim() {
            "cookie" => Ok(Self::Cookie),
            "memory" => Ok(Self::Memory),
            url if url.starts_with("redis://") || url.starts_with("rediss://") => {
                redis(url, place, checker).map(Self::Redis)
            }
            other => DatabaseConfig::parse(other, place, checker)
                .unwrap_or(Err(
                    "expected cookie, memory, sqlite:PATH, postgres://… or redis://…".into()
                ))
                .map(Self::Sql),
        };
        checker.take(place, store)
    }

    /// Whether other processes can see it.
    pub fn is_shared(&self) -> bool {
        matches!(self, Self::Sql(_) | Self::Redis(_))
    }
}

impl DatabaseConfig {
    /// As OpenTelemetry names it.
    pub fn system_name(&self) -> &'static str {
        match self {
            Self::Sqlite(_) => "sqlite",
            Self::Postgres(_) => "postgresql",
        }
    }
    /// `None` if the text names no SQL database.
    pub fn parse(text: &str, place: Place, checker: &mut Checker) -> Option<Result<Self, String>> {
        if let Some(path) = text.strip_prefix("sqlite:") {
            return Some(match path.strip_prefix("//").unwrap_or(path) {
                "" | ":memory:" => Err("SQLite needs a file, as in sqlite:doorward.db".into()),
                path => Ok(Self::Sqlite(checker.path(path))),
            });
        }
        (text.starts_with("postgres://") || text.starts_with("postgresql://"))
            .then(|| Ok(Self::Postgres(PostgresConfig::parse(text, place, checker)?.into())))
    }
}

fn redis(text: &str, place: Place, checker: &mut Checker) -> Result<RedisConfig, String> {
    let (scheme, rest) = text.split_once("://").ok_or(BAD_URL)?;
    let (authority, rest) = rest.split_at(rest.find(['/', '?']).unwrap_or(rest.len()));
    let (credentials, hosts) = authority.rsplit_once('@').unwrap_or(("", authority));
    let urls = hosts.split(',').map(|host| {
        Url::parse(&format!("{scheme}://{credentials}@{host}{rest}")).ok().filter(Url::has_host)
    });
    let urls = urls.collect::<Option<Vec<_>>>().ok_or(BAD_URL)?;
    let url = urls.first().ok_or(BAD_URL)?;

    let (mut master, mut sentinel_password, mut cluster, mut ca) = (None, None, false, None);
    for (name, value) in url.query_pairs() {
        match &*name {
            "sentinel" => master = Some(value.into()),
            "sentinel_password" => sentinel_password = Some(Secret::new(value)),
            "cluster" => cluster = value.parse().map_err(|_| "`cluster` is true or false")?,
            "ca" if scheme == "rediss" => ca = checker.file(place, &value),
            _ => return Err("the URL's options are sentinel, sentinel_password, cluster and, with rediss://, ca".into()),
        }
    }
    let db = match url.path().trim_matches('/') {
        "" => 0,
        number => {
            number.parse().map_err(|_| "the path of a Redis URL is the number of a database")?
        }
    };
    let layout = match (master, cluster, sentinel_password) {
        (Some(master), false, password) => RedisLayout::Sentinel { master, password },
        (None, true, None) if db == 0 => RedisLayout::Cluster,
        (None, false, None) if urls.len() == 1 => RedisLayout::Single,
        _ => return Err(
            "give one host, or several with either ?sentinel=NAME or ?cluster=true (database 0)"
                .into(),
        ),
    };
    let default_port = if matches!(layout, RedisLayout::Sentinel { .. }) { 26379 } else { 6379 };
    let host = |url: &Url| {
        (unbracketed(url.host_str().unwrap_or_default()).into(), url.port().unwrap_or(default_port))
    };
    let decoded = |text: &str| {
        (!text.is_empty()).then(|| percent_decode_str(text).decode_utf8_lossy().into_owned())
    };
    Ok(RedisConfig {
        hosts: urls.iter().map(host).collect(),
        tls: scheme == "rediss",
        username: decoded(url.username()),
        password: url.password().and_then(decoded).map(Secret::new),
        layout,
        ca,
        db,
    })
}
