//! `run`: a command with a proxy of its own, and none of the secrets.

use std::io::ErrorKind;

use tokio::process::Command;

use super::args::RunArgs;
use super::exit::Exit;
use super::process::run_on;
use super::serve::Launch;
use crate::config::{Config, DEFAULT_ACCOUNT, is_own_variable};
use crate::platform::{self, Supervisor};

/// A shorter secret could be part of an unrelated value by chance.
const MIN_SEARCHED_SECRET_BYTES: usize = 12;

pub(super) fn run(args: &RunArgs) -> Result<u8, Exit> {
    let mut inputs = args.proxy.inputs();
    inputs.is_private = true;
    let launch = Launch::prepare(inputs, args.proxy.sandbox)?;
    let mut command = command_without_secrets(args, &launch.config);
    run_on(launch.config.settings.workers, async {
        let supervisor = Supervisor::new().map_err(Exit::failed)?;
        let server = launch.start(false).await?;
        let child = command.env("MASV_BASE_URL", server.addresses[0].to_string()).spawn().map_err(|error| Exit {
            code: if error.kind() == ErrorKind::NotFound { 127 } else { 126 },
            message: format!("cannot run {:?}: {error}. Check the command after --", args.command[0]),
        })?;
        let code = supervisor.wait(child).await.map_err(Exit::failed)?;
        server.stop().await;
        Ok(code)
    })
}

fn command_without_secrets(args: &RunArgs, config: &Config) -> Command {
    let mut command = Command::new(platform::find_program(args.command[0].as_ref()));
    command.args(&args.command[1..]);
    for (name, value) in std::env::vars_os() {
        let value = value.to_string_lossy();
        let holds =
            |secret: &str| value == secret || (secret.len() >= MIN_SEARCHED_SECRET_BYTES && value.contains(secret));
        if is_own_variable(&name.to_string_lossy()) || config.secrets().any(holds) {
            command.env_remove(name);
        }
    }
    // Most clients refuse to start without a key.
    command.env("MASV_API_KEY", "masv-proxy-dummy-key");
    if let Some(team) = config.accounts.get(DEFAULT_ACCOUNT).and_then(|account| account.team_id.as_ref()) {
        command.env("MASV_TEAM_ID", team);
    }
    // Otherwise the command would send its calls for this machine to the egress proxy.
    if ["http_proxy", "HTTP_PROXY", "all_proxy", "ALL_PROXY"].iter().any(|name| std::env::var_os(name).is_some()) {
        let exempt = std::env::var("no_proxy").or_else(|_| std::env::var("NO_PROXY")).unwrap_or_default();
        let exempt =
            if exempt == "*" { exempt } else { format!("127.0.0.1,{exempt}").trim_end_matches(',').to_owned() };
        command.env("no_proxy", &exempt).env("NO_PROXY", &exempt);
    }
    command
}
