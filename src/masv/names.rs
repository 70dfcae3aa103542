//! The names of packages that have passed by lately, so that the status page can show them with no call of its own.

use std::sync::Arc;

use quick_cache::sync::Cache;
use serde_json::Value;
use smart_default::SmartDefault;

const MAX_NAMES: usize = 1024;
const MAX_NAME_BYTES: usize = 200;

#[derive(Clone, SmartDefault)]
pub struct PackageNames(#[default(Cache::new(MAX_NAMES).into())] Arc<Cache<String, Arc<str>>>);

impl PackageNames {
    /// `json` describes a package, or a link to one.
    pub fn learn(&self, json: &Value) {
        if let (Some(id), Some(name)) = (
            json["package_id"].as_str().or(json["id"].as_str()),
            json["name"].as_str(),
        ) {
            self.0.insert(
                id.to_owned(),
                name[..name.floor_char_boundary(MAX_NAME_BYTES)].into(),
            );
        }
    }

    pub fn get(&self, id: &str) -> Option<Arc<str>> {
        self.0.get(id)
    }
}
