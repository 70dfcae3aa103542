//! Running a command that prints a secret. No message repeats its arguments or its output.

use std::io::{self, IsTerminal};
use std::path::{Path, PathBuf, is_separator};
use std::process::{Command, ExitStatus, Stdio};
use std::sync::mpsc;
use std::time::Duration;

use secrecy::{ExposeSecret, SecretString};

use super::files::read_bounded;
use super::paths::expand_home;
use super::variables::is_own_variable;
use crate::platform;

const FORM: &str = "No shell is used, so list the program and each argument apart, as in [\"op\", \"read\", \"…\"]";

/// The text in a variant is the program's name.
#[derive(Debug, thiserror::Error)]
pub(super) enum CommandError {
    #[error("the command is empty. {FORM}")]
    Empty,
    #[error("cannot run the command: {0}. {FORM}")]
    NotSplit(io::Error),
    #[error("cannot run {0:?}: {1}. Check that it is installed and on the PATH")]
    Start(String, io::Error),
    #[error(
        "{0:?} did not finish within {1} and was stopped. Check that it needs no input, or raise secret_command_timeout"
    )]
    Timeout(String, humantime::Duration),
    #[error("cannot read the output of {0:?}: {1}")]
    Output(String, io::Error),
    #[error("{0:?} failed ({1}). Its output is never logged: run it yourself to see why")]
    Failed(String, ExitStatus),
}

/// Returns what the command wrote to standard output.
pub(super) fn run(
    words: &[SecretString],
    directory: Option<&Path>,
    timeout: Duration,
) -> Result<Vec<u8>, CommandError> {
    let program = words.first().ok_or(CommandError::Empty)?.expose_secret().to_owned();
    let mut child = prepare(words, directory).spawn().map_err(|error| match program.contains(' ') {
        true => CommandError::NotSplit(error),
        false => CommandError::Start(program.clone(), error),
    })?;
    let (id, stdout) = (child.id(), child.stdout.take().expect("it is piped"));
    let (sender, receiver) = mpsc::channel();
    std::thread::spawn(move || sender.send((read_bounded(stdout), child.wait())).ok());
    match receiver.recv_timeout(timeout) {
        Ok((Err(error), _) | (_, Err(error))) => Err(CommandError::Output(program, error)),
        Ok((Ok(output), Ok(status))) => status.success().then_some(output).ok_or(CommandError::Failed(program, status)),
        Err(_) => {
            platform::kill_with_children(id);
            Err(CommandError::Timeout(program, timeout.into()))
        }
    }
}

fn prepare(words: &[SecretString], directory: Option<&Path>) -> Command {
    let expand = |word: &str| if word.starts_with("~/") { expand_home(word) } else { PathBuf::from(word) };
    let program = expand(words[0].expose_secret());
    // The standard library leaves open which directory a relative program counts from.
    let anchor = directory.filter(|_| words[0].expose_secret().contains(is_separator));
    let anchored = anchor.and_then(|directory| std::path::absolute(directory.join(&program)).ok());
    let mut command = Command::new(platform::find_program(anchored.unwrap_or(program).as_os_str()));
    command.args(words[1..].iter().map(|word| expand(word.expose_secret())));
    command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::null());
    if let Some(directory) = directory {
        command.current_dir(directory);
    }
    for (name, _) in std::env::vars_os().filter(|(name, _)| is_own_variable(&name.to_string_lossy())) {
        command.env_remove(name);
    }
    // A process group lets a timeout end the command's children too, but keeps it from prompting on a terminal.
    if !io::stdin().is_terminal() {
        platform::start_process_group(&mut command);
    }
    command
}
