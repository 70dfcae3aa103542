//! The things that the stand-in stores.

use std::collections::HashMap;
use std::time::{Instant, SystemTime};

use bytes::Bytes;
use serde_json::{Map, Value};

use super::table::Table;

pub type Fields = Map<String, Value>;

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
    pub files: Table<File>,
    pub links: Vec<String>,
    pub transfers: Vec<String>,
    pub last_listed: Option<Instant>,
}

impl Package {
    pub fn state(&self) -> &'static str {
        match self.expiry {
            Some(expiry) if expiry <= SystemTime::now() => "expired",
            _ if self.finalized => "finalized",
            _ => "new",
        }
    }
}

#[derive(Default)]
pub struct File {
    pub id: String,
    pub fields: Fields,
    pub upload_id: Option<String>,
    /// The ETag and bytes of each uploaded chunk, by part number.
    pub parts: HashMap<u64, (String, Bytes)>,
    /// `None` until the file is finalized.
    pub content: Option<Bytes>,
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
    pub disabled: bool,
}

pub struct Transfer {
    pub id: String,
    pub package: String,
    pub connection: Option<String>,
    pub direction: String,
    pub state: &'static str,
}

/// A team's portal, cloud connection, API key, space, tag or webhook: stored as it was sent.
pub struct Resource {
    pub id: String,
    pub team: String,
    /// Its segment in a path, such as `portals`.
    pub collection: String,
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
