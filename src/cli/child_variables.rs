//! Keeps the proxy's settings and secrets out of the environment of a *child*, which is a program
//! that `run` or `get --exec` starts for the user.

use std::collections::BTreeMap;
use std::ffi::OsString;

use crate::config::is_proxy_variable;

/// Sets the length from which a secret is also looked for as part of a variable's value. A shorter
/// secret could occur in a value by chance, so it counts only if it is the whole value.
const MIN_SEARCHED_SECRET_BYTES: usize = 12;

/// Holds the environment of a child.
pub type Variables = BTreeMap<OsString, OsString>;

/// Returns this process's variables, without the proxy's own and without any that holds a secret.
pub fn without_secrets(secrets: &[&str]) -> Variables {
    let mut variables: Variables = std::env::vars_os().collect();
    variables.retain(|name, value| {
        let value = value.to_string_lossy();
        let holds_secret = secrets.iter().any(|secret| holds(&value, secret));
        !is_proxy_variable(&name.to_string_lossy()) && !holds_secret
    });
    variables
}

fn holds(value: &str, secret: &str) -> bool {
    value == secret || (secret.len() >= MIN_SEARCHED_SECRET_BYTES && value.contains(secret))
}
