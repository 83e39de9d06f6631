//! The connection to a Redis server, to the master that sentinels name, or to a cluster.

use std::sync::{Arc, Weak};
use std::time::Duration;

use redis::aio::MultiplexedConnection;
use redis::cluster::ClusterClientBuilder;
use redis::cluster_async::ClusterConnection;
use redis::{
    AsyncConnectionConfig, Client, Cmd, ConnectionAddr, ConnectionInfo, FromRedisValue,
    IntoConnectionInfo, RedisConnectionInfo, RedisError, RedisResult, TlsCertificates, cmd,
};
use tokio::sync::Mutex;
use tokio::time::Instant;

use super::StoreError;
use crate::config::{RedisConfig, RedisLayout};

const TIMEOUT: Duration = Duration::from_secs(2);
/// Redis closes an idle connection after its `timeout`, which is a second at least.
const SURELY_OPEN_FOR: Duration = Duration::from_millis(900);
const CHECK_TIMEOUT: Duration = Duration::from_secs(1);
const SENTINEL_TIMEOUT: Duration = Duration::from_millis(700);
const SENTINEL_POLL: Duration = Duration::from_millis(500);

type Address = (String, u16);

pub struct RedisConnection(Arc<Shared>);

struct Shared {
    config: RedisConfig,
    /// The connection, and when it was last handed out.
    current: Mutex<Option<(Arc<Connection>, Instant)>>,
}

enum Connection {
    Server(MultiplexedConnection),
    Cluster(ClusterConnection),
}

impl RedisConnection {
    pub fn new(config: RedisConfig) -> Self {
        Self(Arc::new(Shared { config, current: Mutex::default() }))
    }

    /// After any error the next call connects anew, which also finds a new master.
    pub async fn ask<T: FromRedisValue>(&self, command: &Cmd) -> Result<T, StoreError> {
        let connection = self.connection().await?;
        let answer = match &*connection {
            Connection::Server(server) => command.query_async(&mut server.clone()).await,
            Connection::Cluster(cluster) => command.query_async(&mut cluster.clone()).await,
        };
        if answer.is_err() {
            self.0.forget(&connection).await;
        }
        Ok(answer?)
    }

    async fn connection(&self) -> Result<Arc<Connection>, StoreError> {
        let (config, mut current) = (&self.0.config, self.0.current.lock().await);
        if let Some((connection, last_used)) = current.take()
            && (last_used.elapsed() < SURELY_OPEN_FOR || connection.answers().await)
        {
            return Ok(current.insert((connection, Instant::now())).0.clone());
        }
        let connection = match &config.layout {
            RedisLayout::Single => Arc::new(Connection::Server(
                connect(config, &config.hosts[0], login(config), TIMEOUT).await?,
            )),
            RedisLayout::Cluster => Arc::new(Connection::Cluster(connect_cluster(config).await?)),
            RedisLayout::Sentinel { .. } => {
                let mut sentinels = Sentinels::default();
                let master = sentinels.master(config).await?;
                let mut server = connect(config, &master, login(config), TIMEOUT).await?;
                // A replica would answer reads, but perhaps with a session that has ended.
                if !cmd("INFO")
                    .arg("replication")
                    .query_async::<String>(&mut server)
                    .await?
                    .contains("role:master")
                {
                    return Err(StoreError::Down(
                        "the server that the sentinels name is not a master yet".into(),
                    ));
                }
                let connection = Arc::new(Connection::Server(server));
                tokio::spawn(follow_failover(
                    Arc::downgrade(&self.0),
                    Arc::downgrade(&connection),
                    sentinels,
                    master,
                ));
                connection
            }
        };
        Ok(current.insert((connection, Instant::now())).0.clone())
    }
}

impl Connection {
    /// A command that failed cannot be sent again, since it may have been carried out. So a
    /// connection that was idle is tried with one that changes nothing.
    async fn answers(&self) -> bool {
        // The cluster client reconnects and retries by itself.
        let Self::Server(server) = self else { return true };
        let (time, mut server) = (cmd("TIME"), server.clone());
        matches!(
            tokio::time::timeout(CHECK_TIMEOUT, time.exec_async(&mut server)).await,
            Ok(Ok(()))
        )
    }
}

impl Shared {
    async fn forget(&self, connection: &Arc<Connection>) {
        let mut current = self.current.lock().await;
        if current.as_ref().is_some_and(|(current, _)| Arc::ptr_eq(current, connection)) {
            *current = None;
        }
    }
}

/// Polls the sentinels. A former master goes on answering for a while, so no error would show a failover.
async fn follow_failover(
    shared: Weak<Shared>,
    connection: Weak<Connection>,
    mut sentinels: Sentinels,
    master: Address,
) {
    loop {
        tokio::time::sleep(SENTINEL_POLL).await;
        let Some((shared, connection)) = shared.upgrade().zip(connection.upgrade()) else { return };
        if sentinels.master(&shared.config).await.is_ok_and(|named| named != master) {
            return shared.forget(&connection).await;
        }
    }
}

/// The sentinel that answered last.
#[derive(Default)]
struct Sentinels(Option<MultiplexedConnection>);

impl Sentinels {
    async fn master(&mut self, config: &RedisConfig) -> Result<Address, StoreError> {
        let RedisLayout::Sentinel { master, password } = &config.layout else {
            return Ok(config.hosts[0].clone());
        };
        let login = password.iter().fold(RedisConnectionInfo::default(), |login, password| {
            login.set_password(password.expose())
        });
        let mut question = cmd("SENTINEL");
        question.arg("GET-MASTER-ADDR-BY-NAME").arg(master);

        if let Some(mut known) = self.0.take()
            && let Ok(Some(address)) = question.query_async(&mut known).await
        {
            self.0 = Some(known);
            return Ok(address);
        }
        let attempts = config.hosts.iter().map(|host| {
            Box::pin(async {
                let mut sentinel = connect(config, host, login.clone(), SENTINEL_TIMEOUT).await?;
                let address: Option<Address> = question.query_async(&mut sentinel).await?;
                Ok((
                    address.ok_or_else(|| {
                        StoreError::Down(format!("the sentinels know no master named {master}"))
                    })?,
                    sentinel,
                ))
            })
        });
        let first: Result<_, StoreError> = futures_util::future::select_ok(attempts).await;
        let ((address, sentinel), _) = first?;
        self.0 = Some(sentinel);
        Ok(address)
    }
}

fn login(config: &RedisConfig) -> RedisConnectionInfo {
    let login = RedisConnectionInfo::default().set_db(config.db);
    let login = config.username.iter().fold(login, |login, name| login.set_username(name));
    config.password.iter().fold(login, |login, password| login.set_password(password.expose()))
}

fn info(
    config: &RedisConfig,
    (host, port): &Address,
    login: RedisConnectionInfo,
) -> RedisResult<ConnectionInfo> {
    let address = match config.tls {
        true => ConnectionAddr::TcpTls {
            host: host.clone(),
            port: *port,
            insecure: false,
            tls_params: None,
        },
        false => ConnectionAddr::Tcp(host.clone(), *port),
    };
    Ok(address.into_connection_info()?.set_redis_settings(login).set_tcp_settings(no_delay()))
}

fn no_delay() -> redis::io::tcp::TcpSettings {
    redis::io::tcp::TcpSettings::default().set_nodelay(true)
}

fn authority(config: &RedisConfig) -> Option<TlsCertificates> {
    config.ca.clone().map(|pem| TlsCertificates { client_tls: None, root_cert: Some(pem.into()) })
}

async fn connect(
    config: &RedisConfig,
    host: &Address,
    login: RedisConnectionInfo,
    timeout: Duration,
) -> RedisResult<MultiplexedConnection> {
    let info = info(config, host, login)?;
    let client = match authority(config) {
        Some(authority) => Client::build_with_tls(info, authority)?,
        None => Client::open(info)?,
    };
    let timeouts = AsyncConnectionConfig::new()
        .set_connection_timeout(Some(timeout))
        .set_response_timeout(Some(timeout));
    client.get_multiplexed_async_connection_with_config(&timeouts).await
}

async fn connect_cluster(config: &RedisConfig) -> RedisResult<ClusterConnection> {
    let nodes = config
        .hosts
        .iter()
        .map(|host| info(config, host, login(config)))
        .collect::<RedisResult<Vec<_>>>()?;
    let builder =
        ClusterClientBuilder::new(nodes).connection_timeout(TIMEOUT).response_timeout(TIMEOUT);
    let builder =
        builder.retries(3).min_retry_wait(20).max_retry_wait(200).tcp_settings(no_delay());
    authority(config)
        .into_iter()
        .fold(builder, ClusterClientBuilder::certs)
        .build()?
        .get_async_connection()
        .await
}

impl From<RedisError> for StoreError {
    fn from(error: RedisError) -> Self {
        Self::Down(error.to_string())
    }
}
