//! Remembers the names of recently seen packages, so that the status page can show them without
//! calling MASV.

use std::sync::Arc;

use quick_cache::sync::Cache;
use serde_json::Value;
use smart_default::SmartDefault;

use super::PackageInfo;

const MAX_NAMES: usize = 1024;
const MAX_NAME_BYTES: usize = 200;

/// Maps package ids to names in a bounded cache, which all clones share.
#[derive(Clone, SmartDefault)]
pub struct PackageNames(#[default(Cache::new(MAX_NAMES).into())] Arc<Cache<String, Arc<str>>>);

impl PackageNames {
    pub fn learn(&self, package: &PackageInfo) {
        self.insert(package.id.as_deref(), package.name.as_deref());
    }

    /// Remembers the package's name from `json`, which describes a package or a link to a package.
    pub(super) fn learn_from_json(&self, json: &Value) {
        // A link has its package's id in `package_id`, and a package has it in `id`.
        let id = json["package_id"].as_str().or(json["id"].as_str());
        self.insert(id, json["name"].as_str());
    }

    /// Remembers the name, cut to [`MAX_NAME_BYTES`]. Does nothing if the id or the name is
    /// missing.
    fn insert(&self, id: Option<&str>, name: Option<&str>) {
        if let Some(id) = id
            && let Some(name) = name
        {
            let shortened = &name[..name.floor_char_boundary(MAX_NAME_BYTES)];
            self.0.insert(id.to_owned(), shortened.into());
        }
    }

    pub fn get(&self, id: &str) -> Option<Arc<str>> {
        self.0.get(id)
    }
}
