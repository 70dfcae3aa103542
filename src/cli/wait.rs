//! `wait`: asks `readyz` until it says yes.

use std::error::Error;
use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::time::Duration;

use http::header::HOST;
use http::uri::PathAndQuery;
use http::{HeaderMap, Method, Request, StatusCode};
use hyper_util::rt::TokioIo;

use super::args::{ConfigArg, WaitArgs};
use super::{Exit, run_on};
use crate::config::{Config, Listen};
use crate::failure::{Failure, Reason};
use crate::upstream::{Connector, Origin, Outgoing, Patience, Payload, Upstream};

const PATH: &str = "/_proxy/readyz";
const POLL: Duration = Duration::from_millis(100);
const PATIENCE: Duration = Duration::from_secs(3);

enum Target {
    Network(Box<Upstream>),
    Unix(PathBuf),
}

pub(super) fn wait(args: &WaitArgs) -> Result<u8, Exit> {
    let url = args.url.clone().map_or_else(configured_url, Ok)?;
    let (target, place) = match url.strip_prefix("unix:") {
        Some(path) => (Target::Unix(path.into()), url.clone()),
        None => {
            let url = if url.contains("://") { url } else { format!("http://{url}") };
            let origin = Origin::unguarded(&url).map_err(|fault| Exit::usage(format!("--url: {fault}")))?;
            let patience = Patience { connect: PATIENCE, reply: PATIENCE, stall: PATIENCE, connection_age: PATIENCE };
            (
                Target::Network(
                    Upstream::new(Connector::new(origin.clone(), &[]).map_err(Exit::usage)?, patience).into(),
                ),
                origin.to_string(),
            )
        }
    };
    run_on(Some(NonZeroUsize::MIN), async {
        let mut last = "it did not answer".to_owned();
        let until_ready = async {
            loop {
                last = match target.ask().await {
                    Ok(StatusCode::OK) => return,
                    Ok(StatusCode::SERVICE_UNAVAILABLE) => {
                        "no MASV credential has worked yet, or it is shutting down. Its log says which".into()
                    }
                    Ok(status) => format!("{PATH} answered {status}. Check --url"),
                    Err(error)
                        if error
                            .downcast_ref()
                            .is_some_and(|failure: &Failure| failure.reason == Reason::UpstreamTls) =>
                    {
                        "its certificate is not trusted. Set admin_listen, and ask that address".into()
                    }
                    Err(_) => "no connection could be made. Check that it runs, and --url".into(),
                };
                tokio::time::sleep(POLL).await;
            }
        };
        // A timeout of zero still means one try.
        let outcome = tokio::time::timeout(args.timeout.max(POLL), until_ready).await;
        outcome.map(|()| 0).map_err(|_| {
            Exit::failed(format!(
                "the proxy at {place} was not ready within {}: {last}",
                humantime::format_duration(args.timeout)
            ))
        })
    })
}

/// So that an image's health check follows the container's own settings.
fn configured_url() -> Result<String, Exit> {
    let mut inputs = ConfigArg::default().inputs();
    let settings = Config::settings_alone(&inputs).or_else(|_| {
        // The proxy outlasts a broken edit of its file, and so must its health check.
        inputs.variables.remove("MASV_PROXY_CONFIG");
        Config::settings_alone(&inputs)
    })?;
    let listeners = settings.admin_listen.iter().chain(&settings.listen);
    let easiest = listeners.min_by_key(|listen| matches!(listen, Listen::Tls(_)));
    easiest
        .map(|listen| listen.for_local_client().to_string())
        .ok_or_else(|| Exit::usage("listen is empty. Give --url"))
}

impl Target {
    async fn ask(&self) -> Result<StatusCode, Box<dyn Error>> {
        match self {
            Self::Network(upstream) => {
                let mut outgoing = Outgoing {
                    method: Method::GET,
                    target: PathAndQuery::from_static(PATH),
                    headers: HeaderMap::new(),
                    payload: Payload::Whole(Default::default()),
                };
                Ok(upstream.send(&mut outgoing, None).await?.status())
            }
            Self::Unix(path) => {
                let (mut sender, connection) =
                    hyper::client::conn::http1::handshake(TokioIo::new(tokio::net::UnixStream::connect(path).await?))
                        .await?;
                tokio::spawn(connection);
                Ok(sender
                    .send_request(Request::get(PATH).header(HOST, "localhost").body(String::new())?)
                    .await?
                    .status())
            }
        }
    }
}
