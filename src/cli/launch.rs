//! Loads the settings and starts a proxy, for every command that runs a proxy.

use super::exit::Exit;
use super::process::run_on_this_thread;
use super::sandbox::{Audience, Sandbox};
use crate::config::{Config, Inputs, LoadedFiles, LogLevel, Mode, stop_secret_commands};
use crate::platform::{InheritedSockets, Signal, Signals};
use crate::server::Server;
use crate::store::DefaultStore;
use crate::telemetry;

/// Says whether the settings were loaded, or a signal stopped the command first.
pub enum Prepared {
    Ready(Box<Launch>),
    StoppedBy(Signal),
}

/// Says whether the proxy logs each request by default. The settings can override the default.
#[derive(PartialEq)]
pub enum AccessLogDefault {
    On,
    Off,
}

/// Holds the loaded settings, and everything else that a proxy needs to start.
pub struct Launch {
    /// Holds the sources of the settings: the file's path, the variables and the flags.
    inputs: Inputs,
    pub config: Config,
    /// Holds the files that the settings were read from, which the proxy watches for changes.
    files: LoadedFiles,
    /// Holds the sandbox that `--sandbox` runs inside this process, until the sandbox is started.
    sandbox: Option<Sandbox>,
    /// Holds the listening sockets that systemd has passed to the process.
    pub inherited: InheritedSockets,
    /// Is true if SIGHUP came while the settings were loading. The settings may then be out of
    /// date, so the proxy reloads them as soon as it has started.
    wants_reload: bool,
}

impl Launch {
    /// Loads the settings and their secrets, starts logging, and logs any warnings.
    ///
    /// `already_read` holds the files that the command has read before, because a pipe cannot be
    /// read a second time.
    pub fn prepare(
        mut inputs: Inputs,
        wants_sandbox: bool,
        already_read: Option<&LoadedFiles>,
    ) -> Result<Self, Exit> {
        let sandbox = if wants_sandbox {
            // Embedding binds the sandbox to a port, and makes it the upstream in `inputs`.
            Some(Sandbox::embed(&mut inputs)?)
        } else {
            None
        };
        let (config, files) = Config::load(&inputs, already_read);
        let config = match config {
            Ok(config) => config,
            Err(error) => {
                // The caller reports the error, and must do so in the configured log format. So
                // logging is started here, while `files` still holds any settings that came from a
                // pipe, which cannot be read again.
                let format = Config::log_format_despite_errors(&inputs, Some(&files));
                telemetry::start_logging(format, LogLevel::Error);
                return Err(error.into());
            }
        };
        // Under `run`, or inside a command such as `send`, the proxy shares the command's terminal.
        // So by default it logs only warnings and errors.
        let default_level = match inputs.mode {
            Mode::Serve => LogLevel::Info,
            Mode::Run | Mode::InProcess => LogLevel::Warn,
        };
        let format = config.settings.log_format;
        let level = config.settings.log_level.unwrap_or(default_level);
        if inputs.mode == Mode::InProcess && level == LogLevel::Warn {
            telemetry::start_logging_in_command(format);
        } else {
            telemetry::start_logging(format, level);
        }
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

    /// Runs [`Self::prepare`], but gives up as soon as a signal asks the process to stop. Loading
    /// can take a long time, because the settings may name a command that prints a secret.
    pub fn prepare_unless_stopped(
        inputs: Inputs,
        wants_sandbox: bool,
        signals: &mut Signals,
    ) -> Result<Prepared, Exit> {
        run_on_this_thread(async {
            let mut loading =
                tokio::task::spawn_blocking(move || Self::prepare(inputs, wants_sandbox, None));
            let mut wants_reload = false;
            loop {
                let signal = tokio::select! {
                    // Ctrl+C at a terminal also kills a command that is printing a secret, so the
                    // loading fails at the same moment. The signal is checked first, so that the
                    // user is not shown that failure as an error in the settings.
                    biased;
                    signal = signals.next() => signal,
                    loaded = &mut loading => {
                        let mut launch = loaded.map_err(Exit::failed)??;
                        launch.wants_reload = wants_reload;
                        return Ok(Prepared::Ready(Box::new(launch)));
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

    /// Turns the settings into those of the private proxy that `check --write` runs for `account`.
    ///
    /// That proxy has a single built-in client in place of the configured clients. It watches no
    /// settings file, because a reload would bring back the configured clients.
    pub fn into_write_check(mut self, account: &str) -> Self {
        self.config.make_write_check(account);
        Self {
            files: LoadedFiles::default(),
            ..self
        }
    }

    /// Returns whether the proxy's upstream is an embedded sandbox, whether or not the sandbox has
    /// started.
    pub fn has_sandbox(&self) -> bool {
        // `self.sandbox` cannot tell, because `start_sandbox` empties it.
        self.inputs.sandbox.is_some()
    }

    /// Returns where the state is kept if the settings do not say.
    pub fn default_store(&self) -> DefaultStore {
        DefaultStore::for_proxy(&self.inputs, &self.config)
    }

    /// Sets the lifetime of the tokens that the sandbox issues. `None` keeps the default. The call
    /// has an effect only before the sandbox starts.
    pub fn set_sandbox_token_life(&mut self, seconds: Option<u32>) {
        if let Some(sandbox) = &mut self.sandbox {
            sandbox.token_seconds = seconds;
        }
    }

    /// Starts the embedded sandbox, if there is a sandbox that has not started yet.
    pub fn start_sandbox(&mut self) -> Result<(), Exit> {
        let Some(sandbox) = self.sandbox.take() else {
            return Ok(());
        };
        // The sandbox holds the files that a command sends, so it must not admit users whom the
        // proxy keeps out. The proxy admits only the user who runs it in two cases: inside a
        // command such as `send`, and under `run` if the settings list no clients.
        let lists_no_clients = self.config.settings.has_local_client;
        let audience = match self.config.mode {
            Mode::InProcess => Audience::OwnUser,
            Mode::Run if lists_no_clients => Audience::OwnUser,
            Mode::Run | Mode::Serve => Audience::Anyone,
        };
        let tls = None;
        sandbox.spawn(tls, audience)
    }

    /// Starts the embedded sandbox if there is any, and then the proxy.
    pub async fn start(mut self, access_log: AccessLogDefault) -> Result<Server, Exit> {
        self.start_sandbox()?;
        let logs_access_by_default = access_log == AccessLogDefault::On;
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
