//! Connects to Redis, directly or through Sentinel.
//!
//! The *primary* is the Redis server that takes writes, and a *replica* is here a read-only copy of
//! that server. A *sentinel* is a server that tells which Redis server is the primary just now.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;
use redis::aio::MultiplexedConnection;
use redis::{
    AsyncConnectionConfig, Client, ClientTlsConfig, ConnectionAddr, ConnectionInfo, FromRedisValue,
    IntoConnectionInfo, Pipeline, RedisConnectionInfo, RedisResult, Role, TlsCertificates,
};
use secrecy::{ExposeSecret, SecretString};
use tokio::time::Instant;

use super::failure::{Cause, RedisFailure};
use super::password::Password;
use crate::config::{ConfigError, StoreSecrets};

/// Limits both the time to connect and the time to wait for a reply.
const TIMEOUT: Option<Duration> = Some(Duration::from_secs(2));
/// Sets the least time between two searches for the primary, while connected to a replica.
const PRIMARY_SEARCH_INTERVAL: Duration = Duration::from_secs(3);

/// Keeps one shared connection to Redis, and reconnects when that connection breaks.
pub(in crate::store) struct Connection {
    /// Holds the server's address and settings. With sentinels, the host field holds their name for
    /// the primary, such as `mymaster`.
    server: ConnectionInfo,
    password: Password,
    /// Lists the host and port of each sentinel.
    sentinels: Vec<(String, u16)>,
    /// Holds the user name with which the proxy logs in to a sentinel, if a name is configured.
    sentinel_login: RedisConnectionInfo,
    sentinel_password: Password,
    /// Holds the connection that all callers share, or `None` while the proxy is not connected.
    shared: Mutex<Option<Arc<MultiplexedConnection>>>,
    /// Serializes attempts to connect, so that concurrent callers share one new connection.
    connecting: tokio::sync::Mutex<()>,
    /// Records whether the shared connection was replaced since `take_new_connection` last ran.
    has_new_connection: AtomicBool,
    /// Records when `look_for_primary` last tried a new connection.
    last_primary_search: Mutex<Option<Instant>>,
}

impl Connection {
    /// Checks the store's URL and TLS settings, without connecting yet.
    pub fn new(url: &SecretString, secrets: &StoreSecrets) -> Result<Self, ConfigError> {
        // The URL may hold a password, so no message repeats the URL.
        const INVALID_URL: &str =
            "store must be a URL such as redis://host:6379/0 or rediss://host:6380";
        let mut server = url
            .expose_secret()
            .into_connection_info()
            .map_err(|_| ConfigError(INVALID_URL.into()))?;
        if secrets.ca.is_some() || secrets.client_certificate.is_some() {
            server = with_certificates(server, secrets)?;
        }
        if !secrets.sentinels.is_empty() && host_of(&server).is_none() {
            return Err(ConfigError(
                "store_sentinels is set, so store must name the primary, as in redis://mymaster"
                    .into(),
            ));
        }
        let mut sentinel_login = RedisConnectionInfo::default();
        if let Some(user) = &secrets.sentinel_user {
            sentinel_login = sentinel_login.set_username(user);
        }
        Ok(Self {
            server,
            password: Password::new(secrets.password.clone()),
            sentinels: secrets.sentinels.clone(),
            sentinel_login,
            sentinel_password: Password::new(secrets.sentinel_password.clone()),
            shared: Mutex::default(),
            connecting: Default::default(),
            has_new_connection: false.into(),
            last_primary_search: Mutex::default(),
        })
    }

    /// Says where the store is, for messages. An example is `in Redis at localhost:6379`.
    pub fn describe(&self) -> String {
        match host_of(&self.server) {
            Some(name) if !self.sentinels.is_empty() => {
                format!("in the Redis that Sentinel knows as {name}")
            }
            _ => format!("in Redis at {}", self.server.addr()),
        }
    }

    /// Returns whether a new connection was made since the last call of this method. A new
    /// connection may mean that Redis has restarted and lost its last writes.
    pub fn take_new_connection(&self) -> bool {
        self.has_new_connection.swap(false, Relaxed)
    }

    /// Sends `commands` on the shared connection. If the connection turns out to be closed,
    /// reconnects and sends them once more.
    pub async fn run<T: FromRedisValue>(&self, commands: &Pipeline) -> Result<T, RedisFailure> {
        let connection = self.get_or_connect().await?;
        match query(commands, &connection).await {
            // A restart, a failover or the server's idle timeout has closed the connection, so an
            // immediate retry may well succeed.
            Err(error) if Cause::of(&error) == Cause::NoConnection => {
                self.discard(&connection);
                let new_connection = self.get_or_connect().await?;
                Ok(query(commands, &new_connection).await?)
            }
            outcome => Ok(outcome?),
        }
    }

    /// Forgets a broken connection, unless another caller has already replaced it.
    fn discard(&self, broken: &Arc<MultiplexedConnection>) {
        self.shared
            .lock()
            .take_if(|shared| Arc::ptr_eq(shared, broken));
    }

    /// Returns the shared connection, and connects first if there is none.
    pub async fn get_or_connect(&self) -> Result<Arc<MultiplexedConnection>, RedisFailure> {
        if let Some(shared) = self.shared.lock().clone() {
            return Ok(shared);
        }
        let _connecting = self.connecting.lock().await;
        // Another caller may have connected while this caller waited for the lock.
        if let Some(shared) = self.shared.lock().clone() {
            return Ok(shared);
        }
        // A password's file or command may give a new value since the last connection was made.
        self.password.read_again().await;
        self.sentinel_password.read_again().await;
        let connection = self.connect_separately().await?;
        Ok(self.adopt(connection))
    }

    pub fn disconnect(&self) {
        self.shared.lock().take();
    }

    /// Opens a new connection, and switches to it only if `test_write` succeeds there. Does nothing
    /// if the last attempt was within [`PRIMARY_SEARCH_INTERVAL`].
    ///
    /// After a failover, the shared connection still leads to the old primary, which has become a
    /// replica. A new connection may reach the new primary, because it asks DNS or the sentinels
    /// again. If the attempt fails, the shared connection is kept, because it still serves reads.
    pub async fn look_for_primary(&self, test_write: &Pipeline) {
        let last_search = *self.last_primary_search.lock();
        if last_search.is_some_and(|last| last.elapsed() < PRIMARY_SEARCH_INTERVAL) {
            return;
        }
        *self.last_primary_search.lock() = Some(Instant::now());
        if let Ok(connection) = self.connect_separately().await
            && query::<()>(test_write, &connection).await.is_ok()
        {
            self.adopt(connection);
        }
    }

    /// Makes `connection` the shared connection.
    fn adopt(&self, connection: MultiplexedConnection) -> Arc<MultiplexedConnection> {
        self.has_new_connection.store(true, Relaxed);
        self.shared.lock().insert(Arc::new(connection)).clone()
    }

    /// Opens a new connection with the passwords that were last read, and leaves the shared
    /// connection alone.
    ///
    /// All sentinels are asked at once, so that a hanging sentinel causes no delay. The redis
    /// crate's own look-up is not used, because it has a fixed timeout of half a second and cannot
    /// tell whether the sentinel's password or the primary's password was refused.
    pub async fn connect_separately(&self) -> Result<MultiplexedConnection, RedisFailure> {
        if self.sentinels.is_empty() {
            return Ok(connect(self.server.clone(), &self.password).await?);
        }
        // Each attempt is boxed because `select_ok` needs futures that are `Unpin`.
        let attempts = self
            .sentinels
            .iter()
            .map(|sentinel| Box::pin(self.connect_through(sentinel)));
        let (connection, _slower_attempts) = futures_util::future::select_ok(attempts).await?;
        Ok(connection)
    }

    /// Asks one sentinel for the primary's address, connects there, and checks that the server
    /// really is the primary.
    async fn connect_through(
        &self,
        sentinel: &(String, u16),
    ) -> Result<MultiplexedConnection, RedisFailure> {
        // `new` has checked that the URL has a host if there are sentinels.
        let primary_name = host_of(&self.server).unwrap_or_default();
        let address = |(host, port): &(String, u16)| format!("{host}:{port}");
        let ask_sentinel = async {
            let target = self
                .server_at(sentinel)
                .set_redis_settings(self.sentinel_login.clone());
            let mut connection = connect(target, &self.sentinel_password).await?;
            redis::cmd("SENTINEL")
                .arg("get-master-addr-by-name")
                .arg(primary_name)
                .query_async(&mut connection)
                .await
        };
        let primary: Option<(String, u16)> = ask_sentinel
            .await
            .map_err(|error| RedisFailure::Sentinel(address(sentinel), error))?;
        let primary = primary.ok_or_else(|| RedisFailure::UnknownPrimary {
            sentinel: address(sentinel),
            name: primary_name.into(),
        })?;

        let primary_failed = |error| RedisFailure::Primary(address(&primary), error);
        let mut connection = connect(self.server_at(&primary), &self.password)
            .await
            .map_err(primary_failed)?;
        match redis::cmd("ROLE").query_async(&mut connection).await {
            Ok(Role::Primary { .. }) => Ok(connection),
            // If `ROLE` is forbidden, trust the sentinel. Should the server be a replica, it
            // refuses the first write, which starts a new search.
            Err(error) if Cause::of(&error) == Cause::Forbidden => Ok(connection),
            Err(error) => Err(primary_failed(error)),
            Ok(_) => Err(RedisFailure::NotPrimary(address(&primary))),
        }
    }

    /// Returns the server's connection settings, including TLS, with a different address.
    fn server_at(&self, address: &(String, u16)) -> ConnectionInfo {
        let mut new_address = self.server.addr().clone();
        if let ConnectionAddr::Tcp(host, port) | ConnectionAddr::TcpTls { host, port, .. } =
            &mut new_address
        {
            (*host, *port) = address.clone();
        }
        self.server.clone().set_addr(new_address)
    }
}

/// Adds the configured CA and mTLS client certificate to the server's connection settings.
fn with_certificates(
    server: ConnectionInfo,
    secrets: &StoreSecrets,
) -> Result<ConnectionInfo, ConfigError> {
    if !matches!(server.addr(), ConnectionAddr::TcpTls { .. }) {
        return Err(ConfigError(
            "store_ca or store_client_cert_file is set, so store must start with rediss://".into(),
        ));
    }
    let client_certificate = secrets.client_certificate.as_ref();
    let client_tls = client_certificate.map(|(chain, key)| ClientTlsConfig {
        client_cert: chain.clone().into_bytes(),
        client_key: key.expose_secret().into(),
    });
    let certificates = TlsCertificates {
        client_tls,
        root_cert: secrets.ca.clone().map(String::into_bytes),
    };
    let client = Client::build_with_tls(server, certificates)
        .map_err(|error| ConfigError(format!("store_ca is unusable: {error}")))?;
    Ok(client.get_connection_info().clone())
}

/// Returns the server's host name, or `None` for a Unix socket.
fn host_of(server: &ConnectionInfo) -> Option<&str> {
    match server.addr() {
        ConnectionAddr::Tcp(host, _) | ConnectionAddr::TcpTls { host, .. } => Some(host),
        _ => None,
    }
}

/// Sends `commands` on a shared connection. Cloning the connection only gives another handle to it.
async fn query<T: FromRedisValue>(
    commands: &Pipeline,
    connection: &MultiplexedConnection,
) -> RedisResult<T> {
    commands.query_async(&mut connection.clone()).await
}

/// Connects and logs in with `password`.
///
/// A password from a file or a command often has a line ending that is not meant as part of it. So
/// the password is first tried without the line ending. If the server refuses that form, the
/// password is tried as given, because the server may have been configured with the line ending
/// too.
async fn connect(
    server: ConnectionInfo,
    password: &Password,
) -> RedisResult<MultiplexedConnection> {
    let password = password.current();
    let Some(given) = password.as_ref().map(ExposeSecret::expose_secret) else {
        return connect_as_is(server).await;
    };
    let with_password = |password| {
        let login = server.redis_settings().clone().set_password(password);
        server.clone().set_redis_settings(login)
    };
    let trimmed = given.trim_matches(['\r', '\n']);
    match connect_as_is(with_password(trimmed)).await {
        Err(error) if trimmed != given && Cause::of(&error) == Cause::WrongPassword => {
            connect_as_is(with_password(given)).await
        }
        outcome => outcome,
    }
}

/// Connects with exactly the settings in `server`, including any password that they hold.
async fn connect_as_is(server: ConnectionInfo) -> RedisResult<MultiplexedConnection> {
    let config = AsyncConnectionConfig::new()
        .set_connection_timeout(TIMEOUT)
        .set_response_timeout(TIMEOUT);
    Client::open(server)?
        .get_multiplexed_async_connection_with_config(&config)
        .await
}
