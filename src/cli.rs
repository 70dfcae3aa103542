//! The subcommands. This is the only place that prints for people.

mod args;
mod check;
mod explain;
mod run;
mod serve;
mod stand_in;
mod wait;

use std::io::Write;
use std::num::NonZeroUsize;
use std::process::ExitCode;

use clap::error::{ContextKind, ContextValue, ErrorKind};
use clap::{CommandFactory, Parser};
use tokio::runtime::{Builder, Runtime};

use crate::config::ConfigError;
use crate::server::StartError;
use args::{Cli, Command};

/// One worker passes tens of thousands of requests a second, so more than this rarely helps.
const MOST_DEFAULT_WORKERS: usize = 4;

/// Why a command ends early, and with which exit code.
#[derive(Debug)]
struct Exit {
    code: u8,
    message: String,
}

impl Exit {
    /// The command could not do its job.
    fn failed(message: impl ToString) -> Self {
        Self { code: 1, message: message.to_string() }
    }

    /// The command line or the settings are wrong.
    fn usage(message: impl ToString) -> Self {
        Self { code: 2, message: message.to_string() }
    }
}

impl From<ConfigError> for Exit {
    fn from(error: ConfigError) -> Self {
        Self::usage(error)
    }
}

impl From<StartError> for Exit {
    fn from(error: StartError) -> Self {
        match error {
            StartError::Config(error) => error.into(),
            StartError::Listen(message) => Self::failed(message),
        }
    }
}

pub fn main() -> ExitCode {
    let cli = match Cli::try_parse() {
        Ok(cli) => cli,
        Err(error) => with_tip(error).exit(),
    };
    let outcome = match cli.command.unwrap_or(Command::Serve(cli.serve)) {
        Command::Serve(args) => serve::serve(&args),
        Command::Check(args) => check::check(&args),
        Command::Run(args) => run::run(&args),
        Command::Wait(args) => wait::wait(&args),
        Command::Explain(args) => explain::explain(&args),
        Command::Sandbox(args) => stand_in::sandbox(args),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "masv-proxy", &mut script);
            print(&String::from_utf8_lossy(&script));
            Ok(0)
        }
    };
    crate::telemetry::flush();
    ExitCode::from(outcome.unwrap_or_else(|exit| {
        let _ = writeln!(std::io::stderr(), "masv-proxy: {}", exit.message);
        exit.code
    }))
}

fn with_tip(mut error: clap::Error) -> clap::Error {
    let tip = match error.kind() {
        ErrorKind::ArgumentConflict if error.get(ContextKind::InvalidSubcommand).is_some() => {
            "flags go after the subcommand, as in: masv-proxy check --sandbox"
        }
        ErrorKind::UnknownArgument => {
            "credentials are variables such as MASV_API_KEY, the port goes in --listen, and settings that have no \
             flag go in --config or MASV_PROXY_<SETTING>"
        }
        _ => return error,
    };
    error.insert(ContextKind::Suggested, ContextValue::StyledStrs(vec![tip.into()]));
    error
}

/// Unlike `print!`, does not panic when the reader has gone, as with `| head`.
fn print(text: &str) {
    let _ = std::io::stdout().write_all(text.as_bytes());
}

fn runtime(workers: Option<NonZeroUsize>) -> Result<Runtime, Exit> {
    let cores = || std::thread::available_parallelism().map_or(1, |cores| cores.get().min(MOST_DEFAULT_WORKERS));
    let workers = workers.map_or_else(cores, NonZeroUsize::get);
    let mut builder = if workers == 1 { Builder::new_current_thread() } else { Builder::new_multi_thread() };
    builder.worker_threads(workers).enable_all().build().map_err(|error| Exit::failed(format!("cannot start: {error}")))
}

/// Does not wait for blocking work, such as a name look-up that hangs, once `command` is done.
fn run_on(workers: Option<NonZeroUsize>, command: impl Future<Output = Result<u8, Exit>>) -> Result<u8, Exit> {
    let runtime = runtime(workers)?;
    let outcome = runtime.block_on(command);
    runtime.shutdown_timeout(std::time::Duration::from_millis(200));
    outcome
}
