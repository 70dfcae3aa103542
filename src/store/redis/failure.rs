//! Why Redis failed, and what to check.

use std::error::Error;
use std::sync::Arc;

use redis::{ErrorKind, RedisError};

#[derive(Debug, thiserror::Error)]
pub enum RedisFailure {
    #[error("{0} ({advice})", advice = Cause::of(.0).advice())]
    Server(#[from] RedisError),
    #[error("the sentinel at {0}: {1} ({advice})", advice = Cause::of(.1).advice_for_sentinel())]
    Sentinel(String, RedisError),
    #[error(
        "the sentinel at {sentinel} knows no primary named {name:?} (the host in --store must be the name that it \
         monitors)"
    )]
    UnknownPrimary { sentinel: String, name: String },
    #[error("the primary at {0}: {1} ({advice})", advice = Cause::of(.1).advice())]
    Primary(String, RedisError),
    #[error("the primary at {0} is a replica just now, as happens during a failover")]
    NotPrimary(String),
}

impl RedisFailure {
    pub(super) fn is_forbidden(&self) -> bool {
        matches!(self, Self::Server(error) if Cause::of(error) == Cause::Forbidden)
    }
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Cause {
    WrongPassword,
    /// By an ACL, or because the command is renamed or left out.
    Forbidden,
    OurCertificate,
    ItsCertificate,
    Timeout,
    Other,
}

impl Cause {
    pub fn of(error: &RedisError) -> Self {
        let replies = error.clone().into_server_errors().unwrap_or_default();
        match (
            replies
                .first()
                .map(|(_, reply)| (reply.code(), reply.details())),
            tls_error(error),
        ) {
            _ if error.kind() == ErrorKind::AuthenticationFailed => Self::WrongPassword,
            (Some(("NOAUTH" | "WRONGPASS", _)), _) => Self::WrongPassword,
            (Some(("NOPERM", _)), _) => Self::Forbidden,
            // Redis has no code for this one.
            (Some(("ERR", Some(details))), _) if details.starts_with("unknown command") => {
                Self::Forbidden
            }
            // A forbidden EXEC is reported as an aborted transaction, with the real code in its text.
            (Some(("EXECABORT", Some(details))), _) if details.contains("NOPERM") => {
                Self::Forbidden
            }
            (_, Some(rustls::Error::AlertReceived(_))) => Self::OurCertificate,
            (_, Some(rustls::Error::InvalidCertificate(_))) => Self::ItsCertificate,
            _ if error.is_timeout() => Self::Timeout,
            _ => Self::Other,
        }
    }

    fn advice(self) -> &'static str {
        match self {
            Self::WrongPassword => {
                "it wants another password: check MASV_PROXY_STORE_PASSWORD, and any user and password in the URL"
            }
            Self::Forbidden => "its ACL must let this user read and write the keys masv-proxy:*",
            Self::OurCertificate => {
                "it may want a client certificate from its CA: check store_client_cert_file"
            }
            Self::ItsCertificate => {
                "check store_ca, and that the server's certificate names this host"
            }
            Self::Timeout | Self::Other => {
                "check the server, and whether --store needs redis:// or rediss://"
            }
        }
    }

    fn advice_for_sentinel(self) -> &'static str {
        match self {
            Self::WrongPassword => {
                "it wants another password: check MASV_PROXY_STORE_SENTINEL_PASSWORD and store_sentinel_user"
            }
            Self::Forbidden => "its ACL must let this user run SENTINEL GET-MASTER-ADDR-BY-NAME",
            _ => self.advice(),
        }
    }
}

fn tls_error(error: &RedisError) -> Option<&rustls::Error> {
    let source = error
        .source()?
        .downcast_ref::<Arc<dyn Error + Send + Sync>>()?;
    source
        .downcast_ref::<std::io::Error>()?
        .get_ref()?
        .downcast_ref()
}
