//! `serve`: the proxy as a service, until a signal stops it.

use std::pin::pin;
use std::time::Duration;

use futures_util::FutureExt;

use super::announcement::Announcement;
use super::args::ServeArgs;
use super::exit::Exit;
use super::process::run_on;
use super::sandbox::{Audience, Sandbox};
use crate::config::{Config, Files, Inputs, LogLevel, Mode};
use crate::platform::{self, Signal, Signals};
use crate::server::Server;
use crate::telemetry;

/// How long the last line of the start-up waits for the lines about the credentials.
const CREDENTIAL_WAIT: Duration = Duration::from_secs(1);

/// Settings that have been loaded, and all that goes with them.
pub struct Launch {
    inputs: Inputs,
    pub config: Config,
    files: Files,
    sandbox: Option<Sandbox>,
}

impl Launch {
    /// `earlier` holds what the command has already read from pipes.
    pub fn prepare(
        mut inputs: Inputs,
        wants_sandbox: bool,
        earlier: Option<&Files>,
    ) -> Result<Self, Exit> {
        let sandbox = Sandbox::embed(wants_sandbox, &mut inputs)?;
        let (config, files) = Config::load(&inputs, earlier);
        let config = config?;
        // A proxy that shares its terminal with a command speaks only of trouble.
        let default_level = match inputs.mode {
            Mode::Serve => LogLevel::Info,
            Mode::Run | Mode::InProcess => LogLevel::Warn,
        };
        telemetry::start_logging(
            config.settings.log_format,
            config.settings.log_level.unwrap_or(default_level),
        );
        config
            .warnings
            .iter()
            .for_each(|warning| tracing::warn!("{warning}"));
        Ok(Self {
            inputs,
            config,
            files,
            sandbox,
        })
    }

    /// For `check --write`. It watches no file, since a reload would bring back the configured clients.
    pub fn into_trial(mut self, account: &str) -> Self {
        self.config.make_trial(account);
        Self {
            files: Files::default(),
            ..self
        }
    }

    pub fn has_sandbox(&self) -> bool {
        self.inputs.sandbox.is_some()
    }

    /// Shortens the life of the sandbox's tokens, if there is a sandbox that has not started yet.
    pub fn set_token_life(&mut self, seconds: Option<u32>) {
        if let Some(sandbox) = &mut self.sandbox {
            sandbox.token_seconds = seconds;
        }
    }

    pub fn start_sandbox(&mut self) -> Result<(), Exit> {
        let Some(sandbox) = self.sandbox.take() else {
            return Ok(());
        };
        // The sandbox holds the files that a command sends, so it admits no more users than the proxy does.
        let audience = match self.config.mode {
            Mode::InProcess => Audience::OwnUser,
            Mode::Run if self.config.settings.has_local_client => Audience::OwnUser,
            Mode::Run | Mode::Serve => Audience::Anyone,
        };
        sandbox.spawn(None, audience)
    }

    pub async fn start(mut self, logs_access_by_default: bool) -> Result<Server, Exit> {
        self.start_sandbox()?;
        Ok(Server::start(self.inputs, self.config, self.files, logs_access_by_default).await?)
    }
}

pub(super) fn serve(args: &ServeArgs) -> Result<u8, Exit> {
    let launch = Launch::prepare(args.inputs(), args.proxy.sandbox, None)?;
    // The usual soft limit of 1024 is far below max_connections.
    platform::raise_open_file_limit();
    let announcement = Announcement::new(&launch.config, args.proxy.sandbox && !args.proxy.quiet);
    run_on(launch.config.settings.workers, async {
        let mut signals = Signals::new().map_err(Exit::failed)?;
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
