//! Running a command that prints a secret. No message repeats its arguments or its output.

use std::io::{self, IsTerminal};
use std::path::{Path, PathBuf, is_separator};
use std::process::{Command, Output, Stdio};
use std::sync::mpsc;
use std::time::Duration;

use secrecy::{ExposeSecret, SecretString};

use super::files::read_bounded;
use super::variables::is_own_variable;
use crate::platform;

/// Returns what the command wrote to standard output.
pub(super) fn run(words: &[SecretString], directory: Option<&Path>, timeout: Duration) -> Result<Vec<u8>, String> {
    const FORM: &str = "No shell is used, so list the program and each argument apart, as in [\"op\", \"read\", \"…\"]";
    let (program, arguments) = words.split_first().ok_or(format!("the command is empty. {FORM}"))?;
    let program = program.expose_secret();
    let mut command = prepare(program, arguments, directory);
    // A process group lets a timeout end the command's children too, but keeps it from prompting on a terminal.
    if !io::stdin().is_terminal() {
        platform::start_process_group(&mut command);
    }
    let mut child = command.spawn().map_err(|error| match program.contains(' ') {
        true => format!("cannot run the command: {error}. {FORM}"),
        false => format!("cannot run {program:?}: {error}. Check that it is installed and on the PATH"),
    })?;

    let (id, stdout) = (child.id(), child.stdout.take().expect("it is piped"));
    let (sender, receiver) = mpsc::channel();
    std::thread::spawn(move || {
        let (stdout, status) = (read_bounded(stdout), child.wait());
        sender.send(stdout.and_then(|stdout| Ok(Output { status: status?, stdout, stderr: Vec::new() }))).ok()
    });
    let Ok(output) = receiver.recv_timeout(timeout) else {
        platform::kill_with_children(id);
        return Err(format!(
            "{program:?} did not finish within {} and was stopped. Check that it needs no input, or raise \
             secret_command_timeout",
            humantime::format_duration(timeout)
        ));
    };
    let output = output.map_err(|error| format!("cannot read the output of {program:?}: {error}"))?;
    if !output.status.success() {
        return Err(format!(
            "{program:?} failed ({}). Its output is never logged: run it yourself to see why",
            output.status
        ));
    }
    Ok(output.stdout)
}

fn prepare(program: &str, arguments: &[SecretString], directory: Option<&Path>) -> Command {
    // The standard library leaves open which directory a relative program counts from.
    let anchored = directory.filter(|_| program.contains(is_separator)).map(|directory| directory.join(program));
    let anchored = anchored.and_then(|path| std::path::absolute(path).ok());
    let mut command =
        Command::new(platform::find_program(anchored.unwrap_or_else(|| PathBuf::from(program)).as_os_str()));
    command.args(arguments.iter().map(ExposeSecret::expose_secret));
    command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::null());
    if let Some(directory) = directory {
        command.current_dir(directory);
    }
    for (name, _) in std::env::vars_os().filter(|(name, _)| is_own_variable(&name.to_string_lossy())) {
        command.env_remove(name);
    }
    command
}
