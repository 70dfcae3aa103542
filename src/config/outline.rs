//! The settings as text and without their secrets, so that two loads or two replicas can be compared.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::Value;
use xxhash_rust::xxh64::xxh64;

use super::client::Client;
use super::locations::is_secret_key;
use super::sources::child_key;

/// These name places on one machine, so replicas that are alike in all else may differ in them.
const OWN_TO_A_REPLICA: [&str; 4] = ["listen", "admin_listen", "state_dir", "audit_log"];

#[derive(Default)]
pub struct Outline {
    /// Each setting that was given, by its full key. A secret's value is only the word `set`.
    values: BTreeMap<String, String>,
    /// Each client's name and description, in the order in which they match.
    clients: Vec<(String, String)>,
}

/// The names of the clients or the accounts that differ between two loads.
#[derive(Default)]
pub struct Difference {
    pub added: Vec<String>,
    pub removed: Vec<String>,
    pub changed: Vec<String>,
}

impl Difference {
    pub(super) fn between<T: PartialEq>(
        earlier: &BTreeMap<&str, T>,
        later: &BTreeMap<&str, T>,
    ) -> Self {
        let mut difference = Self::default();
        let names: BTreeSet<&str> = earlier.keys().chain(later.keys()).copied().collect();
        for name in names {
            let list = match (earlier.get(name), later.get(name)) {
                (None, _) => &mut difference.added,
                (_, None) => &mut difference.removed,
                (old, new) if old != new => &mut difference.changed,
                _ => continue,
            };
            list.push(name.to_owned());
        }
        difference
    }
}

impl Outline {
    /// `merged` is the file with the variables and the flags laid over it.
    pub(super) fn of(merged: &figment::value::Value) -> Self {
        let mut outline = Self::default();
        outline.add("", &serde_json::to_value(merged).unwrap_or_default());
        outline
    }

    fn add(&mut self, key: &str, value: &Value) {
        let text = match value {
            Value::Object(members) => {
                for (name, member) in members {
                    self.add(&child_key(key, name), member);
                }
                return;
            }
            _ if key == "clients" => return,
            _ if key == "store" => without_password(&plain_text(value)).to_owned(),
            _ if is_secret_key(key) || key.ends_with("_command") || key.ends_with(".email") => {
                "set".to_owned()
            }
            _ => plain_text(value),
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

    /// Replicas with the same settings have the same hash.
    pub fn hash(&self) -> String {
        let values = self
            .values
            .iter()
            .filter(|(key, _)| !OWN_TO_A_REPLICA.contains(&key.as_str()));
        let text =
            serde_json::to_vec(&(Vec::from_iter(values), &self.clients)).expect("it is plain text");
        format!("{:016x}", xxh64(&text, 0))
    }

    pub fn clients_since(&self, earlier: &Self) -> Difference {
        Difference::between(&earlier.clients_by_name(), &self.clients_by_name())
    }

    /// Returns the keys whose values differ. A new order of the clients counts as one.
    pub fn settings_since(&self, earlier: &Self) -> Vec<String> {
        let keys: BTreeSet<&String> = self.values.keys().chain(earlier.values.keys()).collect();
        let differing = keys
            .into_iter()
            .filter(|key| self.values.get(*key) != earlier.values.get(*key));
        let mut keys: Vec<String> = differing.cloned().collect();
        if self.clients_also_in(earlier) != earlier.clients_also_in(self) {
            keys.push("the order of clients".into());
        }
        keys
    }

    fn clients_by_name(&self) -> BTreeMap<&str, &str> {
        self.clients
            .iter()
            .map(|(name, text)| (name.as_str(), text.as_str()))
            .collect()
    }

    fn clients_also_in(&self, other: &Self) -> Vec<&str> {
        let others = other.clients_by_name();
        let names = self.clients.iter().map(|(name, _)| name.as_str());
        names.filter(|name| others.contains_key(name)).collect()
    }
}

/// Writes a value as a variable would give it, so that it does not matter where a setting came from.
fn plain_text(value: &Value) -> String {
    match value {
        Value::String(text) => text.clone(),
        Value::Array(items) => Vec::from_iter(items.iter().map(plain_text)).join(","),
        other => other.to_string(),
    }
}

fn without_password(url: &str) -> &str {
    let address = url.rsplit_once('@').map_or(url, |(_, rest)| rest);
    address.split('?').next().unwrap_or_default()
}
