//! Reads each file of a body part by part, while earlier parts and files are on their way to
//! storage.
//!
//! Each part is sent by a background task, called a *job*. A job needs a *turn* from the scheduler,
//! which is the permit to have one request in flight.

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
use crate::files::upload::body::{Contents, NewFile, cut_off};
use crate::masv::EntryKind;

/// Keeps two uploads from writing to the same path of a package.
#[async_trait]
pub trait PathClaims: Send + Sync {
    /// Claims `path` for this upload, and fails if another upload has claimed it.
    async fn take(&mut self, path: &str, kind: EntryKind) -> Result<(), Failure>;
}

/// Writes the files of one request's body into an open package.
pub struct Writer {
    package: Arc<OpenPackage>,
    transfer: Arc<Transfer>,
    slot: TransferSlot,
    limits: Limits,
    pub claims: Box<dyn PathClaims>,
    /// Is true once this request has opened a new entry for a file.
    has_added_a_file: bool,
    /// Holds the time at which the latest job for a part started.
    last_start: Instant,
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
            last_start: Instant::now(),
            jobs: JoinSet::new(),
        }
    }

    /// Writes all files and empty folders of the body. Returns once every file is finalized.
    pub async fn write(&mut self, contents: &mut Contents) -> Result<(), Failure> {
        while let Some(new) = self.unless_job_fails(contents.next()).await? {
            self.write_file(new, contents).await?;
        }
        for path in contents.paths.empty_folders() {
            self.claims.take(&path, EntryKind::Folder).await?;
            let stored = self.package.journal.get(&path);
            if stored.is_some_and(|stored| stored.is_folder) {
                continue;
            }
            let package = self.package.clone();
            let (turn, _) = self.turn(0).await?;
            self.jobs.spawn(async move {
                let _turn = turn;
                package.add(&path, EntryKind::Folder, None, None).await?;
                Ok(())
            });
        }
        self.finish().await
    }

    /// Reads one file, and starts a job for each part that storage lacks. The last jobs may still
    /// be running when this method returns.
    async fn write_file(&mut self, new: NewFile, contents: &mut Contents) -> Result<(), Failure> {
        let (mut file, mut resumption) = self.open(&new).await?;
        let slot = self.slot.clone();
        let layout = file.layout;
        let mut size = 0;
        self.transfer.note_part_bytes(layout.part_bytes);
        for index in 0..layout.parts {
            let limit = match new.length {
                Some(length) => layout.part_bytes.min(length - size),
                None => layout.part_bytes,
            };
            let temp_dir = &file.context().files.temp_dir;
            let part = self
                .unless_job_fails(Part::read(contents, limit, &slot, temp_dir))
                .await?;
            if new.length.is_some() && part.length < limit {
                return Err(cut_off());
            }
            if part.length == 0 && index > 0 {
                break;
            }
            size += part.length;
            if let Some(etag) = resumption.etag_of(index, &part) {
                self.transfer.skip(part.length);
                file.record_part(index, etag);
                let is_last = index + 1 == layout.parts;
                resumption.skip(part, is_last).await;
            } else {
                self.put_new_part(&mut file, &mut resumption, index, part)
                    .await?;
            }
        }
        let bytes_after_last_part = self.unless_job_fails(contents.read(1)).await?;
        if bytes_after_last_part.is_some() {
            return Err(Reason::FileTooLarge.because(format!(
                "An upload of unknown length can have {}. Send it with a length, or raise \
                 files.stream_part_size.",
                ByteSize(size)
            )));
        }
        let read = contents.end_file(new);
        let checksum = Checksum {
            size: read.size,
            xxh64: read.xxh64,
        };
        self.end_file(file, resumption, checksum).await
    }

    /// Claims the file's path, and either continues an earlier upload of the file or begins a new
    /// upload.
    async fn open(&mut self, new: &NewFile) -> Result<(Arc<OpenFile>, Resumption), Failure> {
        self.claims.take(&new.path, EntryKind::File).await?;
        if let Some((file, resumption)) =
            Resumption::find(&self.package, new, &self.limits, &self.slot).await?
        {
            return Ok((file.into(), resumption));
        }
        let file = if self.has_added_a_file {
            let settings = &self.package.context.files.settings;
            let layout = self.limits.layout(&new.path, new.length, settings)?;
            OpenFile::new(&self.package, new.clone(), layout)
        } else {
            // The first file is added before its bytes are read, since MASV may refuse it or name
            // other limits.
            OpenFile::add_now(&self.package, new.clone(), &mut self.limits).await?
        };
        self.has_added_a_file = true;
        Ok((file.into(), Resumption::Fresh))
    }

    /// Sends a part that storage does not have. If the file has to start over first, `file` is
    /// replaced.
    async fn put_new_part(
        &mut self,
        file: &mut Arc<OpenFile>,
        resumption: &mut Resumption,
        index: u64,
        part: Part,
    ) -> Result<(), Failure> {
        match resumption {
            Resumption::Fresh => {}
            Resumption::Confirmed { .. } => resumption.before_sending(file, index).await?,
            Resumption::Finalized { .. } => *file = self.start_over(file, resumption).await?,
            Resumption::Unconfirmed { .. } => {
                // The writer waits for this part, because the result shows whether the earlier
                // upload still exists.
                resumption.before_sending(file, index).await?;
                let transfer = self.transfer.clone();
                let (turn, in_flight) = self.turn(part.length).await?;
                let sent = self
                    .unless_job_fails(send(file, index, &part, in_flight, &transfer))
                    .await;
                drop(turn);
                match sent {
                    Ok(_) => {
                        resumption.confirm();
                        return Ok(());
                    }
                    Err(_) if file.was_refused() => {
                        *file = self.start_over(file, resumption).await?
                    }
                    Err(failure) => return Err(failure),
                }
            }
        }
        self.put_part(file, index, part).await
    }

    /// Waits for a turn, and starts a job that sends `part`.
    async fn put_part(
        &mut self,
        file: &Arc<OpenFile>,
        index: u64,
        part: Part,
    ) -> Result<(), Failure> {
        // Parts that start together also end together, and a crash just before their end would lose
        // them all. A resumable upload therefore staggers its parts, unless no job is running.
        let is_resumable = part.xxh64().is_some();
        if let Some(gap) = self.slot.gap_between_parts(part.length)
            && is_resumable
            && let Ok(outcome) = timeout_at(self.last_start + gap, self.finish()).await
        {
            outcome?;
        }
        let file = file.clone();
        let transfer = self.transfer.clone();
        let (turn, in_flight) = self.turn(part.length).await?;
        self.last_start = Instant::now();
        let slot = self.slot.clone();
        self.jobs.spawn(async move {
            let is_whole = send(&file, index, &part, in_flight, &transfer).await?;
            drop(part);
            if is_whole {
                finalize(&file, turn, &slot).await
            } else {
                Ok(())
            }
        });
        Ok(())
    }

    /// Handles the end of a file whose bytes had the checksum `read`. If storage has all parts, the
    /// file is finalized here, and otherwise by the job of its last part.
    async fn end_file(
        &mut self,
        mut file: Arc<OpenFile>,
        mut resumption: Resumption,
        read: Checksum,
    ) -> Result<(), Failure> {
        match resumption {
            Resumption::Fresh | Resumption::Confirmed { .. } => {}
            Resumption::Finalized { checksum, .. } if checksum == read => return Ok(()),
            Resumption::Finalized { .. } => file = self.start_over(&file, &mut resumption).await?,
            Resumption::Unconfirmed { .. } => {
                // Every part was skipped, so only finalizing shows whether the parts still exist.
                if file.record_end(read) {
                    let _turn = self.turn(0).await?;
                    match self.unless_job_fails(file.finalize()).await {
                        Err(_) if file.was_refused() => {}
                        outcome => return outcome,
                    }
                }
                file = self.start_over(&file, &mut resumption).await?;
            }
        }
        if file.record_end(read) {
            let (turn, _) = self.turn(0).await?;
            let slot = self.slot.clone();
            self.jobs
                .spawn(async move { finalize(&file, turn, &slot).await });
        }
        Ok(())
    }

    /// Gives the file a new entry, and sends the parts that were skipped.
    async fn start_over(
        &mut self,
        old: &OpenFile,
        resumption: &mut Resumption,
    ) -> Result<Arc<OpenFile>, Failure> {
        let skipped = resumption.give_up(old)?;
        self.transfer
            .rewind(skipped.iter().map(|part| part.length).sum());
        let file = Arc::new(OpenFile::new(&self.package, old.new.clone(), old.layout));
        for (index, part) in (0..).zip(skipped) {
            self.put_part(&file, index, part).await?;
        }
        Ok(file)
    }

    /// Waits for a turn to send `bytes`, unless a job fails first.
    async fn turn(&mut self, bytes: u64) -> Result<(Turn, InFlight), Failure> {
        let slot = self.slot.clone();
        self.unless_job_fails(async { Ok(slot.turn(bytes).await) })
            .await
    }

    /// Runs `work`, unless a job fails first.
    async fn unless_job_fails<T>(
        &mut self,
        work: impl Future<Output = Result<T, Failure>>,
    ) -> Result<T, Failure> {
        tokio::select! {
            biased;
            Err(failure) = self.finish() => Err(failure),
            outcome = work => outcome,
        }
    }

    /// Waits for all running jobs. If a job fails, the other jobs are aborted.
    pub async fn finish(&mut self) -> Result<(), Failure> {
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
async fn send(
    file: &OpenFile,
    index: u64,
    part: &Part,
    in_flight: InFlight,
    transfer: &Transfer,
) -> Result<bool, Failure> {
    let etag = file.send_part(index, part, in_flight).await?;
    transfer.advance(part.length);
    if let Some(xxh64) = part.xxh64() {
        file.note(Event::Stored(index, xxh64, etag.clone()));
    }
    Ok(file.record_part(index, etag))
}

/// Finalizes a whole file.
///
/// If the file's id is not stored yet, the job gives up its turn while it waits for the journal.
/// Other files can then go on, so one write to the store serves many files.
async fn finalize(file: &OpenFile, mut turn: Turn, slot: &TransferSlot) -> Result<(), Failure> {
    if let Some(position) = file.unstored_id() {
        drop(turn);
        file.package.journal.let_events_gather().await;
        file.package.fence.pass(position).await?;
        (turn, _) = slot.turn(0).await;
    }
    let outcome = file.finalize().await;
    drop(turn);
    outcome
}
