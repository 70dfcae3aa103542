//! Implements `wait`, which polls a proxy's readiness probe until the proxy is ready.

use std::time::Duration;

use http::StatusCode;

use super::args::{ConfigArg, WaitArgs};
use super::client::client_builder;
use super::exit::Exit;
use super::process::run_on_this_thread;
use crate::config::Config;
use crate::failure::causes;

const READINESS_PATH: &str = "/_proxy/readyz";
const POLL_INTERVAL: Duration = Duration::from_millis(100);
/// Limits the duration of a single probe.
const PROBE_TIMEOUT: Duration = Duration::from_secs(3);

/// Waits until the proxy is ready, and returns the exit code. After `--timeout`, the command fails
/// with the result of the last probe.
pub(super) fn wait(args: &WaitArgs) -> Result<u8, Exit> {
    let url = match &args.url {
        Some(url) => url.clone(),
        None => configured_url(&args.config)?,
    };
    let connect_timeout = PROBE_TIMEOUT;
    let (origin, builder) = client_builder(&url, connect_timeout)?;
    let client = builder
        .timeout(PROBE_TIMEOUT)
        .build()
        .map_err(Exit::failed)?;
    let probe_url = format!("{origin}{READINESS_PATH}");
    // The origin of a Unix socket is always `http://localhost`, which would not tell the user which
    // proxy is meant.
    let address_for_messages = if url.starts_with("unix:") {
        url
    } else {
        origin.to_string()
    };

    run_on_this_thread(async {
        let mut last_fault = "it did not answer".to_owned();
        let until_ready = async {
            while let Err(fault) = probe(&client, &probe_url).await {
                last_fault = fault;
                tokio::time::sleep(POLL_INTERVAL).await;
            }
        };
        // The wait lasts at least one poll interval, so that `--timeout 0` leaves time for a probe.
        let timeout = args.timeout.max(POLL_INTERVAL);
        if tokio::time::timeout(timeout, until_ready).await.is_ok() {
            return Ok(0);
        }
        Err(Exit::failed(format!(
            "the proxy at {address_for_messages} was not ready within {}: {last_fault}",
            humantime::format_duration(args.timeout)
        )))
    })
}

/// Asks the proxy once whether it is ready. The error tells the user why it is not.
async fn probe(client: &reqwest::Client, url: &str) -> Result<(), String> {
    let reply = client.get(url).send().await;
    match reply.map(|reply| reply.status()) {
        Ok(StatusCode::OK) => Ok(()),
        Ok(StatusCode::SERVICE_UNAVAILABLE) => Err(
            "no MASV credential has worked yet, or it is shutting down. Its log says which".into(),
        ),
        Ok(status) => Err(format!("{READINESS_PATH} answered {status}. Check --url")),
        Err(error) if causes(&error).any(|cause| cause.is::<rustls::Error>()) => Err(
            "its certificate is not trusted. On its own machine, ask the same port with http://"
                .into(),
        ),
        Err(_) => Err("no connection could be made. Check that it runs, and --url".into()),
    }
}

/// Returns the URL of the `admin_listen` setting, or else of the first address in `listen`. A
/// container's health check therefore needs no `--url`.
fn configured_url(config: &ConfigArg) -> Result<String, Exit> {
    let mut inputs = config.inputs();
    let settings = Config::settings_alone(&inputs).or_else(|_| {
        // The second try does without the file that `MASV_PROXY_CONFIG` names. A running proxy
        // survives a broken edit of that file, so its health check must survive the edit too.
        inputs.variables.remove("MASV_PROXY_CONFIG");
        Config::settings_alone(&inputs)
    })?;
    let Some(listen) = settings.admin_listen.as_ref().or(settings.listen.first()) else {
        return Err(Exit::usage("listen is empty. Give --url"));
    };
    // A wildcard address such as `0.0.0.0` becomes `127.0.0.1`.
    let url = listen.for_local_client().to_string();
    // The probe uses plain HTTP, so that it need not trust the proxy's certificate. A TLS listener
    // also answers a plain probe that comes from the same machine.
    Ok(url.replacen("https://", "http://", 1))
}
