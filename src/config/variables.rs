//! Decides which setting an environment variable gives, and reports variables that only look like a
//! setting.
//!
//! A *key* is a setting's full name. For example, `MASV_PROXY_TIMEOUTS__REPLY` gives the key
//! `timeouts.reply`.

use super::mistakes::{ConfigError, refuse};
use super::settings::keys_under;
use super::spelling::closest;
use super::variable_names::{CONFIG_VARIABLE, PREFIX, is_connection_variable, is_credential};

/// Lists the keys of `[[clients]]` that narrow a caller's rights. A variable such as
/// `MASV_PROXY_ROLE` is refused, because ignoring it would leave callers with more rights than were
/// meant.
const CLIENT_RESTRICTIONS: [&str; 6] = [
    "role",
    "deny",
    "teams",
    "portals",
    "download_quota",
    "rate_limit",
];
/// Sets how many characters a name needs in order to be refused as a misspelt setting. A shorter
/// name only gets a warning, because it may be an ordinary word that resembles a setting.
const MIN_MISSPELT_CHARS: usize = 6;
/// Stands for the top level of the settings, which is outside every section.
const TOP_LEVEL: &[&str] = &[];

/// Returns whether the variable names the settings file, or gives a setting at the top level.
pub fn is_setting_variable(name: &str) -> bool {
    let is_setting = |key: &str| keys_under(TOP_LEVEL).contains(&key.to_lowercase().as_str());
    name == CONFIG_VARIABLE || name.strip_prefix(PREFIX).is_some_and(is_setting)
}

/// Returns the key of the setting that a flag or a variable of this name gives. The name
/// `intercept` is short for `intercept.enabled`, and every other name is its own key.
pub(super) fn key_of_shorthand(name: &str) -> &str {
    if name == "intercept" {
        "intercept.enabled"
    } else {
        name
    }
}

/// Returns the key of the setting that the variable gives, or `None` if the variable is ignored.
///
/// Fails for a misplaced setting, such as `MASV_PROXY_TIMEOUTS_REPLY` or `MASV_PROXY_ROLE`.
pub(super) fn key_of(
    name: &str,
    value: &str,
    warnings: &mut Vec<String>,
) -> Result<Option<String>, ConfigError> {
    // These variables describe the default account. For example, `MASV_API_KEY` gives
    // `accounts.default.api_key`.
    if is_credential(name) || name == "MASV_TEAM_ID" {
        let account_key = name["MASV_".len()..].to_lowercase();
        return Ok(Some(format!("accounts.default.{account_key}")));
    }
    // `MASV_PROXY_PORT` is always ignored, because Kubernetes sets it to a URL. A bare number comes
    // from a user who is trying to choose the port, so that user gets a warning.
    if name == "MASV_PROXY_PORT" && value.parse::<u16>().is_ok() {
        warnings.push(format!(
            "ignoring {name}: the port goes in MASV_PROXY_LISTEN, as in 127.0.0.1:8787"
        ));
    }
    let Some(unprefixed) = name.strip_prefix(PREFIX) else {
        return Ok(None);
    };
    // These variables have the prefix, but give no setting. A connection variable, such as
    // `MASV_PROXY_URL`, tells `send` and `get` how to reach a proxy.
    if name == CONFIG_VARIABLE || is_connection_variable(name) || is_set_by_kubernetes(unprefixed) {
        return Ok(None);
    }

    let dotted = unprefixed.to_lowercase().replace("__", ".");
    let key = key_of_shorthand(&dotted).to_owned();
    let top_level_key = key.split('.').next().unwrap_or_default();
    let known_keys = keys_under(TOP_LEVEL);
    if known_keys.contains(&top_level_key) {
        return Ok(Some(key));
    }
    refuse_misplaced_setting(name, top_level_key)?;
    let max_edits = 1;
    match closest(top_level_key, known_keys, max_edits) {
        // The misspelt key is returned as if it were valid. The deserializer then refuses the key,
        // and names the setting that was meant.
        Some(meant) if is_surely_misspelt(top_level_key, meant) => return Ok(Some(key)),
        Some(meant) => warnings.push(format!(
            "ignoring {name:?}, which is no setting. Did you mean {meant}?"
        )),
        None => warnings.push(format!("ignoring {name:?}, which is no setting")),
    }
    Ok(None)
}

/// Fails if `key` belongs in a section or in a `[[clients]]` entry. The variable `name` has put
/// `key` at the top level, where no such setting exists.
fn refuse_misplaced_setting(name: &str, key: &str) -> Result<(), ConfigError> {
    // A key such as `timeouts_reply` has one underscore where two are needed. Any name may follow
    // `accounts`, because the user chooses the names of accounts.
    if let Some((section, rest)) = key.split_once('_')
        && (section == "accounts" || keys_under(&[section]).contains(&rest))
    {
        refuse!(
            "{name}: two underscores go between a section and its key, as in \
             MASV_PROXY_TIMEOUTS__REPLY"
        );
    }
    if CLIENT_RESTRICTIONS.contains(&key) {
        refuse!(
            "{name} is no setting, and would limit nobody. Put {key} in a [[clients]] entry, or in \
             one of MASV_PROXY_CLIENTS"
        );
    }
    Ok(())
}

/// Returns whether `written` can only be a misspelling of the setting `meant`, from which it
/// differs by one typing mistake.
///
/// Returns false if `meant` is a section. For example, `MASV_PROXY_TIMEOUT` resembles the section
/// `timeouts`, but may well belong to an app that shares the environment.
fn is_surely_misspelt(written: &str, meant: &str) -> bool {
    // `keys_under` finds no keys in `accounts`, because the user chooses the names of accounts.
    let is_section = meant == "accounts" || !keys_under(&[meant]).is_empty();
    written.len() >= MIN_MISSPELT_CHARS && !is_section
}

/// Returns whether the variable looks as if Kubernetes had set it. For a Service named
/// `masv-proxy`, Kubernetes sets variables such as `MASV_PROXY_PORT_8787_TCP` and
/// `MASV_PROXY_SERVICE_HOST`.
fn is_set_by_kubernetes(unprefixed: &str) -> bool {
    let names_a_port = unprefixed.split('_').any(|word| word == "PORT");
    // A name with two underscores in a row is a setting, even if it has the word `PORT`.
    let names_a_section = unprefixed.contains("__");
    (names_a_port && !names_a_section) || unprefixed.ends_with("SERVICE_HOST")
}
