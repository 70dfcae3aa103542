//! The account's own credentials: which secrets are in use, whether MASV accepts them, and logging in with them.

mod health;
mod logins;
mod probe;
mod refresh_schedule;
mod secrets;

pub use health::{CredentialHealth, CredentialState};
pub use logins::{LoginPurpose, Logins, SignedIn};
pub use probe::UserProbe;
pub use secrets::{Reload, Secret, SecretSource};
