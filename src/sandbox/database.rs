//! Holds all data of the sandbox, for both its API and its storage.

use std::collections::HashMap;
use std::time::{Duration, Instant, SystemTime};

use bytes::Bytes;
use http::Uri;
use serde::Serialize;
use serde_json::{Value, json};

use super::api::{Form, FormResponse};
use super::error::Result;
use super::model::{Account, Fields, Resource, SandboxLink, SandboxPackage, Transfer, timestamp};
use super::settings::Settings;
use super::table::Table;
use super::tokens::{Kind, RecentSecrets, Tokens};

/// Counts what has happened in the sandbox, for `GET /_sandbox/stats`.
#[derive(Default, Serialize)]
pub struct Stats {
    pub requests: u64,
    pub logins: u64,
    pub failed_logins: u64,
    pub refused_tokens: u64,
    pub packages_created: u64,
    pub packages_finalized: u64,
    pub packages_deleted: u64,
    pub files_created: u64,
    pub files_finalized: u64,
    pub links_created: u64,
    pub transfers_started: u64,
    pub emails_sent: u64,
    pub storage_requests: u64,
    pub storage_errors: u64,
    /// Counts the requests to storage that carried a MASV API key or token.
    pub storage_requests_with_credential: u64,
    pub parts_uploaded: u64,
    pub bytes_uploaded: usize,
    pub downloads: u64,
    pub bytes_downloaded: usize,
}

/// Counts the requests in the rate limit's current window, which lasts one second.
#[derive(Default)]
pub struct RateWindow {
    start: Option<Instant>,
    requests: u64,
}

impl RateWindow {
    /// Counts a request, and returns the window's total including that request.
    pub fn count_request(&mut self) -> u64 {
        let is_over = |start: Instant| start.elapsed() >= Duration::from_secs(1);
        if self.start.is_none_or(is_over) {
            *self = Self {
                start: Some(Instant::now()),
                requests: 0,
            };
        }
        self.requests += 1;
        self.requests
    }
}

/// Holds the sandbox's settings and everything that requests have created.
#[derive(Default)]
pub struct Database {
    pub settings: Settings,
    pub stats: Stats,
    pub tokens: Tokens,
    pub accounts: Vec<Account>,
    /// Maps each API key to the id of its row in `resources`.
    pub api_keys: HashMap<String, String>,
    /// Holds the teams' portals, cloud connections, API keys, teamspaces, tags and webhooks.
    pub resources: Table<Resource>,
    pub packages: Table<SandboxPackage>,
    pub links: Table<SandboxLink>,
    pub transfers: Table<Transfer>,
    /// Holds the form that each portal asks senders to fill in, by the portal's id.
    pub forms: HashMap<String, Form>,
    /// Holds each form that a sender has filled in. A new package can name such a form by its id.
    pub form_responses: Table<FormResponse>,
    /// Holds the mails that MASV would have sent. The sandbox only records them.
    pub mails: Vec<Value>,
    pub rate_window: RateWindow,
    /// Holds the URI and the body of the previous API request, if that request was a successful
    /// POST. The setting `repeated_post` can make the sandbox refuse an identical next request.
    pub last_post: Option<(Uri, Bytes)>,
    /// Lets a test expire all storage URLs at once. Each URL carries the value that this number had
    /// when the URL was signed, and storage accepts only the current value.
    pub storage_epoch: u64,
    /// Keeps the secrets and passwords of deleted links, so that `secrets` still returns them.
    deleted_link_secrets: RecentSecrets,
    /// Records when the newest package was created.
    newest_package_time: Option<SystemTime>,
}

impl Database {
    /// Returns a new token for `subject`, which is the id of a user, a package or a transfer. The
    /// token belongs to no link.
    pub fn issue_token(&mut self, kind: Kind, subject: &str) -> String {
        let link_id = None;
        self.tokens.issue(&self.settings, kind, subject, link_id)
    }

    /// Returns the account that owns a team, or `None` if the team is unknown.
    pub fn team_owner(&self, team: &str) -> Option<&Account> {
        self.accounts
            .iter()
            .find(|account| account.teams.contains(&team))
    }

    /// Returns the account that an API key belongs to, or `None` if the key is unknown or deleted.
    pub fn api_key_owner(&self, key: &str) -> Option<&Account> {
        let resource_id = self.api_keys.get(key)?;
        let resource = self.resources.get(resource_id).ok()?;
        self.team_owner(&resource.team)
    }

    /// Returns the most recently issued tokens, and the secret and password of each link. Tests
    /// check that none of these values appears in a log.
    pub fn secrets(&self) -> Vec<String> {
        let link_secrets = self
            .links
            .iter()
            .flat_map(SandboxLink::secrets)
            .chain(self.deleted_link_secrets.iter());
        self.tokens
            .recent
            .iter()
            .chain(link_secrets)
            .cloned()
            .collect()
    }

    /// Discards all open multipart uploads, as if storage had expired them.
    pub fn forget_multipart_uploads(&mut self) {
        for package in self.packages.iter_mut() {
            for file in package.files.iter_mut() {
                file.uploads.clear();
            }
        }
    }

    /// Removes a package with its links and transfers, or only archives it if the settings say so.
    pub fn delete_package(&mut self, id: &str) -> Result<()> {
        if self.settings.archives_deleted {
            self.packages.get_mut(id)?.archived = true;
            return Ok(());
        }
        let package = self.packages.remove(id)?;
        for link in &package.links {
            for secret in self.links.remove(link)?.secrets() {
                self.deleted_link_secrets.push(secret.clone());
            }
        }
        for transfer in &package.transfers {
            self.transfers.remove(transfer)?;
        }
        Ok(())
    }

    /// Adds an open package with no files. The setting `package_seconds` gives its lifetime.
    pub fn add_package(&mut self, id: &str, team: &str, mut fields: Fields) -> &mut SandboxPackage {
        // Each package is dated at least a microsecond after the previous package, so that sorting
        // by the time of creation is unambiguous.
        let now = SystemTime::now();
        let created = match self.newest_package_time {
            Some(newest) => now.max(newest + Duration::from_micros(1)),
            None => now,
        };
        self.newest_package_time = Some(created);
        fields.entry("name").or_insert("Untitled".into());
        fields.entry("description").or_insert("".into());
        let package = SandboxPackage {
            id: id.into(),
            team: team.into(),
            fields,
            created_at: timestamp(created),
            expiry: Some(created + Duration::from_secs(self.settings.package_seconds.into())),
            ..SandboxPackage::default()
        };
        self.packages.insert(id, package)
    }

    /// Adds a link to a package. The package must exist. The link's `access_limit`, a
    /// number of downloads, is copied from the package. The setting `link_access_limit` applies if
    /// the package has no limit.
    pub fn add_link(
        &mut self,
        id: &str,
        package: &str,
        secret: &str,
        password: Option<&str>,
    ) -> &mut SandboxLink {
        let mut access_limit = self.settings.link_access_limit;
        if let Ok(package) = self.packages.get_mut(package) {
            package.links.push(id.into());
            access_limit = package.access_limit.unwrap_or(access_limit);
        }
        let link = SandboxLink {
            id: id.into(),
            package: package.into(),
            secret: secret.into(),
            password: password.map(String::from),
            access_limit,
            ..SandboxLink::default()
        };
        self.links.insert(id, link)
    }

    /// Pretends to mail a link to its recipient, by adding the mail to `mails`. Does nothing if the
    /// link has no recipient.
    pub fn mail(&mut self, link_id: &str) -> Result<()> {
        let link = self.links.get(link_id)?;
        let package = self.packages.get(&link.package)?;
        if let Some(recipient) = &link.email {
            let url = format!("https://get.massive.io/{}?secret={}", link.id, link.secret);
            self.mails.push(json!({
                "to": recipient,
                "package_id": package.id,
                "package_name": package.fields.get("name"),
                "link_id": link.id,
                "url": url,
                "expiry": package.expiry.map(timestamp),
                "access_limit": link.access_limit,
            }));
            self.stats.emails_sent += 1;
        }
        Ok(())
    }

    /// Adds a pending transfer to a package. The package must exist. The transfer
    /// stays pending unless the caller uses [`Transfer::schedule_end`]. `direction` is
    /// `masv_to_cloud` or `cloud_to_masv`.
    pub fn add_transfer(
        &mut self,
        id: &str,
        package: &str,
        cloud_connection: Option<&str>,
        direction: &str,
    ) -> &mut Transfer {
        if let Ok(package) = self.packages.get_mut(package) {
            package.transfers.push(id.into());
        }
        let transfer = Transfer {
            id: id.into(),
            package: package.into(),
            connection: cloud_connection.map(String::from),
            direction: direction.into(),
            state: "pending",
            end: None,
        };
        self.transfers.insert(id, transfer)
    }

    /// Adds a resource to a team. `collection` names the kind of resource, such as `portals`.
    pub fn add_resource(
        &mut self,
        id: &str,
        team: &str,
        collection: &'static str,
        mut fields: Fields,
    ) {
        fields.insert("created_at".into(), timestamp(SystemTime::now()).into());
        let resource = Resource {
            id: id.into(),
            team: team.into(),
            collection,
            fields,
        };
        self.resources.insert(id, resource);
    }
}
