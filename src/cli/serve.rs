//! Implements `serve`, which runs the proxy as a service until a signal stops it.

use std::pin::pin;
use std::time::Duration;

use futures_util::FutureExt;

use super::announcement::Announcement;
use super::args::ServeArgs;
use super::exit::Exit;
use super::launch::{AccessLogDefault, Launch, Prepared};
use super::process::run_on_workers;
use crate::platform::{self, InheritedSockets, Signal, Signals};
use crate::server::Server;

/// Limits how long the start-up message waits for every account's credential to work. The message
/// waits so that it comes after the log lines about the credentials.
const CREDENTIAL_WAIT: Duration = Duration::from_secs(1);

/// Starts the proxy, and stops it gracefully on SIGINT or SIGTERM. Returns the exit code.
pub(super) fn serve(args: &ServeArgs) -> Result<u8, Exit> {
    // The sockets that systemd has passed are taken first. Taking them changes the environment, and
    // such a change is safe only before any thread starts. Taking the sockets also hides them from
    // child processes, such as a command that prints a secret.
    let inherited = InheritedSockets::take().map_err(Exit::usage)?;
    let mut signals = Signals::new().map_err(Exit::failed)?;
    // Preparing loads the settings, which can be slow if a command prints a secret.
    let prepared = Launch::prepare_unless_stopped(args.inputs(), args.proxy.sandbox, &mut signals)?;
    let Prepared::Ready(mut launch) = prepared else {
        // A signal stopped the start-up, which is not a failure.
        return Ok(0);
    };
    launch.inherited = inherited;
    // The usual soft limit of 1024 open files is far below the setting `max_connections`.
    platform::raise_open_file_limit();
    let mentions_sandbox = args.proxy.sandbox && !args.proxy.quiet;
    let announcement = Announcement::new(&launch.config, mentions_sandbox);
    run_on_workers(launch.config.settings.workers, async {
        // `serve` logs each request, unless the settings turn the access log off.
        let server = launch.start(AccessLogDefault::On).await?;
        // The proxy tells systemd that it is ready as soon as it listens. If it waited for MASV, an
        // outage there would fail the systemd unit or delay the boot.
        platform::notify_ready();
        serve_until_stopped(&server, &announcement, &mut signals).await;
        platform::notify_stopping();
        // A further Ctrl+C cuts the graceful stop short. A further SIGTERM does not, because
        // supervisors often repeat that signal.
        let next_interrupt = async { while signals.next().await != Signal::Interrupt {} };
        tokio::select! {
            () = server.stop() => {}
            () = next_interrupt => {}
        }
        Ok(0)
    })
}

/// Runs until a signal asks the proxy to stop. Meanwhile it prints the start-up message once, and
/// reloads the settings at each SIGHUP.
async fn serve_until_stopped(server: &Server, announcement: &Announcement, signals: &mut Signals) {
    let time_to_announce =
        tokio::time::timeout(CREDENTIAL_WAIT, server.wait_for_working_credentials());
    // A fused future never completes a second time, so the loop prints the message only once.
    let mut time_to_announce = pin!(time_to_announce.fuse());
    loop {
        tokio::select! {
            _ = &mut time_to_announce => announcement.print(server),
            signal = signals.next() => match signal {
                Signal::Reload => server.reload(),
                Signal::Interrupt | Signal::Terminate => break,
            },
        }
    }
}
