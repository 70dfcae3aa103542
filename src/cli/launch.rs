//! Loading the settings and starting a proxy, for every command that runs one.

use std::num::NonZeroUsize;

use super::exit::Exit;
use super::process::run_on;
use super::sandbox::{Audience, Sandbox};
use crate::config::{Config, Files, Inputs, LogLevel, Mode, stop_secret_commands};
use crate::platform::{InheritedSockets, Signal, Signals};
use crate::server::Server;
use crate::telemetry;

/// How loading the settings has ended, for a command that a signal can stop.
pub enum Prepared {
    Ready(Box<Launch>),
    StoppedBy(Signal),
}

/// Settings that have been loaded, and all that goes with them.
pub struct Launch {
    inputs: Inputs,
    pub config: Config,
    files: Files,
    sandbox: Option<Sandbox>,
    /// The listeners that systemd has passed to the process.
    pub inherited: InheritedSockets,
    /// Whether SIGHUP came while the settings were loading, so that they may be out of date.
    wants_reload: bool,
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
        let config = config.inspect_err(|_| {
            // The error is reported in this format, and a pipe that gave the settings cannot be read again then.
            telemetry::start_logging(
                Config::log_format_alone(&inputs, Some(&files)),
                LogLevel::Error,
            );
        })?;
        // A proxy that shares its terminal with a command speaks only of trouble.
        let default_level = match inputs.mode {
            Mode::Serve => LogLevel::Info,
            Mode::Run | Mode::InProcess => LogLevel::Warn,
        };
        telemetry::start_logging(
            config.settings.log_format,
            config.settings.log_level.unwrap_or(default_level),
        );
        for warning in &config.warnings {
            tracing::warn!("{warning}");
        }
        Ok(Self {
            inputs,
            config,
            files,
            sandbox,
            inherited: InheritedSockets::default(),
            wants_reload: false,
        })
    }

    /// Does the same while it answers signals, because a secret's command can take long.
    pub fn prepare_unless_stopped(
        inputs: Inputs,
        wants_sandbox: bool,
        signals: &mut Signals,
    ) -> Result<Prepared, Exit> {
        run_on(Some(NonZeroUsize::MIN), async {
            let mut loading =
                tokio::task::spawn_blocking(move || Self::prepare(inputs, wants_sandbox, None));
            let mut wants_reload = false;
            loop {
                let signal = tokio::select! {
                    // Ctrl+C at a terminal also ends the command, which is then no mistake in the settings.
                    biased;
                    signal = signals.next() => signal,
                    loaded = &mut loading => {
                        let launch = loaded.map_err(Exit::failed)??;
                        return Ok(Prepared::Ready(Box::new(Self { wants_reload, ..launch })));
                    }
                };
                if signal != Signal::Reload {
                    stop_secret_commands();
                    return Ok(Prepared::StoppedBy(signal));
                }
                wants_reload = true;
            }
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
        let server = Server::start(
            self.inputs,
            self.config,
            self.files,
            self.inherited,
            logs_access_by_default,
        )
        .await?;
        if self.wants_reload {
            server.reload();
        }
        Ok(server)
    }
}
