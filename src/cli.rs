//! Parses the command line and runs the subcommand that it names.
//!
//! Only this module and its children print text for people. Each subcommand is a function that
//! returns the process's exit code, or an [`Exit`] with a message for the user.

mod announcement;
mod args;
mod ca;
mod check;
mod child_variables;
mod client;
mod exit;
mod explain;
mod flag_variables;
mod get;
mod launch;
mod patterns;
mod process;
mod routes;
mod run;
mod sandbox;
mod send;
mod serve;
mod terminal;
mod usage;
mod wait;

use std::io::Write;
use std::path::Path;
use std::process::ExitCode;

use clap::error::{ContextKind, ContextValue, ErrorKind};
use clap::{CommandFactory, FromArgMatches};

use crate::config::{Config, Inputs, LogFormat, LogLevel};
use crate::telemetry;
use args::{Cli, Command};
use exit::Exit;
use process::print;

/// Runs the command that the process's arguments name, and returns its exit code.
pub fn main() -> ExitCode {
    let mut program = Cli::command();
    // clap reports `--help` as an error too. The error's `exit` method prints the help or the
    // complaint, and ends the process.
    let matches = program
        .try_get_matches_from_mut(std::env::args_os())
        .unwrap_or_else(|error| {
            if error.use_stderr() {
                send::report_wrong_usage(&error.to_string());
            }
            with_tip(error).exit()
        });
    let cli = Cli::from_arg_matches(&matches).unwrap_or_else(|error| error.exit());
    let command = cli.command.unwrap_or(Command::Serve(cli.serve));
    // `execute` consumes the command, so what `report_failure` needs is taken from it first.
    let proxy_inputs = match &command {
        Command::Serve(args) => Some(args.inputs()),
        Command::Run(args) => Some(args.proxy.inputs()),
        _ => None,
    };

    // An environment variable that is named like a flag, but has no effect, is refused.
    let variables_check = flag_variables::check(&program, &matches)
        .inspect_err(|exit| send::report_wrong_usage(&exit.message));
    // The parser is dropped before the command starts. A server would otherwise keep it in memory
    // for as long as it runs.
    drop(program);
    drop(matches);
    let outcome = variables_check.and_then(|()| execute(command));
    telemetry::flush();
    match outcome {
        Ok(code) => ExitCode::from(code),
        Err(exit) => {
            report_failure(&exit.message, proxy_inputs.as_ref());
            ExitCode::from(exit.code)
        }
    }
}

/// Writes the message of a failed command to standard error.
///
/// `proxy_inputs` holds the sources of the settings, and is given only for `serve` and `run`. Their
/// standard error is a log, so the message must be JSON if the settings ask for that format.
fn report_failure(message: &str, proxy_inputs: Option<&Inputs>) {
    let log_format = proxy_inputs.map(|inputs| {
        // If the command failed before logging started, the format is read from the settings.
        let files_read_earlier = None;
        telemetry::log_format()
            .unwrap_or_else(|| Config::log_format_despite_errors(inputs, files_read_earlier))
    });
    if log_format == Some(LogFormat::Json) {
        telemetry::start_logging(LogFormat::Json, LogLevel::Error);
        tracing::error!("{message}");
        telemetry::flush();
    } else {
        // If standard error is closed, there is nowhere left to report the failed write.
        let _ = writeln!(std::io::stderr(), "masv-proxy: {message}");
    }
}

/// Runs a subcommand, and returns its exit code.
fn execute(command: Command) -> Result<u8, Exit> {
    match command {
        Command::Serve(args) => serve::serve(&args),
        Command::Send(args) => send::send(&args),
        Command::Get(args) => get::get(&args),
        Command::Check(args) => check::check(&args),
        Command::Run(args) => run::run(&args),
        Command::Wait(args) => wait::wait(&args),
        Command::Explain(args) => explain::explain(&args),
        Command::Routes(args) => routes::routes(&args),
        Command::Ca(args) => ca::ca(&args),
        Command::Usage(args) => usage::usage(&args),
        Command::Sandbox(args) => sandbox::sandbox(args),
        Command::Completions { shell } => {
            print_completions(shell);
            Ok(0)
        }
        Command::Man { directory } => write_man_pages(&directory),
    }
}

fn print_completions(shell: clap_complete::Shell) {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Cli::command(), "masv-proxy", &mut script);
    // In the script for bash, clap_complete writes the hyphen of `masv-proxy` as `__` in some
    // places and as `__subcmd__` in others. No subcommand would match, so the spellings are made
    // the same.
    print(&String::from_utf8_lossy(&script).replace("masv__subcmd__proxy", "masv__proxy"));
}

fn write_man_pages(directory: &Path) -> Result<u8, Exit> {
    let cannot_write = |error: std::io::Error| {
        Exit::failed(format!("cannot write to {}: {error}", directory.display()))
    };
    std::fs::create_dir_all(directory).map_err(cannot_write)?;
    clap_mangen::generate_to(Cli::command(), directory).map_err(cannot_write)?;
    Ok(0)
}

/// Adds a tip to clap's error if the user has misplaced a flag, or has given a setting as a flag.
fn with_tip(mut error: clap::Error) -> clap::Error {
    let tip = match error.kind() {
        ErrorKind::ArgumentConflict if error.get(ContextKind::InvalidSubcommand).is_some() => {
            "flags go after the subcommand, and a settings file after --config, as in: \
             masv-proxy check --config FILE"
        }
        ErrorKind::UnknownArgument => match tip_for_unknown_flag(&error) {
            Some(tip) => tip,
            None => return error,
        },
        _ => return error,
    };
    error.insert(
        ContextKind::Suggested,
        ContextValue::StyledStrs(vec![tip.into()]),
    );
    error
}

/// Returns advice that fits an unknown flag, or `None` if clap's own message is enough.
fn tip_for_unknown_flag(error: &clap::Error) -> Option<&'static str> {
    let flag = error.get(ContextKind::InvalidArg)?.to_string();
    let mentions = |words: &[&str]| words.iter().any(|word| flag.contains(word));
    let command = std::env::args_os().nth(1).unwrap_or_default();
    let transfers_files = command == "send" || command == "get";
    let has_similar_flag = error.get(ContextKind::SuggestedArg).is_some();
    if transfers_files && mentions(&["api-key", "password", "code", "token"]) {
        Some("secrets are variables, such as MASV_API_KEY, MASV_LINK_PASSWORD and MASV_ACCESS_CODE")
    } else if transfers_files || (has_similar_flag && !mentions(&["port", "key", "password"])) {
        None
    } else {
        Some(
            "credentials are variables such as MASV_API_KEY, the port goes in --listen, and \
             settings that have no flag go in --config or MASV_PROXY_<SETTING>",
        )
    }
}
