//! Reads the links' password and a portal's access code, from a variable or from the terminal.

use http::{HeaderMap, HeaderValue};

use crate::cli::args::SendArgs;
use crate::cli::exit::Exit;
use crate::cli::terminal::{self, ACCESS_CODE_VARIABLE, PASSWORD_VARIABLE};
use crate::masv::LINK_PASSWORD;

const ACCESS_CODE_HEADER: &str = "x-access-code";

/// Holds the secrets of an upload, as the headers that carry them.
#[derive(Default)]
pub struct Secrets {
    pub headers: HeaderMap,
}

impl Secrets {
    /// Reads the secret that the destination takes from its variable. With `--ask-password`, the
    /// password's variable is ignored.
    pub fn from_variables(args: &SendArgs) -> Result<Self, Exit> {
        let mut secrets = Self::default();
        if args.portal.is_some() {
            if let Some(code) = terminal::secret_from(ACCESS_CODE_VARIABLE)? {
                secrets.headers.insert(ACCESS_CODE_HEADER, code);
            }
        } else if !args.ask_password
            && let Some(password) = password_from_variable()?
        {
            if args.package.is_some() {
                return Err(Exit::usage(format!(
                    "{PASSWORD_VARIABLE} is set, but --package creates no links to protect. Unset \
                     it, and give the password when you create the package's links"
                )));
            }
            secrets.headers.insert(LINK_PASSWORD, password);
        }
        Ok(secrets)
    }

    pub fn password(&self) -> Option<&str> {
        str::from_utf8(self.headers.get(LINK_PASSWORD)?.as_bytes()).ok()
    }

    pub fn has_password(&self) -> bool {
        self.headers.contains_key(LINK_PASSWORD)
    }

    pub fn has_access_code(&self) -> bool {
        self.headers.contains_key(ACCESS_CODE_HEADER)
    }

    /// Asks twice for the password that is to protect the links.
    pub fn ask_for_password(&mut self) -> Result<(), Exit> {
        let Some(password) = terminal::ask_secret("A password for the links")? else {
            return Err(Exit::usage(format!(
                "No password was typed. Without a terminal, set {PASSWORD_VARIABLE}"
            )));
        };
        let repeated = terminal::ask_secret("The same again")?;
        if repeated.as_ref() != Some(&password) {
            return Err(Exit::usage("The two passwords differ. Nothing was sent"));
        }
        self.headers.insert(LINK_PASSWORD, password);
        Ok(())
    }

    /// Asks for a portal's access code, if there is a terminal. Returns whether a code was typed.
    pub fn ask_for_access_code(&mut self) -> Result<bool, Exit> {
        if let Some(code) = terminal::ask_secret("The portal's access code")? {
            self.headers.insert(ACCESS_CODE_HEADER, code);
        }
        Ok(self.has_access_code())
    }
}

/// Returns the password in [`PASSWORD_VARIABLE`], or `None` if the variable is unset.
///
/// An empty variable is an error. A script may have failed to look up the password, and such a
/// failure must not leave the links unprotected.
fn password_from_variable() -> Result<Option<HeaderValue>, Exit> {
    let value = std::env::var_os(PASSWORD_VARIABLE);
    if value.is_some_and(|value| value.as_encoded_bytes().trim_ascii().is_empty()) {
        return Err(Exit::usage(format!(
            "{PASSWORD_VARIABLE} is set but empty, so nothing was sent. Give it the password, or \
             unset it to send links that have none"
        )));
    }
    terminal::secret_from(PASSWORD_VARIABLE)
}
