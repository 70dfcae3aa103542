//! Implements `send`, which delivers files and folders as one package.
//!
//! The command uploads everything as a single tar, with `PUT /files/`. The request has an
//! idempotency key that is derived from the files and the flags. So a rerun of the same command
//! continues the same delivery, and the package is delivered only once.

mod body;
mod key;
mod private;
mod progress;
mod walk;

use std::collections::HashMap;
use std::sync::Arc;

use bytesize::ByteSize;
use http::header::CONTENT_LENGTH;
use http::{HeaderMap, HeaderValue, Method};
use indicatif::ProgressBar;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};

use super::args::SendArgs;
use super::client::{self, AttemptError, ClientError, ProxyClient, ProxyOptions, with_retries};
use super::exit::Exit;
use super::process::print;
use super::terminal::{self, PASSWORD_VARIABLE, Terminal, count, json_line, printable};
use crate::failure::Reason;
use crate::files::{MANIFEST, encode, path};
use crate::masv::LINK_PASSWORD;
use key::IdempotencyKey;
use private::PrivatePaths;
use walk::{Rules, Selection, TarEntry};

const ACCESS_CODE_HEADER: &str = "x-access-code";
const ACCESS_CODE_VARIABLE: &str = "MASV_ACCESS_CODE";

/// Holds the proxy's reply to the upload, which describes the delivered package.
#[derive(Deserialize, Serialize)]
struct Receipt {
    package_id: String,
    files: Vec<SentFile>,
    #[serde(skip_serializing_if = "Option::is_none")]
    link: Option<String>,
    /// Keeps the remaining fields, so that `--json` prints the whole receipt.
    #[serde(flatten)]
    other_fields: Map<String, Value>,
}

#[derive(Deserialize, Serialize)]
struct SentFile {
    id: String,
    path: String,
    size: u64,
    xxh64: String,
    /// Holds the path that the file had in the tar, if the proxy had to change it to `path`.
    #[serde(skip_serializing_if = "Option::is_none")]
    renamed_from: Option<String>,
}

/// Describes a package that has been delivered.
struct Delivered {
    receipt: Receipt,
    /// Says whether an earlier run of the command had already delivered the package.
    by_earlier_run: bool,
}

/// Sends the paths as one package, and prints its link or its receipt.
pub(super) fn send(args: &SendArgs) -> Result<u8, Exit> {
    let terminal = Terminal {
        is_quiet: args.client.proxy.quiet,
    };
    let options = ProxyOptions::new(&args.client)?;
    // The variable is read first, so that a mistake in it is reported before the folders are
    // walked.
    let password = password_from_variable(args)?;
    let selection = select_files(args, &options, terminal)?;
    if args.dry_run {
        print_selection(args, &selection, terminal);
        return Ok(0);
    }

    let proxy = options.choose_proxy()?;
    // A rerun must find this delivery in the proxy's store, or it would deliver a second time.
    proxy.require_writable_state()?;
    let target = upload_target(args, &selection);
    let mut headers = secret_headers(args, password)?;
    let mut key = IdempotencyKey::of(&target, &headers, &selection);
    if args.again {
        key = key.for_another_delivery()?;
    }
    let key_header = HeaderValue::try_from(&key.text).expect("the key is printable ASCII");
    headers.insert("idempotency-key", key_header);
    let files_and_size = selection.describe();
    let body_length = body::length(&selection.entries);
    let mut upload = Upload {
        target,
        headers,
        entries: selection.entries.into(),
        body_length,
        terminal,
    };

    proxy.run(async |client| {
        let mut outcome = upload.run(&client).await;
        // If a portal denies an upload that had no access code, the user is asked for the code, and
        // the upload is tried once more.
        let may_need_code =
            args.portal.is_some() && !upload.headers.contains_key(ACCESS_CODE_HEADER);
        if may_need_code
            && let Err(error) = &outcome
            && error.has_reason(Reason::UpstreamDenied)
        {
            upload
                .headers
                .insert(ACCESS_CODE_HEADER, ask_access_code()?);
            outcome = upload.run(&client).await;
        }
        // `--again` stores a random suffix for the key, so that a rerun continues the same
        // delivery. Once that delivery is over, the suffix is removed, and the next `--again` gets
        // a new key.
        match outcome {
            Ok(delivered) => {
                report(args, &delivered, &files_and_size, terminal);
                key.remove_stored_suffix();
                Ok(0)
            }
            // The key covers only names, sizes and dates. The proxy has found that an earlier
            // delivery with this key had other contents.
            Err(error) if error.has_reason(Reason::IdempotencyKeyReused) => {
                key.remove_stored_suffix();
                Err(Exit::failed(
                    "Other contents were sent with these names, sizes and dates. Add --again to \
                     send these too.",
                ))
            }
            Err(error) => Err(error.into()),
        }
    })
}

/// Finds the files to send. Fails if any of them cannot be sent, or would clash with the manifest.
fn select_files(
    args: &SendArgs,
    options: &ProxyOptions,
    terminal: Terminal,
) -> Result<Selection, Exit> {
    let rules = Rules {
        exclude: &args.exclude,
        follows_links: args.follow_links,
        private: PrivatePaths::new(&options.locations),
    };
    let selection = Selection::walk(&args.paths, &rules)?;
    if selection.clutter > 0 {
        terminal.note(&format!(
            "Left out {} of the kinds .DS_Store, ._*, Icon and Thumbs.db.",
            count(selection.clutter, "file")
        ));
    }
    let takes_manifest_name = |entry: &TarEntry| entry.name.split('/').next() == Some(MANIFEST);
    if args.manifest && selection.entries.iter().any(takes_manifest_name) {
        return Err(Exit::usage(format!(
            "--manifest adds {MANIFEST}, and a path has that name. Leave out --manifest, or add \
             --exclude {MANIFEST}"
        )));
    }
    Ok(selection)
}

/// Returns the path and query of the upload request.
fn upload_target(args: &SendArgs, selection: &Selection) -> String {
    let mut target = match &args.portal {
        Some(portal) => format!("/files/portals/{}/?unpack", encode(portal)),
        None => "/files/new/?unpack".to_owned(),
    };
    let mut add_field = |field: &str, value: &str| {
        target += &format!("&{field}={}", encode(value));
    };
    add_field("name", args.name.as_ref().unwrap_or(&selection.title));
    let optional_fields = [
        ("message", &args.message),
        ("team", &args.team),
        ("from", &args.from),
        ("expires", &args.expires),
        ("downloads", &args.downloads),
    ];
    for (field, value) in optional_fields {
        if let Some(value) = value {
            add_field(field, value);
        }
    }
    // The recipients are sorted, because the idempotency key is derived from the target. A rerun
    // with the `--to` flags in another order must get the same key.
    let mut recipients: Vec<_> = args.to.iter().collect();
    recipients.sort();
    for address in recipients {
        add_field("to", address);
    }
    if args.manifest {
        target += "&manifest";
    }
    target
}

/// Returns the password that is to protect the package's links, from [`PASSWORD_VARIABLE`]. Returns
/// `None` if the variable is unset. The variable is also ignored with `--portal`, which takes no
/// password, and with `--ask-password`.
///
/// An empty variable is an error. A script may have failed to look up the password, and such a
/// failure must not leave the links unprotected.
fn password_from_variable(args: &SendArgs) -> Result<Option<HeaderValue>, Exit> {
    if args.portal.is_some() || args.ask_password {
        return Ok(None);
    }
    let value = std::env::var_os(PASSWORD_VARIABLE);
    if value.is_some_and(|value| value.as_encoded_bytes().trim_ascii().is_empty()) {
        return Err(Exit::usage(format!(
            "{PASSWORD_VARIABLE} is set but empty, so nothing was sent. Give it the password, or \
             unset it to send links that have none"
        )));
    }
    terminal::secret_from(PASSWORD_VARIABLE)
}

/// Returns the header with the portal's access code or the links' password, if there is either.
fn secret_headers(args: &SendArgs, password: Option<HeaderValue>) -> Result<HeaderMap, Exit> {
    let mut headers = HeaderMap::new();
    if args.portal.is_some() {
        if let Some(code) = terminal::secret_from(ACCESS_CODE_VARIABLE)? {
            headers.insert(ACCESS_CODE_HEADER, code);
        }
    } else if args.ask_password {
        headers.insert(LINK_PASSWORD, ask_new_password()?);
    } else if let Some(password) = password {
        headers.insert(LINK_PASSWORD, password);
    }
    Ok(headers)
}

/// Asks twice for the password that is to protect the links.
fn ask_new_password() -> Result<HeaderValue, Exit> {
    let Some(password) = terminal::ask_secret("A password for the links")? else {
        return Err(Exit::usage(format!(
            "No password was typed. Without a terminal, set {PASSWORD_VARIABLE}"
        )));
    };
    let repeated = terminal::ask_secret("The same again")?;
    if repeated.as_ref() != Some(&password) {
        return Err(Exit::usage("The two passwords differ. Nothing was sent"));
    }
    Ok(password)
}

/// Asks for the access code of a portal that has refused the upload.
fn ask_access_code() -> Result<HeaderValue, Exit> {
    let code = terminal::ask_secret("The portal's access code")?;
    code.ok_or_else(|| {
        Exit::failed(format!(
            "The portal refused the upload. If it has an access code, set {ACCESS_CODE_VARIABLE}."
        ))
    })
}

/// Holds everything that the upload request needs, so that the request can be repeated.
struct Upload {
    /// Holds the request's path and query.
    target: String,
    headers: HeaderMap,
    entries: Arc<[TarEntry]>,
    body_length: u64,
    terminal: Terminal,
}

impl Upload {
    /// Uploads the package with retries, and shows a progress bar meanwhile.
    async fn run(&self, client: &ProxyClient) -> Result<Delivered, ClientError> {
        // `bytes_read` is never drawn. It is only a shared counter of the tar's bytes that have
        // been read. The user sees `bar`, which shows the bytes that storage has confirmed.
        let bytes_read = terminal::hidden_progress(self.body_length);
        let file_bytes = self.entries.iter().filter_map(|entry| entry.size).sum();
        let bar = self.terminal.progress(file_bytes);
        tokio::select! {
            outcome = self.send_with_retries(client, &bytes_read) => outcome,
            never = progress::follow(client, &bytes_read, &bar) => match never {},
        }
    }

    /// Sends the tar until an attempt succeeds or the retries are used up. Each attempt sends the
    /// tar from its start.
    async fn send_with_retries(
        &self,
        client: &ProxyClient,
        bytes_read: &ProgressBar,
    ) -> Result<Delivered, ClientError> {
        let mut is_retry = false;
        with_retries(async || {
            if is_retry {
                bytes_read.reset();
            }
            match self.attempt(client, bytes_read).await {
                Ok(mut delivered) => {
                    // If a retry is told "already delivered", an earlier attempt of this run may
                    // have delivered the package.
                    if is_retry {
                        delivered.by_earlier_run = false;
                    }
                    Ok(delivered)
                }
                Err(error) => {
                    is_retry = true;
                    let progress = progress_in_steps(&error, bytes_read);
                    Err(AttemptError::Proxy { error, progress })
                }
            }
        })
        .await
    }

    /// Sends the whole tar once, and verifies the receipt.
    async fn attempt(
        &self,
        client: &ProxyClient,
        bytes_read: &ProgressBar,
    ) -> Result<Delivered, ClientError> {
        let (body, writer) = body::start(self.entries.clone(), bytes_read.clone());
        let request = client
            .request(Method::PUT, &self.target)
            .headers(self.headers.clone())
            .header(CONTENT_LENGTH, self.body_length)
            .body(body);
        let reply = client.send(request).await;
        // The writer's error comes first. A file that cannot be read also breaks the connection,
        // and the user needs to know the real cause.
        let hashes = writer.finish().await.map_err(ClientError::Fatal)?;
        let reply = reply?;
        let by_earlier_run = reply.headers().contains_key("idempotent-replayed");
        let receipt = client::json(reply).await?;
        self.verify(&receipt, &hashes)?;
        Ok(Delivered {
            receipt,
            by_earlier_run,
        })
    }

    /// Fails unless the receipt shows each file with the hash that was computed while reading the
    /// file.
    ///
    /// `hashes` has one hash for each file, in the order of the entries.
    fn verify(&self, receipt: &Receipt, hashes: &[u64]) -> Result<(), ClientError> {
        let mut receipt_hashes = HashMap::new();
        for file in &receipt.files {
            let sent_path = file.renamed_from.as_ref().unwrap_or(&file.path);
            receipt_hashes.insert(sent_path, u64::from_str_radix(&file.xxh64, 16).ok());
        }
        let files = self.entries.iter().filter(|entry| entry.is_file());
        for (index, file) in files.enumerate() {
            let read_hash = hashes.get(index).copied();
            let is_shown_as_read = receipt_hashes
                .get(&file.name)
                .is_some_and(|shown| *shown == read_hash);
            if !is_shown_as_read {
                return Err(ClientError::Fatal(printable(&format!(
                    "The package {} was delivered, but its receipt does not show {} as it was \
                     read. Send it with --again.",
                    receipt.package_id,
                    path::quoted(&file.name)
                ))));
            }
        }
        Ok(())
    }
}

/// Returns how far an attempt came before it failed with `error`, for [`with_retries`]. Reaching
/// the proxy is the first step, and each [`body::PROGRESS_STEP`] bytes are a further step.
///
/// `with_retries` starts counting failures anew when an attempt gets further than any earlier
/// attempt. A socket's buffers take a varying number of bytes even if the proxy reads none. The
/// steps are coarse so that this variation does not count as progress.
fn progress_in_steps(error: &ClientError, bytes_read: &ProgressBar) -> u64 {
    match error {
        ClientError::Unreachable(_) => 0,
        _ => 1 + bytes_read.position() / body::PROGRESS_STEP,
    }
}

/// Prints the files that the command would send, for `--dry-run`.
fn print_selection(args: &SendArgs, selection: &Selection, terminal: Terminal) {
    // Folders have no size, and are left out.
    let files = selection
        .entries
        .iter()
        .filter_map(|entry| Some((&entry.name, entry.size?)));
    if args.json {
        let files: Vec<_> = files
            .map(|(path, size)| json!({ "path": path, "size": size }))
            .collect();
        print(&json_line(&json!({ "files": files })));
        return;
    }
    let lines: String = files
        .map(|(path, size)| format!("{:>10}  {}\n", ByteSize(size), printable(path)))
        .collect();
    print(&lines);
    terminal.note(&format!("This would send {}.", selection.describe()));
}

/// Tells the user about the delivery, and prints the link or the receipt. `files_and_size` is a
/// phrase that says how many files and bytes were sent.
fn report(args: &SendArgs, delivered: &Delivered, files_and_size: &str, terminal: Terminal) {
    let receipt = &delivered.receipt;
    for file in &receipt.files {
        if let Some(name) = &file.renamed_from {
            terminal.note(&format!(
                "{} is called {} in the package.",
                path::quoted(name),
                path::quoted(&file.path)
            ));
        }
    }
    let id = &receipt.package_id;
    if delivered.by_earlier_run {
        terminal.note(&format!(
            "This was delivered already, as the package {id}. To send it once more, add --again."
        ));
    } else {
        terminal.summary(&format!("Delivered {files_and_size}, as the package {id}."));
    }
    if args.json {
        print(&json_line(receipt));
    } else if let Some(link) = &receipt.link {
        print(&format!("{}\n", printable(link)));
    }
}
