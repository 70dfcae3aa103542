//! All state behind the API. One lock guards it, so each request takes effect at one instant.

use std::collections::HashMap;
use std::time::{Duration, Instant, SystemTime};

use bytes::Bytes;
use http::Uri;
use serde::Serialize;

use super::control::settings::Settings;
use super::model::{Account, Fields, Link, Package, Resource, Transfer, timestamp};
use super::table::Table;
use super::tokens::{Kind, Tokens};

const PACKAGE_LIFETIME: Duration = Duration::from_secs(7 * 24 * 3600);

#[derive(Default, Serialize)]
pub struct Stats {
    pub requests: u64,
    pub logins: u64,
    pub failed_logins: u64,
    pub refused_tokens: u64,
    pub packages_created: u64,
    pub files_created: u64,
    pub links_created: u64,
    pub transfers_started: u64,
    pub emails_sent: u64,
}

#[derive(Default)]
pub struct World {
    pub settings: Settings,
    pub stats: Stats,
    pub tokens: Tokens,
    pub accounts: Vec<Account>,
    /// The id of each API key's resource, by the key itself.
    pub api_keys: HashMap<String, String>,
    pub resources: Table<Resource>,
    pub packages: Table<Package>,
    pub links: Table<Link>,
    pub transfers: Table<Transfer>,
    /// Secrets and passwords of all links, deleted ones included.
    pub link_secrets: Vec<String>,
    /// The start of the rate limit's current second, and the requests seen in it.
    pub window: Option<(Instant, u64)>,
    /// The previous request, if it was a POST that took effect.
    pub last_post: Option<(Uri, Bytes)>,
    newest_package: Option<SystemTime>,
}

impl World {
    pub fn issue(&mut self, kind: Kind, subject: &str) -> String {
        self.tokens.issue(&self.settings, kind, subject, None)
    }

    pub fn owner(&self, team: &str) -> Option<&Account> {
        self.accounts.iter().find(|it| it.teams.contains(&team))
    }

    pub fn add_package(&mut self, id: &str, team: &str, mut fields: Fields) -> &mut Package {
        // No two packages share a creation time, so sorting by it has one answer.
        let now = SystemTime::now();
        let after = |newest| now.max(newest + Duration::from_micros(1));
        let created = self.newest_package.map_or(now, after);
        self.newest_package = Some(created);
        fields.entry("name").or_insert("Untitled".into());
        fields.entry("description").or_insert("".into());
        let package = Package {
            id: id.into(),
            team: team.into(),
            fields,
            created_at: timestamp(created),
            expiry: Some(created + PACKAGE_LIFETIME),
            ..Package::default()
        };
        self.packages.insert(id, package)
    }

    pub fn add_link(&mut self, id: &str, package: &str, secret: &str, password: Option<&str>) -> &mut Link {
        if let Ok(package) = self.packages.get_mut(package) {
            package.links.push(id.into());
        }
        self.link_secrets.push(secret.into());
        self.link_secrets.extend(password.map(String::from));
        let link = Link {
            id: id.into(),
            package: package.into(),
            secret: secret.into(),
            password: password.map(String::from),
            access_limit: self.settings.link_access_limit,
            ..Link::default()
        };
        self.links.insert(id, link)
    }

    pub fn add_transfer(&mut self, id: &str, package: &str, connection: Option<&str>, direction: &str) {
        if let Ok(package) = self.packages.get_mut(package) {
            package.transfers.push(id.into());
        }
        let transfer = Transfer {
            id: id.into(),
            package: package.into(),
            connection: connection.map(String::from),
            direction: direction.into(),
            state: "pending",
        };
        self.transfers.insert(id, transfer);
    }

    pub fn add_resource(&mut self, id: &str, team: &str, collection: &str, mut fields: Fields) {
        fields.insert("created_at".into(), timestamp(SystemTime::now()).into());
        let resource = Resource { id: id.into(), team: team.into(), collection: collection.into(), fields };
        self.resources.insert(id, resource);
    }
}
