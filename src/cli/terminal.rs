//! What `send` and `get` show and ask. It goes to standard error, so that standard output holds only results.

use std::io::{IsTerminal, Write};
use std::time::Duration;

use http::HeaderValue;
use indicatif::{ProgressBar, ProgressDrawTarget, ProgressFinish, ProgressStyle};

use super::exit::Exit;

pub const PASSWORD_VARIABLE: &str = "MASV_LINK_PASSWORD";
const TEMPLATE: &str = "{wide_bar} {bytes} of {total_bytes}, {bytes_per_sec}, {eta} left";
const TICK: Duration = Duration::from_millis(250);

#[derive(Clone, Copy)]
pub struct Terminal {
    pub is_quiet: bool,
}

impl Terminal {
    /// Hidden unless a person is watching. It is erased when its last clone is dropped.
    pub fn progress(self, total_bytes: u64) -> ProgressBar {
        if !self.is_watched() {
            return ProgressBar::with_draw_target(Some(total_bytes), ProgressDrawTarget::hidden());
        }
        let style = ProgressStyle::with_template(TEMPLATE).expect("the template is valid");
        let bar = ProgressBar::new(total_bytes)
            .with_style(style)
            .with_finish(ProgressFinish::AndClear);
        bar.enable_steady_tick(TICK);
        bar
    }

    /// Says that all went as expected, which cron must not mail.
    pub fn summary(self, line: &str) {
        if self.is_watched() {
            warn(line);
        }
    }

    /// Says something that was not expected, and is no failure.
    pub fn note(self, line: &str) {
        if !self.is_quiet {
            warn(line);
        }
    }

    fn is_watched(self) -> bool {
        !self.is_quiet && std::io::stderr().is_terminal()
    }
}

pub fn warn(line: &str) {
    let _ = writeln!(std::io::stderr(), "{}", printable(line));
}

/// Escapes what could move the cursor or reorder the line, since strangers write names.
pub fn printable(text: &str) -> String {
    escaped(text, |letter| letter.escape_default().to_string())
}

/// One line of JSON. serde leaves some control characters as they are.
pub fn json_line(value: &impl serde::Serialize) -> String {
    let json = serde_json::to_string(value).expect("a receipt is plain data");
    escaped(&json, |letter| format!("\\u{:04x}", u32::from(letter))) + "\n"
}

fn escaped(text: &str, escape: impl Fn(char) -> String) -> String {
    text.chars()
        .fold(String::with_capacity(text.len()), |mut text, letter| {
            match letter.is_control()
                || matches!(letter, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
            {
                true => text.push_str(&escape(letter)),
                false => text.push(letter),
            }
            text
        })
}

/// Such as `1 file` or `2 files`.
pub fn count(number: usize, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

/// An empty variable counts as unset.
pub fn secret_from(variable: &str) -> Result<Option<HeaderValue>, Exit> {
    let value = std::env::var_os(variable).filter(|value| !value.is_empty());
    value
        .map(|value| secret(value.as_encoded_bytes(), variable))
        .transpose()
}

/// Asks without echo. Returns `None` if nobody is there to answer.
pub fn ask_secret(what: &str) -> Result<Option<HeaderValue>, Exit> {
    if !std::io::stdin().is_terminal() {
        return Ok(None);
    }
    let answer = rpassword::prompt_password(format!("{what}: "));
    let answer =
        answer.map_err(|error| Exit::failed(format!("cannot read from the terminal: {error}")))?;
    (!answer.is_empty())
        .then(|| secret(answer.as_bytes(), what))
        .transpose()
}

fn secret(bytes: &[u8], source: &str) -> Result<HeaderValue, Exit> {
    let mut value = HeaderValue::from_bytes(bytes).map_err(|_| {
        Exit::usage(format!(
            "{source} holds a line break or another control character. Remove it"
        ))
    })?;
    value.set_sensitive(true);
    Ok(value)
}
