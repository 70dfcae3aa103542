//! Describes the settings as text and without their secrets. Such an *outline* shows what a reload
//! has changed, and whether two replicas have the same settings.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::Value;
use xxhash_rust::xxh64::xxh64;

use super::client::Client;
use super::secret::is_secret_setting;
use super::sources::child_key;

/// Lists the settings that name addresses and paths on one machine. Replicas that are otherwise
/// alike may differ in these settings, so the hash leaves them out.
const PER_REPLICA_KEYS: [&str; 4] = ["listen", "admin_listen", "state_dir", "audit_log"];

/// Holds the text of each setting that was given, without any secret.
#[derive(Default)]
pub struct Outline {
    /// Maps the full key of each setting to its text. The text of a secret is just the word `set`,
    /// so a changed secret does not change the outline.
    values: BTreeMap<String, String>,
    /// Holds each client's name and description, in the order in which the clients are matched.
    clients: Vec<(String, String)>,
}

/// Lists the names of the clients or the accounts that a reload has added, removed or changed.
#[derive(Default)]
pub struct Difference {
    pub added: Vec<String>,
    pub removed: Vec<String>,
    pub changed: Vec<String>,
}

impl Difference {
    /// Compares two maps from a name to a value.
    pub(super) fn between<T: PartialEq>(
        earlier: &BTreeMap<&str, T>,
        later: &BTreeMap<&str, T>,
    ) -> Self {
        let mut difference = Self::default();
        let names: BTreeSet<&str> = earlier.keys().chain(later.keys()).copied().collect();
        for name in names {
            match (earlier.get(name), later.get(name)) {
                (None, _) => difference.added.push(name.to_owned()),
                (_, None) => difference.removed.push(name.to_owned()),
                (old, new) if old != new => difference.changed.push(name.to_owned()),
                _unchanged => {}
            }
        }
        difference
    }
}

impl Outline {
    /// Builds the outline from the merged values of the settings file, the environment variables
    /// and the flags. The outline has no clients until [`Self::with_clients`] adds them.
    pub(super) fn of(merged: &figment::value::Value) -> Self {
        let mut outline = Self::default();
        // The empty key stands for the top level.
        outline.add("", &serde_json::to_value(merged).unwrap_or_default());
        outline
    }

    /// Adds the setting `key`, or each setting in it if `key` is a section.
    fn add(&mut self, key: &str, value: &Value) {
        if let Value::Object(members) = value {
            for (name, member) in members {
                self.add(&child_key(key, name), member);
            }
            return;
        }
        // The clients are skipped here. `with_clients` adds them after they have been checked.
        if key == "clients" {
            return;
        }
        // A command's arguments may hold a secret, and an email address is a login's user name.
        let is_sensitive =
            is_secret_setting(key) || key.ends_with("_command") || key.ends_with(".email");
        // The store's URL is sensitive too, but its host can be kept.
        let text = if key == "store" {
            host_and_path(&plain_text(value)).to_owned()
        } else if is_sensitive {
            "set".to_owned()
        } else {
            plain_text(value)
        };
        self.values.insert(key.to_owned(), text);
    }

    pub(super) fn with_clients(self, clients: &[Client]) -> Self {
        let clients = clients
            .iter()
            .map(|client| (client.name.to_string(), client.describe()));
        Self {
            clients: clients.collect(),
            ..self
        }
    }

    /// Returns a hash that is the same on all replicas with the same settings.
    pub fn hash(&self) -> String {
        let shared_values: Vec<_> = self
            .values
            .iter()
            .filter(|(key, _)| !PER_REPLICA_KEYS.contains(&key.as_str()))
            .collect();
        let text = serde_json::to_vec(&(shared_values, &self.clients)).expect("it is plain text");
        format!("{:016x}", xxh64(&text, 0))
    }

    /// Returns the clients that were added, removed or changed since `earlier`.
    pub fn clients_since(&self, earlier: &Self) -> Difference {
        Difference::between(&earlier.clients_by_name(), &self.clients_by_name())
    }

    /// Returns the keys whose values have changed since `earlier`. If the clients are in a new
    /// order, the list ends with an entry that says so.
    pub fn settings_since(&self, earlier: &Self) -> Vec<String> {
        let all_keys: BTreeSet<&String> = self.values.keys().chain(earlier.values.keys()).collect();
        let differing = all_keys
            .into_iter()
            .filter(|key| self.values.get(*key) != earlier.values.get(*key));
        let mut changes: Vec<String> = differing.cloned().collect();
        // Only the clients that both outlines have are compared, so only their order can differ.
        if self.clients_also_in(earlier) != earlier.clients_also_in(self) {
            changes.push("the order of clients".into());
        }
        changes
    }

    fn clients_by_name(&self) -> BTreeMap<&str, &str> {
        self.clients
            .iter()
            .map(|(name, text)| (name.as_str(), text.as_str()))
            .collect()
    }

    /// Returns the names of the clients that both outlines have, in the order of `self`.
    fn clients_also_in(&self, other: &Self) -> Vec<&str> {
        let other_clients = other.clients_by_name();
        let names = self.clients.iter().map(|(name, _)| name.as_str());
        names
            .filter(|name| other_clients.contains_key(name))
            .collect()
    }
}

/// Returns a value as it would be written in an environment variable, such as `a,b` for a list. The
/// text is thus the same wherever the setting came from.
fn plain_text(value: &Value) -> String {
    match value {
        Value::String(text) => text.clone(),
        Value::Array(items) => Vec::from_iter(items.iter().map(plain_text)).join(","),
        other => other.to_string(),
    }
}

/// Returns the part of a URL between the credentials and the query, since either may hold a
/// password. For example, `redis://user:secret@host/0?a=b` gives `host/0`.
fn host_and_path(url: &str) -> &str {
    let address = url.rsplit_once('@').map_or(url, |(_, rest)| rest);
    address.split('?').next().unwrap_or_default()
}
