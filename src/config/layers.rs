//! Merging the file, the variables and the flags.
//!
//! Figment's own readers are not used. Its variables turn `007` into 7, and its errors and those of
//! the TOML parser quote values, any of which may be a secret.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::path::{Path, PathBuf};

use figment::error::Kind;
use figment::providers::Serialized;
use figment::value::{Dict, Map};
use figment::{Figment, Metadata, Profile, Provider};
use toml::Value;

use super::mistakes::{closest, describe};
use super::{Account, Files, Settings};
use crate::upstream::Origin;

const PREFIX: &str = "MASV_PROXY_";
const CONFIG_VARIABLE: &str = "MASV_PROXY_CONFIG";
/// In a variable, these are joined with commas.
const LISTS: [&str; 5] = ["listen", "allow", "allowed_hosts", "allowed_origins", "trusted_proxies"];

/// All that settings are made from. Has no `Debug`: variables hold secrets.
#[derive(Clone)]
pub struct Inputs {
    pub file: Option<PathBuf>,
    pub variables: BTreeMap<String, OsString>,
    /// By the name of the setting.
    pub flags: Vec<(&'static str, Value)>,
    /// The embedded sandbox, which replaces the upstream and every credential.
    pub stand_in: Option<(Origin, Account)>,
    /// For `run`: one free loopback port in place of every listener.
    pub is_private: bool,
}

impl Inputs {
    /// An empty variable counts as unset.
    pub(super) fn variable(&self, name: &str) -> Result<Option<&str>, String> {
        let value = self.variables.get(name).filter(|value| !value.is_empty());
        value.map(|value| value.to_str().ok_or_else(|| format!("{name} is not valid UTF-8"))).transpose()
    }
}

/// Whether the variable configures the proxy or holds one of its credentials.
pub fn is_own_variable(name: &str) -> bool {
    name.starts_with(PREFIX)
        || ["MASV_API_KEY", "MASV_EMAIL", "MASV_PASSWORD"].contains(&name.trim_end_matches("_FILE"))
}

struct Layer {
    name: String,
    values: Serialized<Value>,
}

impl Provider for Layer {
    fn metadata(&self) -> Metadata {
        Metadata::named(self.name.clone())
    }

    fn data(&self) -> Result<Map<Profile, Dict>, figment::Error> {
        self.values.data()
    }
}

pub(super) fn merge(inputs: &Inputs, files: &mut Files, warnings: &mut Vec<String>) -> Result<Settings, String> {
    let mut figment = Figment::new();
    if let Some(path) = inputs.file.as_deref().or(inputs.variable(CONFIG_VARIABLE)?.map(Path::new)) {
        let mut table = read_file(path, files)?;
        // A variable replaces both of the file's forms of the same secret.
        for key in ["store_key", "store_password"] {
            let variable = format!("{PREFIX}{}", key.to_uppercase());
            if inputs.variable(&variable)?.or(inputs.variable(&format!("{variable}_FILE"))?).is_some() {
                table.retain(|name, _| !name.starts_with(key));
            }
        }
        figment = figment.merge(Layer { name: path.display().to_string(), values: Serialized::defaults(table.into()) });
    }
    for name in inputs.variables.keys().filter(|name| *name != CONFIG_VARIABLE) {
        if let Some(layer) = variable_layer(name, inputs, warnings)? {
            figment = figment.merge(layer);
        }
    }
    for (key, value) in &inputs.flags {
        figment = figment.merge(Layer {
            name: format!("--{}", key.replace('_', "-")),
            values: Serialized::default(key, value.clone()),
        });
    }
    figment.extract_lossy().map_err(|error| describe(&error))
}

fn read_file(path: &Path, files: &mut Files) -> Result<toml::Table, String> {
    let text = files.text("--config", path)?;
    if text.trim().is_empty() {
        // Also what a reload would see while an editor is saving.
        return Err(format!(
            "{} is empty. Put settings in it (a comment will do), or leave out --config",
            path.display()
        ));
    }
    let mut table: toml::Table = text.parse().map_err(|error: toml::de::Error| {
        let before = error.span().and_then(|span| text.get(..span.start)).unwrap_or_default();
        format!(
            "{}, line {}: this is not valid TOML: {}",
            path.display(),
            before.matches('\n').count() + 1,
            error.message()
        )
    })?;
    anchor_paths(&mut table, path.parent().unwrap_or(Path::new("")));
    Ok(table)
}

/// A relative path in the file means the same from wherever the proxy is started.
fn anchor_paths(table: &mut toml::Table, directory: &Path) {
    for (key, value) in table {
        match value {
            Value::Table(inner) => anchor_paths(inner, directory),
            Value::String(path) if ["_file", "_dir", "_ca"].iter().any(|end| key.ends_with(end)) => {
                let at_home = path.strip_prefix("~/").zip(std::env::home_dir()).map(|(rest, home)| home.join(rest));
                let anchored = at_home.unwrap_or_else(|| Path::new(".").join(directory).join(&path));
                *path = anchored.to_string_lossy().into_owned();
            }
            _ => {}
        }
    }
}

fn variable_layer(name: &str, inputs: &Inputs, warnings: &mut Vec<String>) -> Result<Option<Layer>, String> {
    if name == "MASV_PROXY_PORT" && inputs.variable(name)?.is_some_and(|port| port.parse::<u16>().is_ok()) {
        warnings.push(format!("ignoring {name}: the port goes in MASV_PROXY_LISTEN, as in 127.0.0.1:8787"));
    }
    let Some(key) = name.strip_prefix(PREFIX).filter(|key| !is_injected(key)) else {
        return Ok(None);
    };
    let Some(text) = inputs.variable(name)? else {
        return Ok(None);
    };
    let key = key.to_lowercase().replace("__", ".");
    let known = top_level_keys();
    let is_section_with_one_underscore =
        ["tls_", "broker_", "timeouts_", "shutdown_", "accounts_"].iter().any(|section| key.starts_with(section));
    if is_section_with_one_underscore {
        return Err(format!(
            "{name}: two underscores go between a section and its key, as in MASV_PROXY_TIMEOUTS__REPLY"
        ));
    }
    if !key.contains('.') && closest(&key, known).is_none() {
        // An app that shares the environment may have a MASV_PROXY_URL of its own.
        warnings.push(format!("ignoring {name:?}, which is no setting"));
        return Ok(None);
    }
    let value = match text.trim() {
        inline
            if inline.starts_with('[')
                && inline.ends_with(']')
                && (LISTS.contains(&key.as_str()) || ["clients", "routes"].contains(&key.as_str())) =>
        {
            inline.parse().map_err(|error: toml::de::Error| {
                format!("{name}: this is not a valid TOML array: {}", error.message())
            })?
        }
        list if LISTS.contains(&key.as_str()) => {
            Value::from(list.split(',').map(str::trim).filter(|item| !item.is_empty()).collect::<Vec<_>>())
        }
        _ => Value::from(text),
    };
    Ok(Some(Layer { name: name.to_owned(), values: Serialized::default(&key, value) }))
}

/// Kubernetes sets these for every Service whose name starts with `masv-proxy`.
fn is_injected(key: &str) -> bool {
    key.split('_').any(|word| word == "PORT") && !key.contains("__") || key.ends_with("SERVICE_HOST")
}

/// Serde names the fields of a struct in its complaint about an unknown one.
fn top_level_keys() -> &'static [&'static str] {
    match Figment::from(("?", 0)).extract::<Settings>().map_err(|error| error.kind) {
        Err(Kind::UnknownField(_, known)) => known,
        _ => &[],
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The keys that the parser takes under `[section]` or `[[section]]`.
    fn keys_under(header: &str) -> &'static [&'static str] {
        let table: toml::Table = format!("{header}\n\"?\" = 0").parse().unwrap();
        match Figment::from(Serialized::defaults(table)).extract::<Settings>().unwrap_err().kind {
            Kind::UnknownField(_, known) => known,
            other => panic!("{header}: {other}"),
        }
    }

    #[test]
    fn the_manual_lists_exactly_the_settings_that_exist() {
        let headers = ["[tls]", "[broker]", "[timeouts]", "[shutdown]", "[accounts.NAME]", "[[clients]]", "[[routes]]"];
        let documented = |heading: &str| {
            let (_, rest) =
                include_str!("../../docs/settings.md").split_once(&format!("\n## {heading}\n")).expect(heading);
            let rows = rest.split("\n## ").next().unwrap().lines().filter(|line| line.starts_with("| `"));
            let mut keys: Vec<_> =
                rows.flat_map(|row| row.split('|').nth(1).unwrap().split('`').skip(1).step_by(2)).collect();
            keys.sort_unstable();
            keys
        };
        let sorted = |keys: &[&'static str]| {
            let mut keys = keys.to_vec();
            keys.sort_unstable();
            keys
        };
        for header in headers {
            assert_eq!(documented(&format!("`{header}`")), sorted(keys_under(header)), "{header}");
        }
        let mut plain = sorted(top_level_keys());
        plain
            .retain(|key| !headers.iter().any(|header| header.trim_matches(['[', ']']).split('.').next() == Some(key)));
        assert_eq!(documented("Top level"), plain);
    }
}
