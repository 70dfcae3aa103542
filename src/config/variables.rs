//! Which environment variables are settings, and which only look like one.

use super::layers::keys_under;
use super::mistakes::{ConfigError, refuse};
use super::spelling::closest;

pub(super) const CONFIG_VARIABLE: &str = "MASV_PROXY_CONFIG";
pub const PREFIX: &str = "MASV_PROXY_";
const CREDENTIALS: [&str; 3] = ["MASV_API_KEY", "MASV_EMAIL", "MASV_PASSWORD"];
/// These tell `send` and `get` how to reach a proxy. A proxy that is started beside them ignores them.
const CLIENT_KEYS: [&str; 4] = ["URL", "CACERT", "CERT", "KEY"];
/// These keys of `[[clients]]` narrow a caller's rights, so ignoring one would leave it with more than were meant.
const LIMITS_OF_CLIENTS: [&str; 6] = [
    "role",
    "deny",
    "teams",
    "portals",
    "download_quota",
    "rate_limit",
];
/// A shorter name is one letter away from too many ordinary words.
const MIN_MISSPELT_CHARS: usize = 6;

/// Whether the variable configures the proxy or holds one of its credentials.
pub fn is_own_variable(name: &str) -> bool {
    name.starts_with(PREFIX) || is_credential(name)
}

pub fn is_client_variable(name: &str) -> bool {
    name.strip_prefix(PREFIX)
        .is_some_and(|key| CLIENT_KEYS.contains(&key))
}

/// Whether the variable names the settings file, or gives a setting at the top level.
pub fn is_setting_variable(name: &str) -> bool {
    let is_setting = |key: &str| keys_under(&[]).contains(&key.to_lowercase().as_str());
    name == CONFIG_VARIABLE || name.strip_prefix(PREFIX).is_some_and(is_setting)
}

pub(super) fn is_credential(name: &str) -> bool {
    CREDENTIALS.contains(
        &name
            .strip_suffix("_FILE")
            .or(name.strip_suffix("_COMMAND"))
            .unwrap_or(name),
    )
}

/// A flag or a variable has the name of its setting, with one exception.
pub(super) fn key_of_shorthand(name: &str) -> &str {
    if name == "intercept" {
        "intercept.enabled"
    } else {
        name
    }
}

/// The key of the setting that the variable gives. An error is a name that is surely meant as a setting.
pub(super) fn key_of(
    name: &str,
    value: &str,
    warnings: &mut Vec<String>,
) -> Result<Option<String>, ConfigError> {
    if is_credential(name) || name == "MASV_TEAM_ID" {
        return Ok(Some(format!(
            "accounts.default.{}",
            name["MASV_".len()..].to_lowercase()
        )));
    }
    if name == "MASV_PROXY_PORT" && value.parse::<u16>().is_ok() {
        warnings.push(format!(
            "ignoring {name}: the port goes in MASV_PROXY_LISTEN, as in 127.0.0.1:8787"
        ));
    }
    let Some(key) = name
        .strip_prefix(PREFIX)
        .filter(|key| name != CONFIG_VARIABLE && !is_client_variable(name) && !is_injected(key))
    else {
        return Ok(None);
    };
    let key = key_of_shorthand(&key.to_lowercase().replace("__", ".")).to_owned();
    let first = key.split('.').next().unwrap_or_default();
    let known = keys_under(&[]);
    if known.contains(&first) {
        return Ok(Some(key));
    }
    if let Some((section, rest)) = first.split_once('_')
        && (section == "accounts" || keys_under(&[section]).contains(&rest))
    {
        refuse!(
            "{name}: two underscores go between a section and its key, as in MASV_PROXY_TIMEOUTS__REPLY"
        );
    }
    if LIMITS_OF_CLIENTS.contains(&first) {
        refuse!(
            "{name} is no setting, and would limit nobody. Put {first} in a [[clients]] entry, or in one of \
             MASV_PROXY_CLIENTS"
        );
    }
    // An app that shares the environment may have a variable such as MASV_PROXY_TIMEOUT of its own.
    let is_plain_setting = |key: &str| key != "accounts" && keys_under(&[key]).is_empty();
    match closest(first, known, 1) {
        // The deserializer refuses it, and names the setting that was meant.
        Some(meant) if first.len() >= MIN_MISSPELT_CHARS && is_plain_setting(meant) => {
            return Ok(Some(key));
        }
        Some(meant) => warnings.push(format!(
            "ignoring {name:?}, which is no setting. Did you mean {meant}?"
        )),
        None => warnings.push(format!("ignoring {name:?}, which is no setting")),
    }
    Ok(None)
}

/// Kubernetes sets these for every Service whose name starts with `masv-proxy`.
fn is_injected(key: &str) -> bool {
    key.split('_').any(|word| word == "PORT") && !key.contains("__")
        || key.ends_with("SERVICE_HOST")
}
