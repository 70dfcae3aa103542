//! Reads each file of a body part by part, while earlier parts and files are on their way to
//! storage.
//!
//! Each part is sent by a background task, called a *job*. A job needs a *turn* from the scheduler,
//! which is the permit to have one request in flight. A file is *whole* once it has been read to
//! its end and storage has all its parts.
//!
//! An upload with an `Idempotency-Key` is *resumable*: a later request can continue its files, and
//! skips the parts that storage has. [`Resumption`] says what is known of the earlier upload of a
//! file. The file *starts over* if MASV has lost that upload, or if the file was finalized with
//! other bytes. The skipped parts are then sent after all.

use std::sync::Arc;

use async_trait::async_trait;
use bytesize::ByteSize;
use tokio::task::JoinSet;
use tokio::time::{Instant, timeout_at};

use super::file::OpenFile;
use super::journal::{Checksum, Event};
use super::layout::Limits;
use super::package::OpenPackage;
use super::part::Part;
use super::resume::Resumption;
use crate::failure::{Failure, Reason};
use crate::files::scheduler::{InFlight, TransferSlot, Turn};
use crate::files::transfers::Transfer;
use crate::files::upload::body::{Contents, NewFile, ReadFile, cut_off};
use crate::masv::EntryKind;

/// Tells the scheduler that a turn is for a call with no part, such as finalizing a file.
const NO_PART_BYTES: u64 = 0;

/// Keeps two uploads from writing to the same path of a package.
#[async_trait]
pub trait PathClaims: Send + Sync {
    /// Claims `path` for this upload, and fails if another upload has claimed it.
    async fn claim(&mut self, path: &str, kind: EntryKind) -> Result<(), Failure>;
}

/// Writes the files of one request's body into an open package.
pub struct Writer {
    package: Arc<OpenPackage>,
    /// Reports the upload's progress.
    transfer: Arc<Transfer>,
    /// Hands out this upload's share of the scheduler's memory and turns.
    slot: TransferSlot,
    /// Holds MASV's limits on the number and size of a file's parts.
    limits: Limits,
    pub claims: Box<dyn PathClaims>,
    /// Is true once this request has added a file to the package. A continued file does not count.
    has_added_a_file: bool,
    /// Holds the time at which the latest job for a part started.
    last_job_started_at: Instant,
    /// Holds the running jobs. A job that sends the last missing part of a file also finalizes the
    /// file.
    jobs: JoinSet<Result<(), Failure>>,
}

impl Writer {
    pub fn new(
        package: Arc<OpenPackage>,
        transfer: Arc<Transfer>,
        slot: TransferSlot,
        limits: Limits,
        claims: Box<dyn PathClaims>,
    ) -> Self {
        Self {
            package,
            transfer,
            slot,
            limits,
            claims,
            has_added_a_file: false,
            last_job_started_at: Instant::now(),
            jobs: JoinSet::new(),
        }
    }

    /// Writes all files and empty folders of the body. Returns once every file is finalized.
    pub async fn write(&mut self, contents: &mut Contents) -> Result<(), Failure> {
        while let Some(new_file) = self.unless_job_fails(contents.next()).await? {
            if new_file.kept.is_some() {
                self.keep_file(contents.end_file(new_file)).await?;
            } else {
                self.write_file(new_file, contents).await?;
            }
        }
        for path in contents.paths.empty_folders() {
            self.claims.claim(&path, EntryKind::Folder).await?;
            let recorded = self.package.journal.get(&path);
            let was_added_by_earlier_request = recorded.is_some_and(|entry| entry.is_folder);
            if was_added_by_earlier_request {
                continue;
            }
            let package = self.package.clone();
            let (turn, _) = self.wait_for_turn(NO_PART_BYTES).await?;
            self.jobs.spawn(async move {
                // The job holds the turn until the folder is added.
                let _turn = turn;
                let size = None;
                let modified = None;
                package
                    .add(&path, EntryKind::Folder, size, modified)
                    .await?;
                Ok(())
            });
        }
        self.wait_for_jobs().await
    }

    /// Leaves a file in the package that an earlier request has finalized. Fails unless that file
    /// is the one that the client describes.
    async fn keep_file(&mut self, file: &ReadFile) -> Result<(), Failure> {
        if self.package.journal.has_same_file(file) != Some(true) {
            return Err(file.cannot_be_kept());
        }
        self.claims
            .claim(&file.header.path, EntryKind::File)
            .await?;
        self.transfer.skip(file.size);
        Ok(())
    }

    /// Reads one file, and starts a job for each part that storage lacks. The last jobs may still
    /// be running when this method returns.
    async fn write_file(
        &mut self,
        new_file: NewFile,
        contents: &mut Contents,
    ) -> Result<(), Failure> {
        let (mut file, mut resumption) = self.open(&new_file).await?;
        let slot = self.slot.clone();
        let layout = file.layout;
        let mut bytes_read = 0;
        self.transfer.note_part_bytes(layout.part_bytes);
        // For a file of unknown length, `layout.parts` is the most that MASV allows.
        for index in 0..layout.parts {
            let wanted_bytes = match new_file.length {
                Some(length) => layout.part_bytes.min(length - bytes_read),
                None => layout.part_bytes,
            };
            let temp_dir = &file.context().files.temp_dir;
            let part = self
                .unless_job_fails(Part::read(contents, wanted_bytes, &slot, temp_dir))
                .await?;
            let has_ended_early = new_file.length.is_some() && part.length < wanted_bytes;
            if has_ended_early {
                return Err(cut_off());
            }
            // A file of unknown length has ended. An empty first part is still sent, because an
            // empty file consists of one empty part.
            if part.length == 0 && index > 0 {
                break;
            }
            bytes_read += part.length;
            if let Some(etag) = resumption.etag_if_unchanged(index, &part) {
                // Storage has these bytes from an earlier request, so the part is not sent.
                self.transfer.skip(part.length);
                file.record_part(index, etag);
                let is_last = index + 1 == layout.parts;
                // `skip` keeps the part in case the file starts over.
                resumption.skip(part, is_last).await;
            } else {
                self.send_changed_or_new_part(&mut file, &mut resumption, index, part)
                    .await?;
            }
        }
        // A file of unknown length may have bytes left after the last part that MASV allows.
        let bytes_after_last_part = self.unless_job_fails(contents.read(1)).await?;
        if bytes_after_last_part.is_some() {
            return Err(Reason::FileTooLarge.because(format!(
                "An upload of unknown length can have {}. Send it with a length, or raise \
                 files.stream_part_size.",
                ByteSize(bytes_read)
            )));
        }
        let read_file = contents.end_file(new_file);
        let checksum = Checksum {
            size: read_file.size,
            xxh64: read_file.xxh64,
        };
        self.end_file(file, resumption, checksum).await
    }

    /// Claims the file's path, and either continues an earlier upload of the file or begins a new
    /// upload.
    async fn open(&mut self, new_file: &NewFile) -> Result<(Arc<OpenFile>, Resumption), Failure> {
        self.claims.claim(&new_file.path, EntryKind::File).await?;
        if let Some((file, resumption)) =
            Resumption::find(&self.package, new_file, &self.limits, &self.slot).await?
        {
            return Ok((file.into(), resumption));
        }
        let file = if self.has_added_a_file {
            let settings = self.package.context.settings();
            let layout = self
                .limits
                .layout(&new_file.path, new_file.length, settings)?;
            OpenFile::new(&self.package, new_file.clone(), layout)
        } else {
            // Other files are added to the package when their first part is sent. The first file is
            // added before its bytes are read, because MASV may refuse the upload, or may name
            // limits that change the size of the parts.
            OpenFile::add_now(&self.package, new_file.clone(), &mut self.limits).await?
        };
        self.has_added_a_file = true;
        Ok((file.into(), Resumption::Fresh))
    }

    /// Sends a part whose bytes storage does not have, usually in a background job. If the file has
    /// to start over first, `file` is replaced by the newly opened file.
    async fn send_changed_or_new_part(
        &mut self,
        file: &mut Arc<OpenFile>,
        resumption: &mut Resumption,
        index: u64,
        part: Part,
    ) -> Result<(), Failure> {
        match resumption {
            Resumption::Fresh => {}
            // Storage's old part is about to be overwritten, so no later request may skip it.
            Resumption::StillExists { .. } => resumption.forget_stored_part(file, index).await?,
            // The file has changed, and a finalized file takes no more parts.
            Resumption::Finalized { .. } => *file = self.start_over(file, resumption).await?,
            Resumption::MayBeLost { .. } => {
                // This part is sent here and not in a job, because the result shows whether the
                // earlier upload still exists.
                resumption.forget_stored_part(file, index).await?;
                let transfer = self.transfer.clone();
                let (turn, in_flight) = self.wait_for_turn(part.length).await?;
                let sent = self
                    .unless_job_fails(send_and_record(file, index, &part, in_flight, &transfer))
                    .await;
                drop(turn);
                match sent {
                    // The file cannot be whole yet, because its end has not been recorded.
                    Ok(_is_whole) => {
                        resumption.note_part_accepted();
                        return Ok(());
                    }
                    // The earlier upload is lost. The part is sent again below, for the new file.
                    Err(_) if file.upload_id_was_refused() => {
                        *file = self.start_over(file, resumption).await?
                    }
                    Err(failure) => return Err(failure),
                }
            }
        }
        self.start_part_job(file, index, part).await
    }

    /// Waits for a turn, and starts a job that sends `part`.
    async fn start_part_job(
        &mut self,
        file: &Arc<OpenFile>,
        index: u64,
        part: Part,
    ) -> Result<(), Failure> {
        // A resumable upload leaves a gap between the starts of two parts. Parts that start
        // together also end together, so a crash just before their end would lose them all. The
        // wait ends early once no job is running, or if a job fails.
        // Only the parts of a resumable upload have a hash.
        let is_resumable = part.xxh64().is_some();
        if let Some(gap) = self.slot.gap_between_parts(part.length)
            && is_resumable
        {
            let end_of_gap = self.last_job_started_at + gap;
            if let Ok(Err(job_failure)) = timeout_at(end_of_gap, self.wait_for_jobs()).await {
                return Err(job_failure);
            }
        }
        let file = file.clone();
        let transfer = self.transfer.clone();
        let (turn, in_flight) = self.wait_for_turn(part.length).await?;
        self.last_job_started_at = Instant::now();
        let slot = self.slot.clone();
        self.jobs.spawn(async move {
            let is_whole = send_and_record(&file, index, &part, in_flight, &transfer).await?;
            // The part's memory is freed before the wait for finalizing.
            drop(part);
            if is_whole {
                finalize(&file, turn, &slot).await
            } else {
                Ok(())
            }
        });
        Ok(())
    }

    /// Handles the end of a file. `read_checksum` describes the bytes that this request has read.
    ///
    /// If storage already has all parts, this method finalizes the file, usually in a job.
    /// Otherwise the job that stores the last missing part finalizes the file.
    async fn end_file(
        &mut self,
        mut file: Arc<OpenFile>,
        mut resumption: Resumption,
        read_checksum: Checksum,
    ) -> Result<(), Failure> {
        match resumption {
            Resumption::Fresh | Resumption::StillExists { .. } => {}
            // An earlier request has finalized the same bytes, so nothing is left to do.
            Resumption::Finalized { checksum, .. } if checksum == read_checksum => return Ok(()),
            Resumption::Finalized { .. } => file = self.start_over(&file, &mut resumption).await?,
            Resumption::MayBeLost { .. } => {
                // Every part was skipped, so only finalizing shows whether the parts still exist.
                let is_whole = file.record_end(read_checksum);
                if is_whole {
                    let _turn = self.wait_for_turn(NO_PART_BYTES).await?;
                    match self.unless_job_fails(file.finalize()).await {
                        // The earlier upload is lost, so the file starts over below.
                        Err(_) if file.upload_id_was_refused() => {}
                        outcome => return outcome,
                    }
                }
                file = self.start_over(&file, &mut resumption).await?;
            }
        }
        let is_whole = file.record_end(read_checksum);
        if is_whole {
            let (turn, _) = self.wait_for_turn(NO_PART_BYTES).await?;
            let slot = self.slot.clone();
            self.jobs
                .spawn(async move { finalize(&file, turn, &slot).await });
        }
        Ok(())
    }

    /// Begins a new upload of the file at MASV, and starts jobs for the parts that were skipped.
    /// Returns the newly opened file. Fails if the skipped parts could not be kept.
    async fn start_over(
        &mut self,
        old: &OpenFile,
        resumption: &mut Resumption,
    ) -> Result<Arc<OpenFile>, Failure> {
        let skipped = resumption.give_up(old)?;
        // The skipped bytes no longer count as progress, because they have yet to be sent.
        let skipped_bytes = skipped.iter().map(|part| part.length).sum();
        self.transfer.rewind(skipped_bytes);
        let new_file = old.header.clone();
        let file = Arc::new(OpenFile::new(&self.package, new_file, old.layout));
        // This request has skipped every part so far, so the skipped parts have the indexes 0, 1, 2
        // and so on.
        for (index, part) in (0..).zip(skipped) {
            self.start_part_job(&file, index, part).await?;
        }
        Ok(file)
    }

    /// Waits for a turn to send `bytes`, unless a job fails first. The scheduler counts the bytes
    /// as under way until the returned [`InFlight`] is dropped.
    async fn wait_for_turn(&mut self, bytes: u64) -> Result<(Turn, InFlight), Failure> {
        let slot = self.slot.clone();
        self.unless_job_fails(async { Ok(slot.turn(bytes).await) })
            .await
    }

    /// Runs `work` and returns its result. If a job fails first, `work` is cancelled and the job's
    /// failure is returned.
    async fn unless_job_fails<T>(
        &mut self,
        work: impl Future<Output = Result<T, Failure>>,
    ) -> Result<T, Failure> {
        tokio::select! {
            biased;
            // If all jobs succeed, this pattern does not match, and `select!` waits for `work`
            // alone.
            Err(failure) = self.wait_for_jobs() => Err(failure),
            outcome = work => outcome,
        }
    }

    /// Waits for all running jobs. If a job fails, the other jobs are aborted.
    pub async fn wait_for_jobs(&mut self) -> Result<(), Failure> {
        while let Some(joined) = self.jobs.join_next().await {
            let outcome = joined.unwrap_or_else(|_| {
                Err(Reason::Internal.because("A part ended unexpectedly. Report this."))
            });
            if let Err(failure) = outcome {
                self.jobs.abort_all();
                return Err(failure);
            }
        }
        Ok(())
    }

    /// Aborts all jobs, and waits until they have stopped.
    pub async fn abort(mut self) {
        self.jobs.shutdown().await;
    }
}

/// Sends a part and records it. Returns whether the file is now whole.
async fn send_and_record(
    file: &OpenFile,
    index: u64,
    part: &Part,
    in_flight: InFlight,
    transfer: &Transfer,
) -> Result<bool, Failure> {
    let etag = file.send_part(index, part, in_flight).await?;
    transfer.advance(part.length);
    // The journal records the part, so that a later request can skip it. Only the parts of a
    // resumable upload have a hash, and no other part is ever skipped.
    if let Some(xxh64) = part.xxh64() {
        file.note(Event::Stored(index, xxh64, etag.clone()));
    }
    Ok(file.record_part(index, etag))
}

/// Finalizes a whole file.
///
/// A later request needs the file's id in order to replace or remove the file. The journal must
/// therefore write that id to the store before the file is finalized. The job gives up its turn
/// while it waits for that write. Other files can then go on, so one write serves many files.
async fn finalize(file: &OpenFile, mut turn: Turn, slot: &TransferSlot) -> Result<(), Failure> {
    if let Some(id_event) = file.unstored_id_event() {
        drop(turn);
        file.package.journal.let_events_gather().await;
        // Passing the fence waits until the journal is stored up to that event.
        file.package.fence.pass(id_event).await?;
        (turn, _) = slot.turn(NO_PART_BYTES).await;
    }
    let outcome = file.finalize().await;
    drop(turn);
    outcome
}
