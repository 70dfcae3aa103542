//! Classifies the errors of Redis, and tells the operator what to check.

use std::error::Error;
use std::sync::Arc;

use redis::RedisError;

use crate::store::error::{ErrorKind, StoreError};

/// Describes a failure of Redis or of a sentinel. A sentinel is a server that tells clients which
/// Redis server is the primary.
///
/// In the tuple variants, the `String` is the address of the server that failed.
#[derive(Debug, thiserror::Error)]
pub(in crate::store) enum RedisFailure {
    /// The Redis server has failed. The other variants arise only while sentinels are used to find
    /// the primary.
    #[error("{0} ({advice})", advice = Cause::of(.0).advice())]
    Server(#[from] RedisError),
    #[error("the sentinel at {0}: {1} ({advice})", advice = Cause::of(.1).advice_for_sentinel())]
    Sentinel(String, RedisError),
    #[error(
        "the sentinel at {sentinel} knows no primary named {name:?} (the host in --store must be \
         the name that it monitors)"
    )]
    UnknownPrimary { sentinel: String, name: String },
    /// The proxy could not connect to the server that a sentinel has named as the primary.
    #[error("the primary at {0}: {1} ({advice})", advice = Cause::of(.1).advice())]
    Primary(String, RedisError),
    #[error("the primary at {0} is a replica just now, as happens during a failover")]
    NotPrimary(String),
}

impl RedisFailure {
    /// Returns whether the server does not let this user run the command.
    pub(super) fn is_forbidden(&self) -> bool {
        matches!(self, Self::Server(error) if Cause::of(error) == Cause::Forbidden)
    }
}

impl From<RedisFailure> for StoreError {
    fn from(failure: RedisFailure) -> Self {
        let kind = match &failure {
            RedisFailure::Server(error)
            | RedisFailure::Sentinel(_, error)
            | RedisFailure::Primary(_, error) => Cause::of(error).kind(),
            RedisFailure::UnknownPrimary { .. } | RedisFailure::NotPrimary(_) => {
                ErrorKind::Unreachable
            }
        };
        kind.because(failure)
    }
}

/// Classifies an error of the redis crate.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Cause {
    WrongPassword,
    /// An ACL forbids the command, or the server has renamed or disabled the command.
    Forbidden,
    OutOfMemory,
    /// The server cannot save to its disk, and therefore takes no writes.
    CannotSave,
    /// The server is a copy of the Redis primary, and takes no writes.
    ReadOnlyReplica,
    /// The server runs in cluster mode, which the proxy does not support.
    Cluster,
    /// The server answered with any other error.
    Refused,
    /// The server ended the TLS handshake, probably because it wants a different client
    /// certificate.
    ClientCertificate,
    /// The proxy does not trust the server's certificate.
    ServerCertificate,
    Timeout,
    /// The connection failed or broke. Any error that fits no other cause counts as this cause.
    NoConnection,
}

impl Cause {
    pub fn of(error: &RedisError) -> Self {
        if error.kind() == redis::ErrorKind::AuthenticationFailed {
            return Self::WrongPassword;
        }
        // In a pipeline, several commands can fail. The first error reply decides the cause.
        let error_replies = error.clone().into_server_errors().unwrap_or_default();
        if let Some((_command_index, reply)) = error_replies.first() {
            return Self::of_reply(reply.code(), reply.details().unwrap_or_default());
        }
        match tls_error(error) {
            Some(rustls::Error::AlertReceived(_)) => Self::ClientCertificate,
            Some(rustls::Error::InvalidCertificate(_)) => Self::ServerCertificate,
            _ if error.is_timeout() => Self::Timeout,
            // When a cluster refuses `SELECT`, the redis crate keeps only the error's text.
            _ if error.to_string().contains("cluster mode") => Self::Cluster,
            _ => Self::NoConnection,
        }
    }

    /// Classifies an error reply by its code and its text.
    fn of_reply(code: &str, details: &str) -> Self {
        // The text is searched for the code too. For an aborted transaction, or a script on an
        // older server, the real code appears only in the text.
        let mentions = |wanted: &str| code == wanted || details.contains(wanted);
        if mentions("NOAUTH") || mentions("WRONGPASS") {
            Self::WrongPassword
        } else if mentions("NOPERM") || details.starts_with("unknown command") {
            Self::Forbidden
        } else if mentions("OOM") {
            Self::OutOfMemory
        } else if mentions("MISCONF") {
            Self::CannotSave
        } else if mentions("READONLY") || mentions("MASTERDOWN") {
            Self::ReadOnlyReplica
        } else if matches!(code, "MOVED" | "ASK" | "CLUSTERDOWN") || mentions("cluster mode") {
            Self::Cluster
        } else {
            Self::Refused
        }
    }

    fn kind(self) -> ErrorKind {
        match self {
            Self::WrongPassword => ErrorKind::WrongPassword,
            Self::OutOfMemory | Self::CannotSave => ErrorKind::Full,
            Self::ReadOnlyReplica => ErrorKind::ReadOnly,
            Self::Forbidden | Self::Cluster | Self::Refused => ErrorKind::Refused,
            Self::Timeout => ErrorKind::Timeout,
            Self::ClientCertificate | Self::ServerCertificate | Self::NoConnection => {
                ErrorKind::Unreachable
            }
        }
    }

    /// Returns what the operator should check if the Redis server has failed with this cause.
    fn advice(self) -> &'static str {
        match self {
            Self::WrongPassword => {
                "it wants another password: check MASV_PROXY_STORE_PASSWORD, and any user and \
                 password in the URL"
            }
            Self::Forbidden => "its ACL must let this user read and write the keys masv-proxy:*",
            Self::OutOfMemory => {
                "Redis is full and takes no writes: raise its maxmemory, or free some of its memory"
            }
            Self::CannotSave => {
                "Redis cannot save to its disk and takes no writes: free space there, and see its \
                 log"
            }
            Self::ReadOnlyReplica => {
                "this Redis is a read-only replica: point --store at the primary, or set \
                 store_sentinels"
            }
            Self::Cluster => {
                "cluster mode is not supported: use a single Redis, with Sentinel if it must fail \
                 over"
            }
            Self::Refused => "Redis is reachable and refuses the command: see its log",
            Self::ClientCertificate => {
                "it may want a client certificate from its CA: check store_client_cert_file"
            }
            Self::ServerCertificate => {
                "check store_ca, and that the server's certificate names this host"
            }
            Self::Timeout => {
                "it did not answer in time: check its load and the network, and whether --store \
                 needs rediss://"
            }
            Self::NoConnection => {
                "check the server, and whether --store needs redis:// or rediss://"
            }
        }
    }

    /// Returns what the operator should check if a sentinel has failed with this cause.
    fn advice_for_sentinel(self) -> &'static str {
        match self {
            Self::WrongPassword => {
                "it wants another password: check MASV_PROXY_STORE_SENTINEL_PASSWORD and \
                 store_sentinel_user"
            }
            Self::Forbidden => "its ACL must let this user run SENTINEL GET-MASTER-ADDR-BY-NAME",
            _ => self.advice(),
        }
    }
}

/// Returns the TLS error that is wrapped inside `error`, if there is any.
fn tls_error(error: &RedisError) -> Option<&rustls::Error> {
    // The TLS error is inside an I/O error, which the redis crate keeps in an `Arc`.
    let source = error
        .source()?
        .downcast_ref::<Arc<dyn Error + Send + Sync>>()?;
    let io_error = source.downcast_ref::<std::io::Error>()?;
    io_error.get_ref()?.downcast_ref()
}
