//! `serve`: the proxy as a service, until a signal stops it.

use nix::sys::resource::{Resource, getrlimit, setrlimit};
use sd_notify::NotifyState;
use tokio::signal::unix::{SignalKind, signal};

use super::args::ServeArgs;
use super::exit::Exit;
use super::process::{Signals, print, run_on};
use super::stand_in::{StandIn, invitation};
use crate::config::{Config, Files, Inputs};
use crate::server::Server;
use crate::telemetry;

/// Settings that have been loaded, and all that goes with them.
pub(super) struct Launch {
    inputs: Inputs,
    pub config: Config,
    files: Files,
    stand_in: Option<StandIn>,
}

impl Launch {
    pub fn prepare(mut inputs: Inputs, wants_sandbox: bool) -> Result<Self, Exit> {
        let stand_in = StandIn::embed(wants_sandbox, &mut inputs)?;
        let loaded = Config::load(&inputs, None);
        let config = loaded.config?;
        telemetry::start_logging(config.settings.log_format, config.settings.log_level);
        config.warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
        Ok(Self { inputs, config, files: loaded.files, stand_in })
    }

    pub fn start_stand_in(&mut self) -> Result<(), Exit> {
        self.stand_in.take().map_or(Ok(()), |stand_in| stand_in.spawn(None))
    }

    pub async fn start(mut self, logs_access_by_default: bool) -> Result<Server, Exit> {
        self.start_stand_in()?;
        Ok(Server::start(self.inputs, self.config, self.files, logs_access_by_default).await?)
    }
}

pub(super) fn serve(args: &ServeArgs) -> Result<u8, Exit> {
    let launch = Launch::prepare(args.inputs(), args.proxy.sandbox)?;
    // The usual soft limit of 1024 is far below max_connections. Where this fails, it stays.
    let _ = getrlimit(Resource::RLIMIT_NOFILE).and_then(|(_, hard)| setrlimit(Resource::RLIMIT_NOFILE, hard, hard));
    run_on(launch.config.settings.workers, async {
        let (mut signals, mut hangup) = (Signals::new()?, signal(SignalKind::hangup()).map_err(Exit::failed)?);
        let server = launch.start(true).await?;
        if args.proxy.sandbox {
            telemetry::flush();
            print(&invitation(&server.addresses[0]));
        }
        // Once it listens, not once MASV answers: an outage must not fail the unit or hold up the boot.
        let _ = sd_notify::notify(&[NotifyState::Ready]);
        loop {
            tokio::select! {
                () = signals.stop() => break,
                _ = hangup.recv() => server.reload(),
            }
        }
        let _ = sd_notify::notify(&[NotifyState::Stopping]);
        // A second Ctrl-C means now. A second SIGTERM is often a supervisor repeating itself.
        tokio::select! {
            () = server.stop() => {}
            _ = signals.interrupt.recv() => {}
        }
        Ok(0)
    })
}
