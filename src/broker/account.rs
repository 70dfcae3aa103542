//! Manages the account's *secrets*, which are its API key and its password.
//!
//! - [`secrets`] decides which secrets are in use, and replaces them when they change.
//! - [`refresh_schedule`] decides when to read the secrets again from their files and commands. The
//!   reads repeat while a secret is refused or cannot be read.
//! - [`logins`] logs in with the password, without getting the account locked.
//! - [`probe`] tests whether MASV still accepts the API key, or the user token from a login.
//!
//! [`CredentialHealth`] tells the status page and the readiness check whether MASV accepts the
//! account's *credential*, which means whichever secret was used last.

mod logins;
mod probe;
mod refresh_schedule;
mod secrets;

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use parking_lot::Mutex;

pub use logins::{LoginPurpose, Logins, SignedIn};
pub use probe::UserProbe;
pub use secrets::{Reload, Secret, SecretSource};

/// Says whether MASV last accepted or rejected the account's credential.
#[derive(Clone, Debug, Default, PartialEq)]
pub enum CredentialState {
    #[default]
    Untried,
    Working,
    /// MASV has rejected the credential. The text gives the cause and the remedy.
    Rejected(String),
}

/// Tracks whether MASV accepts the account's credential.
#[derive(Default)]
pub struct CredentialHealth {
    state: Mutex<CredentialState>,
    has_worked: AtomicBool,
}

impl CredentialHealth {
    pub fn state(&self) -> CredentialState {
        self.state.lock().clone()
    }

    /// Returns whether the credential has ever worked, even if MASV has rejected it since.
    pub fn has_worked(&self) -> bool {
        self.has_worked.load(Relaxed)
    }

    /// Sets the state, and returns whether the state has changed.
    pub fn set(&self, state: CredentialState) -> bool {
        if state == CredentialState::Working {
            self.has_worked.store(true, Relaxed);
        }
        let previous = std::mem::replace(&mut *self.state.lock(), state.clone());
        previous != state
    }
}
