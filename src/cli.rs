//! The subcommands. This is the only place that prints for people.

mod announcement;
mod args;
mod ca;
mod check;
mod client;
mod exit;
mod explain;
mod flag_variables;
mod get;
mod launch;
mod process;
mod run;
mod sandbox;
mod send;
mod serve;
mod terminal;
mod usage;
mod wait;

use std::io::Write;
use std::process::ExitCode;

use clap::error::{ContextKind, ContextValue, ErrorKind};
use clap::{CommandFactory, FromArgMatches};

use args::{Cli, Command};
use exit::Exit;
use process::print;

pub fn main() -> ExitCode {
    let outcome = parse_command_line().and_then(execute);
    crate::telemetry::flush();
    ExitCode::from(outcome.unwrap_or_else(|exit| {
        let _ = writeln!(std::io::stderr(), "masv-proxy: {}", exit.message);
        exit.code
    }))
}

/// Ends the process on `--help`, and on a command line that clap refuses.
fn parse_command_line() -> Result<Command, Exit> {
    let mut program = Cli::command();
    let matches = program
        .try_get_matches_from_mut(std::env::args_os())
        .unwrap_or_else(|error| with_tip(error).exit());
    flag_variables::check(&program, &matches)?;
    let cli = Cli::from_arg_matches(&matches).unwrap_or_else(|error| error.exit());
    Ok(cli.command.unwrap_or(Command::Serve(cli.serve)))
}

/// Returns the exit code.
fn execute(command: Command) -> Result<u8, Exit> {
    match command {
        Command::Serve(args) => serve::serve(&args),
        Command::Send(args) => send::send(&args),
        Command::Get(args) => get::get(&args),
        Command::Check(args) => check::check(&args),
        Command::Run(args) => run::run(&args),
        Command::Wait(args) => wait::wait(&args),
        Command::Explain(args) => explain::explain(&args),
        Command::Ca(args) => ca::ca(&args),
        Command::Usage(args) => usage::usage(&args),
        Command::Sandbox(args) => sandbox::sandbox(args),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "masv-proxy", &mut script);
            // For bash, clap_complete spells the hyphen in the name in two ways, so no subcommand would match.
            print(&String::from_utf8_lossy(&script).replace("masv__subcmd__proxy", "masv__proxy"));
            Ok(0)
        }
        Command::Man { directory } => std::fs::create_dir_all(&directory)
            .and_then(|()| clap_mangen::generate_to(Cli::command(), &directory))
            .map(|()| 0)
            .map_err(|error| {
                Exit::failed(format!("cannot write to {}: {error}", directory.display()))
            }),
    }
}

fn with_tip(mut error: clap::Error) -> clap::Error {
    let tip = match error.kind() {
        ErrorKind::ArgumentConflict if error.get(ContextKind::InvalidSubcommand).is_some() => {
            "flags go after the subcommand, and a settings file after --config, as in: masv-proxy check --config FILE"
        }
        ErrorKind::UnknownArgument => {
            "credentials are variables such as MASV_API_KEY, the port goes in --listen, and settings that have no \
             flag go in --config or MASV_PROXY_<SETTING>"
        }
        _ => return error,
    };
    error.insert(
        ContextKind::Suggested,
        ContextValue::StyledStrs(vec![tip.into()]),
    );
    error
}
