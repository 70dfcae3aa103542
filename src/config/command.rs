//! Runs a command that prints a secret. No error message shows the command's arguments or its
//! output, because either may hold a secret.

use std::io::{self, IsTerminal, PipeReader, PipeWriter, Read, Write};
use std::path::{Path, PathBuf, is_separator};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::mpsc;
use std::thread;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use secrecy::{ExposeSecret, SecretString};

use super::paths::expand_home;
use super::text_file::{MAX_FILE_BYTES, NotOneLine, decode, only_line};
use super::variable_names::is_proxy_variable;
use crate::platform;

const HOW_TO_WRITE_A_COMMAND: &str = "No shell is used, so list the program and each argument \
    apart, as in [\"op\", \"read\", \"…\"]";

const READ_BUFFER_BYTES: usize = 64 << 10;

/// Holds the process ids of the commands that are running. `None` means that the proxy is stopping,
/// so any new command is killed as soon as it starts.
static RUNNING: Mutex<Option<Vec<u32>>> = Mutex::new(Some(Vec::new()));

/// Kills the commands that are running, and any command that starts later. A signal that stops the
/// proxy may not reach the commands, because a command can have its own process group.
pub fn stop_secret_commands() {
    for id in RUNNING.lock().take().unwrap_or_default() {
        platform::kill_with_children(id);
    }
}

/// Keeps a command's process id in [`RUNNING`] until the guard is dropped.
struct RunningGuard(u32);

impl RunningGuard {
    /// Records the process `id`, or kills the process if the proxy is already stopping.
    fn new(id: u32) -> Self {
        match &mut *RUNNING.lock() {
            Some(running) => running.push(id),
            None => platform::kill_with_children(id),
        }
        Self(id)
    }
}

impl Drop for RunningGuard {
    fn drop(&mut self) {
        if let Some(running) = &mut *RUNNING.lock() {
            running.retain(|id| *id != self.0);
        }
    }
}

/// Says why a command gave no output.
#[derive(Debug, thiserror::Error)]
enum CommandError {
    #[error("the command is empty. {HOW_TO_WRITE_A_COMMAND}")]
    Empty,
    /// The program did not start and has a space in its name, so the name is probably a whole
    /// command line.
    #[error("cannot run the command: {0}. {HOW_TO_WRITE_A_COMMAND}")]
    NotSplit(io::Error),
    #[error("cannot run {program:?}: {error}. Check that it is installed and on the PATH")]
    Start { program: String, error: io::Error },
    #[error(
        "{program:?} did not finish within {timeout} and was stopped. Check that it needs no \
         input, or raise secret_command_timeout"
    )]
    Timeout {
        program: String,
        timeout: humantime::Duration,
    },
    #[error("cannot read the output of {program:?}: {error}")]
    Output { program: String, error: io::Error },
    #[error(
        "{program:?} failed ({status}). Its output is never logged: run it yourself to see why"
    )]
    Failed { program: String, status: ExitStatus },
}

/// Holds a command that prints a secret, together with the secret that it printed last.
pub(super) struct SecretCommand {
    /// Names the setting that holds the command.
    setting_name: String,
    /// Holds the program, followed by its arguments.
    words: Vec<SecretString>,
    /// Names the working directory. `None` stands for the proxy's working directory.
    directory: Option<PathBuf>,
    last_output: Mutex<Option<CommandOutput>>,
}

/// Holds the secret that one run of a command printed, and when that run started.
#[derive(Clone)]
pub(super) struct CommandOutput {
    pub secret: SecretString,
    pub started: Instant,
}

impl SecretCommand {
    pub fn new(setting_name: &str, words: &[SecretString], directory: Option<PathBuf>) -> Self {
        Self {
            setting_name: setting_name.to_owned(),
            words: words.to_vec(),
            directory,
            last_output: Mutex::default(),
        }
    }

    /// Returns whether both commands come from the same setting, and have the same words and
    /// directory. Their last outputs are not compared.
    pub fn is_same(&self, other: &Self) -> bool {
        let words = self.words.iter().map(ExposeSecret::expose_secret);
        let other_words = other.words.iter().map(ExposeSecret::expose_secret);
        self.setting_name == other.setting_name
            && self.directory == other.directory
            && words.eq(other_words)
    }

    /// Returns the output of the last successful run, or `None` if no run has succeeded.
    pub fn last_output(&self) -> Option<CommandOutput> {
        self.last_output.lock().clone()
    }

    /// Runs the command, remembers the secret as its last output, and returns the secret. The error
    /// is a message for the user.
    pub fn run(&self, timeout: Duration) -> Result<SecretString, String> {
        let started = Instant::now();
        let output = capture_output(&self.words, self.directory.as_deref(), timeout)
            .map_err(|fault| fault.to_string())?;
        let text = decode(&output).map_err(
            |_| "the command printed something that is not text. It must print the secret alone",
        )?;
        let line = only_line(&text).map_err(|fault| match fault {
            NotOneLine::Blank => {
                "the command printed nothing. It must print the secret to standard output"
            }
            NotOneLine::SeveralLines => {
                "the command printed several lines. It must print the secret alone"
            }
        })?;
        let secret = SecretString::from(line);
        *self.last_output.lock() = Some(CommandOutput {
            secret: secret.clone(),
            started,
        });
        Ok(secret)
    }
}

/// Runs a command, and returns what it wrote to standard output. Kills the command if it takes
/// longer than `timeout`.
fn capture_output(
    words: &[SecretString],
    directory: Option<&Path>,
    timeout: Duration,
) -> Result<Vec<u8>, CommandError> {
    let Some(program) = words.first() else {
        return Err(CommandError::Empty);
    };
    let program = program.expose_secret().to_owned();
    let (pipe_reader, pipe_writer) = match io::pipe() {
        Ok(ends) => ends,
        Err(error) => return Err(CommandError::Output { program, error }),
    };
    // The command gets a copy of the writing end, because `collect_in_background` writes to the
    // pipe too.
    let spawned = pipe_writer
        .try_clone()
        .and_then(|stdout| build_command(words, directory).stdout(stdout).spawn());
    let child = match spawned {
        Ok(child) => child,
        // A space suggests that the user wrote a whole command line as the program's name.
        Err(error) if program.contains(' ') => return Err(CommandError::NotSplit(error)),
        Err(error) => return Err(CommandError::Start { program, error }),
    };
    let id = child.id();
    let _running = RunningGuard::new(id);
    let receiver = collect_in_background(child, pipe_reader, pipe_writer);
    match receiver.recv_timeout(timeout) {
        Ok(Ok(Finished { output, status })) if status.success() => Ok(output),
        Ok(Ok(Finished { status, .. })) => Err(CommandError::Failed { program, status }),
        Ok(Err(error)) => {
            platform::kill_with_children(id);
            Err(CommandError::Output { program, error })
        }
        Err(_timed_out) => {
            platform::kill_with_children(id);
            let timeout = timeout.into();
            Err(CommandError::Timeout { program, timeout })
        }
    }
}

/// Holds the standard output and the exit status of a command that has ended.
struct Finished {
    output: Vec<u8>,
    status: ExitStatus,
}

/// Starts the threads that wait for `child` and read its output. The returned channel delivers the
/// result.
///
/// The command may start a background process, such as a password manager's agent, that inherits
/// the pipe and keeps it open. So the reader cannot wait for the pipe to close. Instead, one thread
/// writes a random marker into the pipe once the command has exited, and the other thread reads up
/// to that marker.
fn collect_in_background(
    mut child: Child,
    pipe_reader: PipeReader,
    mut pipe_writer: PipeWriter,
) -> mpsc::Receiver<io::Result<Finished>> {
    let marker = rand::random::<[u8; 16]>();
    let waiter = thread::spawn(move || -> io::Result<ExitStatus> {
        let status = child.wait()?;
        // The write fails only if the reading thread has ended, and then nobody needs the marker.
        let _ = pipe_writer.write_all(&marker);
        Ok(status)
    });
    let (sender, receiver) = mpsc::channel();
    thread::spawn(move || {
        let finished = read_until(&pipe_reader, &marker).and_then(|output| {
            let status = waiter.join().expect("waiting does not panic")?;
            Ok(Finished { output, status })
        });
        // The send fails if the caller has stopped waiting after its timeout.
        let _ = sender.send(finished);
        // The pipe is drained and not closed, because closing it would kill a background process
        // that still writes to it.
        io::copy(&mut &pipe_reader, &mut io::sink())
    });
    receiver
}

/// Returns the bytes that come before `marker`. A command's output has the same size limit as a
/// secret's file, so the marker must come within [`MAX_FILE_BYTES`].
fn read_until(pipe: &PipeReader, marker: &[u8]) -> io::Result<Vec<u8>> {
    let mut pipe = pipe.take(MAX_FILE_BYTES);
    let mut output = Vec::new();
    let mut buffer = vec![0; READ_BUFFER_BYTES];
    loop {
        let length = pipe.read(&mut buffer)?;
        // The pipe stays open until the marker is written, so an empty read means that `take` has
        // reached the limit.
        if length == 0 {
            return Err(io::Error::other("it is over 4 MiB"));
        }
        // The marker may have begun at the end of the previous read.
        let search_start = output.len().saturating_sub(marker.len());
        output.extend(&buffer[..length]);
        if let Some(offset) = memchr::memmem::find(&output[search_start..], marker) {
            output.truncate(search_start + offset);
            return Ok(output);
        }
    }
}

/// Builds the process for `words`, which must not be empty. The process does not get the variables
/// that configure the proxy or hold its credentials.
fn build_command(words: &[SecretString], directory: Option<&Path>) -> Command {
    let program = program_path(words[0].expose_secret(), directory);
    let mut command = Command::new(platform::find_program(program.as_os_str()));
    for argument in &words[1..] {
        command.arg(expand_tilde(argument.expose_secret()));
    }
    if let Some(directory) = directory {
        command.current_dir(directory);
    }
    for (name, _) in std::env::vars_os() {
        if is_proxy_variable(&name.to_string_lossy()) {
            command.env_remove(name);
        }
    }

    // If standard error is a terminal, the command may use the terminal to ask for a passphrase.
    // Otherwise its error output is dropped, because it would end up in a log and may hold a
    // secret.
    let stderr_is_terminal = io::stderr().is_terminal();
    let stdin_is_terminal = io::stdin().is_terminal();
    command.stderr(Stdio::null()).stdin(Stdio::null());
    if stderr_is_terminal {
        command.stderr(Stdio::inherit());
        if stdin_is_terminal {
            command.stdin(Stdio::inherit());
        }
    }
    // Away from a terminal, the command gets its own process group, so that a timeout can kill its
    // children too. At a terminal, the command stays in the proxy's group, because only the
    // foreground group can prompt the user.
    if !stderr_is_terminal && !stdin_is_terminal {
        platform::start_process_group(&mut command);
    }
    command
}

/// Returns the program to start. A bare name such as `op` is left for a search of the `PATH`.
///
/// A relative path such as `./get-key` is made absolute from `directory`. The standard library does
/// not define whether such a path starts at the parent's working directory or at the child's.
fn program_path(word: &str, directory: Option<&Path>) -> PathBuf {
    let program = expand_tilde(word);
    if let Some(directory) = directory
        && word.contains(is_separator)
        && let Ok(absolute) = std::path::absolute(directory.join(&program))
    {
        return absolute;
    }
    program
}

/// Expands a leading `~/`, as a shell would. The other forms that [`expand_home`] knows, such as
/// `$HOME`, stay as they are.
fn expand_tilde(word: &str) -> PathBuf {
    if word.starts_with("~/") {
        expand_home(word)
    } else {
        PathBuf::from(word)
    }
}
