//! The things that the sandbox stores.

use std::collections::{HashMap, HashSet};
use std::sync::LazyLock;
use std::time::{Duration, Instant, SystemTime};

use serde_json::{Map, Value, json};
use smart_default::SmartDefault;

use super::error::{ApiError, Result};
use super::object::{Object, Part};
use super::settings::{Settings, TransferEnd};
use super::table::Table;

pub type Fields = Map<String, Value>;

/// MASV adds zips to the file list of a finalized package. These two are archives with no entries.
static ZIPS: LazyLock<[File; 2]> = LazyLock::new(|| {
    ["windows", "mac"].map(|system| {
        let entry = json!({
            "kind": format!("zip_{system}"), "name": format!("package-{system}.zip"),
            "last_modified": "0001-01-01T00:00:00Z",
        });
        let end_of_central_directory = [b"PK\x05\x06".as_slice(), &[0; 18]].concat();
        File::new(
            &format!("zip-{system}"),
            fields(entry),
            Some(Object::new(end_of_central_directory)),
        )
    })
});

pub struct Account {
    pub id: &'static str,
    pub email: &'static str,
    pub password: &'static str,
    pub teams: &'static [&'static str],
    pub failed_logins: u32,
}

#[derive(Default)]
pub struct Package {
    pub id: String,
    pub team: String,
    pub portal: Option<String>,
    /// What its sender chose: name, description, extras and so on.
    pub fields: Fields,
    pub created_at: String,
    /// `None` under unlimited storage.
    pub expiry: Option<SystemTime>,
    pub finalized: bool,
    /// A deleted package stays like this if the setting `archives_deleted` is on.
    pub archived: bool,
    pub files: Table<File>,
    pub links: Vec<String>,
    pub transfers: Vec<String>,
    pub last_listed: Option<Instant>,
    /// What its links get unless their own request says otherwise.
    pub access_limit: Option<u64>,
    pub password: Option<String>,
    /// The sender's answers to the portal's form.
    pub answers: Fields,
    pub downloaded_bytes: usize,
}

impl Package {
    pub fn state(&self) -> &'static str {
        match self.expiry {
            _ if self.archived => "archived",
            Some(expiry) if expiry <= SystemTime::now() => "expired",
            _ if self.finalized => "finalized",
            _ => "new",
        }
    }

    pub fn has_content(&self) -> bool {
        self.files.iter().any(|file| file.object.is_some())
    }

    pub fn zips(&self) -> &'static [File] {
        if self.finalized && self.has_content() {
            &*ZIPS
        } else {
            &[]
        }
    }

    pub fn file_or_zip(&self, id: &str) -> Result<&File> {
        self.files
            .get(id)
            .or_else(|missing| self.zips().iter().find(|zip| zip.id == id).ok_or(missing))
    }

    /// MASV's one documented rate limit, which applies to the file list and to opening a link.
    pub fn throttle_if_large(&mut self) -> Result<()> {
        if self.files.iter().len() > 10_000 {
            if self
                .last_listed
                .is_some_and(|at| at.elapsed() < Duration::from_secs(5))
            {
                return Err(ApiError::too_many_requests(5));
            }
            self.last_listed = Some(Instant::now());
        }
        Ok(())
    }
}

/// A file or a directory.
pub struct File {
    pub id: String,
    /// What its sender chose: kind, name, path and so on.
    pub fields: Fields,
    /// By upload id.
    pub uploads: HashMap<String, Multipart>,
    /// `None` for a directory, and until a file is finalized.
    pub object: Option<Object>,
}

impl File {
    pub fn new(id: &str, mut fields: Fields, object: Option<Object>) -> Self {
        fields.entry("kind").or_insert("file".into());
        fields
            .entry("size")
            .or_insert(object.as_ref().map_or(0, |object| object.size).into());
        fields.entry("virus_detected").or_insert(false.into());
        Self {
            id: id.into(),
            fields,
            uploads: HashMap::new(),
            object,
        }
    }

    pub fn is_directory(&self) -> bool {
        text(&self.fields, "kind") == Some("directory")
    }

    pub fn is_complete(&self) -> bool {
        self.is_directory() || self.object.is_some()
    }

    pub fn open_upload(&mut self, id: &str, settings: &Settings) -> Option<&mut Multipart> {
        let life = settings
            .upload_id_seconds
            .map_or(Duration::MAX, |seconds| Duration::from_secs(seconds.into()));
        self.uploads
            .retain(|_, upload| upload.started.elapsed() < life);
        self.uploads.get_mut(id)
    }

    pub fn complete(&mut self, object: Object) {
        self.fields.insert("size".into(), object.size.into());
        self.uploads = HashMap::new();
        self.object = Some(object);
    }
}

#[derive(SmartDefault)]
pub struct Multipart {
    /// By part number.
    pub parts: HashMap<u16, Part>,
    /// The chunks that a blueprint was given for.
    pub signed: HashSet<u16>,
    #[default(Instant::now())]
    started: Instant,
}

#[derive(Default)]
pub struct Link {
    pub id: String,
    pub package: String,
    pub secret: String,
    pub password: Option<String>,
    pub email: Option<String>,
    pub access_limit: u64,
    pub accesses: u64,
    /// The serial numbers of the read tokens that have been counted as a session.
    pub sessions: HashSet<u64>,
    pub disabled: bool,
}

impl Link {
    pub fn is_locked(&self) -> bool {
        self.accesses >= self.access_limit
    }

    /// Counts one access, unless it belongs to a session that was counted before.
    /// Returns false if the link allows no more.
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
        self.sessions.extend(session);
        true
    }

    pub fn secrets(&self) -> impl Iterator<Item = &String> {
        self.password.iter().chain([&self.secret])
    }
}

pub struct Transfer {
    pub id: String,
    pub package: String,
    pub connection: Option<String>,
    pub direction: String,
    pub state: &'static str,
    /// When it ends by itself, and in which state.
    pub end: Option<(Instant, &'static str)>,
}

impl Transfer {
    pub fn state(&self) -> &'static str {
        self.end
            .filter(|(time, _)| *time <= Instant::now())
            .map_or(self.state, |(_, state)| state)
    }

    pub fn schedule_end(&mut self, settings: &Settings) {
        let time = Instant::now() + Duration::from_secs(settings.transfer_seconds.into());
        self.end = match settings.transfer_end {
            TransferEnd::Complete => Some((time, "complete")),
            TransferEnd::Error => Some((time, "error")),
            TransferEnd::Never => None,
        };
    }
}

/// A team's portal, cloud connection, API key, teamspace, tag or webhook, stored as it was sent.
pub struct Resource {
    pub id: String,
    pub team: String,
    /// Its segment in a path, such as `portals`.
    pub collection: &'static str,
    pub fields: Fields,
}

pub fn text<'a>(fields: &'a Fields, key: &str) -> Option<&'a str> {
    fields.get(key)?.as_str().filter(|text| !text.is_empty())
}

pub fn fields(object: Value) -> Fields {
    match object {
        Value::Object(fields) => fields,
        _ => Fields::new(),
    }
}

/// Lays the members of the object `over` on a copy of `under`.
pub fn merged(under: &Fields, over: Value) -> Value {
    let mut all = under.clone();
    all.extend(fields(over));
    all.into()
}

pub fn timestamp(time: SystemTime) -> String {
    humantime::format_rfc3339_micros(time).to_string()
}
