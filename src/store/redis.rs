//! The store in Redis or Valkey, shared by replicas. The server expires dead entries.

use std::time::{Duration, SystemTime};

use async_trait::async_trait;
use parking_lot::Mutex;
use redis::aio::MultiplexedConnection;
use redis::{
    AsyncConnectionConfig, Client, ConnectionAddr, FromRedisValue, IntoConnectionInfo, Pipeline, RedisResult,
    TlsCertificates,
};
use secrecy::{ExposeSecret, SecretString};

use super::{Backend, Change};

const PREFIX: &str = "masv-proxy:";
const PATIENCE: Option<Duration> = Some(Duration::from_secs(2));

pub struct Redis {
    client: Client,
    connection: Mutex<Option<MultiplexedConnection>>,
}

impl Redis {
    /// `authority` is PEM, and replaces the system's roots.
    pub fn new(
        url: &SecretString,
        password: Option<&SecretString>,
        authority: Option<Vec<u8>>,
    ) -> Result<Self, String> {
        // The URL may hold a password, so no message repeats it.
        const FORM: &str = "store must be a URL such as redis://host:6379/0 or rediss://host:6380";
        let mut info = url.expose_secret().into_connection_info().map_err(|_| FORM)?;
        if let Some(password) = password {
            let settings = info.redis_settings().clone().set_password(password.expose_secret());
            info = info.set_redis_settings(settings);
        }
        let client = match (info.addr(), authority) {
            (ConnectionAddr::TcpTls { .. }, root_cert @ Some(_)) => {
                Client::build_with_tls(info, TlsCertificates { client_tls: None, root_cert })
                    .map_err(|error| format!("store_ca is unusable: {error}"))?
            }
            (_, Some(_)) => return Err("store_ca is set, so store must start with rediss://".into()),
            (_, None) => Client::open(info).map_err(|_| FORM)?,
        };
        Ok(Self { client, connection: Mutex::default() })
    }

    async fn reconnect(&self) -> RedisResult<MultiplexedConnection> {
        let config = AsyncConnectionConfig::new().set_connection_timeout(PATIENCE).set_response_timeout(PATIENCE);
        let connection = self.client.get_multiplexed_async_connection_with_config(&config).await?;
        Ok(self.connection.lock().insert(connection).clone())
    }

    async fn run<T: FromRedisValue>(&self, commands: &Pipeline) -> Result<T, String> {
        let open = self.connection.lock().clone();
        if let Some(mut connection) = open {
            match commands.query_async(&mut connection).await {
                // A restart, a failover or the server's idle timeout: worth one more try at once.
                Err(error) if !error.is_timeout() => {}
                outcome => return outcome.map_err(explain),
            }
        }
        commands.query_async(&mut self.reconnect().await.map_err(explain)?).await.map_err(explain)
    }
}

fn explain(error: redis::RedisError) -> String {
    format!("{error} (check the server, whether --store needs redis:// or rediss://, and MASV_PROXY_STORE_PASSWORD)")
}

fn set<'a>(commands: &'a mut Pipeline, key: &str, value: &[u8], expires: SystemTime) -> &'a mut Pipeline {
    // As a span, so that the server's clock does not matter.
    let life = expires.duration_since(SystemTime::now()).unwrap_or_default().as_millis().max(1) as u64;
    commands.cmd("SET").arg(format!("{PREFIX}{key}")).arg(value).arg("PX").arg(life)
}

#[async_trait]
impl Backend for Redis {
    fn describe(&self) -> String {
        format!("in Redis at {}", self.client.get_connection_info().addr())
    }

    async fn connect(&self) -> Result<(), String> {
        self.reconnect().await.map(drop).map_err(explain)
    }

    async fn get(&self, key: &str) -> Result<Option<Vec<u8>>, String> {
        self.run(redis::pipe().get(format!("{PREFIX}{key}"))).await.map(|(value,)| value)
    }

    async fn write(&self, changes: Vec<Change>) -> Result<(), String> {
        let mut commands = redis::pipe();
        for Change { key, value, expires } in changes {
            match value {
                Some(value) => set(&mut commands, &key, &value, expires).ignore(),
                None => commands.del(format!("{PREFIX}{key}")).ignore(),
            };
        }
        self.run(&commands).await
    }

    async fn insert_new(&self, key: &str, value: Vec<u8>, expires: SystemTime) -> Result<bool, String> {
        let (answer,): (Option<String>,) = self.run(set(&mut redis::pipe(), key, &value, expires).arg("NX")).await?;
        Ok(answer.is_some())
    }
}
