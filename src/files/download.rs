//! `GET` and `HEAD /files/packages/ID/PATH`: a file, a listing or a tar.

mod archive;
mod listing;
mod object;
mod range;
mod read_ahead;
pub mod tar_header;

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use axum::body::Body;
use axum::response::{IntoResponse, Redirect, Response};
use futures_util::{StreamExt, stream};
use http::header::{
    ACCEPT_RANGES, CACHE_CONTROL, CONTENT_DISPOSITION, CONTENT_LENGTH, CONTENT_RANGE,
    CONTENT_SECURITY_POLICY, CONTENT_TYPE, ETAG, LAST_MODIFIED, X_CONTENT_TYPE_OPTIONS,
};
use http::request::Parts;
use http::{HeaderMap, HeaderValue, Method, StatusCode};
use tokio::time::Instant;
use tokio_util::task::AbortOnDropHandle;

use super::api::encode;
use super::catalog::Details;
use super::context::Context;
use super::scheduler::ClientWait;
use super::target::Target;
use super::transfers::{Direction, Transfer};
use super::tree::{File, Folder, Node, Tree};
use super::{catalog, path};
use crate::failure::{Failure, Reason};
use crate::masv::Call;
use crate::page;
use crate::proxy::LogEntry;
use archive::Archive;
use listing::Listing;
use object::{DownloadSource, Object, refuse_infected};
use range::Selection;
use read_ahead::{ReadAhead, Segment};

pub async fn get(
    context: Context,
    mut target: Target,
    request: Parts,
) -> Result<Response, Failure> {
    let wants_tar = target.switch("tar")?;
    let is_recursive = target.switch("recursive")?;
    let has_slash = request.uri.path().ends_with('/');
    let headers = &request.headers;
    let is_browser = page::is_navigation(headers);
    if has_slash {
        // With `?zip`, the client would save the listing as its archive.
        target.allow_on_page(headers, &["tar", "recursive"])?;
    }
    // rclone puts `./` before a name that has a colon.
    let path = path::normalize(&target.path);
    let download = Download {
        context,
        package: target.id,
        path,
        entry: LogEntry::of(&request.extensions)?.clone(),
        is_head: request.method == Method::HEAD,
    };
    let is_json = page::accepts(headers, "application/json");
    let found = match (wants_tar || is_recursive, has_slash && !is_json) {
        (true, _) => download.current_tree().await,
        (false, true) => download.described_tree(is_browser).await,
        (false, false) => download
            .tree(false)
            .await
            .map(|tree| (tree, Arc::default())),
    };
    let (tree, details) = found.map_err(|failure| match failure.reason {
        Reason::PackageNotFound | Reason::NotFound | Reason::LinkRefused => Failure {
            detail: format!(
                "The package may have expired or been deleted. {}",
                failure.detail
            ),
            ..failure
        },
        _ => failure,
    })?;
    // An open package is expected to have unfinished files, so its page and its tar leave them out.
    let missing: Vec<String> = if details.is_open() {
        Vec::new()
    } else {
        let unfinished = tree.unfinished_within(&download.path);
        unfinished.map(str::to_owned).collect()
    };
    let node = match (tree.get(&download.path), missing.first()) {
        (None, Some(file)) if *file == download.path => {
            return download.refuse(unfinished_file(file));
        }
        (None, Some(_)) => Some(Node::Folder),
        (node, _) => node,
    };
    match node {
        Some(Node::Folder) if wants_tar => {
            if let Some(file) = missing.first() {
                return Err(unfinished_file(file));
            }
            download
                .tar(Folder::new(tree, &download.path), &details)
                .await
        }
        Some(Node::Folder) if has_slash => {
            let package = &download.package;
            let path = &download.path;
            let listing = Listing {
                folder: Folder::new(tree, path),
                package,
                path,
                unfinished: &missing,
            };
            Ok(match (is_recursive, is_json) {
                (true, _) => listing.recursive_json(&details),
                (false, true) => listing.json(),
                (false, false) => listing.html(&details, is_browser, request.uri.path()),
            })
        }
        // Only a browser is redirected: `curl -O` would save the redirect as an empty file, and succeed.
        Some(Node::Folder) if page::accepts(headers, "text/html") => {
            Ok(Redirect::temporary(&format!("./{}/", encode(download.name()))).into_response())
        }
        Some(Node::Folder) => Err(download.not_found(
            "is a folder. End the URL with a slash for its listing, or with /?tar for its files",
        )),
        Some(Node::File(_)) if wants_tar || has_slash => {
            Err(download.not_found("is a file, not a folder. Leave out the slash and ?tar"))
        }
        Some(Node::File(file)) => {
            drop(tree);
            download.file(&file, headers).await
        }
        None => Err(download.not_found("is not in the package. Its listing shows what is")),
    }
}

struct Download {
    context: Context,
    package: String,
    /// Without a trailing slash.
    path: String,
    entry: Arc<LogEntry>,
    is_head: bool,
}

impl Download {
    /// A list from the cache may lack a new file, or outlive its package.
    async fn tree(&self, may_be_lost: bool) -> Result<Arc<Tree>, Failure> {
        let Context { catalog, api, .. } = &self.context;
        let started = Instant::now();
        let tree = catalog.tree(api, &self.package, catalog::MAX_AGE).await?;
        if tree.get(&self.path).is_some() && !may_be_lost {
            return Ok(tree);
        }
        drop(tree);
        catalog.tree_after_miss(api, &self.package, started).await
    }

    /// A tool that mirrors many folders does not cost a call for each.
    async fn described_tree(
        &self,
        is_for_browser: bool,
    ) -> Result<(Arc<Tree>, Arc<Details>), Failure> {
        let Context { catalog, api, .. } = &self.context;
        let started = Instant::now();
        if !is_for_browser
            && !self.path.is_empty()
            && let Some(details) = catalog.details.recent(api, &self.package)
            && !details.is_open()
        {
            return Ok((self.tree(false).await?, details));
        }
        let (details, may_be_lost) = catalog.details.fetch(api, &self.package).await;
        // A list from before the package was finalized would let a mirror succeed without the last files.
        let tree = if details.is_finalized() {
            self.whole_tree(&details, started).await?
        } else {
            self.tree(may_be_lost).await?
        };
        Ok((tree, details))
    }

    async fn current_tree(&self) -> Result<(Arc<Tree>, Arc<Details>), Failure> {
        let Context { catalog, api, .. } = &self.context;
        let started = Instant::now();
        let (details, _) = catalog.details.fetch(api, &self.package).await;
        Ok((self.whole_tree(&details, started).await?, details))
    }

    /// Returns a list that lacks no file: one that has all the files of a finalized package, or is newer than `asked`.
    async fn whole_tree(&self, details: &Details, asked: Instant) -> Result<Arc<Tree>, Failure> {
        let Context { catalog, api, .. } = &self.context;
        if let Some(tree) = catalog.cached(api, &self.package)
            && details.is_finalized()
            && details.total_files == Some(tree.count() as u64)
            && tree.unfinished_within("").next().is_none()
        {
            return Ok(tree);
        }
        Ok(catalog
            .tree_since(api, &self.package, asked, Duration::ZERO)
            .await?)
    }

    async fn file(&self, file: &File, request: &HeaderMap) -> Result<Response, Failure> {
        if let Err(infected) = refuse_infected(&self.path, file) {
            return self.refuse(infected);
        }
        // A package's file never changes, so its id is a strong validator.
        let etag = header_value(format!("\"{}\"", encode(&file.id)));
        let modified = file.modified.filter(|time| *time >= SystemTime::UNIX_EPOCH);
        let modified = modified.map(|time| header_value(httpdate::fmt_http_date(time)));
        if range::is_not_modified(request, &etag, modified.as_ref()) {
            return Ok((StatusCode::NOT_MODIFIED, [(ETAG, etag)]).into_response());
        }
        let selection = if self.is_head {
            Selection::Whole
        } else {
            range::select(request, file.size, &etag, modified.as_ref())
        };

        // The URL gives the name. rclone would take a `filename` for the whole path, and skip every file in a folder.
        let mut headers = attachment("application/octet-stream");
        headers.extend([
            (ACCEPT_RANGES, HeaderValue::from_static("bytes")),
            (ETAG, etag),
        ]);
        headers.extend(modified.map(|modified| (LAST_MODIFIED, modified)));
        let (status, range) = match selection {
            Selection::Whole => (StatusCode::OK, 0..file.size),
            Selection::Part(range) => {
                let value = format!("bytes {}-{}/{}", range.start, range.end - 1, file.size);
                headers.insert(CONTENT_RANGE, header_value(value));
                (StatusCode::PARTIAL_CONTENT, range)
            }
            Selection::Unsatisfiable => {
                let detail = format!(
                    "The file has {} bytes, and the range starts beyond them.",
                    file.size
                );
                let failure = Reason::RangeNotSatisfiable.because(detail);
                return Ok(
                    ([(CONTENT_RANGE, format!("bytes */{}", file.size))], failure).into_response(),
                );
            }
        };
        let length = range.end - range.start;
        headers.insert(CONTENT_LENGTH, length.into());
        if self.is_head {
            return Ok(headers.into_response());
        }
        let object = Arc::new(Object::new(
            &self.source(length).await?,
            &self.path,
            file,
            length,
        ));
        Ok((
            status,
            headers,
            self.body([Segment::Stored(object, range)].into_iter(), length)
                .await?,
        )
            .into_response())
    }

    async fn tar(&self, folder: Folder, details: &Details) -> Result<Response, Failure> {
        let stored_bytes = folder.totals().bytes;
        let archive = Archive::new(folder).await?;
        let name = if self.path.is_empty() {
            details.title()
        } else {
            self.name()
        };
        let length = archive.length();
        let mut headers = attachment("application/x-tar");
        headers.insert(
            CONTENT_DISPOSITION,
            named(&path::single_name(&format!("{name}.tar"))),
        );
        headers.insert(CONTENT_LENGTH, length.into());
        if self.is_head {
            return Ok(headers.into_response());
        }
        Ok((
            headers,
            self.body(
                archive
                    .into_segments(self.source(stored_bytes).await?)
                    .await?,
                length,
            )
            .await?,
        )
            .into_response())
    }

    /// Refuses a download of `bytes` that the client's quota has no room for.
    async fn source(&self, bytes: u64) -> Result<Arc<DownloadSource>, Failure> {
        let reservation = self.context.api.caller().meter.reserve(bytes).await?;
        Ok(DownloadSource {
            context: self.context.clone(),
            package: self.package.clone(),
            reservation,
        }
        .into())
    }

    /// A failure breaks the connection short of the announced length, so no client takes a broken download as whole.
    async fn body(
        &self,
        segments: impl Iterator<Item = Segment> + Send + 'static,
        length: u64,
    ) -> Result<Body, Failure> {
        let Context {
            files, throttles, ..
        } = &self.context;
        // A reply that is not being read can be ended only with its connection.
        let client_wait = ClientWait::new(self.context.hang_up.clone());
        let slot = files
            .scheduler
            .admit(Direction::Download, client_wait.clone(), throttles)
            .await?;
        let transfer = Arc::new(self.context.start_transfer(
            Direction::Download,
            &self.package,
            &self.path,
            Some(length),
        ));
        let watcher = self.end_if_revoked(&transfer);
        let mut pieces = ReadAhead::new(slot, client_wait, transfer, segments, length);
        // Until storage has answered, a failure can still get its own status.
        let first = pieces.next().await?;
        let rest = stream::try_unfold((pieces, watcher), async |(mut pieces, watcher)| {
            Ok::<_, Failure>(pieces.next().await?.map(|piece| (piece, (pieces, watcher))))
        });
        Ok(Body::from_stream(stream::iter(first.map(Ok)).chain(rest)))
    }

    /// Closes the client's connection when a reload forbids the download. This has a task of its own, because nothing
    /// polls the body of a reply that is not being read.
    fn end_if_revoked(&self, transfer: &Arc<Transfer>) -> AbortOnDropHandle<()> {
        let context = self.context.clone();
        let calls = [Call::download(&self.package, "FILE").into()];
        // Each writes its line when it is dropped, which must not wait for this task.
        let transfer = Arc::downgrade(transfer);
        let entry = Arc::downgrade(&self.entry);
        AbortOnDropHandle::new(tokio::spawn(async move {
            let refusal = context.api.revoked(&calls).await;
            if let Some(transfer) = transfer.upgrade() {
                transfer.end(Err(refusal.clone()));
            }
            if let Some(entry) = entry.upgrade() {
                entry.note_broken_off(refusal);
            }
            context.hang_up.cancel();
        }))
    }

    /// Refuses a file that is listed but cannot be served. HEAD still succeeds, because rclone silently skips a file
    /// whose HEAD fails, and would report a whole copy.
    fn refuse(&self, failure: Failure) -> Result<Response, Failure> {
        if self.is_head {
            Ok(attachment("application/octet-stream").into_response())
        } else {
            Err(failure)
        }
    }

    fn name(&self) -> &str {
        if self.path.is_empty() {
            &self.package
        } else {
            path::split(&self.path).1
        }
    }

    fn not_found(&self, fault: &str) -> Failure {
        Reason::NotFound.because(format!(
            "{} {fault}.",
            path::quoted(&format!("/{}", self.path))
        ))
    }
}

fn unfinished_file(path: &str) -> Failure {
    Reason::FileUnfinished.because(format!(
        "The upload of {} is not finished, so the proxy serves neither it nor a tar that would lack it. The other \
         files can be fetched one by one. If the package is finalized, ask the sender to send this one again.",
        path::quoted(path)
    ))
}

/// Strangers write these files. One that a browser ran as a page from our origin could use the account.
fn attachment(content_type: &'static str) -> HeaderMap {
    HeaderMap::from_iter([
        (CONTENT_TYPE, HeaderValue::from_static(content_type)),
        (CONTENT_DISPOSITION, HeaderValue::from_static("attachment")),
        (X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff")),
        (
            CONTENT_SECURITY_POLICY,
            HeaderValue::from_static("sandbox; default-src 'none'"),
        ),
        (CACHE_CONTROL, HeaderValue::from_static("private, no-cache")),
    ])
}

/// With the name in both forms of RFC 6266, since curl reads only the plain one.
fn named(name: &str) -> HeaderValue {
    let plain = name.replace(
        |letter: char| !letter.is_ascii_alphanumeric() && !" .-_()".contains(letter),
        "_",
    );
    header_value(format!(
        "attachment; filename=\"{plain}\"; filename*=UTF-8''{}",
        encode(name)
    ))
}

fn header_value(text: String) -> HeaderValue {
    text.try_into().expect("the text is printable ASCII")
}
