//! Shows messages and progress to the user, and asks for secrets.
//!
//! Messages go to standard error, so that standard output holds only results.

use std::io::{IsTerminal, Write};
use std::time::Duration;

use http::HeaderValue;
use indicatif::{ProgressBar, ProgressDrawTarget, ProgressFinish, ProgressStyle};

use super::exit::Exit;

/// Names the variable that holds a link's password.
pub const PASSWORD_VARIABLE: &str = "MASV_LINK_PASSWORD";
/// Names the variable that holds a portal's access code.
pub const ACCESS_CODE_VARIABLE: &str = "MASV_ACCESS_CODE";
const PROGRESS_TEMPLATE: &str = "{wide_bar} {bytes} of {total_bytes}, {bytes_per_sec}, {eta} left";
const REDRAW_INTERVAL: Duration = Duration::from_millis(250);

/// Decides which messages are shown, depending on `--quiet` and on whether a person is watching.
#[derive(Clone, Copy)]
pub struct Terminal {
    pub is_quiet: bool,
}

impl Terminal {
    /// Returns a progress bar, which is hidden unless a person is watching. The bar is erased when
    /// its last clone is dropped.
    pub fn progress(self, total_bytes: u64) -> ProgressBar {
        if !self.is_watched() {
            return hidden_progress(total_bytes);
        }
        let style = ProgressStyle::with_template(PROGRESS_TEMPLATE).expect("the template is valid");
        let bar = ProgressBar::new(total_bytes)
            .with_style(style)
            .with_finish(ProgressFinish::AndClear);
        bar.enable_steady_tick(REDRAW_INTERVAL);
        bar
    }

    /// Reports a success, but only if a person is watching. Cron mails whatever a job prints, so it
    /// would otherwise send a mail after every run.
    pub fn summary(self, line: &str) {
        if self.is_watched() {
            print_to_stderr(line);
        }
    }

    /// Reports something unexpected that is not a failure, unless `--quiet` was given.
    pub fn note(self, line: &str) {
        if !self.is_quiet {
            print_to_stderr(line);
        }
    }

    /// Returns whether a person is watching: standard error is a terminal, and `--quiet` was not
    /// given.
    pub fn is_watched(self) -> bool {
        !self.is_quiet && std::io::stderr().is_terminal()
    }
}

/// Returns a progress bar that counts bytes and is never drawn.
pub fn hidden_progress(total_bytes: u64) -> ProgressBar {
    ProgressBar::with_draw_target(Some(total_bytes), ProgressDrawTarget::hidden())
}

/// Reports a problem on standard error, even with `--quiet`.
pub fn warn(line: &str) {
    print_to_stderr(line);
}

fn print_to_stderr(line: &str) {
    // A failed write is ignored, because there is nowhere left to report it.
    let _ = writeln!(std::io::stderr(), "{}", printable(line));
}

/// Escapes the characters that could move the cursor or reorder the line. A stranger could put such
/// characters into text that gets printed, such as a file's name.
pub fn printable(text: &str) -> String {
    escaped(text, |character| character.escape_default().to_string())
}

/// Returns `value` as one line of JSON, with its line ending. The line is safe to print, because it
/// also escapes the control characters that serde leaves as they are.
pub fn json_line(value: &impl serde::Serialize) -> String {
    let json = serde_json::to_string(value).expect("a receipt is plain data");
    let json_escape = |character: char| format!("\\u{:04x}", u32::from(character));
    escaped(&json, json_escape) + "\n"
}

/// Returns `text` after passing each character that is unsafe on a terminal through `escape`.
fn escaped(text: &str, escape: impl Fn(char) -> String) -> String {
    let mut safe = String::with_capacity(text.len());
    for character in text.chars() {
        // These ranges hold Unicode's line separators and its controls for the direction of text.
        let changes_layout = matches!(character, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
        if character.is_control() || changes_layout {
            safe.push_str(&escape(character));
        } else {
            safe.push(character);
        }
    }
    safe
}

/// Returns a number with its noun in the singular or plural, such as `1 file` or `2 files`.
pub fn count(number: usize, noun: &str) -> String {
    let ending = if number == 1 { "" } else { "s" };
    format!("{number} {noun}{ending}")
}

/// Reads a secret from an environment variable. Returns `None` if the variable is unset or empty.
pub fn secret_from(variable: &str) -> Result<Option<HeaderValue>, Exit> {
    match std::env::var_os(variable) {
        Some(value) if !value.is_empty() => {
            sensitive_header(value.as_encoded_bytes(), variable).map(Some)
        }
        _ => Ok(None),
    }
}

/// Asks the user for a secret, without echo. Returns `None` if standard input is not a terminal, or
/// if the answer is empty.
pub fn ask_secret(prompt: &str) -> Result<Option<HeaderValue>, Exit> {
    if !std::io::stdin().is_terminal() {
        return Ok(None);
    }
    let answer = rpassword::prompt_password(format!("{prompt}: "));
    let answer =
        answer.map_err(|error| Exit::failed(format!("cannot read from the terminal: {error}")))?;
    if answer.is_empty() {
        return Ok(None);
    }
    sensitive_header(answer.as_bytes(), prompt).map(Some)
}

/// Turns a secret into a header value that is marked as sensitive. `source` names the variable or
/// the prompt that gave the secret, for the error message.
fn sensitive_header(bytes: &[u8], source: &str) -> Result<HeaderValue, Exit> {
    let mut value = HeaderValue::from_bytes(bytes).map_err(|_| {
        Exit::usage(format!(
            "{source} holds a line break or another control character. Remove it"
        ))
    })?;
    value.set_sensitive(true);
    Ok(value)
}
