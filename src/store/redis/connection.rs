//! Reaching Redis, directly or through Sentinel.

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

const TIMEOUT: Option<Duration> = Some(Duration::from_secs(2));
/// While the server refuses writes as a replica, a new connection looks for a primary this often.
const PRIMARY_SEARCH_INTERVAL: Duration = Duration::from_secs(3);

pub(in crate::store) struct Connection {
    /// With sentinels, its host is the name under which they know the primary.
    server: ConnectionInfo,
    password: Password,
    sentinels: Vec<(String, u16)>,
    sentinel_login: RedisConnectionInfo,
    sentinel_password: Password,
    open: Mutex<Option<Arc<MultiplexedConnection>>>,
    /// It is held while connecting, so that callers share one new connection.
    connecting: tokio::sync::Mutex<()>,
    is_new: AtomicBool,
    last_primary_search: Mutex<Option<Instant>>,
}

impl Connection {
    pub fn new(url: &SecretString, secrets: &StoreSecrets) -> Result<Self, ConfigError> {
        // The URL may hold a password, so no message repeats it.
        const FORM: &str = "store must be a URL such as redis://host:6379/0 or rediss://host:6380";
        let mut server = url
            .expose_secret()
            .into_connection_info()
            .map_err(|_| ConfigError(FORM.into()))?;
        if secrets.ca.is_some() || secrets.client_certificate.is_some() {
            if !matches!(server.addr(), ConnectionAddr::TcpTls { .. }) {
                return Err(ConfigError(
                    "store_ca or store_client_cert_file is set, so store must start with rediss://"
                        .into(),
                ));
            }
            let client_tls =
                secrets
                    .client_certificate
                    .as_ref()
                    .map(|(chain, key)| ClientTlsConfig {
                        client_cert: chain.clone().into_bytes(),
                        client_key: key.expose_secret().into(),
                    });
            let certificates = TlsCertificates {
                client_tls,
                root_cert: secrets.ca.clone().map(String::into_bytes),
            };
            let client = Client::build_with_tls(server, certificates);
            server = client
                .map_err(|error| ConfigError(format!("store_ca is unusable: {error}")))?
                .get_connection_info()
                .clone();
        }
        if !secrets.sentinels.is_empty() && host_of(&server).is_none() {
            return Err(ConfigError(
                "store_sentinels is set, so store must name the primary, as in redis://mymaster"
                    .into(),
            ));
        }
        Ok(Self {
            server,
            password: Password::new(secrets.password.clone()),
            sentinels: secrets.sentinels.clone(),
            sentinel_login: secrets
                .sentinel_user
                .iter()
                .fold(Default::default(), RedisConnectionInfo::set_username),
            sentinel_password: Password::new(secrets.sentinel_password.clone()),
            open: Mutex::default(),
            connecting: Default::default(),
            is_new: false.into(),
            last_primary_search: Mutex::default(),
        })
    }

    pub fn describe(&self) -> String {
        match host_of(&self.server).filter(|_| !self.sentinels.is_empty()) {
            Some(name) => format!("in the Redis that Sentinel knows as {name}"),
            None => format!("in Redis at {}", self.server.addr()),
        }
    }

    /// Whether it has connected since this was last asked.
    pub fn take_new_connection(&self) -> bool {
        self.is_new.swap(false, Relaxed)
    }

    pub async fn run<T: FromRedisValue>(&self, commands: &Pipeline) -> Result<T, RedisFailure> {
        let connection = self.current().await?;
        match query(commands, &connection).await {
            // A restart, a failover or the server's idle timeout has closed it, which is worth one more try at once.
            Err(error) if Cause::of(&error) == Cause::NoConnection => {
                self.open
                    .lock()
                    .take_if(|open| Arc::ptr_eq(open, &connection));
                Ok(query(commands, &*self.current().await?).await?)
            }
            outcome => Ok(outcome?),
        }
    }

    /// Returns the open connection, and connects first if there is none.
    pub async fn current(&self) -> Result<Arc<MultiplexedConnection>, RedisFailure> {
        if let Some(open) = self.open.lock().clone() {
            return Ok(open);
        }
        let _connecting = self.connecting.lock().await;
        if let Some(open) = self.open.lock().clone() {
            return Ok(open);
        }
        self.password.read_again().await;
        self.sentinel_password.read_again().await;
        Ok(self.adopt(self.second_connection().await?))
    }

    pub fn disconnect(&self) {
        self.open.lock().take();
    }

    /// Switches to a new connection only if that takes `write`.
    ///
    /// After a failover the old primary answers as a replica, and its name may lead to the new primary by now.
    pub async fn look_for_primary(&self, write: &Pipeline) {
        let last_search = *self.last_primary_search.lock();
        if last_search.is_some_and(|last| last.elapsed() < PRIMARY_SEARCH_INTERVAL) {
            return;
        }
        *self.last_primary_search.lock() = Some(Instant::now());
        if let Ok(connection) = self.second_connection().await
            && query::<()>(write, &connection).await.is_ok()
        {
            self.adopt(connection);
        }
    }

    fn adopt(&self, connection: MultiplexedConnection) -> Arc<MultiplexedConnection> {
        self.is_new.store(true, Relaxed);
        self.open.lock().insert(Arc::new(connection)).clone()
    }

    /// Makes a connection beside the open one, with the passwords as they were last read.
    ///
    /// It asks all sentinels at once, so that one that hangs delays nothing. The redis crate's own look-up
    /// has a fixed timeout of half a second, and cannot tell which of the two passwords was refused.
    pub async fn second_connection(&self) -> Result<MultiplexedConnection, RedisFailure> {
        if self.sentinels.is_empty() {
            return Ok(connect(self.server.clone(), &self.password).await?);
        }
        let attempts = self
            .sentinels
            .iter()
            .map(|sentinel| Box::pin(self.connect_through(sentinel)));
        futures_util::future::select_ok(attempts)
            .await
            .map(|(connection, _)| connection)
    }

    async fn connect_through(
        &self,
        sentinel: &(String, u16),
    ) -> Result<MultiplexedConnection, RedisFailure> {
        let name = host_of(&self.server).unwrap_or_default();
        let address = |(host, port): &(String, u16)| format!("{host}:{port}");
        let ask = async {
            let target = self
                .at(sentinel)
                .set_redis_settings(self.sentinel_login.clone());
            let mut connection = connect(target, &self.sentinel_password).await?;
            redis::cmd("SENTINEL")
                .arg("get-master-addr-by-name")
                .arg(name)
                .query_async(&mut connection)
                .await
        };
        let primary: Option<(String, u16)> = ask
            .await
            .map_err(|error| RedisFailure::Sentinel(address(sentinel), error))?;
        let primary = primary.ok_or_else(|| RedisFailure::UnknownPrimary {
            sentinel: address(sentinel),
            name: name.into(),
        })?;

        let failed = |error| RedisFailure::Primary(address(&primary), error);
        let mut connection = connect(self.at(&primary), &self.password)
            .await
            .map_err(failed)?;
        match redis::cmd("ROLE").query_async(&mut connection).await {
            Ok(Role::Primary { .. }) => Ok(connection),
            // Then the sentinel's word must do. A replica refuses the first write, which leads back here.
            Err(error) if Cause::of(&error) == Cause::Forbidden => Ok(connection),
            Err(error) => Err(failed(error)),
            Ok(_) => Err(RedisFailure::NotPrimary(address(&primary))),
        }
    }

    /// The server's settings and TLS, at another address.
    fn at(&self, address: &(String, u16)) -> ConnectionInfo {
        let mut moved = self.server.addr().clone();
        if let ConnectionAddr::Tcp(host, port) | ConnectionAddr::TcpTls { host, port, .. } =
            &mut moved
        {
            (*host, *port) = address.clone();
        }
        self.server.clone().set_addr(moved)
    }
}

fn host_of(server: &ConnectionInfo) -> Option<&str> {
    match server.addr() {
        ConnectionAddr::Tcp(host, _) | ConnectionAddr::TcpTls { host, .. } => Some(host),
        _ => None,
    }
}

async fn query<T: FromRedisValue>(
    commands: &Pipeline,
    connection: &MultiplexedConnection,
) -> RedisResult<T> {
    commands.query_async(&mut connection.clone()).await
}

/// A line ending is no part of a password, unless the server was given the same one.
async fn connect(
    server: ConnectionInfo,
    password: &Password,
) -> RedisResult<MultiplexedConnection> {
    let password = password.current();
    let Some(given) = password.as_ref().map(ExposeSecret::expose_secret) else {
        return connect_as_is(server).await;
    };
    let with = |password| {
        server
            .clone()
            .set_redis_settings(server.redis_settings().clone().set_password(password))
    };
    let bare = given.trim_matches(['\r', '\n']);
    match connect_as_is(with(bare)).await {
        Err(error) if bare != given && Cause::of(&error) == Cause::WrongPassword => {
            connect_as_is(with(given)).await
        }
        outcome => outcome,
    }
}

async fn connect_as_is(server: ConnectionInfo) -> RedisResult<MultiplexedConnection> {
    let config = AsyncConnectionConfig::new()
        .set_connection_timeout(TIMEOUT)
        .set_response_timeout(TIMEOUT);
    Client::open(server)?
        .get_multiplexed_async_connection_with_config(&config)
        .await
}
