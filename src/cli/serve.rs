//! Implements `serve`, which runs the proxy as a service until a signal stops it.

use std::pin::pin;
use std::time::Duration;

use futures_util::FutureExt;

use super::announcement::Announcement;
use super::args::ServeArgs;
use super::exit::Exit;
use super::launch::{AccessLogDefault, Launch, Prepared};
use super::process::run_on;
use crate::platform::{self, InheritedSockets, Signal, Signals};
use crate::server::Server;

/// Limits how long the start-up message waits for the first check of the credentials. The wait lets
/// the message come after the log lines of that check.
const CREDENTIAL_WAIT: Duration = Duration::from_secs(1);

/// Starts the proxy, and stops it gracefully on SIGINT or SIGTERM.
pub(super) fn serve(args: &ServeArgs) -> Result<u8, Exit> {
    // Taking systemd's sockets changes the environment and hides the sockets from child processes.
    // So it must happen before any thread starts, and before any command that supplies a secret
    // runs.
    let inherited = InheritedSockets::take().map_err(Exit::usage)?;
    let mut signals = Signals::new().map_err(Exit::failed)?;
    let prepared = Launch::prepare_unless_stopped(args.inputs(), args.proxy.sandbox, &mut signals)?;
    let Prepared::Ready(mut launch) = prepared else {
        return Ok(0);
    };
    launch.inherited = inherited;
    // The usual soft limit of 1024 open files is far below the setting `max_connections`.
    platform::raise_open_file_limit();
    let mentions_sandbox = args.proxy.sandbox && !args.proxy.quiet;
    let announcement = Announcement::new(&launch.config, mentions_sandbox);
    run_on(launch.config.settings.workers, async {
        let server = launch.start(AccessLogDefault::On).await?;
        // The proxy reports ready as soon as it listens. If it waited for MASV, an outage there
        // would fail the systemd unit or delay the boot.
        platform::notify_ready();
        serve_until_stopped(&server, &announcement, &mut signals).await;
        platform::notify_stopping();
        // A further Ctrl+C cuts the graceful stop short. A further SIGTERM does not, because
        // supervisors often repeat that signal.
        tokio::select! {
            () = server.stop() => {}
            () = async { while signals.next().await != Signal::Interrupt {} } => {}
        }
        Ok(0)
    })
}

/// Prints the start-up message and reloads the settings on request, until a signal asks the proxy
/// to stop.
async fn serve_until_stopped(server: &Server, announcement: &Announcement, signals: &mut Signals) {
    let credentials_checked =
        tokio::time::timeout(CREDENTIAL_WAIT, server.wait_for_working_credentials());
    let mut credentials_checked = pin!(credentials_checked.fuse());
    loop {
        tokio::select! {
            _ = &mut credentials_checked => announcement.print(server),
            signal = signals.next() => match signal {
                Signal::Reload => server.reload(),
                Signal::Interrupt | Signal::Terminate => break,
            },
        }
    }
}
