//! `wait`: asks `readyz` until it says yes.

use std::num::NonZeroUsize;
use std::time::Duration;

use http::StatusCode;

use super::args::{ConfigArg, WaitArgs};
use super::client::client_builder;
use super::exit::Exit;
use super::process::run_on;
use crate::config::Config;
use crate::failure::causes;

const PATH: &str = "/_proxy/readyz";
const POLL: Duration = Duration::from_millis(100);
const TIMEOUT: Duration = Duration::from_secs(3);

pub(super) fn wait(args: &WaitArgs) -> Result<u8, Exit> {
    let url = args
        .url
        .clone()
        .map_or_else(|| configured_url(&args.config), Ok)?;
    let (origin, builder) = client_builder(&url, TIMEOUT)?;
    let client = builder.timeout(TIMEOUT).build().map_err(Exit::failed)?;
    let place = if url.starts_with("unix:") {
        url
    } else {
        origin.to_string()
    };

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
