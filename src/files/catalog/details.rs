//! Fetches and caches the details of a package, such as its name, its sender and its state. The
//! details do not include the file list.

use std::sync::Arc;
use std::time::Instant;

use quick_cache::sync::Cache;
use serde::{Deserialize, Serialize};
use smart_default::SmartDefault;

use super::slot::MAX_AGE;
use crate::failure::Reason;
use crate::files::api::{CallError, ClientApi};
use crate::files::dates;
use crate::masv::{Call, PackageInfo, PackageState};

/// Limits each text of a package's details. A longer text is cut, except for the message in an
/// index.
const MAX_TEXT_BYTES: usize = 4000;
/// Limits the entries in the cache, for all clients together.
const CACHED_PACKAGES: usize = 256;

/// Describes a package. MASV may leave out any field. The name, the sender and the message are
/// untrusted, because strangers write them.
#[derive(Default, Deserialize, Serialize)]
pub struct Details {
    pub id: String,
    pub name: Option<String>,
    pub sender: Option<String>,
    pub message: Option<String>,
    /// Names the portal that received the package.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub portal_id: Option<String>,
    /// Holds MASV's word for the state, such as `new` (open), `finalized`, `expired` or `archived`
    /// (deleted).
    pub state: Option<String>,
    pub created_at: Option<String>,
    pub expiry: Option<String>,
    pub size: Option<u64>,
    /// Counts the package's files, which shows whether a cached file list is complete. The field is
    /// not part of the JSON that clients get.
    #[serde(skip)]
    pub total_files: Option<u64>,
}

impl Details {
    /// Takes the details from MASV's description of a package. Blank texts and invalid times are
    /// left out.
    pub fn new(id: String, package: PackageInfo) -> Self {
        let portal_id = package.portal_id().map(str::to_owned);
        let unless_blank = |text: Option<String>| text.filter(|text| !text.trim().is_empty());
        let clean_text = |text: Option<String>| unless_blank(text).map(shortened);
        let clean_time = |text: Option<String>| dates::parse(&text?).map(dates::format);
        // A package with unlimited storage does not expire, whatever date MASV gives.
        let expiry = if package.unlimited_storage {
            None
        } else {
            clean_time(package.expiry)
        };
        Self {
            id,
            name: clean_text(package.name),
            sender: clean_text(package.sender),
            // `get --inbox` hands the message on to programs, which need all of it.
            message: unless_blank(package.description),
            portal_id,
            state: clean_text(package.state_word),
            created_at: clean_time(package.created_at),
            expiry,
            size: package.size,
            total_files: package.total_files,
        }
    }

    fn state(&self) -> PackageState {
        PackageState::named(self.state.as_deref())
    }

    /// Returns the package's name, or its id if it has no name.
    pub fn title(&self) -> &str {
        self.name.as_deref().unwrap_or(&self.id)
    }

    pub fn is_open(&self) -> bool {
        self.state() == PackageState::Open
    }

    pub fn is_finalized(&self) -> bool {
        self.state() == PackageState::Finalized
    }

    /// Returns why the package's files cannot be downloaded, or `None` if no obstacle is known.
    pub fn obstacle(&self) -> Option<Obstacle> {
        match self.state() {
            PackageState::Open => Some(Obstacle {
                state: "unfinished",
                remedy: "Its files can be downloaded once the sender has finalized it.",
            }),
            PackageState::Expired => Some(Obstacle {
                state: "expired",
                remedy: "Ask the sender to send it again.",
            }),
            PackageState::Deleted => Some(Obstacle {
                state: "deleted",
                remedy: "Ask the sender to send it again.",
            }),
            // `Unknown` and `OutOfReach` both mean that the proxy cannot tell the state. Such a
            // package may well be downloadable.
            PackageState::Finalized | PackageState::Unknown | PackageState::OutOfReach => None,
        }
    }
}

fn shortened(text: String) -> String {
    text[..text.floor_char_boundary(MAX_TEXT_BYTES)].to_owned()
}

/// Says why a package's files cannot be downloaded.
pub struct Obstacle {
    /// Names the package's state in one word.
    pub state: &'static str,
    /// Tells the user what to do, in a whole sentence.
    pub remedy: &'static str,
}

/// Keeps the details that each client has last seen of a package.
#[derive(SmartDefault)]
pub struct DetailsCache {
    #[default(Cache::new(CACHED_PACKAGES))]
    entries: Cache<CacheKey, CachedDetails>,
}

#[derive(Clone, PartialEq, Eq, Hash)]
struct CacheKey {
    client: String,
    package: String,
}

#[derive(Clone)]
struct CachedDetails {
    details: Arc<Details>,
    fetched: Instant,
}

/// Holds the outcome of asking MASV for a package's details.
pub struct FetchedDetails {
    /// Holds the details. If the call failed, every field but the id is empty.
    pub details: Arc<Details>,
    /// Is true if the call was refused, so that the package may no longer exist. Stays false if the
    /// client's own roles or `deny` list refused the call, because that says nothing about the
    /// package.
    pub package_may_be_gone: bool,
}

impl DetailsCache {
    /// Fetches and caches a package's details. The call is not retried, because the package's files
    /// can be listed without the details.
    pub async fn fetch(&self, api: &ClientApi, package: &str) -> FetchedDetails {
        let reply = api.fetch_once(&Call::package(package)).await;
        let package_may_be_gone = match &reply {
            Err(CallError::Refused(failure)) => !matches!(
                failure.reason,
                Reason::RoleForbids | Reason::DeniedByPattern
            ),
            _ => false,
        };
        // A failed call gives empty details, which are cached like any others.
        let info = reply.unwrap_or_default();
        // The name is remembered so that the status page can show it.
        api.package_names().learn(&info);
        let mut details = Details::new(package.to_owned(), info);
        details.message = details.message.map(shortened);
        let details = Arc::new(details);
        let cached = CachedDetails {
            details: details.clone(),
            fetched: Instant::now(),
        };
        self.entries.insert(CacheKey::new(api, package), cached);
        FetchedDetails {
            details,
            package_may_be_gone,
        }
    }

    /// Returns the cached details, unless they are older than [`MAX_AGE`].
    pub fn recent(&self, api: &ClientApi, package: &str) -> Option<Arc<Details>> {
        let cached = self.entries.get(&CacheKey::new(api, package))?;
        (cached.fetched.elapsed() < MAX_AGE).then_some(cached.details)
    }
}

impl CacheKey {
    fn new(api: &ClientApi, package: &str) -> Self {
        Self {
            client: api.caller().client.name.to_string(),
            package: package.to_owned(),
        }
    }
}
