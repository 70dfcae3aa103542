//! Refuses a variable that is named like one of the command's flags but would have no effect.
//!
//! Many flags are also settings, and a setting can be given as an environment variable. So people
//! expect `MASV_PROXY_SANDBOX` or `MASV_PROXY_DRY_RUN` to work too, although those flags are not
//! settings. If such a variable were silently ignored, a test run would mail real recipients.

use std::ffi::OsStr;

use clap::parser::ValueSource;
use clap::{Arg, ArgAction, ArgMatches, Command};

use super::exit::Exit;
use crate::config::{VARIABLE_PREFIX, is_connection_variable, is_setting_variable, normalize_word};

/// Fails if a variable is set that is named like a flag, and that the command would ignore.
///
/// `program` is the definition of the whole command line, and `matches` is what clap has parsed.
pub fn check(program: &Command, matches: &ArgMatches) -> Result<(), Exit> {
    let (command, matches) = match matches.subcommand() {
        Some((name, inner)) => (program.find_subcommand(name).unwrap_or(program), inner),
        None => (program, matches),
    };
    // Only a command that has `--config` loads the settings, and with them their variables.
    let reads_settings = command
        .get_arguments()
        .any(|flag| flag.get_long() == Some("config"));
    for (name, value) in std::env::vars_os() {
        let name = name.to_string_lossy();
        // A connection variable tells `send` and `get` how to reach a proxy.
        let command_reads_it =
            is_connection_variable(&name) || (reads_settings && is_setting_variable(&name));
        // An empty variable counts as unset.
        if command_reads_it || value.is_empty() {
            continue;
        }
        let Some(flag) = flag_named_like(&name, command) else {
            continue;
        };
        if !is_redundant(flag, &value, matches) {
            let long = flag.get_long().unwrap_or_default();
            return Err(Exit::usage(format!(
                "{name} is set, but this command reads --{long} only from its command line. Give \
                 it there, or unset the variable"
            )));
        }
    }
    Ok(())
}

/// Returns the flag that `variable` is named like, such as `--dry-run` for `MASV_PROXY_DRY_RUN`.
fn flag_named_like<'a>(variable: &str, command: &'a Command) -> Option<&'a Arg> {
    let word = normalize_word(variable.strip_prefix(VARIABLE_PREFIX)?);
    // `--help` and `--version` are skipped. A container often sets `MASV_PROXY_VERSION`, and nobody
    // means that variable as `--version`.
    command
        .get_arguments()
        .filter(|flag| !matches!(flag.get_action(), ArgAction::Help | ArgAction::Version))
        .find(|flag| {
            flag.get_long()
                .is_some_and(|long| normalize_word(long) == word)
        })
}

/// Returns whether the command would do the same even if it did read the variable.
fn is_redundant(flag: &Arg, value: &OsStr, matches: &ArgMatches) -> bool {
    let id = flag.get_id().as_str();
    // A flag overrides a variable, as it does for a setting.
    let is_on_command_line = matches.value_source(id) == Some(ValueSource::CommandLine);
    match flag.get_action() {
        // A switch is off by default, so a variable that turns it off changes nothing.
        ArgAction::SetTrue => {
            let says_off = ["false", "no", "off", "0"]
                .iter()
                .any(|word| value.eq_ignore_ascii_case(word));
            is_on_command_line || says_off
        }
        // A flag that can be repeated collects values. The variable adds nothing if the flag
        // already has the same value.
        ArgAction::Append => matches
            .get_raw(id)
            .is_some_and(|mut values| values.any(|given| given == value)),
        _ => is_on_command_line,
    }
}
