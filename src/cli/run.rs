//! Implements `run`, which starts a private proxy and runs a child command against it.
//!
//! The child finds the proxy through environment variables, and inherits none of the proxy's
//! secrets.

mod environment;
mod no_proxy;

use std::ffi::OsString;
use std::io::ErrorKind;

use tempfile::TempDir;
use tokio::process::{Child, Command};

use super::args::RunArgs;
use super::child_variables::{Variables, without_secrets};
use super::exit::Exit;
use super::launch::{AccessLogDefault, Launch, Prepared};
use super::process::run_on_workers;
use crate::config::{Config, DEFAULT_ACCOUNT, Mode};
use crate::platform::{self, Signal, Signals, Supervisor};
use crate::server::Server;
use environment::HTTP_PROXY_VARIABLES;

// The exit codes below are the codes that a shell uses.
const NOT_EXECUTABLE: u8 = 126;
const NOT_FOUND: u8 = 127;
const ENDED_BY_SIGINT: u8 = 130;
const ENDED_BY_SIGTERM: u8 = 143;

/// Runs the child command with its proxy, and returns the child's exit code.
pub(super) fn run(args: &RunArgs) -> Result<u8, Exit> {
    let mut inputs = args.proxy.inputs();
    inputs.mode = Mode::Run;
    // Both values below catch signals. `signals` stops `run` while the settings are loading, and is
    // dropped once they have loaded. `supervisor` forwards signals to the child. The supervisor is
    // created this early so that it queues any signal that comes before the child starts.
    let supervisor = Supervisor::new().map_err(Exit::failed)?;
    let mut signals = Signals::new().map_err(Exit::failed)?;
    let prepared = Launch::prepare_unless_stopped(inputs, args.proxy.sandbox, &mut signals)?;
    let mut launch = match prepared {
        Prepared::Ready(launch) => launch,
        Prepared::StoppedBy(Signal::Interrupt) => return Ok(ENDED_BY_SIGINT),
        Prepared::StoppedBy(_) => return Ok(ENDED_BY_SIGTERM),
    };
    drop(signals);
    launch.set_sandbox_token_life(args.token_life);
    let mut variables = child_variables(&launch.config);
    if launch.has_sandbox() {
        let sandbox_url = launch.config.settings.upstream.to_string();
        variables.insert("MASV_SANDBOX_URL".into(), sandbox_url.into());
    }
    run_on_workers(launch.config.settings.workers, async {
        let server = launch.start(AccessLogDefault::Off).await?;
        // Under `run`, the proxy listens on exactly one address: a free port on 127.0.0.1.
        let base_url = server.addresses[0].to_string();
        variables.insert("MASV_BASE_URL".into(), base_url.into());
        // The trust files are removed when this value is dropped, so it must outlive the child.
        let _trust_files = set_up_interception(&server, &mut variables)?;
        let child = spawn_child(&args.command, variables)?;
        let code = supervisor.wait(child).await.map_err(Exit::failed)?;
        warn_if_bypassed(&server);
        server.stop().await;
        Ok(code)
    })
}

/// Starts the program of `command_line` with `variables` as its whole environment.
fn spawn_child(command_line: &[OsString], variables: Variables) -> Result<Child, Exit> {
    let program = &command_line[0];
    let mut command = Command::new(platform::find_program(program.as_ref()));
    command.args(&command_line[1..]).env_clear().envs(variables);
    command.spawn().map_err(|error| {
        let code = match error.kind() {
            ErrorKind::NotFound => NOT_FOUND,
            _ => NOT_EXECUTABLE,
        };
        let message = format!("cannot run {program:?}: {error}. Check the command after --");
        Exit::with_code(code, message)
    })
}

/// Warns if `--intercept` was given and the child made no call to an intercepted host.
fn warn_if_bypassed(server: &Server) {
    if let Some(interception) = server.interception()
        && !interception.has_had_call()
    {
        tracing::warn!(
            "the command made no call to {} through the proxy, so it may have gone round the \
             proxy. If its HTTP library ignores HTTPS_PROXY, use a hosts entry and masv-proxy \
             --intercept --listen tls:127.0.0.1:443",
            interception.hosts.join(" or ")
        );
    }
}

/// Changes `variables` so that the child sends its HTTPS calls through the proxy and trusts the
/// proxy's CA.
///
/// Returns the temporary directory with the *trust files*, which hold the CA's certificate in the
/// forms that various programs read. The directory is removed when it is dropped. Returns `None` if
/// the proxy does not intercept.
fn set_up_interception(
    server: &Server,
    variables: &mut Variables,
) -> Result<Option<TempDir>, Exit> {
    let Some(interception) = server.interception() else {
        return Ok(None);
    };
    // Under `run` the only listener is TCP, so it always has a socket address.
    let Some(proxy) = server.addresses[0].socket_address() else {
        return Ok(None);
    };
    let certificates = interception.certificates.current().map_err(Exit::failed)?;
    let root_pem = &certificates.ca.root;
    let directory = environment::intercept(variables, proxy, &interception.hosts, root_pem);
    directory.map(Some).map_err(|error| {
        Exit::failed(format!(
            "cannot write the command's trust files: {error}. Set TMPDIR to a writable directory"
        ))
    })
}

/// Returns the child's environment: this process's variables without the proxy's settings and
/// secrets, plus the variables that a MASV client expects.
fn child_variables(config: &Config) -> Variables {
    let mut variables = without_secrets(&Vec::from_iter(config.secrets()));
    let mut set = |name: &str, value: &str| variables.insert(name.into(), value.into());
    // Most MASV clients refuse to start without an API key, so the child gets a dummy. The proxy
    // drops the dummy from each request.
    set("MASV_API_KEY", "masv-proxy-dummy-key");
    if let Some(account) = config.accounts.get(DEFAULT_ACCOUNT)
        && let Some(team) = &account.team_id
    {
        set("MASV_TEAM_ID", team);
    }
    // The child inherits any egress proxy, such as a company's HTTP proxy. `no_proxy` must then
    // list 127.0.0.1, or the child's calls to masv-proxy would go to the egress proxy.
    let has_egress_proxy = HTTP_PROXY_VARIABLES
        .iter()
        .any(|name| std::env::var_os(name).is_some());
    if has_egress_proxy {
        let exempt = no_proxy_with_loopback();
        set("no_proxy", &exempt);
        set("NO_PROXY", &exempt);
    }
    variables
}

/// Returns this process's `no_proxy` list, extended so that it covers 127.0.0.1.
fn no_proxy_with_loopback() -> String {
    let inherited = std::env::var("no_proxy")
        .or_else(|_| std::env::var("NO_PROXY"))
        .unwrap_or_default();
    // A lone `*` already covers every host.
    if inherited == "*" {
        return inherited;
    }
    let extended = format!("127.0.0.1,{inherited}");
    extended.trim_end_matches(',').to_owned()
}
