//! What MASV says about a package besides its files. Any field may be missing.

use std::sync::Arc;
use std::time::Instant;

use quick_cache::sync::Cache;
use serde::{Deserialize, Serialize};
use smart_default::SmartDefault;

use super::slot::MAX_AGE;
use crate::failure::{Failure, Reason};
use crate::files::api::{CallError, ClientApi};
use crate::files::dates;
use crate::masv::{Call, PackageInfo, PackageState};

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
    pub fn new(id: String, package: PackageInfo) -> Self {
        let text = |text: Option<String>| {
            let text = text.filter(|text| !text.trim().is_empty())?;
            Some(text[..text.floor_char_boundary(MAX_TEXT_BYTES)].to_owned())
        };
        let time = |text: Option<String>| dates::parse(&text?).map(dates::format);
        Self {
            id,
            name: text(package.name),
            sender: text(package.sender),
            message: text(package.description),
            state: text(package.state_word),
            created_at: time(package.created_at),
            expiry: time(package.expiry).filter(|_| !package.unlimited_storage),
            size: package.size,
            total_files: package.total_files,
        }
    }

    fn state(&self) -> PackageState {
        PackageState::named(self.state.as_deref())
    }

    pub fn title(&self) -> &str {
        self.name.as_deref().unwrap_or(&self.id)
    }

    pub fn is_open(&self) -> bool {
        self.state() == PackageState::Open
    }

    pub fn is_finalized(&self) -> bool {
        self.state() == PackageState::Finalized
    }

    /// Why its files cannot be downloaded, as a word and a sentence.
    pub fn obstacle(&self) -> Option<(&'static str, &'static str)> {
        match self.state() {
            PackageState::Open => Some((
                "unfinished",
                "Its files can be downloaded once the sender has finalized it.",
            )),
            PackageState::Expired => Some(("expired", "Ask the sender to send it again.")),
            PackageState::Deleted => Some(("deleted", "Ask the sender to send it again.")),
            PackageState::Finalized | PackageState::Unknown | PackageState::OutOfReach => None,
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
        let reply = api.fetch_once(&Call::package(package)).await;
        let is_lost = |failure: &Failure| {
            !matches!(
                failure.reason,
                Reason::RoleForbids | Reason::DeniedByPattern
            )
        };
        let may_be_lost = matches!(&reply, Err(CallError::Refused(failure)) if is_lost(failure));
        let info = reply.unwrap_or_default();
        api.package_names().learn(&info);
        let details = Arc::new(Details::new(package.to_owned(), info));
        self.0
            .insert(key(api, package), (details.clone(), Instant::now()));
        (details, may_be_lost)
    }

    pub fn recent(&self, api: &ClientApi, package: &str) -> Option<Arc<Details>> {
        let (details, fetched) = self.0.get(&key(api, package))?;
        (fetched.elapsed() < MAX_AGE).then_some(details)
    }
}

fn key(api: &ClientApi, package: &str) -> (String, String) {
    (api.caller().client.name.to_string(), package.to_owned())
}
