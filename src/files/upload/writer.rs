//! The multipart writer. It reads each file part by part, while earlier parts and files are on their way to storage.

use std::sync::Arc;
use std::time::SystemTime;

use bytesize::ByteSize;
use tokio::task::JoinSet;

use super::file::{NewFile, OpenFile, Uploaded};
use super::incoming::cut_off;
use super::layout::Limits;
use super::package::Package;
use super::part::Part;
use super::source::Source;
use crate::failure::{Failure, Reason};
use crate::files::scheduler::Share;

pub struct Writer {
    package: Arc<Package>,
    share: Share,
    limits: Limits,
    pub is_empty: bool,
    /// Each sends one part. The one that completes a file finalizes it.
    jobs: JoinSet<Result<Option<Uploaded>, Failure>>,
    uploaded: Vec<Uploaded>,
}

impl Writer {
    pub fn new(package: Arc<Package>, share: Share, limits: Limits) -> Self {
        Self { package, share, limits, is_empty: true, jobs: JoinSet::new(), uploaded: Vec::new() }
    }

    /// Returns once the file has been read. Its last parts may still be under way.
    pub async fn write_file(&mut self, new: NewFile, source: &mut impl Source) -> Result<(), Failure> {
        let (file, share) = (self.open(new).await?, self.share.clone());
        let (layout, mut size) = (file.layout, 0);
        for index in 0..layout.parts {
            let limit = file.new.length.map_or(layout.part_bytes, |length| layout.part_bytes.min(length - size));
            let part = self.alongside(Part::read(source, limit, &share, &file.context().files.temp_dir)).await?;
            if file.new.length.is_some() && part.length < limit {
                return Err(cut_off());
            }
            if part.length == 0 && index > 0 {
                break;
            }
            size += part.length;
            self.put_part(&file, index, part).await?;
        }
        if self.alongside(source.read(1)).await?.is_some() {
            return Err(Reason::FileTooLarge.because(format!(
                "An upload of unknown length can have {}. Send it with a length, or raise files.stream_part_size.",
                ByteSize(size)
            )));
        }
        match file.end(size) {
            true => self.start(0, async move { file.finalize().await.map(Some) }).await,
            false => Ok(()),
        }
    }

    pub async fn add_folder(&mut self, path: String) -> Result<(), Failure> {
        let package = self.package.clone();
        let add = async move { package.entries.add("directory", &path, None, SystemTime::now()).await.map(|_| None) };
        self.start(0, add).await
    }

    async fn open(&mut self, new: NewFile) -> Result<Arc<OpenFile>, Failure> {
        let settings = &self.package.context.files.settings;
        let mut file = OpenFile::new(self.package.clone(), self.limits.layout(&new.path, new.length, settings)?, new);
        // The first file is added before its bytes are read, since MASV may refuse it or name other limits.
        if std::mem::take(&mut self.is_empty) {
            self.limits = self.limits.updated(&file.entry().await?.reply);
            file.layout = self.limits.layout(&file.new.path, file.new.length, settings)?;
        }
        Ok(file.into())
    }

    async fn put_part(&mut self, file: &Arc<OpenFile>, index: u64, part: Part) -> Result<(), Failure> {
        let (file, length) = (file.clone(), part.length);
        let job = async move {
            let is_whole = file.send_part(index, part).await?;
            if is_whole { file.finalize().await.map(Some) } else { Ok(None) }
        };
        self.start(length, job).await
    }

    /// Waits for the scheduler to give the job its turn.
    async fn start(
        &mut self,
        bytes: u64,
        job: impl Future<Output = Result<Option<Uploaded>, Failure>> + Send + 'static,
    ) -> Result<(), Failure> {
        let share = self.share.clone();
        let turn = self.alongside(async { Ok(share.turn(bytes).await) }).await?;
        self.jobs.spawn(async move {
            let _turn = turn;
            job.await
        });
        Ok(())
    }

    /// Runs `work`, unless a job fails first.
    pub async fn alongside<T>(&mut self, work: impl Future<Output = Result<T, Failure>>) -> Result<T, Failure> {
        tokio::select! {
            biased;
            Err(failure) = self.join_all() => Err(failure),
            outcome = work => outcome,
        }
    }

    async fn join_all(&mut self) -> Result<(), Failure> {
        while let Some(outcome) = self.jobs.join_next().await {
            let outcome = outcome.map_err(|_| Reason::Internal.because("A part ended unexpectedly. Report this."));
            self.uploaded.extend(outcome??);
        }
        Ok(())
    }

    /// Returns the files by path, once all of them are finalized.
    pub async fn finish(&mut self) -> Result<Vec<Uploaded>, Failure> {
        self.join_all().await?;
        self.uploaded.sort_by(|one, other| one.path.cmp(&other.path));
        Ok(std::mem::take(&mut self.uploaded))
    }

    pub async fn abort(mut self) {
        self.jobs.shutdown().await;
    }
}
