//! Running a command that prints a secret. No message repeats its arguments or its output.

use std::io::{self, IsTerminal, PipeReader, Read, Write};
use std::path::{Path, PathBuf, is_separator};
use std::process::{Command, ExitStatus, Stdio};
use std::sync::mpsc;
use std::time::Duration;

use parking_lot::Mutex;
use secrecy::{ExposeSecret, SecretString};

use super::files::MAX_FILE_BYTES;
use super::paths::expand_home;
use super::variables::is_own_variable;
use crate::platform;

const FORM: &str = "No shell is used, so list the program and each argument apart, as in [\"op\", \"read\", \"…\"]";

/// The process ids of the commands that are running. It is `None` once no more may start.
static RUNNING: Mutex<Option<Vec<u32>>> = Mutex::new(Some(Vec::new()));

/// Kills the commands that are running, and any that start later. They have process groups of their own, so a signal
/// to the proxy does not reach them.
pub fn stop_secret_commands() {
    for id in RUNNING.lock().take().unwrap_or_default() {
        platform::kill_with_children(id);
    }
}

/// Lists a command in `RUNNING` until it is dropped.
struct Running(u32);

impl Running {
    fn new(id: u32) -> Self {
        match &mut *RUNNING.lock() {
            Some(running) => running.push(id),
            None => platform::kill_with_children(id),
        }
        Self(id)
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        if let Some(running) = &mut *RUNNING.lock() {
            running.retain(|id| *id != self.0);
        }
    }
}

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
    let program = words
        .first()
        .ok_or(CommandError::Empty)?
        .expose_secret()
        .to_owned();
    let (output, mut end) =
        io::pipe().map_err(|error| CommandError::Output(program.clone(), error))?;
    let spawned = end
        .try_clone()
        .and_then(|stdout| prepare(words, directory).stdout(stdout).spawn());
    let mut child = spawned.map_err(|error| match program.contains(' ') {
        true => CommandError::NotSplit(error),
        false => CommandError::Start(program.clone(), error),
    })?;
    // An agent that the command leaves running keeps the pipe open. So a random marker ends the output.
    let id = child.id();
    let marker = rand::random::<[u8; 16]>();
    let _running = Running::new(id);
    let exit = std::thread::spawn(move || child.wait().inspect(|_| _ = end.write_all(&marker)));
    let (sender, receiver) = mpsc::channel();
    std::thread::spawn(move || {
        let text = read_until(&output, &marker);
        let _ = sender
            .send(text.and_then(|text| Ok((text, exit.join().expect("waiting does not panic")?))));
        // Closing the pipe would kill an agent that writes to it.
        io::copy(&mut &output, &mut io::sink())
    });
    match receiver.recv_timeout(timeout) {
        Ok(Ok((text, status))) => status
            .success()
            .then_some(text)
            .ok_or(CommandError::Failed(program, status)),
        Ok(Err(error)) => {
            platform::kill_with_children(id);
            Err(CommandError::Output(program, error))
        }
        Err(_) => {
            platform::kill_with_children(id);
            Err(CommandError::Timeout(program, timeout.into()))
        }
    }
}

fn read_until(pipe: &PipeReader, marker: &[u8]) -> io::Result<Vec<u8>> {
    let mut pipe = pipe.take(MAX_FILE_BYTES);
    let mut text = Vec::new();
    let mut piece = vec![0; 1 << 16];
    while let length @ 1.. = pipe.read(&mut piece)? {
        let searched = text.len().saturating_sub(marker.len());
        text.extend(&piece[..length]);
        if let Some(found) = memchr::memmem::find(&text[searched..], marker) {
            text.truncate(searched + found);
            return Ok(text);
        }
    }
    Err(io::Error::other("it is over 4 MiB"))
}

fn prepare(words: &[SecretString], directory: Option<&Path>) -> Command {
    let expand = |word: &str| {
        if word.starts_with("~/") {
            expand_home(word)
        } else {
            PathBuf::from(word)
        }
    };
    let program = expand(words[0].expose_secret());
    // The standard library leaves open which directory a relative program counts from.
    let anchor = directory.filter(|_| words[0].expose_secret().contains(is_separator));
    let anchored = anchor.and_then(|directory| std::path::absolute(directory.join(&program)).ok());
    let mut command = Command::new(platform::find_program(
        anchored.unwrap_or(program).as_os_str(),
    ));
    command.args(words[1..].iter().map(|word| expand(word.expose_secret())));
    // At a terminal it may ask for a passphrase. Anywhere else, what it says would end up in a log.
    let can_ask = io::stderr().is_terminal();
    let can_hear = io::stdin().is_terminal();
    let inherit_if = |condition| {
        if condition {
            Stdio::inherit()
        } else {
            Stdio::null()
        }
    };
    command
        .stderr(inherit_if(can_ask))
        .stdin(inherit_if(can_ask && can_hear));
    if let Some(directory) = directory {
        command.current_dir(directory);
    }
    for (name, _) in
        std::env::vars_os().filter(|(name, _)| is_own_variable(&name.to_string_lossy()))
    {
        command.env_remove(name);
    }
    // A process group lets a timeout end the command's children too, but keeps it from prompting on a terminal.
    if !can_ask && !can_hear {
        platform::start_process_group(&mut command);
    }
    command
}
