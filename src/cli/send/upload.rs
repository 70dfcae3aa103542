//! Makes one `PUT /files/` for the job's unfinished delivery, with a tar as its body.

use std::collections::HashMap;
use std::time::{Duration, UNIX_EPOCH};

use http::Method;
use http::header::CONTENT_LENGTH;
use tokio::time::{sleep_until, timeout};
use tokio_util::task::AbortOnDropHandle;

use super::body::{self, BodyEntry, TarWriter};
use super::calls::{FinishedFile, ShownDelivery};
use super::context::RunContext;
use super::error::{Attempt, SendError};
use super::last_look::LastLook;
use super::ledger::Ledger;
use super::options::Options;
use super::progress::Follower;
use super::receipt::{HexHash, Receipt, SentFile};
use super::selection::Selection;
use crate::cli::client::{self, ClientError, within_rate_limit};
use crate::cli::terminal::printable;
use crate::files::{DeliveryState, KeptFile, dates, path};

/// Names the reason of a receipt that does not show the files as they were read.
pub const RECEIPT_MISMATCH: &str = "receipt_mismatch";
/// Limits how long the bytes that were read before a failure may take to reach the proxy.
const LAST_BYTES_TIMEOUT: Duration = Duration::from_secs(5);

/// Holds the proxy's answer to a whole upload.
pub struct Answer {
    pub receipt: Receipt,
    /// Is true if an earlier request had already finalized the package.
    pub is_replayed: bool,
}

/// Describes the upload of files from the disk.
pub struct FileUpload<'a> {
    pub key: &'a str,
    pub options: &'a Options,
    pub selection: &'a Selection,
    pub last_look: &'a LastLook,
    /// Holds what the proxy has of the delivery. Its finished files are not sent again.
    pub found: Option<&'a ShownDelivery>,
}

impl FileUpload<'_> {
    /// Uploads the files, and returns the receipt once it has been compared with what was read.
    pub async fn send(&self, run: &mut RunContext) -> Attempt<Answer> {
        let entries = self.entries(&mut run.ledger)?;
        let request = self.found.map_or(0, |found| found.requests) + 1;
        run.ledger
            .update_unfinished(|unfinished| unfinished.request = request);
        // From here on the proxy may have a draft, which the next run must know of.
        run.ledger.save()?;

        let bar = run.terminal.progress(self.selection.total_bytes());
        let stored_bytes = self.found.map_or(0, |found| found.stored_bytes);
        bar.set_position(stored_bytes);
        // The speed must not count the bytes of earlier runs.
        bar.reset_eta();
        run.progress = run.progress.max(1 + stored_bytes);
        let mut follower = Follower::start(run.client.clone(), self.key.to_owned(), request, bar);
        let (writer, put) = Put::start(run, self.key, self.options, &entries);
        let (answer, sent) = put
            .complete(self.write(run, writer, &entries, &mut follower))
            .await?;
        verify(&answer.receipt, &sent)?;
        Ok(answer)
    }

    /// Returns the entries of the tar. A file is read here only if the delivery has a finished file
    /// of its size and date, and the ledger does not know its hash.
    fn entries(&self, ledger: &mut Ledger) -> Result<Vec<BodyEntry<'_>>, SendError> {
        let finished = self.found.iter().flat_map(|found| &found.files);
        let finished: HashMap<&str, &FinishedFile> = finished
            .map(|finished| (finished.file.name(), finished))
            .collect();
        let mut entries = Vec::new();
        for file in &self.selection.files {
            if let Some(finished) = finished.get(file.name.as_str())
                && finished.has_size_and_date_of(file)
                && finished.file.xxh64.0 == ledger.hash_of(file)?
            {
                entries.push(kept(finished));
            } else {
                entries.push(BodyEntry::Data(file));
            }
        }
        let modified = self.selection.folder_date().in_package();
        for name in &self.selection.empty_folders {
            entries.push(BodyEntry::EmptyFolder { name, modified });
        }
        Ok(entries)
    }

    /// Writes the whole tar, and returns its files with their hashes. The end of the tar is sent
    /// only after the last look at the files, and once the ledger says that it may have been sent.
    async fn write(
        &self,
        run: &mut RunContext,
        mut writer: TarWriter,
        entries: &[BodyEntry<'_>],
        follower: &mut Follower,
    ) -> Result<Vec<SentFile>, SendError> {
        let mut sent = Vec::new();
        for entry in entries {
            let on_piece = || note_package(&mut run.ledger, follower);
            let hash = writer.write(entry, on_piece).await?;
            match (entry, hash) {
                (BodyEntry::Data(file), Some(hash)) => {
                    run.ledger.note_hash(file, hash);
                    sent.push(sent_file(&file.name, file.stamp.size, hash.xxh64));
                }
                (BodyEntry::Kept { name, file, .. }, _) => {
                    sent.push(sent_file(name, file.size, file.xxh64));
                }
                _ => {}
            }
        }
        let end = writer.hold_end().await;
        // The proxy only compares a delivered package with the body, so nothing can be mailed.
        let is_delivered = self
            .found
            .is_some_and(|found| found.state == DeliveryState::Delivered);
        if !is_delivered {
            self.prepare_the_end(run, &sent, follower).await?;
        }
        end.release().await;
        Ok(sent)
    }

    /// Does everything that must come before the end of a tar whose files are `sent`.
    async fn prepare_the_end(
        &self,
        run: &mut RunContext,
        sent: &[SentFile],
        follower: &mut Follower,
    ) -> Result<(), SendError> {
        follower.wait_for_package().await;
        note_package(&mut run.ledger, follower)?;
        sleep_until(self.last_look.not_before).await;
        self.last_look.check(self.selection)?;
        run.stop.commit()?;
        // Adding files to an open package delivers nothing, and so leaves nothing in doubt.
        if self.options.destination.is_open_package() {
            return Ok(());
        }
        run.ledger.update_unfinished(|unfinished| {
            // If the proxy loses its store, a finalized package is taken to hold these files. So
            // the package is named only if this upload is the one that fills it.
            unfinished.package_id = follower.package_id();
            unfinished.maybe_delivered = Some(sent.to_vec());
        });
        run.ledger.save()
    }
}

/// Saves the package's id as soon as it is known, so that the draft can be found even if the proxy
/// loses its store.
fn note_package(ledger: &mut Ledger, follower: &Follower) -> Result<(), SendError> {
    let id = follower.package_id();
    let noted = ledger.unfinished().map(|unfinished| &unfinished.package_id);
    if id.is_none() || noted == Some(&id) {
        return Ok(());
    }
    ledger.update_unfinished(|unfinished| unfinished.package_id = id);
    ledger.save()
}

/// Repeats an upload from what the proxy has recorded of it, without reading any file. That
/// finishes a delivery which was interrupted after its last file, and gives the receipt of a
/// delivered one.
pub async fn repeat_recorded(
    run: &RunContext,
    key: &str,
    options: &Options,
    found: &ShownDelivery,
) -> Attempt<Answer> {
    let is_manifest = |finished: &FinishedFile| options.is_manifest(&finished.file.path);
    let mut files = Vec::from_iter(found.files.iter().filter(|file| !is_manifest(file)));
    // The proxy numbers clashing names in the order of the tar.
    files.sort_by_key(|finished| finished.file.name());
    let mut entries = Vec::from_iter(files.into_iter().map(kept));
    // A package does not keep a folder's date.
    let modified = UNIX_EPOCH;
    for name in &found.empty_folders {
        entries.push(BodyEntry::EmptyFolder { name, modified });
    }
    within_rate_limit(async || {
        let (mut writer, put) = Put::start(run, key, options, &entries);
        let write = async {
            for entry in &entries {
                writer.write(entry, || Ok(())).await?;
            }
            writer.hold_end().await.release().await;
            Ok(())
        };
        let (answer, ()) = put.complete(write).await?;
        Ok(answer)
    })
    .await
}

fn kept(finished: &FinishedFile) -> BodyEntry<'_> {
    let modified = finished.modified.as_deref().and_then(dates::parse);
    BodyEntry::Kept {
        name: finished.file.name(),
        modified: modified.unwrap_or(UNIX_EPOCH),
        file: KeptFile {
            size: finished.file.size,
            xxh64: finished.file.xxh64.0,
        },
    }
}

/// Describes a file of the body. Only the receipt has its id.
fn sent_file(name: &str, size: u64, xxh64: u64) -> SentFile {
    SentFile {
        id: String::new(),
        path: name.to_owned(),
        size,
        xxh64: HexHash(xxh64),
        renamed_from: None,
    }
}

/// Runs the request in a task of its own, so that reading the disk does not hold it up.
struct Put(AbortOnDropHandle<Result<Answer, ClientError>>);

impl Put {
    /// Starts the request, and returns the writer into which the caller must write `entries`.
    fn start(
        run: &RunContext,
        key: &str,
        options: &Options,
        entries: &[BodyEntry],
    ) -> (TarWriter, Self) {
        let (writer, body) = TarWriter::new();
        let client = run.client.clone();
        let request = client
            .request(Method::PUT, &format!("{}&keep", options.target()))
            .headers(run.secrets.headers.clone())
            .header("idempotency-key", key)
            .header(CONTENT_LENGTH, body::length(entries))
            .body(body);
        let exchange = async move {
            let reply = client.send(request).await?;
            let is_replayed = reply.headers().contains_key("idempotent-replayed");
            Ok(Answer {
                receipt: client::json(reply).await?,
                is_replayed,
            })
        };
        (writer, Self(AbortOnDropHandle::new(tokio::spawn(exchange))))
    }

    /// Runs `write`, which writes the body, and returns the proxy's answer with the result of
    /// `write`. An answer that comes before the body's end can only be an error.
    async fn complete<T>(
        mut self,
        write: impl Future<Output = Result<T, SendError>>,
    ) -> Attempt<(Answer, T)> {
        let written = tokio::select! {
            biased;
            early = self.answer() => {
                return Err(early.err().unwrap_or_else(ClientError::unexpected).into());
            }
            written = write => written,
        };
        match written {
            Ok(value) => Ok((self.answer().await?, value)),
            Err(error) => {
                // The connection breaks too, but the user needs to know the real cause.
                let _ = timeout(LAST_BYTES_TIMEOUT, self.answer()).await;
                Err(error.into())
            }
        }
    }

    async fn answer(&mut self) -> Result<Answer, ClientError> {
        let joined = (&mut self.0).await;
        joined.map_err(|error| ClientError::Fatal(error.to_string()))?
    }
}

/// Fails unless the receipt shows each file with the hash that the file had when it was read.
fn verify(receipt: &Receipt, sent: &[SentFile]) -> Result<(), SendError> {
    let shown: HashMap<&str, HexHash> = receipt
        .files
        .iter()
        .map(|file| (file.name(), file.xxh64))
        .collect();
    match sent
        .iter()
        .find(|file| shown.get(file.name()) != Some(&file.xxh64))
    {
        None => Ok(()),
        Some(file) => Err(SendError::failed(
            RECEIPT_MISMATCH,
            printable(&format!(
                "The package {} was delivered, but its receipt does not show {} as it was read. \
                 Send it with --again.",
                receipt.package_id,
                path::quoted(file.name())
            )),
        )),
    }
}
