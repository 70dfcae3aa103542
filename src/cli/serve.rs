//! `serve`: the proxy as a service, until a signal stops it.

use std::pin::pin;
use std::time::Duration;

use futures_util::FutureExt;

use super::announcement::Announcement;
use super::args::ServeArgs;
use super::exit::Exit;
use super::launch::{Launch, Prepared};
use super::process::run_on;
use crate::platform::{self, InheritedSockets, Signal, Signals};

/// How long the last line of the start-up waits for the lines about the credentials.
const CREDENTIAL_WAIT: Duration = Duration::from_secs(1);

pub(super) fn serve(args: &ServeArgs) -> Result<u8, Exit> {
    // This comes before any thread or secret's command, since it changes the environment and closes the sockets to children.
    let inherited = InheritedSockets::take().map_err(Exit::usage)?;
    let mut signals = Signals::new().map_err(Exit::failed)?;
    let prepared = Launch::prepare_unless_stopped(args.inputs(), args.proxy.sandbox, &mut signals)?;
    let Prepared::Ready(mut launch) = prepared else {
        return Ok(0);
    };
    launch.inherited = inherited;
    // The usual soft limit of 1024 is far below max_connections.
    platform::raise_open_file_limit();
    let announcement = Announcement::new(&launch.config, args.proxy.sandbox && !args.proxy.quiet);
    run_on(launch.config.settings.workers, async {
        let server = launch.start(true).await?;
        // Once it listens, not once MASV answers: an outage must not fail the unit or hold up the boot.
        platform::notify_ready();
        {
            let mut settled =
                pin!(tokio::time::timeout(CREDENTIAL_WAIT, server.credentials_work()).fuse());
            loop {
                tokio::select! {
                    _ = &mut settled => announcement.print(&server),
                    signal = signals.next() => match signal {
                        Signal::Reload => server.reload(),
                        Signal::Interrupt | Signal::Terminate => break,
                    },
                }
            }
        }
        platform::notify_stopping();
        // A second Ctrl+C means now. A second SIGTERM is often a supervisor repeating itself.
        tokio::select! {
            () = server.stop() => {}
            () = async { while signals.next().await != Signal::Interrupt {} } => {}
        }
        Ok(0)
    })
}
