//! `run`: a command with a proxy of its own, and none of the secrets.

mod environment;
mod no_proxy;

use std::io::ErrorKind;

use tempfile::TempDir;
use tokio::process::Command;

use super::args::RunArgs;
use super::exit::Exit;
use super::launch::{Launch, Prepared};
use super::process::run_on;
use crate::config::{Config, DEFAULT_ACCOUNT, Mode, is_own_variable};
use crate::platform::{self, Signal, Signals, Supervisor};
use crate::server::Server;
use environment::{HTTP_PROXY_VARIABLES, Variables};

/// A shorter secret could be part of an unrelated value by chance.
const MIN_SEARCHED_SECRET_BYTES: usize = 12;
/// These are the exit codes that a shell reports.
const ENDED_BY_SIGINT: u8 = 130;
const ENDED_BY_SIGTERM: u8 = 143;

pub(super) fn run(args: &RunArgs) -> Result<u8, Exit> {
    let mut inputs = args.proxy.inputs();
    inputs.mode = Mode::Run;
    // A signal that comes once the settings have loaded is kept for the command.
    let supervisor = Supervisor::new().map_err(Exit::failed)?;
    let mut signals = Signals::new().map_err(Exit::failed)?;
    let mut launch = match Launch::prepare_unless_stopped(inputs, args.proxy.sandbox, &mut signals)?
    {
        Prepared::Ready(launch) => launch,
        Prepared::StoppedBy(Signal::Interrupt) => return Ok(ENDED_BY_SIGINT),
        Prepared::StoppedBy(_) => return Ok(ENDED_BY_SIGTERM),
    };
    drop(signals);
    launch.set_token_life(args.token_life);
    let mut variables = variables_without_secrets(&launch.config);
    if launch.has_sandbox() {
        let origin = launch.config.settings.upstream.to_string();
        variables.insert("MASV_SANDBOX_URL".into(), origin.into());
    }
    run_on(launch.config.settings.workers, async {
        let server = launch.start(false).await?;
        variables.insert(
            "MASV_BASE_URL".into(),
            server.addresses[0].to_string().into(),
        );
        let _files = set_up_interception(&server, &mut variables)?;
        let mut command = Command::new(platform::find_program(args.command[0].as_ref()));
        let child = command
            .args(&args.command[1..])
            .env_clear()
            .envs(variables)
            .spawn()
            .map_err(|error| Exit {
                code: if error.kind() == ErrorKind::NotFound {
                    127
                } else {
                    126
                },
                message: format!(
                    "cannot run {:?}: {error}. Check the command after --",
                    args.command[0]
                ),
            })?;
        let code = supervisor.wait(child).await.map_err(Exit::failed)?;
        if let Some(unused) = server
            .interception()
            .filter(|interception| !interception.has_had_call())
        {
            tracing::warn!(
                "the command made no call to {} through the proxy, so it may have gone round the proxy. If its HTTP \
                 library ignores HTTPS_PROXY, use a hosts entry and masv-proxy --intercept --listen tls:127.0.0.1:443",
                unused.hosts.join(" or ")
            );
        }
        server.stop().await;
        Ok(code)
    })
}

/// Returns the directory of the files that the variables name. Dropping it removes them.
fn set_up_interception(
    server: &Server,
    variables: &mut Variables,
) -> Result<Option<TempDir>, Exit> {
    let (Some(interception), Some(proxy)) =
        (server.interception(), server.addresses[0].socket_address())
    else {
        return Ok(None);
    };
    let identity = interception.certificates.current().map_err(Exit::failed)?;
    let files = environment::intercept(variables, proxy, &interception.hosts, &identity.ca.root);
    files.map(Some).map_err(|error| {
        Exit::failed(format!(
            "cannot write the command's trust files: {error}. Set TMPDIR to a writable directory"
        ))
    })
}

fn variables_without_secrets(config: &Config) -> Variables {
    let mut variables: Variables = std::env::vars_os().collect();
    variables.retain(|name, value| {
        let value = value.to_string_lossy();
        let holds = |secret: &str| {
            value == secret || (secret.len() >= MIN_SEARCHED_SECRET_BYTES && value.contains(secret))
        };
        !is_own_variable(&name.to_string_lossy()) && !config.secrets().any(holds)
    });
    let mut set = |name: &str, value: &str| variables.insert(name.into(), value.into());
    // Most clients refuse to start without a key.
    set("MASV_API_KEY", "masv-proxy-dummy-key");
    if let Some(team) = config
        .accounts
        .get(DEFAULT_ACCOUNT)
        .and_then(|account| account.team_id.as_ref())
    {
        set("MASV_TEAM_ID", team);
    }
    // Otherwise the command would send its calls for this machine to the egress proxy.
    if HTTP_PROXY_VARIABLES
        .iter()
        .any(|name| std::env::var_os(name).is_some())
    {
        let exempt = std::env::var("no_proxy")
            .or_else(|_| std::env::var("NO_PROXY"))
            .unwrap_or_default();
        let exempt = if exempt == "*" {
            exempt
        } else {
            format!("127.0.0.1,{exempt}")
                .trim_end_matches(',')
                .to_owned()
        };
        set("no_proxy", &exempt);
        set("NO_PROXY", &exempt);
    }
    variables
}
