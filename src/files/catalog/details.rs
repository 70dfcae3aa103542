//! What MASV says about a package besides its files. Any field may be missing.

use std::sync::Arc;
use std::time::Instant;

use quick_cache::sync::Cache;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use smart_default::SmartDefault;

use crate::failure::{Failure, Reason};
use crate::files::api::{CallError, ClientApi};
use crate::files::{catalog, dates};
use crate::masv::Call;

const MAX_TEXT_BYTES: usize = 4000;
const CACHED_PACKAGES: usize = 256;

/// Strangers write the name, the sender and the message.
#[derive(Default, Deserialize, Serialize)]
pub struct Details {
    pub id: String,
    pub name: Option<String>,
    pub sender: Option<String>,
    pub message: Option<String>,
    /// MASV's word: `new`, `finalized`, `expired` or `archived`.
    pub state: Option<String>,
    pub created_at: Option<String>,
    pub expiry: Option<String>,
    pub size: Option<u64>,
    #[serde(skip)]
    pub total_files: Option<u64>,
}

impl Details {
    pub fn new(id: &str, json: &Value) -> Self {
        let text = |key: &str| {
            let text = json[key].as_str().filter(|text| !text.trim().is_empty())?;
            Some(text[..text.floor_char_boundary(MAX_TEXT_BYTES)].to_owned())
        };
        let time = |key: &str| dates::parse(json[key].as_str()?).map(dates::format);
        Self {
            id: id.to_owned(),
            name: text("name"),
            sender: text("sender"),
            message: text("description"),
            state: text("state"),
            created_at: time("created_at"),
            expiry: time("expiry").filter(|_| json["unlimited_storage"] != true),
            size: json["size"].as_u64(),
            total_files: json["total_files"].as_u64(),
        }
    }

    pub fn title(&self) -> &str {
        self.name.as_deref().unwrap_or(&self.id)
    }

    pub fn is_open(&self) -> bool {
        self.state.as_deref() == Some("new")
    }

    pub fn is_finalized(&self) -> bool {
        self.state.as_deref() == Some("finalized")
    }

    /// Why its files cannot be downloaded, as a word and a sentence.
    pub fn obstacle(&self) -> Option<(&'static str, &'static str)> {
        match self.state.as_deref()? {
            "new" => Some((
                "unfinished",
                "Its files can be downloaded once the sender has finalized it.",
            )),
            "expired" => Some(("expired", "Ask the sender to send it again.")),
            "archived" | "deleted" => Some(("deleted", "Ask the sender to send it again.")),
            _ => None,
        }
    }
}

/// The details that each client has last seen.
#[derive(SmartDefault)]
pub struct DetailsCache(
    #[default(Cache::new(CACHED_PACKAGES))] Cache<(String, String), (Arc<Details>, Instant)>,
);

impl DetailsCache {
    /// Makes one attempt, since the details only add to a listing. The flag says that MASV may have lost the package.
    pub async fn fetch(&self, api: &ClientApi, package: &str) -> (Arc<Details>, bool) {
        let reply = api.send_once(&Call::package(package)).await;
        let is_lost = |failure: &Failure| {
            !matches!(
                failure.reason,
                Reason::RoleForbids | Reason::DeniedByPattern
            )
        };
        let may_be_lost = matches!(&reply, Err(CallError::Refused(failure)) if is_lost(failure));
        let json = reply
            .ok()
            .and_then(|body| serde_json::from_slice(&body).ok())
            .unwrap_or_default();
        api.package_names().learn(&json);
        let details = Arc::new(Details::new(package, &json));
        self.0.insert(
            catalog::key(api, package),
            (details.clone(), Instant::now()),
        );
        (details, may_be_lost)
    }

    pub fn recent(&self, api: &ClientApi, package: &str) -> Option<Arc<Details>> {
        let (details, fetched) = self.0.get(&catalog::key(api, package))?;
        (fetched.elapsed() < catalog::MAX_AGE).then_some(details)
    }
}
