//! The multipart writer. It reads each file part by part, while earlier parts and files are on their way to storage.

use std::sync::Arc;

use bytesize::ByteSize;
use tokio::task::JoinSet;
use tokio::time::{Instant, timeout_at};

use super::claims::Claims;
use super::contents::{Contents, NewFile, ReadFile};
use super::file::OpenFile;
use super::incoming::cut_off;
use super::journal::Event;
use super::layout::Limits;
use super::package::Package;
use super::part::Part;
use super::resume::Earlier;
use crate::failure::{Failure, Reason};
use crate::files::scheduler::{InFlight, TransferSlot, Turn};
use crate::files::transfers::Transfer;

pub struct Writer {
    package: Arc<Package>,
    transfer: Arc<Transfer>,
    slot: TransferSlot,
    limits: Limits,
    pub claims: Claims,
    has_added: bool,
    last_start: Instant,
    /// Each sends one part. The one that makes a file whole finalizes it.
    jobs: JoinSet<Result<(), Failure>>,
}

impl Writer {
    pub fn new(
        package: Arc<Package>,
        transfer: Arc<Transfer>,
        slot: TransferSlot,
        limits: Limits,
    ) -> Self {
        let claims = Claims::new(package.clone());
        Self {
            package,
            transfer,
            slot,
            limits,
            claims,
            has_added: false,
            last_start: Instant::now(),
            jobs: JoinSet::new(),
        }
    }

    /// Returns once the body has ended and every file in it is finalized.
    pub async fn write(&mut self, contents: &mut Contents) -> Result<(), Failure> {
        while let Some(new) = self.alongside(contents.next()).await? {
            self.write_file(new, contents).await?;
        }
        for path in contents.paths.empty_folders() {
            self.claims.take(&path, false).await?;
            if !self
                .package
                .entries
                .journal
                .get(&path)
                .is_some_and(|known| known.is_folder)
            {
                let (package, (turn, _)) = (self.package.clone(), self.turn(0).await?);
                self.spawn(turn, async move {
                    package.entries.add(&path, true, None, None).await.map(drop)
                });
            }
        }
        self.finish().await
    }

    /// Returns once the file has been read. Its last parts may still be under way.
    async fn write_file(&mut self, new: NewFile, contents: &mut Contents) -> Result<(), Failure> {
        let ((mut file, mut earlier), slot) = (self.open(&new).await?, self.slot.clone());
        let (layout, mut size) = (file.layout, 0);
        self.transfer.note_part_bytes(layout.part_bytes);
        for index in 0..layout.parts {
            let limit = new.length.map_or(layout.part_bytes, |length| {
                layout.part_bytes.min(length - size)
            });
            let part = self
                .alongside(Part::read(
                    contents,
                    limit,
                    &slot,
                    &file.context().files.temp_dir,
                ))
                .await?;
            if new.length.is_some() && part.length < limit {
                return Err(cut_off());
            }
            if part.length == 0 && index > 0 {
                break;
            }
            size += part.length;
            if let Some(etag) = earlier.etag_of(index, &part) {
                self.transfer.skip(part.length);
                file.has_stored(index, etag);
                earlier.skip(part, index + 1 == layout.parts).await;
            } else if earlier.is_in_doubt {
                file = self
                    .put_first_new_part(file, &mut earlier, index, part)
                    .await?;
            } else {
                earlier.before_sending(&file, index).await;
                self.put_part(&file, index, part).await?;
            }
        }
        if self.alongside(contents.read(1)).await?.is_some() {
            return Err(Reason::FileTooLarge.because(format!(
                "An upload of unknown length can have {}. Send it with a length, or raise files.stream_part_size.",
                ByteSize(size)
            )));
        }
        self.end_file(file, earlier, contents.end_file(new)).await
    }

    async fn open(&mut self, new: &NewFile) -> Result<(Arc<OpenFile>, Earlier), Failure> {
        self.claims.take(&new.path, true).await?;
        if let Some((file, earlier)) =
            Earlier::find(&self.package, new, &self.limits, &self.slot).await?
        {
            return Ok((file.into(), earlier));
        }
        // The first file is added before its bytes are read, since MASV may refuse it or name other limits.
        let file = if std::mem::replace(&mut self.has_added, true) {
            let layout =
                self.limits
                    .layout(&new.path, new.length, &self.package.context.files.settings)?;
            OpenFile::new(&self.package, new.clone(), layout, None)
        } else {
            OpenFile::add_now(&self.package, new.clone(), &mut self.limits).await?
        };
        Ok((file.into(), Earlier::default()))
    }

    async fn put_part(
        &mut self,
        file: &Arc<OpenFile>,
        index: u64,
        part: Part,
    ) -> Result<(), Failure> {
        // Parts that start together also end together, and a crash just before that would lose them all.
        if let Some(gap) = part.xxh64().and(self.slot.stagger(part.length)) {
            timeout_at(self.last_start + gap, self.finish())
                .await
                .unwrap_or(Ok(()))?;
        }
        let (file, transfer, (turn, in_flight)) = (
            file.clone(),
            self.transfer.clone(),
            self.turn(part.length).await?,
        );
        self.last_start = Instant::now();
        self.spawn(turn, async move {
            let is_whole = send(&file, index, &part, in_flight, &transfer).await?;
            drop(part);
            if is_whole {
                file.finalize().await
            } else {
                Ok(())
            }
        });
        Ok(())
    }

    /// Waits for the part, since it shows whether the earlier upload can go on. Returns the file to go on with.
    async fn put_first_new_part(
        &mut self,
        file: Arc<OpenFile>,
        earlier: &mut Earlier,
        index: u64,
        part: Part,
    ) -> Result<Arc<OpenFile>, Failure> {
        if earlier.finalized().is_none() {
            earlier.before_sending(&file, index).await;
            let (transfer, (_turn, in_flight)) =
                (self.transfer.clone(), self.turn(part.length).await?);
            match self
                .alongside(send(&file, index, &part, in_flight, &transfer))
                .await
            {
                Err(_) if file.was_refused() => {}
                outcome => return outcome.map(|_| earlier.confirm()).map(|()| file),
            }
        }
        let file = self.start_over(&file, earlier).await?;
        self.put_part(&file, index, part).await.map(|()| file)
    }

    async fn end_file(
        &mut self,
        mut file: Arc<OpenFile>,
        mut earlier: Earlier,
        read: &ReadFile,
    ) -> Result<(), Failure> {
        if earlier.finalized() == Some((read.size, read.xxh64)) {
            return Ok(());
        }
        if earlier.is_in_doubt {
            if earlier.finalized().is_none() && file.has_ended(read.size, read.xxh64) {
                let _turn = self.turn(0).await?;
                match self.alongside(file.finalize()).await {
                    Err(_) if file.was_refused() => {}
                    outcome => return outcome,
                }
            }
            file = self.start_over(&file, &mut earlier).await?;
        }
        if file.has_ended(read.size, read.xxh64) {
            let (turn, _) = self.turn(0).await?;
            self.spawn(turn, async move { file.finalize().await });
        }
        Ok(())
    }

    /// Gives the file a new entry, and sends the parts that were skipped.
    async fn start_over(
        &mut self,
        old: &OpenFile,
        earlier: &mut Earlier,
    ) -> Result<Arc<OpenFile>, Failure> {
        let (skipped, bytes) = earlier.give_up(old)?;
        self.transfer.rewind(bytes);
        let file = Arc::new(OpenFile::new(
            &self.package,
            old.new.clone(),
            old.layout,
            None,
        ));
        for (index, part) in (0..).zip(skipped) {
            self.put_part(&file, index, part).await?;
        }
        Ok(file)
    }

    async fn turn(&mut self, bytes: u64) -> Result<(Turn, InFlight), Failure> {
        let slot = self.slot.clone();
        self.alongside(async { Ok(slot.turn(bytes).await) }).await
    }

    fn spawn(
        &mut self,
        turn: Turn,
        job: impl Future<Output = Result<(), Failure>> + Send + 'static,
    ) {
        self.jobs.spawn(async move {
            let _turn = turn;
            job.await
        });
    }

    /// Runs `work`, unless a job fails first.
    async fn alongside<T>(
        &mut self,
        work: impl Future<Output = Result<T, Failure>>,
    ) -> Result<T, Failure> {
        tokio::select! {
            biased;
            Err(failure) = self.finish() => Err(failure),
            outcome = work => outcome,
        }
    }

    /// Waits for the parts that are under way. The first to fail ends the others.
    pub async fn finish(&mut self) -> Result<(), Failure> {
        while let Some(outcome) = self.jobs.join_next().await {
            let panicked =
                |_| Err(Reason::Internal.because("A part ended unexpectedly. Report this."));
            outcome
                .unwrap_or_else(panicked)
                .inspect_err(|_| self.jobs.abort_all())?;
        }
        Ok(())
    }

    pub async fn abort(mut self) {
        self.jobs.shutdown().await;
    }
}

/// Sends a part, and records it. Returns whether that has made the file whole.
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
    Ok(file.has_stored(index, etag))
}
