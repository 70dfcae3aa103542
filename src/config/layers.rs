//! Merges the settings file, the variables and the flags into [`Settings`].
//!
//! The `figment` crate merges the values, but the proxy reads the environment variables and the
//! file itself. Figment's reader for variables would turn the password `007` into the number 7. The
//! errors of figment and of the TOML parser would also quote values, which may be secrets.

use figment::Figment;
use figment::providers::Serialized;
use figment::value::Value;
use serde::Deserialize;

use super::inputs::Inputs;
use super::lenient::Lenient;
use super::mistakes::{self, ConfigError};
use super::outline::Outline;
use super::reader::SettingsReader;
use super::settings::Settings;
use super::settings_file::SettingsFile;
use super::sources::{SettingSource, Sources};
use super::spelling::trim_and_unquote;
use super::variable_names::{PREFIX, is_credential};
use super::{second_pass, variables};

/// Holds the merged settings, which are not yet checked against each other.
pub(super) struct MergedSettings {
    pub settings: Settings,
    /// Describes the settings as text without secrets, so that two loads can be compared.
    pub outline: Outline,
}

/// Holds the value of a variable or a flag, which replaces the value in the file.
struct Override {
    source: SettingSource,
    key: String,
    value: toml::Value,
}

/// Merges all sources, deserializes the result, and resolves the paths in it.
pub(super) fn merge(
    inputs: &Inputs,
    reader: &mut SettingsReader,
) -> Result<MergedSettings, ConfigError> {
    let figment = stack_layers(inputs, reader)?;
    // The empty key selects the whole tree of values.
    let mut merged = figment
        .find_value("")
        .map_err(|error| ConfigError(mistakes::describe_value_error(&error.kind)))?;
    let outline = Outline::of(&merged);

    let lists_clients = figment.contains("allow") || figment.contains("clients");
    // A listener that is only a port number binds to `localhost`, unless the settings say who may
    // call. If they do say, the listener binds to every address, which is written as an empty host.
    // The callers stay restricted if a reload removes `allow` and `clients`.
    let callers_are_restricted = lists_clients || inputs.had_listed_clients;
    let default_host = if callers_are_restricted {
        ""
    } else {
        "localhost"
    };
    add_host_to_ports(&mut merged, default_host, &reader.sources);

    let mut settings = deserialize(merged.clone(), &reader.sources)?;
    // The second pass resolves relative paths, and warns of values that look unintended.
    second_pass::run(&mut settings, merged, reader);
    // Without a list of clients, the built-in client `local` admits the callers on this machine.
    settings.has_local_client = !lists_clients;
    reader.command_timeout = settings.secret_command_timeout;
    Ok(MergedSettings { settings, outline })
}

/// Lays the variables over the file, and the flags over both. Records the source of each key in
/// `reader`.
fn stack_layers(inputs: &Inputs, reader: &mut SettingsReader) -> Result<Figment, ConfigError> {
    // Each `merge` overrides the earlier values. `Serialized::defaults` and `Serialized::default`
    // only put a value into figment's default profile.
    let mut figment = Figment::new();
    if let Some(file) = SettingsFile::named_in(inputs)? {
        figment = figment.merge(Serialized::defaults(file.read(reader)?));
    }
    for Override { source, key, value } in overrides(inputs, &mut reader.warnings)? {
        warn_if_credential_is_replaced(&key, &source, reader);
        reader.sources.record(&key, &source);
        figment = figment.merge(Serialized::default(&key, value));
    }
    Ok(figment)
}

/// Returns the settings that variables and flags give, in the order in which they are applied. A
/// later entry overrides an earlier entry.
fn overrides(inputs: &Inputs, warnings: &mut Vec<String>) -> Result<Vec<Override>, ConfigError> {
    let mut overrides = Vec::new();
    for (name, value) in &inputs.variables {
        // An empty variable counts as unset. `inputs.variable` fails on invalid UTF-8. That method
        // is called last, so that a variable that gives no setting cannot cause that error.
        if !value.is_empty()
            && let Some(key) = variables::key_of(name, &value.to_string_lossy(), warnings)?
            && let Some(text) = inputs.variable(name)?
        {
            let source = SettingSource::Variable {
                name: name.clone(),
                text: text.to_owned(),
            };
            overrides.push(Override {
                source,
                key,
                value: text.into(),
            });
        }
    }
    for (name, value) in &inputs.flags {
        overrides.push(Override {
            source: SettingSource::Flag(format!("--{}", name.replace('_', "-"))),
            // A flag's name is its key, except that `intercept` is short for `intercept.enabled`.
            key: variables::key_of_shorthand(name).to_owned(),
            value: value.clone(),
        });
    }
    // The order is `MASV_PROXY_*` variables, then short names such as `MASV_API_KEY`, then flags.
    overrides.sort_by_key(|entry| entry.source.rank());
    Ok(overrides)
}

/// Warns if a variable such as `MASV_API_KEY` replaces a credential in the file. Otherwise an API
/// key that is left over in a shell would silently make the proxy use another account.
fn warn_if_credential_is_replaced(key: &str, source: &SettingSource, reader: &mut SettingsReader) {
    if !matches!(source, SettingSource::Variable { name, .. } if is_credential(name)) {
        return;
    }
    // The variable replaces all three forms of the secret, such as `api_key`, `api_key_file` and
    // `api_key_command`.
    let base_key = key.trim_end_matches("_file").trim_end_matches("_command");
    for ending in ["", "_file", "_command"] {
        let form = format!("{base_key}{ending}");
        if reader.sources.is_in_file(&form) {
            let warning =
                format!("{source} is set, and is used in its place. Unset it to use this one");
            reader.warn(&form, &warning);
        }
    }
}

/// Rewrites each listener that is given as a bare number, such as `listen = 8787`, to `HOST:PORT`.
fn add_host_to_ports(merged: &mut Value, host: &str, sources: &Sources) {
    let Value::Dict(_, top_level) = merged else {
        return;
    };
    if let Some(listener) = top_level.get_mut("admin_listen") {
        add_host_to_port(listener, host);
    }
    // `Lenient` reads every accepted spelling of a list, such as a single value. A malformed list
    // stays as it is, and the deserializer reports it.
    if let Some(list) = top_level.get_mut("listen")
        && let Some(mut listeners) = Lenient::new("listen", list.clone(), sources).list_items()
    {
        for listener in &mut listeners {
            add_host_to_port(listener, host);
        }
        *list = listeners.into();
    }
}

/// Rewrites `listener` to `HOST:PORT` if it is a number, and leaves any other value as it is.
fn add_host_to_port(listener: &mut Value, host: &str) {
    let port = match listener.as_array() {
        // A list of one item counts as that item, as it does in `Lenient`.
        Some([only_item]) => only_item.to_i128(),
        _ => listener.to_i128(),
    };
    if let Some(port) = port {
        *listener = format!("{host}:{port}").into();
    }
}

/// Deserializes the merged values. An error names the key at fault and its source.
fn deserialize(merged: Value, sources: &Sources) -> Result<Settings, ConfigError> {
    let root_key = "";
    Settings::deserialize(Lenient::new(root_key, merged, sources)).map_err(|error| {
        let key = error.path.concat();
        sources.mistake_with_key(&key, mistakes::describe_value_error(&error.kind))
    })
}

/// Returns the text of one top-level setting, even if other settings or the file's syntax are
/// wrong.
pub(super) fn text_despite_errors(
    key: &str,
    inputs: &Inputs,
    reader: &mut SettingsReader,
) -> Option<String> {
    let variable_name = format!("{PREFIX}{}", key.to_uppercase());
    let from_variable = inputs.variable(&variable_name).ok().flatten();
    let from_flag = inputs.flags.get(key).and_then(toml::Value::as_str);
    if let Some(text) = from_flag.or(from_variable) {
        return Some(trim_and_unquote(text).to_owned());
    }
    let file = SettingsFile::named_in(inputs).ok().flatten()?;
    file.text_despite_errors(key, reader)
}
