//! Whether MASV accepts the account's credential.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use parking_lot::Mutex;
use tokio::sync::oneshot;

use crate::config::Account;

#[derive(Clone, Debug, Default, PartialEq)]
pub enum CredentialState {
    #[default]
    Untried,
    Working,
    /// With the cause and the remedy.
    Rejected(String),
}

/// Asks whoever loads the settings for an account's present secrets, since MASV has rejected these.
pub struct Rejection {
    pub name: String,
    pub rejected: Account,
    /// They worked until now, so they have probably been rotated.
    pub is_news: bool,
    pub answer: oneshot::Sender<Account>,
}

#[derive(Default)]
pub struct CredentialHealth {
    state: Mutex<CredentialState>,
    has_worked: AtomicBool,
    was_rejected: AtomicBool,
}

impl CredentialHealth {
    pub fn state(&self) -> CredentialState {
        self.state.lock().clone()
    }

    /// Stays true through a later rejection.
    pub fn has_worked(&self) -> bool {
        self.has_worked.load(Relaxed)
    }

    /// Whether the credential is rejected, or has been since this was last asked.
    pub fn take_rejection(&self) -> bool {
        self.was_rejected.swap(false, Relaxed)
            || matches!(self.state(), CredentialState::Rejected(_))
    }

    /// Returns whether the state has changed.
    pub fn set(&self, state: CredentialState) -> bool {
        self.has_worked
            .fetch_or(state == CredentialState::Working, Relaxed);
        self.was_rejected
            .fetch_or(matches!(state, CredentialState::Rejected(_)), Relaxed);
        std::mem::replace(&mut *self.state.lock(), state.clone()) != state
    }
}
