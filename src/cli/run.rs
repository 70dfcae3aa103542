//! `run`: a command with a proxy of its own, and none of the secrets.

use std::io::ErrorKind;
use std::os::unix::process::ExitStatusExt;
use std::time::Duration;

use nix::sys::signal::{Signal, kill};
use nix::sys::wait::{Id, WaitPidFlag, waitid, waitpid};
use nix::unistd::Pid;
use signal_hook::consts::{SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2};
use signal_hook::iterator::SignalsInfo;
use signal_hook::iterator::exfiltrator::WithOrigin;
use tokio::process::Command;
use tokio::sync::mpsc::{UnboundedReceiver, unbounded_channel};

use super::args::RunArgs;
use super::exit::Exit;
use super::process::run_on;
use super::serve::Launch;
use crate::config::{Config, DEFAULT_ACCOUNT, is_own_variable};

/// A shorter secret could be part of an unrelated value by chance.
const MIN_SEARCHED_SECRET_BYTES: usize = 12;
const REAP_INTERVAL: Duration = Duration::from_secs(1);

pub(super) fn run(args: &RunArgs) -> Result<u8, Exit> {
    let mut inputs = args.proxy.inputs();
    inputs.is_private = true;
    let launch = Launch::prepare(inputs, args.proxy.sandbox)?;
    let mut command = command_without_secrets(args, &launch.config);
    let mut signals = signals_to_pass_on()?;
    run_on(launch.config.settings.workers, async {
        let server = launch.start(false).await?;
        let mut child =
            command.env("MASV_BASE_URL", server.addresses[0].to_string()).spawn().map_err(|error| Exit {
                code: if error.kind() == ErrorKind::NotFound { 127 } else { 126 },
                message: format!("cannot run {:?}: {error}. Check the command after --", args.command[0]),
            })?;
        if let (1, Some(id)) = (std::process::id(), child.id()) {
            tokio::spawn(reap_orphans(Pid::from_raw(id.cast_signed())));
        }
        let status = loop {
            tokio::select! {
                status = child.wait() => break status.map_err(Exit::failed)?,
                Some(signal) = signals.recv() => {
                    if let Some(id) = child.id() {
                        let _ = kill(Pid::from_raw(id.cast_signed()), signal);
                    }
                }
            }
        };
        server.stop().await;
        Ok(status.code().or(status.signal().map(|signal| 128 + signal)).unwrap_or(1) as u8)
    })
}

/// As a container's first process, the proxy inherits whatever the command leaves behind.
async fn reap_orphans(command: Pid) {
    let peek = WaitPidFlag::WEXITED | WaitPidFlag::WNOHANG | WaitPidFlag::WNOWAIT;
    let mut interval = tokio::time::interval(REAP_INTERVAL);
    loop {
        interval.tick().await;
        // The command's own status must be left for `Child::wait`.
        while let Some(orphan) =
            waitid(Id::All, peek).ok().and_then(|status| status.pid()).filter(|pid| *pid != command)
        {
            let _ = waitpid(orphan, None);
        }
    }
}

fn command_without_secrets(args: &RunArgs, config: &Config) -> Command {
    let mut command = Command::new(&args.command[0]);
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

fn signals_to_pass_on() -> Result<UnboundedReceiver<Signal>, Exit> {
    let mut signals =
        SignalsInfo::<WithOrigin>::new([SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2]).map_err(Exit::failed)?;
    let (sender, receiver) = unbounded_channel();
    std::thread::spawn(move || {
        // The terminal sends Ctrl-C to the command too, and many take a second one as "stop now".
        let passed =
            signals.forever().filter(|origin| origin.process.is_some() || !matches!(origin.signal, SIGINT | SIGQUIT));
        passed.filter_map(|origin| Signal::try_from(origin.signal).ok()).try_for_each(|signal| sender.send(signal))
    });
    Ok(receiver)
}
