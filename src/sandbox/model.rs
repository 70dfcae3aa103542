//! Defines the things that the sandbox stores, such as packages, files, links and transfers.

use std::collections::{HashMap, HashSet};
use std::ops::Range;
use std::sync::LazyLock;
use std::time::{Duration, Instant, SystemTime};

use serde_json::{Map, Value, json};
use smart_default::SmartDefault;

use super::error::{ApiError, Result};
use super::object::{Object, Part};
use super::settings::{Settings, TransferEnd};
use super::table::Table;

/// Holds the members of a JSON object.
pub type Fields = Map<String, Value>;

/// Holds the two zips that MASV adds to the file list of a finalized package. In the sandbox, both
/// are empty archives.
static ZIPS: LazyLock<[File; 2]> = LazyLock::new(|| {
    ["windows", "mac"].map(|system| {
        let entry = json!({
            "kind": format!("zip_{system}"), "name": format!("package-{system}.zip"),
            "last_modified": "0001-01-01T00:00:00Z",
        });
        // An empty zip consists of just its end record, which is a signature and 18 zero bytes.
        let end_of_central_directory = [b"PK\x05\x06".as_slice(), &[0; 18]].concat();
        File::new(
            &format!("zip-{system}"),
            fields(entry),
            Some(Object::new(end_of_central_directory)),
        )
    })
});

/// MASV throttles the listing of a package that has more than this many files.
const LARGE_PACKAGE_FILES: usize = 10_000;
/// Sets the shortest time between two listings of a large package.
const LISTING_INTERVAL_SECONDS: u16 = 5;

/// Describes a user who can log in.
pub struct Account {
    pub id: &'static str,
    pub email: &'static str,
    pub password: &'static str,
    pub teams: &'static [&'static str],
    /// Counts the wrong passwords since the last correct password.
    pub failed_logins: u32,
}

/// Holds a package, which is a set of files that are sent together.
#[derive(Default)]
pub struct SandboxPackage {
    pub id: String,
    pub team: String,
    /// Names the portal that received the package. A package that a team sent has `None`.
    pub portal: Option<String>,
    /// Holds what the sender chose, such as the name and the description.
    pub fields: Fields,
    pub created_at: String,
    /// Says when the package expires. `None` means never, which MASV calls "unlimited storage".
    pub expiry: Option<SystemTime>,
    pub finalized: bool,
    /// Marks a deleted package that is kept because the setting `archives_deleted` is on.
    pub archived: bool,
    pub files: Table<File>,
    /// Holds the ids of the package's links.
    pub links: Vec<String>,
    /// Holds the ids of the package's transfers.
    pub transfers: Vec<String>,
    /// Records when a large package was last listed, for `throttle_if_large`.
    pub last_listed: Option<Instant>,
    /// Sets how many times each new link may be used, unless the link is created with its own
    /// limit.
    pub access_limit: Option<u64>,
    /// Protects the links that are mailed to the recipients when the package is finalized.
    pub password: Option<String>,
    /// Holds the sender's answers to the portal's form.
    pub answers: Fields,
    pub downloaded_bytes: usize,
}

impl SandboxPackage {
    /// Returns the package's state, as MASV's API spells it.
    pub fn state(&self) -> &'static str {
        let has_expired = |expiry| expiry <= SystemTime::now();
        if self.archived {
            "archived"
        } else if self.expiry.is_some_and(has_expired) {
            "expired"
        } else if self.finalized {
            "finalized"
        } else {
            "new"
        }
    }

    /// Returns whether the package has at least one file whose upload has finished.
    pub fn has_content(&self) -> bool {
        self.files.iter().any(|file| file.content.is_some())
    }

    /// Returns the zips that are listed after the package's own files. A package has no zips unless
    /// it is finalized and has content.
    pub fn zips(&self) -> &'static [File] {
        if self.finalized && self.has_content() {
            &*ZIPS
        } else {
            &[]
        }
    }

    /// Returns the file or the zip with this id. Fails with 404 if the package has neither.
    pub fn file_or_zip(&self, id: &str) -> Result<&File> {
        self.files
            .get(id)
            .or_else(|missing| self.zips().iter().find(|zip| zip.id == id).ok_or(missing))
    }

    /// Records a listing of a large package, or fails with 429 if the previous listing was too
    /// recent. A small package is never throttled.
    ///
    /// Both listing the files and opening a link count as a listing. MASV documents no other rate
    /// limit.
    pub fn throttle_if_large(&mut self) -> Result<()> {
        if self.files.iter().len() <= LARGE_PACKAGE_FILES {
            return Ok(());
        }
        let interval = Duration::from_secs(LISTING_INTERVAL_SECONDS.into());
        if self.last_listed.is_some_and(|at| at.elapsed() < interval) {
            return Err(ApiError::too_many_requests(LISTING_INTERVAL_SECONDS));
        }
        self.last_listed = Some(Instant::now());
        Ok(())
    }
}

/// Holds a file or a directory of a package.
pub struct File {
    pub id: String,
    /// Holds what the sender chose, such as the kind, the name and the path.
    pub fields: Fields,
    /// Holds the file's open multipart uploads, by upload id.
    pub uploads: HashMap<String, Multipart>,
    /// Holds the file's content once its upload has finished. A directory or an unfinished file has
    /// `None`.
    pub content: Option<Object>,
}

impl File {
    /// Creates a file, and fills in the fields that MASV always lists.
    pub fn new(id: &str, mut fields: Fields, object: Option<Object>) -> Self {
        fields.entry("kind").or_insert("file".into());
        let size = object.as_ref().map_or(0, |object| object.size);
        fields.entry("size").or_insert(size.into());
        fields.entry("virus_detected").or_insert(false.into());
        Self {
            id: id.into(),
            fields,
            uploads: HashMap::new(),
            content: object,
        }
    }

    pub fn is_directory(&self) -> bool {
        text(&self.fields, "kind") == Some("directory")
    }

    /// Returns whether the file needs no more uploading. A directory never needs any.
    pub fn is_complete(&self) -> bool {
        self.is_directory() || self.content.is_some()
    }

    /// Returns the open multipart upload with this id, or `None` if the upload is unknown or has
    /// expired. Also discards all of the file's expired uploads.
    pub fn unexpired_upload(&mut self, id: &str, settings: &Settings) -> Option<&mut Multipart> {
        let lifetime = settings
            .upload_id_seconds
            .map_or(Duration::MAX, |seconds| Duration::from_secs(seconds.into()));
        self.uploads
            .retain(|_, upload| upload.started.elapsed() < lifetime);
        self.uploads.get_mut(id)
    }

    /// Finalizes the file with this content, and discards its uploads.
    pub fn complete(&mut self, object: Object) {
        self.fields.insert("size".into(), object.size.into());
        self.uploads = HashMap::new();
        self.content = Some(object);
    }
}

/// Holds a multipart upload that has not been completed yet.
#[derive(SmartDefault)]
pub struct Multipart {
    /// Holds the uploaded parts, by part number.
    pub parts: HashMap<u16, Part>,
    /// Holds the index of each chunk for which the API has issued a pre-signed request. A chunk is
    /// the API's word for a part. Chunk indexes count from 0, and part numbers from 1.
    pub signed: HashSet<u16>,
    #[default(Instant::now())]
    started: Instant,
}

impl Multipart {
    /// Marks the chunks as signed, and returns how many of them had been signed before.
    pub fn mark_signed(&mut self, chunks: Range<u16>) -> usize {
        let mut repeated = 0;
        for index in chunks {
            let is_new = self.signed.insert(index);
            if !is_new {
                repeated += 1;
            }
        }
        repeated
    }
}

/// Lets whoever knows its secret download a package, a limited number of times.
#[derive(Default)]
pub struct SandboxLink {
    pub id: String,
    pub package: String,
    pub secret: String,
    pub password: Option<String>,
    pub email: Option<String>,
    pub access_limit: u64,
    /// Counts the accesses so far, toward `access_limit`.
    pub accesses: u64,
    /// Holds the sessions that have been counted as an access. A session is all the downloads that
    /// are made with one read token, and is identified by that token's serial number.
    pub sessions: HashSet<u64>,
    pub disabled: bool,
}

impl SandboxLink {
    /// Returns whether the link has reached its access limit.
    pub fn is_locked(&self) -> bool {
        self.accesses >= self.access_limit
    }

    /// Counts an access toward the link's limit, and returns whether the access is allowed.
    ///
    /// A session counts only once, and may go on after the link has locked. If `session` is `None`,
    /// every call counts. A disabled link allows no access.
    pub fn spend(&mut self, session: Option<u64>) -> bool {
        if self.disabled {
            return false;
        }
        if session.is_some_and(|session| self.sessions.contains(&session)) {
            return true;
        }
        if self.is_locked() {
            return false;
        }
        self.accesses += 1;
        if let Some(session) = session {
            self.sessions.insert(session);
        }
        true
    }

    /// Returns the link's password, if it has a password, and its secret.
    pub fn secrets(&self) -> impl Iterator<Item = &String> {
        self.password.iter().chain([&self.secret])
    }
}

/// Describes a transfer of a package to or from connected cloud storage.
pub struct Transfer {
    pub id: String,
    pub package: String,
    /// Holds the id of the cloud connection, if the request named a cloud connection.
    pub connection: Option<String>,
    /// Is `masv_to_cloud` or `cloud_to_masv`.
    pub direction: String,
    /// Holds the state that the transfer shows until its scheduled end.
    pub state: &'static str,
    /// Schedules the end of the transfer. With `None`, the transfer stays in `state`.
    pub end: Option<ScheduledEnd>,
}

/// Says when a transfer ends by itself, and in which state.
pub struct ScheduledEnd {
    pub time: Instant,
    pub state: &'static str,
}

impl Transfer {
    /// Returns the current state, which takes the scheduled end into account.
    pub fn state(&self) -> &'static str {
        match &self.end {
            Some(end) if end.time <= Instant::now() => end.state,
            _ => self.state,
        }
    }

    /// Schedules the end that the settings ask for, counting from the present moment.
    pub fn schedule_end(&mut self, settings: &Settings) {
        let time = Instant::now() + Duration::from_secs(settings.transfer_seconds.into());
        self.end = match settings.transfer_end {
            TransferEnd::Complete => Some(ScheduledEnd {
                time,
                state: "complete",
            }),
            TransferEnd::Error => Some(ScheduledEnd {
                time,
                state: "error",
            }),
            TransferEnd::Never => None,
        };
    }
}

/// Holds a team's portal, cloud connection, API key, teamspace, tag or webhook. The sandbox keeps
/// the fields that the client sent, and adds `created_at`.
pub struct Resource {
    pub id: String,
    pub team: String,
    /// Names the kind of resource by its segment in the API's paths, such as `portals`.
    pub collection: &'static str,
    pub fields: Fields,
}

/// Returns the string under `key`, or `None` if the field is missing, empty or not a string.
pub fn text<'a>(fields: &'a Fields, key: &str) -> Option<&'a str> {
    fields.get(key)?.as_str().filter(|text| !text.is_empty())
}

/// Returns the members of a JSON object. Returns an empty map for any other JSON value.
pub fn fields(object: Value) -> Fields {
    match object {
        Value::Object(fields) => fields,
        _ => Fields::new(),
    }
}

/// Returns a copy of `base` in which the members of `overrides` are added or replaced.
pub fn merged(base: &Fields, overrides: Value) -> Value {
    let mut all = base.clone();
    all.extend(fields(overrides));
    all.into()
}

/// Formats a time as RFC 3339 in UTC, such as `2026-01-01T12:00:00.000000Z`.
pub fn timestamp(time: SystemTime) -> String {
    humantime::format_rfc3339_micros(time).to_string()
}
