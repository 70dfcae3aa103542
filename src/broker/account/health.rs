//! Whether MASV accepts the account's credential.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use parking_lot::Mutex;

#[derive(Clone, Debug, Default, PartialEq)]
pub enum CredentialState {
    #[default]
    Untried,
    Working,
    /// The text gives the cause and the remedy.
    Rejected(String),
}

#[derive(Default)]
pub struct CredentialHealth {
    state: Mutex<CredentialState>,
    has_worked: AtomicBool,
}

impl CredentialHealth {
    pub fn state(&self) -> CredentialState {
        self.state.lock().clone()
    }

    /// It stays true through a later rejection.
    pub fn has_worked(&self) -> bool {
        self.has_worked.load(Relaxed)
    }

    /// Returns whether the state has changed.
    pub fn set(&self, state: CredentialState) -> bool {
        self.has_worked
            .fetch_or(state == CredentialState::Working, Relaxed);
        std::mem::replace(&mut *self.state.lock(), state.clone()) != state
    }
}
