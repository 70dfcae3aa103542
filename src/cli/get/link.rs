//! Finds the package behind a mailed link, and opens the link only if that is necessary.
//!
//! Each opening may count against the link's download limit. So the package's id is saved in a
//! *note* in the user's folder until the package is complete. A rerun then asks for the package by
//! that id, and the proxy uses the read token that it has stored.

use std::fs;
use std::io;
use std::path::{Path, PathBuf};

use http::header::LOCATION;
use http::{HeaderValue, Method, StatusCode};
use reqwest::Response;

use super::disk::{self, cannot_use, if_exists};
use super::getter::Getter;
use super::listing::PackageListing;
use super::work_folder::hidden_path_for;
use crate::cli::client::{AttemptError, Awaited, ClientError};
use crate::cli::exit::Exit;
use crate::cli::terminal::{self, PASSWORD_VARIABLE};
use crate::failure::Reason;
use crate::files::encode;
use crate::masv::{LINK_PASSWORD, is_usable_id};

/// Holds a link. The type has no `Debug`, because a link holds a secret.
pub struct MailedLink {
    /// Holds the path and query that open the link at the proxy.
    target: String,
}

impl MailedLink {
    /// Returns `None` if `url` lacks the link's id or secret.
    pub fn parse(url: &str) -> Option<Self> {
        let without_fragment = url.split('#').next()?;
        let (before_query, query) = without_fragment.split_once('?')?;
        let link_id = before_query.trim_end_matches('/').rsplit('/').next()?;
        if !is_usable_id(link_id) {
            return None;
        }
        let (_, secret) =
            form_urlencoded::parse(query.as_bytes()).find(|(name, _)| name == "secret")?;
        let target = format!(
            "/files/links/{}?secret={}",
            encode(link_id),
            encode(&secret)
        );
        Some(Self { target })
    }

    fn note_path(&self, dir: &Path) -> PathBuf {
        hidden_path_for(dir, &self.target).with_extension("link")
    }

    /// Lists the package that a note in `dir` names. Returns `None` if there is no note, or if the
    /// proxy no longer has a token for the package.
    ///
    /// Any other failure is an error, because an outage is no reason to open the link again.
    pub fn list_by_note(
        &self,
        getter: &Getter,
        dir: &Path,
    ) -> Result<Option<PackageListing>, Exit> {
        let note = if_exists(fs::read(self.note_path(dir))).map_err(cannot_use(dir))?;
        let id = String::from_utf8(note.unwrap_or_default()).unwrap_or_default();
        if !is_usable_id(&id) {
            return Ok(None);
        }
        match PackageListing::fetch(getter, &id) {
            Ok(listing) => Ok(Some(listing)),
            Err(ClientError::Refused {
                status: StatusCode::FORBIDDEN | StatusCode::NOT_FOUND,
                ..
            }) => Ok(None),
            Err(error) => Err(error.into()),
        }
    }

    /// Saves the package's id for a rerun, and first creates `dir` if it is missing.
    pub fn write_note(&self, package_id: &str, dir: &Path) -> io::Result<()> {
        disk::create_user_folder(dir)?;
        disk::write_file(&self.note_path(dir), package_id.as_bytes())
    }

    /// Removes the note. The package is complete, so a failure does not fail the command.
    pub fn remove_note(&self, dir: &Path) {
        let _ = fs::remove_file(self.note_path(dir));
    }

    /// Opens the link, and returns the id of its package.
    pub fn open(&self, getter: &Getter) -> Result<String, Exit> {
        let mut password = terminal::secret_from(PASSWORD_VARIABLE)?;
        let reply = getter.retry(async || self.try_to_open(getter, &mut password).await)?;
        let id = redirected_package_id(&reply).ok_or_else(ClientError::unexpected)?;
        Ok(id)
    }

    /// Makes one attempt to open the link.
    ///
    /// If MASV denies the request and `password` is `None`, the link may need a password. The user
    /// is then asked for the password, and the request is repeated at once. The answer is kept in
    /// `password`, so that a later attempt does not ask again.
    async fn try_to_open(
        &self,
        getter: &Getter,
        password: &mut Option<HeaderValue>,
    ) -> Result<Response, AttemptError<Exit>> {
        let mut outcome = self.request(getter, password.as_ref()).await;
        if password.is_none()
            && let Err(error) = &outcome
            && error.has_reason(Reason::UpstreamDenied)
        {
            *password =
                terminal::ask_secret("The link's password").map_err(AttemptError::Permanent)?;
            // The password is still `None` if there is no terminal, or the answer was empty.
            if password.is_some() {
                outcome = self.request(getter, password.as_ref()).await;
            }
        }
        match outcome {
            Ok(reply) => Ok(reply),
            Err(error) if error.has_reason(Reason::UpstreamDenied) => {
                let message =
                    format!("{error} This command takes a password from {PASSWORD_VARIABLE}.");
                Err(AttemptError::Permanent(Exit::failed(message)))
            }
            Err(error) => Err(error.into()),
        }
    }

    async fn request(
        &self,
        getter: &Getter,
        password: Option<&HeaderValue>,
    ) -> Result<Response, ClientError> {
        let client = &getter.client;
        let mut request = client.request(Method::GET, &self.target);
        if let Some(password) = password {
            request = request.header(LINK_PASSWORD, password.clone());
        }
        client
            .unless_silent(Awaited::Reply, client.send(request))
            .await
    }
}

/// Returns the id of the package to which the proxy redirects after it has opened a link.
fn redirected_package_id(reply: &Response) -> Option<String> {
    let location = reply.headers().get(LOCATION)?.to_str().ok()?;
    let encoded = location
        .strip_prefix("/files/packages/")?
        .strip_suffix('/')?;
    let id = percent_encoding::percent_decode_str(encoded).decode_utf8_lossy();
    Some(id.into_owned())
}
