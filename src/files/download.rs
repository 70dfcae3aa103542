//! Handles `GET` and `HEAD /files/packages/ID/PATH`, which serve a file, a folder's listing or a
//! folder as a tar.
//!
//! The handler looks the path up in the package's file list. The body of a file or a tar is a
//! sequence of segments, which [`ReadAhead`] fetches from storage and hands to the client in order.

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
use super::target::RequestTarget;
use super::transfers::{Direction, Transfer};
use super::tree::{File, Folder, Node, Tree};
use super::{catalog, path};
use crate::failure::{Failure, Reason};
use crate::masv::Call;
use crate::page;
use crate::proxy::LogEntry;
use archive::Archive;
use listing::{Audience, FolderListing};
use object::{DownloadSource, StoredObject, refuse_infected};
use range::Selection;
use read_ahead::{ReadAhead, Segment};

/// Serves whatever the request's path names in a package.
pub async fn get(
    context: Context,
    mut target: RequestTarget,
    request: Parts,
) -> Result<Response, Failure> {
    let options = DownloadOptions::of(&mut target, &request)?;
    let download = Download {
        context,
        package: target.id,
        // rclone puts `./` before a name that has a colon.
        path: path::normalize(&target.path),
        entry: LogEntry::of(&request.extensions)?.clone(),
        is_head: request.method == Method::HEAD,
    };
    let view = download.view_for(&options).await;
    let view = view.map_err(with_expiry_hint)?;
    let unfinished = view.unfinished_within(&download.path);
    let node = match (view.tree.get(&download.path), unfinished.first()) {
        (None, Some(file)) if *file == download.path => {
            return download.refuse(unfinished_file(file));
        }
        // The tree lacks a folder that holds only unfinished files.
        (None, Some(_)) => Some(Node::Folder),
        (node, _) => node,
    };
    match node {
        Some(Node::Folder) => download.folder(view, &unfinished, &options, &request).await,
        Some(Node::File(_)) if options.is_tar || options.has_slash => {
            Err(download.not_found("is a file, not a folder. Leave out the slash and ?tar"))
        }
        Some(Node::File(file)) => {
            // The catalog cannot evict a list that someone holds, and the download may be slow.
            drop(view);
            download.file(&file, &request.headers).await
        }
        None => Err(download.not_found("is not in the package. Its listing shows what is")),
    }
}

/// Says what a request asks for, apart from its path.
struct DownloadOptions {
    /// Is set by `?tar`.
    is_tar: bool,
    /// Is set if the URL's path ends with a slash, which asks for a folder's listing.
    has_slash: bool,
    listing_format: ListingFormat,
    audience: Audience,
}

#[derive(Clone, Copy, PartialEq)]
enum ListingFormat {
    Html,
    /// Lists what lies directly in the folder.
    Json,
    /// Lists everything below the folder, as `?recursive` asks.
    RecursiveJson,
}

impl DownloadOptions {
    fn of(target: &mut RequestTarget, request: &Parts) -> Result<Self, Failure> {
        let headers = &request.headers;
        let is_tar = target.flag("tar")?;
        let listing_format = if target.flag("recursive")? {
            ListingFormat::RecursiveJson
        } else if page::accepts(headers, "application/json") {
            ListingFormat::Json
        } else {
            ListingFormat::Html
        };
        let audience = if page::is_navigation(headers) {
            Audience::Browser
        } else {
            Audience::Tool
        };
        let has_slash = request.uri.path().ends_with('/');
        if has_slash {
            // If `?zip` were ignored, the client would save the listing as its archive.
            target.allow_on_page(headers, &["tar", "recursive"])?;
        }
        Ok(Self {
            is_tar,
            has_slash,
            listing_format,
            audience,
        })
    }
}

/// Holds what is known about the package that a request reads.
struct PackageView {
    tree: Arc<Tree>,
    /// Is empty if the reply needs no details.
    details: Arc<Details>,
}

impl PackageView {
    /// Returns the paths of the unfinished files at or below `path` that a client must be told of.
    /// An open package is expected to have unfinished files, so its listing and its tar leave those
    /// files out.
    fn unfinished_within(&self, path: &str) -> Vec<String> {
        if self.details.is_open() {
            return Vec::new();
        }
        self.tree
            .unfinished_within(path)
            .map(str::to_owned)
            .collect()
    }
}

/// Serves one request for a path in a package.
struct Download {
    context: Context,
    package: String,
    /// Holds the path inside the package, without a trailing slash.
    path: String,
    entry: Arc<LogEntry>,
    is_head: bool,
}

impl Download {
    /// Returns the package's file list and details, each as current as the wanted reply needs.
    async fn view_for(&self, options: &DownloadOptions) -> Result<PackageView, Failure> {
        if options.is_tar || options.listing_format == ListingFormat::RecursiveJson {
            self.complete_view().await
        } else if options.has_slash && options.listing_format == ListingFormat::Html {
            self.view_for_page(options.audience).await
        } else {
            Ok(PackageView {
                tree: self.tree().await?,
                details: Arc::default(),
            })
        }
    }

    /// Returns the view for a tar or a recursive listing, which must lack no file.
    async fn complete_view(&self) -> Result<PackageView, Failure> {
        let Context { catalog, api, .. } = &self.context;
        let started = Instant::now();
        let details = catalog.details.fetch(api, &self.package).await.details;
        let tree = self.complete_tree(&details, started).await?;
        Ok(PackageView { tree, details })
    }

    /// Returns the view for an HTML listing.
    async fn view_for_page(&self, audience: Audience) -> Result<PackageView, Failure> {
        let Context { catalog, api, .. } = &self.context;
        let started = Instant::now();
        // A tool that mirrors many subfolders gets cached details, to save a call for each folder.
        if audience == Audience::Tool
            && !self.path.is_empty()
            && let Some(details) = catalog.details.recent(api, &self.package)
            && !details.is_open()
        {
            let tree = self.tree().await?;
            return Ok(PackageView { tree, details });
        }
        let fetched = catalog.details.fetch(api, &self.package).await;
        let details = fetched.details;
        let tree = if details.is_finalized() {
            // A list from before the package was finalized would let a mirror succeed without the
            // last files.
            self.complete_tree(&details, started).await?
        } else if fetched.may_be_lost {
            self.rechecked_tree().await?
        } else {
            self.tree().await?
        };
        Ok(PackageView { tree, details })
    }

    /// Returns the cached list if it has the path. Otherwise the path may be new, so a newer list
    /// is returned.
    async fn tree(&self) -> Result<Arc<Tree>, Failure> {
        let Context { catalog, api, .. } = &self.context;
        let started = Instant::now();
        let tree = catalog.tree(api, &self.package, catalog::MAX_AGE).await?;
        if tree.get(&self.path).is_some() {
            return Ok(tree);
        }
        drop(tree);
        catalog.tree_after_miss(api, &self.package, started).await
    }

    /// Returns a newer list even if the cached list has the path, because a cached list can outlive
    /// its package.
    async fn rechecked_tree(&self) -> Result<Arc<Tree>, Failure> {
        let Context { catalog, api, .. } = &self.context;
        let started = Instant::now();
        catalog.tree(api, &self.package, catalog::MAX_AGE).await?;
        catalog.tree_after_miss(api, &self.package, started).await
    }

    /// Returns a list that lacks no file. The cached list will do if it has all the files of a
    /// finalized package. Otherwise the list is no older than `asked`.
    async fn complete_tree(&self, details: &Details, asked: Instant) -> Result<Arc<Tree>, Failure> {
        let Context { catalog, api, .. } = &self.context;
        if let Some(tree) = catalog.cached(api, &self.package)
            && details.is_finalized()
            && details.total_files == Some(tree.count() as u64)
            && tree.unfinished_within("").next().is_none()
        {
            return Ok(tree);
        }
        let tree = catalog
            .tree_since(api, &self.package, asked, Duration::ZERO)
            .await?;
        Ok(tree)
    }

    /// Serves a folder as a tar or a listing. `unfinished` holds the paths of the unfinished files
    /// below the folder.
    async fn folder(
        &self,
        view: PackageView,
        unfinished: &[String],
        options: &DownloadOptions,
        request: &Parts,
    ) -> Result<Response, Failure> {
        let PackageView { tree, details } = view;
        let folder = Folder::new(tree, &self.path);
        if options.is_tar {
            if let Some(file) = unfinished.first() {
                return Err(unfinished_file(file));
            }
            return self.tar(folder, &details).await;
        }
        if options.has_slash {
            let listing = FolderListing {
                folder,
                package: &self.package,
                path: &self.path,
                unfinished,
            };
            return Ok(match options.listing_format {
                ListingFormat::Html => listing.html(&details, options.audience, request.uri.path()),
                ListingFormat::Json => listing.json(),
                ListingFormat::RecursiveJson => listing.recursive_json(&details),
            });
        }
        // Only a browser is redirected to the listing. `curl -O` would save the redirect as an
        // empty file, and report success.
        if page::accepts(&request.headers, "text/html") {
            let location = format!("./{}/", encode(self.name()));
            return Ok(Redirect::temporary(&location).into_response());
        }
        Err(self.not_found(
            "is a folder. End the URL with a slash for its listing, or with /?tar for its files",
        ))
    }

    /// Serves a file, or the range of it that the request's headers ask for.
    async fn file(&self, file: &File, request: &HeaderMap) -> Result<Response, Failure> {
        if let Err(infected) = refuse_infected(&self.path, file) {
            return self.refuse(infected);
        }
        // A package's file never changes, so its id is a strong validator.
        let etag = header_value(format!("\"{}\"", encode(&file.id)));
        // httpdate panics on a time before 1970.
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

        // The reply names no `filename`, so clients take the name from the URL. rclone would take a
        // `filename` for the whole path, and then skip every file in a folder.
        let mut headers = attachment("application/octet-stream");
        headers.insert(ACCEPT_RANGES, HeaderValue::from_static("bytes"));
        headers.insert(ETAG, etag);
        if let Some(modified) = modified {
            headers.insert(LAST_MODIFIED, modified);
        }
        let (status, range) = match selection {
            Selection::Whole => (StatusCode::OK, 0..file.size),
            Selection::Part(range) => {
                let value = format!("bytes {}-{}/{}", range.start, range.end - 1, file.size);
                headers.insert(CONTENT_RANGE, header_value(value));
                (StatusCode::PARTIAL_CONTENT, range)
            }
            Selection::Unsatisfiable => return Ok(range_not_satisfiable(file.size)),
        };
        let length = range.end - range.start;
        headers.insert(CONTENT_LENGTH, length.into());
        if self.is_head {
            return Ok(headers.into_response());
        }
        let source = self.reserve_quota(length).await?;
        let object = StoredObject::new(&source, &self.path, file, length);
        let segment = Segment::Stored(Arc::new(object), range);
        let body = self.body(std::iter::once(segment), length).await?;
        Ok((status, headers, body).into_response())
    }

    /// Serves a folder and everything below it as a tar.
    async fn tar(&self, folder: Folder, details: &Details) -> Result<Response, Failure> {
        let stored_bytes = folder.totals().bytes;
        let archive = Archive::new(folder).await?;
        let name = if self.path.is_empty() {
            details.title()
        } else {
            self.name()
        };
        let file_name = path::single_name(&format!("{name}.tar"));
        let length = archive.length();
        let mut headers = attachment("application/x-tar");
        headers.insert(CONTENT_DISPOSITION, disposition_with_name(&file_name));
        headers.insert(CONTENT_LENGTH, length.into());
        if self.is_head {
            return Ok(headers.into_response());
        }
        let source = self.reserve_quota(stored_bytes).await?;
        let segments = archive.into_segments(source).await?;
        let body = self.body(segments, length).await?;
        Ok((headers, body).into_response())
    }

    /// Reserves `bytes` of the client's download quota, and returns the source that holds the
    /// reservation. Fails if the quota has no room.
    async fn reserve_quota(&self, bytes: u64) -> Result<Arc<DownloadSource>, Failure> {
        let meter = &self.context.api.caller().meter;
        let reservation = meter.reserve(bytes).await?;
        Ok(Arc::new(DownloadSource {
            context: self.context.clone(),
            package: self.package.clone(),
            reservation,
        }))
    }

    /// Starts the transfer, and returns a body that streams `segments`.
    ///
    /// A failure in the middle closes the connection short of the announced `length`, so no client
    /// mistakes a broken download for a whole download.
    async fn body(
        &self,
        segments: impl Iterator<Item = Segment> + Send + 'static,
        length: u64,
    ) -> Result<Body, Failure> {
        let Context {
            files, throttles, ..
        } = &self.context;
        // Evicting this download closes the client's connection, which is the only way to end a
        // reply that is not being read.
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
        // The first piece is fetched before the reply begins, so that an early failure still gets a
        // proper status.
        let first = pieces.next().await?;
        // The stream carries the watcher, so that the watcher lives as long as the body.
        let rest = stream::try_unfold(
            (pieces, watcher),
            async |(mut pieces, watcher)| match pieces.next().await? {
                Some(piece) => Ok::<_, Failure>(Some((piece, (pieces, watcher)))),
                None => Ok(None),
            },
        );
        Ok(Body::from_stream(stream::iter(first.map(Ok)).chain(rest)))
    }

    /// Spawns a task that closes the client's connection when a reload forbids the download. The
    /// watch needs a task, because nothing polls the body of a reply that is not being read.
    fn end_if_revoked(&self, transfer: &Arc<Transfer>) -> AbortOnDropHandle<()> {
        let context = self.context.clone();
        // The policy does not look at the file's id, so a placeholder will do.
        let calls = [Call::download(&self.package, "FILE").into()];
        // The transfer and the log entry write their log lines when they are dropped. The task
        // holds weak references, so that it does not delay those lines.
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

    /// Refuses a file that is listed but cannot be served. `HEAD` still succeeds, because rclone
    /// silently skips a file whose `HEAD` fails, and would then report a complete copy.
    fn refuse(&self, failure: Failure) -> Result<Response, Failure> {
        if self.is_head {
            Ok(attachment("application/octet-stream").into_response())
        } else {
            Err(failure)
        }
    }

    /// Returns the last name of the path, or the package's id for the top folder.
    fn name(&self) -> &str {
        if self.path.is_empty() {
            return &self.package;
        }
        let (_folder, name) = path::split(&self.path);
        name
    }

    /// Returns a 404 in which `fault` completes a sentence that starts with the path.
    fn not_found(&self, fault: &str) -> Failure {
        let path = path::quoted(&format!("/{}", self.path));
        Reason::NotFound.because(format!("{path} {fault}."))
    }
}

/// Adds the likely cause to a failure that says that the package or its link is not there.
fn with_expiry_hint(mut failure: Failure) -> Failure {
    if matches!(
        failure.reason,
        Reason::PackageNotFound | Reason::NotFound | Reason::LinkRefused
    ) {
        failure.detail = format!(
            "The package may have expired or been deleted. {}",
            failure.detail
        );
    }
    failure
}

fn range_not_satisfiable(size: u64) -> Response {
    let detail = format!("The file has {size} bytes, and the range starts beyond them.");
    let failure = Reason::RangeNotSatisfiable.because(detail);
    ([(CONTENT_RANGE, format!("bytes */{size}"))], failure).into_response()
}

fn unfinished_file(path: &str) -> Failure {
    Reason::FileUnfinished.because(format!(
        "The upload of {} is not finished, so the proxy serves neither it nor a tar that would \
         lack it. The other files can be fetched one by one. If the package is finalized, ask the \
         sender to send this one again.",
        path::quoted(path)
    ))
}

/// Returns headers that make a browser save the body and never run it. Strangers write these files,
/// and a file that ran as a page from the proxy's origin could use the account.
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

/// Returns a `Content-Disposition` with the name in both forms of RFC 6266, because curl reads only
/// the plain ASCII form.
fn disposition_with_name(name: &str) -> HeaderValue {
    let is_plain = |letter: char| letter.is_ascii_alphanumeric() || " .-_()".contains(letter);
    let plain = name.replace(|letter| !is_plain(letter), "_");
    let encoded = encode(name);
    header_value(format!(
        "attachment; filename=\"{plain}\"; filename*=UTF-8''{encoded}"
    ))
}

fn header_value(text: String) -> HeaderValue {
    text.try_into().expect("the text is printable ASCII")
}
