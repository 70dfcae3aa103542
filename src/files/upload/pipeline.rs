//! Reading the body part by part, while earlier parts and files are on their way to storage.
//!
//! One future reads, in order. It starts a job for each file, and hands that job its parts. A failure anywhere drops
//! the reader and all jobs.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use axum::body::Body;
use bytesize::{ByteSize, MIB};
use futures_util::future::{BoxFuture, try_join};
use futures_util::{FutureExt, StreamExt, TryStreamExt, stream};
use serde::Serialize;
use tokio::sync::{Semaphore, mpsc, oneshot};

use super::file::OpenFile;
use super::incoming::{Incoming, cut_off};
use super::layout::{Layout, Limits};
use super::package::Package;
use super::part::Part;
use super::paths::Paths;
use super::untar;
use crate::failure::{Failure, Reason};
use crate::files::context::Context;
use crate::files::path;

const MAX_TAR_ENTRIES: usize = 100_000;
/// Small files wait on round trips rather than on bandwidth, so more of them go at once.
const SMALL_FILES_PER_PART: usize = 4;
const SMALL_FILE_BYTES: u64 = MIB;

pub enum Content<'a> {
    File { path: &'a str },
    Tar { folder: &'a str, paths: Paths },
}

#[derive(Serialize)]
pub struct Uploaded {
    id: String,
    path: String,
    size: u64,
}

/// Yields `None` for a folder.
type Job<'a> = BoxFuture<'a, Result<Option<Uploaded>, Failure>>;

/// Returns once the body has ended and every file in it is finalized.
pub async fn run(
    context: &Context,
    package: &Package,
    limits: Limits,
    body: &mut Incoming,
    content: Content<'_>,
) -> Result<Vec<Uploaded>, Failure> {
    let parallel = context.files.settings.parallel;
    let (jobs, mut started) = mpsc::channel(1);
    let slots = Arc::new(Semaphore::new(parallel));
    let reader = Reader { context, package, body, jobs, slots, limits, is_first_file: true, is_tar: false };
    let finished = stream::poll_fn(|cx| started.poll_recv(cx)).buffer_unordered(parallel * SMALL_FILES_PER_PART);
    let ((), finished): (_, Vec<_>) = try_join(reader.read(content), finished.try_collect()).await?;
    let mut files: Vec<Uploaded> = finished.into_iter().flatten().collect();
    files.sort_by(|one, other| one.path.cmp(&other.path));
    Ok(files)
}

struct Reader<'a> {
    context: &'a Context,
    package: &'a Package,
    body: &'a mut Incoming,
    jobs: mpsc::Sender<Job<'a>>,
    /// One for each large part that this upload holds.
    slots: Arc<Semaphore>,
    limits: Limits,
    is_first_file: bool,
    is_tar: bool,
}

impl<'a> Reader<'a> {
    async fn read(mut self, content: Content<'_>) -> Result<(), Failure> {
        match content {
            Content::File { path } => self.read_file(path.to_owned(), self.body.length(), SystemTime::now()).await,
            Content::Tar { folder, paths } => Self { is_tar: true, ..self }.read_tar(folder, paths).await,
        }
    }

    async fn read_tar(mut self, folder: &str, mut paths: Paths) -> Result<(), Failure> {
        let body = std::mem::replace(self.body, Incoming::new(Body::empty(), Duration::MAX));
        let (tar, mut entries) = (Arc::new(tokio::sync::Mutex::new((untar::Tar::new(body), Ok(())))), 0);
        loop {
            let Some(entry) = tar.lock().await.0.next().await? else { break };
            let path = path::check(&format!("./{folder}/{}", entry.path)).map_err(|fault| {
                untar::invalid(format!("holds {}, whose full path {fault}. Shorten it", path::quoted(&entry.path)))
            })?;
            match entry.size {
                Some(_) => paths.add_file(&path)?,
                None => paths.add_folder(&path)?,
            }
            entries += 1;
            if entries.max(paths.added_count()) > MAX_TAR_ENTRIES {
                return Err(untar::invalid("has over 100,000 files and folders. Send it as several packages"));
            }
            if entry.size.is_some() {
                let pieces = stream::unfold(tar.clone(), async |shared| {
                    let (tar, outcome) = &mut *shared.clone().lock_owned().await;
                    let piece = tar.read(u64::MAX).await.map_err(|failure| *outcome = Err(failure)).ok()??;
                    Some((Ok::<_, Failure>(piece), shared))
                });
                *self.body = Incoming::new(Body::from_stream(pieces), Duration::MAX);
                let read = self.read_file(path, entry.size, entry.modified).await;
                *self.body = Incoming::new(Body::empty(), Duration::MAX);
                tar.lock().await.1.clone().and(read)?;
            }
        }
        if self.is_first_file {
            return Err(untar::invalid("holds no file. Check the names that tar was given"));
        }
        let entries = &self.package.entries;
        for path in paths.into_empty_folders() {
            let add = async move { entries.add("directory", &path, None, SystemTime::now()).await };
            self.start(add.map(|added| added.map(|_| None)).boxed()).await;
        }
        Ok(())
    }

    async fn read_file(&mut self, path: String, length: Option<u64>, modified: SystemTime) -> Result<(), Failure> {
        let (context, settings) = (self.context, &self.context.files.settings);
        let mut layout = self.limits.layout(&path, length, settings)?;
        let mut file = OpenFile::add(context, self.package, path.clone(), length, modified).boxed();
        // The first file is added before its bytes are read, since MASV may refuse it or name other limits.
        if std::mem::take(&mut self.is_first_file) {
            let added = file.await?;
            self.limits = self.limits.updated(&added.reply);
            layout = self.limits.layout(&path, length, settings)?;
            file = std::future::ready(Ok(added)).boxed();
        }
        let ((parts, received), (whole, size)) = (mpsc::unbounded_channel(), oneshot::channel());
        self.start(async move { store(file.await?, layout, received, size).await.map(Some) }.boxed()).await;
        let _ = whole.send(self.read_parts(length, layout, parts).await?);
        Ok(())
    }

    /// Returns the file's size, if all of it came.
    async fn read_parts(
        &mut self,
        length: Option<u64>,
        layout: Layout,
        parts: mpsc::UnboundedSender<(u64, Part)>,
    ) -> Result<u64, Failure> {
        let is_small = layout.parts == 1 && length.is_some_and(|length| length <= SMALL_FILE_BYTES);
        let mut size = 0;
        for index in 0..layout.parts {
            let limit = length.map_or(layout.part_bytes, |length| layout.part_bytes.min(length - size));
            // Waiting for a byte first means that a silent client holds no memory.
            if !self.body.has_more().await? && index > 0 {
                break;
            }
            let slot = if is_small { None } else { self.slots.clone().acquire_owned().await.ok() };
            let part = Part::read(self.body, limit, slot, &self.context.files).await?;
            if length.is_some() && part.length < limit {
                break;
            }
            size += part.length;
            let _ = parts.send((index, part));
        }
        match length {
            Some(length) if size < length => Err(if self.is_tar { untar::truncated() } else { cut_off() }),
            None if self.body.has_more().await? => Err(Reason::FileTooLarge.because(format!(
                "An upload of unknown length can have {}. Send it with a length, or raise files.stream_part_size.",
                ByteSize(size)
            ))),
            _ => Ok(size),
        }
    }

    /// Waits while too many jobs are under way.
    async fn start(&mut self, job: Job<'a>) {
        // The receiver lives as long as the reader does.
        let _ = self.jobs.send(job).await;
    }
}

/// Finalizes the file only once the reader has confirmed its size.
async fn store(
    file: OpenFile<'_>,
    layout: Layout,
    mut parts: mpsc::UnboundedReceiver<(u64, Part)>,
    size: oneshot::Receiver<u64>,
) -> Result<Uploaded, Failure> {
    let open = &file;
    let send = |(index, part)| async move { open.send_part(layout, index, &part).await.map(|etag| (index, etag)) };
    // The reader's slots bound how many parts are under way.
    let sent = stream::poll_fn(|cx| parts.poll_recv(cx)).map(send).buffer_unordered(usize::MAX);
    let etags: BTreeMap<u64, String> = sent.try_collect().await?;
    let size = size.await.map_err(|_| cut_off())?;
    file.finalize(layout, size, etags.into_values().collect()).await?;
    Ok(Uploaded { id: file.id, path: file.path, size })
}
