//! `wait`: asks `readyz` until it says yes.

use std::num::NonZeroUsize;
use std::time::Duration;

use http::StatusCode;

use super::args::{ConfigArg, WaitArgs};
use super::exit::Exit;
use super::process::run_on;
use crate::config::Config;
use crate::failure::causes;
use crate::platform;
use crate::upstream::{Origin, Timeouts, Transport};

const PATH: &str = "/_proxy/readyz";
const POLL: Duration = Duration::from_millis(100);
const TIMEOUT: Duration = Duration::from_secs(3);

pub(super) fn wait(args: &WaitArgs) -> Result<u8, Exit> {
    let url = args
        .url
        .clone()
        .map_or_else(|| configured_url(&args.config), Ok)?;
    let socket = url.strip_prefix("unix:");
    let origin = match socket {
        Some(_) => Origin::unguarded("http://localhost"),
        None if url.contains("://") => Origin::unguarded(&url),
        None => Origin::unguarded(&format!("http://{url}")),
    };
    let origin = origin.map_err(|fault| Exit::usage(format!("--url: {fault}")))?;
    let place = if socket.is_some() {
        url.clone()
    } else {
        origin.to_string()
    };

    let timeouts = Timeouts {
        connect: TIMEOUT,
        reply: TIMEOUT,
        stall: TIMEOUT,
        connection_age: TIMEOUT,
    };
    let builder = Transport::new(&origin, &[], timeouts, None)
        .map_err(Exit::usage)?
        .client_builder()
        .timeout(TIMEOUT);
    let builder = socket
        .into_iter()
        .try_fold(builder, platform::through_unix_socket)
        .map_err(Exit::usage)?;
    let client = builder.build().map_err(Exit::failed)?;

    run_on(Some(NonZeroUsize::MIN), async {
        let mut last = "it did not answer".to_owned();
        let until_ready = async {
            loop {
                last = match client.get(format!("{origin}{PATH}")).send().await.map(|reply| reply.status()) {
                    Ok(StatusCode::OK) => return,
                    Ok(StatusCode::SERVICE_UNAVAILABLE) => {
                        "no MASV credential has worked yet, or it is shutting down. Its log says which".into()
                    }
                    Ok(status) => format!("{PATH} answered {status}. Check --url"),
                    Err(error) if causes(&error).any(|cause| cause.is::<rustls::Error>()) => {
                        "its certificate is not trusted. On its own machine, ask the same port with http://".into()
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
fn configured_url(config: &ConfigArg) -> Result<String, Exit> {
    let mut inputs = config.inputs();
    let settings = Config::settings_alone(&inputs).or_else(|_| {
        // The proxy outlasts a broken edit of its file, and so must its health check.
        inputs.variables.remove("MASV_PROXY_CONFIG");
        Config::settings_alone(&inputs)
    })?;
    // A TLS listener answers a probe from its own machine in plain HTTP.
    let first = settings.admin_listen.iter().chain(&settings.listen).next();
    first
        .map(|listen| {
            listen
                .for_local_client()
                .to_string()
                .replacen("https://", "http://", 1)
        })
        .ok_or_else(|| Exit::usage("listen is empty. Give --url"))
}
