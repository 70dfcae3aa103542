//! Builds the line of JSON with which a package is handed on, and keeps it until that has happened.
//!
//! The line lies in the package's work folder, so a hand-off can be repeated without MASV, even
//! after the package has expired.

use std::collections::HashMap;
use std::fs;
use std::io;
use std::path::PathBuf;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::record::PendingPackage;
use crate::cli::client::{Awaited, ClientError, unless_refused};
use crate::cli::get::disk;
use crate::cli::get::getter::Getter;
use crate::cli::get::json_lines::{self, Entry};
use crate::cli::get::listing::PackageReceipt;
use crate::cli::get::work_folder::WorkFolder;
use crate::files::Details;
use crate::masv::Call;

const FILE_NAME: &str = "hand-off";

/// Describes a package of the inbox. A field is left out if MASV does not give it.
#[derive(Default, Deserialize, Serialize)]
pub struct HandOffLine {
    #[serde(flatten)]
    pub receipt: PackageReceipt,
    #[serde(skip_serializing_if = "Option::is_none")]
    name: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    sender: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    message: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    created_at: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    portal_id: Option<String>,
    /// Holds the portal's subdomain.
    #[serde(skip_serializing_if = "Option::is_none")]
    portal: Option<String>,
    /// Holds the answers to the portal's form, as MASV gives them.
    #[serde(skip_serializing_if = "Option::is_none")]
    metadata: Option<Value>,
}

impl Entry for HandOffLine {
    const FORMAT: u32 = 1;
}

/// Remembers the subdomain of each portal by its id, or that MASV does not give it.
#[derive(Default)]
pub struct Subdomains(HashMap<String, Option<String>>);

impl HandOffLine {
    /// Builds a line from what the inbox lists. `portal` is the run's `--portal`.
    pub fn new(receipt: PackageReceipt, details: &Details, portal: Option<String>) -> Self {
        Self {
            receipt,
            name: details.name.clone(),
            sender: details.sender.clone(),
            message: details.message.clone(),
            created_at: details.created_at.clone(),
            portal_id: details.portal_id.clone(),
            portal,
            metadata: None,
        }
    }

    /// Asks MASV for the portal's subdomain and the form's answers. A refusal only leaves the field
    /// out. Fails if a later try may get more.
    pub fn complete(
        &mut self,
        getter: &Getter,
        subdomains: &mut Subdomains,
    ) -> Result<(), ClientError> {
        let portal_outcome = self.add_portal(getter, subdomains);
        let answers = ask(getter, &Call::form_answers(&self.receipt.package_id))?;
        self.metadata = answers.filter(|answers| !answers.is_null());
        portal_outcome
    }

    fn add_portal(
        &mut self,
        getter: &Getter,
        Subdomains(known): &mut Subdomains,
    ) -> Result<(), ClientError> {
        if self.portal.is_none()
            && let Some(id) = &self.portal_id
        {
            if !known.contains_key(id) {
                let portal = ask(getter, &Call::portal(id))?;
                known.insert(id.clone(), portal.and_then(|portal| portal.subdomain));
            }
            self.portal = known[id].clone();
        }
        Ok(())
    }

    pub fn save(&self, work_folder: &WorkFolder) -> io::Result<()> {
        disk::write_file(&path_in(work_folder), json_lines::line_for(self).as_bytes())
    }

    /// Returns whether a line has been saved, which shows that all files have arrived.
    pub fn is_saved(work_folder: &WorkFolder) -> io::Result<bool> {
        Ok(disk::look_at(&path_in(work_folder))?.is_some())
    }

    /// Reads the saved line. If the user has deleted that, the line has only what the record knows.
    pub fn load(work_folder: &WorkFolder, package: &PendingPackage) -> io::Result<Self> {
        let saved = json_lines::read(&path_in(work_folder))?.pop();
        Ok(saved.unwrap_or_else(|| Self {
            receipt: PackageReceipt {
                package_id: package.id.clone(),
                ..PackageReceipt::default()
            },
            name: Some(package.name.clone()),
            created_at: package.created_at.clone(),
            ..Self::default()
        }))
    }

    /// Removes the saved line, if there is one. A later run removes a line that stays behind.
    pub fn remove(work_folder: &WorkFolder) {
        let _ = fs::remove_file(path_in(work_folder));
    }
}

fn path_in(work_folder: &WorkFolder) -> PathBuf {
    work_folder.path.join(FILE_NAME)
}

/// Makes a call to MASV, with retries. Returns `None` if MASV refuses, or answers in another form.
fn ask<T: DeserializeOwned>(getter: &Getter, call: &Call<T>) -> Result<Option<T>, ClientError> {
    let client = &getter.client;
    let read = async || Ok(client.call(call).await?.bytes().await?);
    let reply = getter.retry(async || Ok(client.unless_silent(Awaited::Reply, read()).await?));
    Ok(unless_refused(reply)?.and_then(|bytes| serde_json::from_slice(&bytes).ok()))
}
