//! Implements `get`, which fetches a package, or each new package in the inbox, into a folder. The
//! *inbox* holds the packages that a team has received through its portals.
//!
//! The command reads from the proxy's `GET /files/`. Much of its work is on the disk, so it runs on
//! threads that may block. Those threads wait for their calls to the proxy with `block_on`.

mod download;
mod inbox;
mod json_lines;
mod manifest;
mod names;
mod origins;
mod package;
mod work_folder;

use std::fs;
use std::io::Write;
use std::path::Path;

use http::header::LOCATION;
use http::{HeaderValue, Method, StatusCode};
use reqwest::Response;
use serde::de::DeserializeOwned;
use tokio::runtime::Handle;

use super::args::GetArgs;
use super::client::{AttemptError, ClientError, ProxyClient, ProxyOptions, with_retries};
use super::exit::Exit;
use super::process::print;
use super::terminal::{self, PASSWORD_VARIABLE, Terminal, json_line};
use crate::failure::Reason;
use crate::files::encode;
use crate::masv::{LINK_PASSWORD, is_usable_id};
use download::FolderKind;
use inbox::InboxFilter;
use origins::Origins;
use package::{FetchedPackage, PackageListing};
use work_folder::{WorkFolder, hidden_path_for, open_plain_file};

/// Holds what every step of the command needs: the client for the proxy, and the form of output.
struct Getter {
    client: ProxyClient,
    /// Lets the blocking threads wait for calls to the proxy.
    runtime: Handle,
    terminal: Terminal,
    as_json: bool,
}

/// Says what the user wants to fetch. The type has no `Debug`, because a link holds a secret.
enum Wanted {
    Inbox(InboxFilter),
    /// Holds the path and query that open the link at the proxy.
    Link(String),
    /// Holds the id of a package.
    Package(String),
}

/// Fetches what the arguments name. Returns the exit code 0 if every file is then in the folder,
/// and fails otherwise.
pub(super) fn get(args: &GetArgs) -> Result<u8, Exit> {
    let wanted = Wanted::from_args(args)?;
    let dir = args.dir.clone();
    let options = ProxyOptions::new(&args.client)?;
    // Only `--inbox` uses the state directory, to remember which folders it has fetched into.
    let state_dir = options.state_directory();
    let proxy = options.choose_proxy()?;
    proxy.run(async |client| {
        let terminal = Terminal {
            is_quiet: args.client.proxy.quiet,
        };
        let getter = Getter {
            client,
            runtime: Handle::current(),
            terminal,
            as_json: args.json,
        };
        let fetch = move || match wanted {
            Wanted::Inbox(filter) => inbox::fetch_new(&getter, &filter, &dir, state_dir.as_deref()),
            Wanted::Link(target) => getter.fetch_link(&target, &dir),
            Wanted::Package(id) => getter.list_and_fetch(&id, &dir),
        };
        let outcome = tokio::task::spawn_blocking(fetch)
            .await
            .map_err(Exit::failed)?;
        outcome.map(|()| 0)
    })
}

impl Wanted {
    fn from_args(args: &GetArgs) -> Result<Self, Exit> {
        let Some(source) = args.source.as_deref().map(str::trim) else {
            return Ok(Self::Inbox(InboxFilter {
                portal: args.portal.clone(),
                team: args.team.clone(),
                since: args.since.clone(),
            }));
        };
        // MASV's ids have no fixed form, so almost any text that is not a URL counts as an id.
        let looks_like_url = source.contains(['/', '?', '=']);
        if !looks_like_url && is_usable_id(source) {
            return Ok(Self::Package(source.to_owned()));
        }
        match link_target(source) {
            Some(target) => Ok(Self::Link(target)),
            None => Err(Exit::usage(
                "The source must be a package's id or a link. Copy a link whole, with ?secret=, \
                 and put it in quotes",
            )),
        }
    }
}

/// Returns the path and query that open a mailed link at the proxy, or `None` if `url` lacks the
/// link's id or secret.
fn link_target(url: &str) -> Option<String> {
    let without_fragment = url.split('#').next()?;
    let (before_query, query) = without_fragment.split_once('?')?;
    let link_id = before_query.trim_end_matches('/').rsplit('/').next()?;
    if !is_usable_id(link_id) {
        return None;
    }
    let (_, secret) =
        form_urlencoded::parse(query.as_bytes()).find(|(name, _)| name == "secret")?;
    Some(format!(
        "/files/links/{}?secret={}",
        encode(link_id),
        encode(&secret)
    ))
}

impl Getter {
    /// Reads JSON from the proxy, with retries, and blocks until it has arrived. `target` is the
    /// path and query of the request.
    fn read_json<T: DeserializeOwned>(&self, target: &str) -> Result<T, ClientError> {
        self.runtime.block_on(self.client.fetch(target))
    }

    /// Fetches the package behind a link, and opens the link only if that is necessary. `target` is
    /// the result of [`link_target`].
    ///
    /// Each opening may count against the link's download limit. So the package's id is saved in a
    /// file until the package is complete. A rerun then asks for the package by that id, and the
    /// proxy uses the read token that it has stored.
    fn fetch_link(&self, target: &str, dir: &Path) -> Result<(), Exit> {
        let id_file = hidden_path_for(dir, target).with_extension("link");
        if let Ok(id) = fs::read_to_string(&id_file)
            && is_usable_id(&id)
            && let Some(package) = self.list_with_stored_token(&id)?
        {
            self.fetch_listed(package, &id, dir)?;
        } else {
            let id = self.open_link(target)?;
            save_package_id(&id_file, &id, dir).map_err(cannot_write(dir))?;
            self.list_and_fetch(&id, dir)?;
        }
        // The package is complete, so a failure to remove the file does not fail the command.
        let _ = fs::remove_file(id_file);
        Ok(())
    }

    /// Lists a package whose link an earlier run has opened. Returns `None` if the proxy no longer
    /// has a token for the package.
    ///
    /// Any other failure is an error, because an outage is no reason to open the link again.
    fn list_with_stored_token(&self, id: &str) -> Result<Option<PackageListing>, Exit> {
        match package::list(self, id) {
            Ok(package) => Ok(Some(package)),
            Err(ClientError::Refused {
                status: StatusCode::FORBIDDEN | StatusCode::NOT_FOUND,
                ..
            }) => Ok(None),
            Err(error) => Err(error.into()),
        }
    }

    /// Opens a link, and returns the id of its package.
    fn open_link(&self, target: &str) -> Result<String, Exit> {
        let mut password = terminal::secret_from(PASSWORD_VARIABLE)?;
        let opening = with_retries(async || self.try_to_open_link(target, &mut password).await);
        let reply = self.runtime.block_on(opening)?;
        let id = redirected_package_id(&reply).ok_or_else(ClientError::unexpected)?;
        Ok(id)
    }

    /// Makes one attempt to open a link.
    ///
    /// If MASV denies the request and `password` is `None`, the link may need a password. The user
    /// is then asked for the password, and the request is repeated at once. The answer is kept in
    /// `password`, so that a later attempt does not ask again.
    async fn try_to_open_link(
        &self,
        target: &str,
        password: &mut Option<HeaderValue>,
    ) -> Result<Response, AttemptError<Exit>> {
        let mut outcome = self.request_link(target, password.as_ref()).await;
        if password.is_none()
            && let Err(error) = &outcome
            && error.has_reason(Reason::UpstreamDenied)
        {
            *password =
                terminal::ask_secret("The link's password").map_err(AttemptError::Permanent)?;
            // The password is still `None` if there is no terminal, or the answer was empty.
            if password.is_some() {
                outcome = self.request_link(target, password.as_ref()).await;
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

    async fn request_link(
        &self,
        target: &str,
        password: Option<&HeaderValue>,
    ) -> Result<Response, ClientError> {
        let mut request = self.client.request(Method::GET, target);
        if let Some(password) = password {
            request = request.header(LINK_PASSWORD, password.clone());
        }
        self.client.send(request).await
    }

    /// Lists the package `id`, and fetches its files into `dir`.
    fn list_and_fetch(&self, id: &str, dir: &Path) -> Result<(), Exit> {
        self.fetch_listed(package::list(self, id)?, id, dir)
    }

    /// Fetches the files of a listed package into `dir`. If another run is fetching the same
    /// package into `dir`, it first waits for that run to end.
    fn fetch_listed(&self, package: PackageListing, id: &str, dir: &Path) -> Result<(), Exit> {
        let on_wait = || {
            self.terminal
                .note("Waiting for another run that is fetching this package.")
        };
        // The work folder is a hidden folder in `dir` for the files that are being downloaded.
        let work_folder = WorkFolder::lock(dir, id, on_wait).map_err(cannot_write(dir))?;
        // The user's folder may also hold files of other packages. `Origins` records which package
        // an earlier download came from, so that another package's file is not mistaken for a
        // finished download of the same name.
        let origins = Origins::open(dir).map_err(cannot_write(dir))?;
        let outcome = package.fetch(self, &work_folder, dir, &FolderKind::UserChosen(origins));
        work_folder.remove_if_empty();
        let fetched = outcome?;
        // The command fails if the sender never finished uploading some file of the package.
        fetched.refuse_unfinished_files()?;
        self.report(&fetched);
        Ok(())
    }

    /// Tells the user that a package has been fetched, and prints its description for `--json`.
    fn report(&self, fetched: &FetchedPackage) {
        self.terminal.summary(&fetched.describe());
        if self.as_json {
            print(&json_line(fetched));
        }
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

/// Writes `id` into `id_file`, and first creates that file's folder `dir` if it is missing.
fn save_package_id(id_file: &Path, id: &str, dir: &Path) -> std::io::Result<()> {
    fs::create_dir_all(dir)?;
    let mut file = open_plain_file(id_file)?;
    file.set_len(0)?;
    file.write_all(id.as_bytes())
}

/// Returns a function for `map_err` that reports an I/O error in the folder `dir`.
fn cannot_write(dir: &Path) -> impl FnOnce(std::io::Error) -> Exit {
    move |error| {
        Exit::failed(format!(
            "Cannot write in {dir:?}: {error}. Check the folder's rights and free space."
        ))
    }
}
