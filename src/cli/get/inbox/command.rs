//! Runs the command of `--exec`.
//!
//! The shell gets the command exactly as the user wrote it. What strangers have written, such as a
//! package's name, reaches the command only in its variables and on its standard input.

use std::io::{self, Write};
use std::path::Path;
use std::process::{ExitStatus, Stdio};

use super::line::HandOffLine;
use crate::cli::child_variables::{Variables, without_secrets};
use crate::cli::client::ChosenProxy;
use crate::cli::exit::Exit;
use crate::cli::terminal::{ACCESS_CODE_VARIABLE, PASSWORD_VARIABLE, json_line};
use crate::config::is_proxy_variable;
use crate::platform;

/// Lists the endings of the proxy's variables that hold a secret itself, and not its file.
const SECRET_ENDINGS: [&str; 4] = ["API_KEY", "PASSWORD", "STORE_KEY", "STORE_KEY_PREVIOUS"];

/// Holds the user's command. The type has no `Debug`, because a variable may hold a secret.
pub struct HandOffCommand {
    shell_line: String,
    variables: Variables,
}

/// Says where the command's standard output goes.
#[derive(Clone, Copy)]
pub enum CommandOutput {
    StandardOutput,
    /// The lines of `--json` must have standard output to themselves.
    StandardError,
}

impl HandOffCommand {
    pub fn new(shell_line: &str, proxy: &ChosenProxy) -> Self {
        // With `--url` the settings are not loaded, but the variables may still hold secrets.
        let in_variables = secrets_in_variables();
        let mut secrets = proxy.secrets();
        secrets.extend(in_variables.iter().map(String::as_str));
        Self {
            shell_line: shell_line.to_owned(),
            variables: without_secrets(&secrets),
        }
    }

    /// Runs the command for one package, and fails unless it exits with 0.
    pub fn run(
        &self,
        line: &HandOffLine,
        folder: &Path,
        output: CommandOutput,
    ) -> Result<(), Exit> {
        // The command is not quoted in a message, because the user may have put a secret in it.
        match self.spawn_and_wait(line, folder, output) {
            Ok(status) if status.success() => Ok(()),
            Ok(status) => Err(Exit::failed(format!(
                "The command of --exec failed ({status})."
            ))),
            Err(error) => Err(Exit::failed(format!(
                "The command of --exec cannot be run: {error}."
            ))),
        }
    }

    fn spawn_and_wait(
        &self,
        line: &HandOffLine,
        folder: &Path,
        output: CommandOutput,
    ) -> io::Result<ExitStatus> {
        let mut command = platform::shell_command(self.shell_line.as_ref());
        command
            .env_clear()
            .envs(&self.variables)
            .env("MASV_FOLDER", std::path::absolute(folder)?)
            .env("MASV_PACKAGE_ID", &line.receipt.package_id)
            .stdin(Stdio::piped());
        if let CommandOutput::StandardError = output {
            command.stdout(io::stderr());
        }
        let mut child = command.spawn()?;
        let mut input = child.stdin.take().expect("standard input is piped");
        let text = json_line(line);
        // The command need not read its input. So the write is neither waited for nor checked.
        std::thread::spawn(move || input.write_all(text.as_bytes()));
        child.wait()
    }
}

/// Returns the secrets that this process has been given in its variables.
fn secrets_in_variables() -> Vec<String> {
    let mut secrets = Vec::new();
    for (name, value) in std::env::vars_os() {
        let name = name.to_string_lossy();
        let has_secret_ending = SECRET_ENDINGS.iter().any(|ending| name.ends_with(ending));
        let is_secret = (is_proxy_variable(&name) && has_secret_ending)
            || name == PASSWORD_VARIABLE
            || name == ACCESS_CODE_VARIABLE;
        if is_secret && !value.is_empty() {
            secrets.push(value.to_string_lossy().into_owned());
        }
    }
    secrets
}
