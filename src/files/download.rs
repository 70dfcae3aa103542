//! Handles `GET` and `HEAD /files/packages/ID/PATH`, which serve a file, a folder's listing or a
//! folder as a tar.
//!
//! The handler looks the path up in the package's file list, which is held as a [`Tree`]. The
//! *catalog* fetches these lists from MASV and caches them. The body of a file or a tar is a
//! sequence of [`Segment`]s, which [`ReadAhead`] fetches from storage and hands to the client in
//! order.
//!
//! An *unfinished* file is a file that MASV lists although its upload was never completed. Such a
//! file cannot be served, and [`Tree::get`] does not find it.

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
use super::scheduler::ClientSilence;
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
use object::{DownloadSource, StoredObject, file_infected};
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
        // Normalizing drops the `./` that rclone puts before a name that has a colon.
        path: path::normalize(&target.path),
        log_entry: LogEntry::of(&request.extensions)?.clone(),
        is_head: request.method == Method::HEAD,
    };
    let view = download.view_for(&options).await;
    let view = view.map_err(with_expiry_hint)?;
    let unfinished = view.unfinished_to_report(&download.path);
    let mut node = view.tree.get(&download.path);
    if node.is_none()
        && let Some(unfinished_path) = unfinished.first()
    {
        if *unfinished_path == download.path {
            return download.refuse_unless_head(unfinished_file_failure(unfinished_path));
        }
        // The unfinished file lies below the path, so the path names a folder. The tree lacks that
        // folder because it holds only unfinished files.
        node = Some(Node::Folder);
    }
    match node {
        Some(Node::Folder) => {
            download
                .serve_folder(view, &unfinished, &options, &request)
                .await
        }
        Some(Node::File(_)) if options.wants_tar || options.has_trailing_slash => {
            Err(download.not_found("is a file, not a folder. Leave out the slash and ?tar"))
        }
        Some(Node::File(file)) => {
            // The file list is released before the download, which may be slow. The catalog cannot
            // evict a list while someone holds it.
            drop(view);
            download.serve_file(&file, &request.headers).await
        }
        None => Err(download.not_found("is not in the package. Its listing shows what is")),
    }
}

/// Says what a request asks for, apart from its path.
struct DownloadOptions {
    /// Is set by `?tar`.
    wants_tar: bool,
    /// Is set if the URL's path ends with a slash, which asks for a folder's listing.
    has_trailing_slash: bool,
    listing_format: ListingFormat,
    /// Says whether a person in a browser or a tool such as rclone would read an HTML listing.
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
    /// Reads the options from the request's URL and headers. Fails if the query is invalid.
    ///
    /// For a folder's URL, the function also removes any `utm_` tracking fields from `target`.
    fn of(target: &mut RequestTarget, request: &Parts) -> Result<Self, Failure> {
        let headers = &request.headers;
        let wants_tar = target.flag("tar")?;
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
        let has_trailing_slash = request.uri.path().ends_with('/');
        if has_trailing_slash {
            // Unknown query fields are refused. If `?zip` were ignored, for example, a tool would
            // save the listing as if it were an archive. A browser is exempt, because its user sees
            // the mistake.
            target.refuse_unknown_fields_except_from_browser(headers, &["tar", "recursive"])?;
        }
        Ok(Self {
            wants_tar,
            has_trailing_slash,
            listing_format,
            audience,
        })
    }
}

/// Holds what is known about the package that a request reads.
struct PackageView {
    tree: Arc<Tree>,
    /// Holds the package's name, state and so on. The details are blank if the reply does not need
    /// them or MASV did not give them.
    details: Arc<Details>,
}

impl PackageView {
    /// Returns the paths of the unfinished files at or below `path` that a client must be told of.
    /// Returns no paths if the details show that the package is open, because unfinished files are
    /// normal while files are still being added. With blank details, the paths are returned.
    fn unfinished_to_report(&self, path: &str) -> Vec<String> {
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
    log_entry: Arc<LogEntry>,
    is_head: bool,
}

impl Download {
    /// Returns the package's file list and details. The kind of reply decides how fresh the list
    /// must be, and whether the details are fetched at all.
    async fn view_for(&self, options: &DownloadOptions) -> Result<PackageView, Failure> {
        if options.wants_tar || options.listing_format == ListingFormat::RecursiveJson {
            self.complete_view().await
        } else if options.has_trailing_slash && options.listing_format == ListingFormat::Html {
            self.view_for_html_listing(options.audience).await
        } else {
            Ok(PackageView {
                tree: self.tree_for_path().await?,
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
    async fn view_for_html_listing(&self, audience: Audience) -> Result<PackageView, Failure> {
        let Context { catalog, api, .. } = &self.context;
        let started = Instant::now();
        // A tool that mirrors a package lists one subfolder after another. Those listings reuse
        // cached details, which saves a call to MASV for each subfolder. The details of an open
        // package are not reused, because the package may have been finalized since.
        if audience == Audience::Tool
            && !self.path.is_empty()
            && let Some(details) = catalog.details.recent(api, &self.package)
            && !details.is_open()
        {
            let tree = self.tree_for_path().await?;
            return Ok(PackageView { tree, details });
        }
        let fetched = catalog.details.fetch(api, &self.package).await;
        let details = fetched.details;
        let tree = if details.is_finalized() {
            // The list must be complete. With a list that was cached while the package was still
            // open, a mirroring tool would miss the last files and yet report success.
            self.complete_tree(&details, started).await?
        } else if fetched.package_may_be_gone {
            // MASV has refused to give the details, so the package may no longer exist.
            self.rechecked_tree().await?
        } else {
            self.tree_for_path().await?
        };
        Ok(PackageView { tree, details })
    }

    /// Returns the cached file list if the requested path is in that list. Otherwise asks the
    /// catalog for a newer list, because the path may have been added since.
    async fn tree_for_path(&self) -> Result<Arc<Tree>, Failure> {
        let Context { catalog, api, .. } = &self.context;
        let started = Instant::now();
        let tree = catalog.tree(api, &self.package, catalog::MAX_AGE).await?;
        if tree.get(&self.path).is_some() {
            return Ok(tree);
        }
        // The old list is released, so that the catalog can evict it to make room for the new list.
        drop(tree);
        catalog.tree_after_miss(api, &self.package, started).await
    }

    /// Asks the catalog for a newer file list, even if the cached list has the path. A cached list
    /// can outlive its package, and only a new fetch shows that the package is gone.
    async fn rechecked_tree(&self) -> Result<Arc<Tree>, Failure> {
        let Context { catalog, api, .. } = &self.context;
        let started = Instant::now();
        // The request is treated as if its path were missing from the cached list. If no list is
        // cached, `tree` fetches the list, and `tree_after_miss` reuses that fetch.
        catalog.tree(api, &self.package, catalog::MAX_AGE).await?;
        catalog.tree_after_miss(api, &self.package, started).await
    }

    /// Returns a file list that lacks no file. The cached list will do if the package is finalized
    /// and the list has all of its files. Otherwise the result comes from a call to MASV that began
    /// at `not_before` or later.
    async fn complete_tree(
        &self,
        details: &Details,
        not_before: Instant,
    ) -> Result<Arc<Tree>, Failure> {
        let Context { catalog, api, .. } = &self.context;
        let top_folder = "";
        if let Some(tree) = catalog.cached(api, &self.package)
            && details.is_finalized()
            && details.total_files == Some(tree.count() as u64)
            && tree.unfinished_within(top_folder).next().is_none()
        {
            return Ok(tree);
        }
        // A maximum age of zero rules out any list whose fetch began before `not_before`.
        let tree = catalog
            .tree_since(api, &self.package, not_before, Duration::ZERO)
            .await?;
        Ok(tree)
    }

    /// Serves a folder as a tar or a listing. `unfinished` holds the paths of the unfinished files
    /// below the folder.
    async fn serve_folder(
        &self,
        view: PackageView,
        unfinished: &[String],
        options: &DownloadOptions,
        request: &Parts,
    ) -> Result<Response, Failure> {
        let PackageView { tree, details } = view;
        let folder = Folder::new(tree, &self.path);
        if options.wants_tar {
            if let Some(file) = unfinished.first() {
                return Err(unfinished_file_failure(file));
            }
            return self.serve_tar(folder, &details).await;
        }
        if options.has_trailing_slash {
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
        // The URL names a folder but lacks the trailing slash. Only a client that accepts HTML is
        // redirected to the listing, because `curl -O` would save the redirect as an empty file and
        // report success.
        if page::accepts(&request.headers, "text/html") {
            let location = format!("./{}/", encode(self.base_name()));
            return Ok(Redirect::temporary(&location).into_response());
        }
        Err(self.not_found(
            "is a folder. End the URL with a slash for its listing, or with /?tar for its files",
        ))
    }

    /// Serves a file, or the range of it that the request's headers ask for.
    async fn serve_file(
        &self,
        file: &File,
        request_headers: &HeaderMap,
    ) -> Result<Response, Failure> {
        if file.is_infected {
            return self.refuse_unless_head(file_infected(&self.path));
        }
        // A package's file never changes, so its id can serve as a strong ETag.
        let etag = header_value(format!("\"{}\"", encode(&file.id)));
        // A time before 1970 is left out, because httpdate would panic on it.
        let modified = file.modified.filter(|time| *time >= SystemTime::UNIX_EPOCH);
        let modified = modified.map(|time| header_value(httpdate::fmt_http_date(time)));
        if range::is_not_modified(request_headers, &etag, modified.as_ref()) {
            return Ok((StatusCode::NOT_MODIFIED, [(ETAG, etag)]).into_response());
        }
        // HTTP defines ranges only for `GET`, so `HEAD` ignores the `Range` header.
        let selection = if self.is_head {
            Selection::Whole
        } else {
            range::select(request_headers, file.size, &etag, modified.as_ref())
        };

        // `Content-Disposition` has no `filename`, so clients take the name from the URL. rclone
        // would mistake a `filename` for the file's whole path, and then skip every file in a
        // folder.
        let mut headers = attachment_headers("application/octet-stream");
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
        let source = self.source_with_quota(length).await?;
        let object = StoredObject::new(&source, &self.path, file, length);
        let segment = Segment::Stored(Arc::new(object), range);
        let body = self.start_body(std::iter::once(segment), length).await?;
        Ok((status, headers, body).into_response())
    }

    /// Serves a folder and everything below it as a tar.
    async fn serve_tar(&self, folder: Folder, details: &Details) -> Result<Response, Failure> {
        // Only the files' bytes count against the quota, and not the tar's headers and padding.
        let stored_bytes = folder.totals().bytes;
        let archive = Archive::new(folder).await?;
        let name = if self.path.is_empty() {
            details.title()
        } else {
            self.base_name()
        };
        let file_name = path::to_safe_name(&format!("{name}.tar"));
        let length = archive.length();
        let mut headers = attachment_headers("application/x-tar");
        headers.insert(CONTENT_DISPOSITION, disposition_with_name(&file_name));
        headers.insert(CONTENT_LENGTH, length.into());
        if self.is_head {
            return Ok(headers.into_response());
        }
        let source = self.source_with_quota(stored_bytes).await?;
        let segments = archive.into_segments(source).await?;
        let body = self.start_body(segments, length).await?;
        Ok((headers, body).into_response())
    }

    /// Reserves `bytes` of the client's download quota, and returns the [`DownloadSource`] that the
    /// download's files share. The source keeps the reservation. Fails if the quota has no room.
    async fn source_with_quota(&self, bytes: u64) -> Result<Arc<DownloadSource>, Failure> {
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
    async fn start_body(
        &self,
        segments: impl Iterator<Item = Segment> + Send + 'static,
        length: u64,
    ) -> Result<Body, Failure> {
        let Context {
            files, throttles, ..
        } = &self.context;
        // `client_wait` tells the scheduler for how long the client has not been reading. When too
        // many transfers are running, the scheduler may end such a download by cancelling
        // `hang_up`, which closes the client's connection. An error in the body would have no
        // effect, because nothing polls the body while the client is not reading.
        let client_wait = ClientSilence::new(self.context.hang_up.clone());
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
        let watcher = self.spawn_revocation_watcher(&transfer);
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

    /// Spawns a task that closes the client's connection if a reload of the settings forbids the
    /// download. The body cannot do the watching itself, because nothing polls the body while the
    /// client is not reading.
    fn spawn_revocation_watcher(&self, transfer: &Arc<Transfer>) -> AbortOnDropHandle<()> {
        let context = self.context.clone();
        // The client must keep the right to ask MASV for a download from this package. That right
        // is the same for every file, so `FILE` stands in for a file's id.
        let calls = [Call::download(&self.package, "FILE").into()];
        // The transfer and the log entry write their log lines when they are dropped. The task
        // holds weak references, so that it does not delay those lines.
        let transfer = Arc::downgrade(transfer);
        let log_entry = Arc::downgrade(&self.log_entry);
        AbortOnDropHandle::new(tokio::spawn(async move {
            let refusal = context.api.wait_until_forbidden(&calls).await;
            if let Some(transfer) = transfer.upgrade() {
                transfer.set_outcome(Err(refusal.clone()));
            }
            if let Some(log_entry) = log_entry.upgrade() {
                log_entry.note_broken_off(refusal);
            }
            context.hang_up.cancel();
        }))
    }

    /// Refuses a file that is listed but cannot be served. `HEAD` still succeeds, because rclone
    /// silently skips a file whose `HEAD` fails, and would then report a complete copy.
    fn refuse_unless_head(&self, failure: Failure) -> Result<Response, Failure> {
        if self.is_head {
            Ok(attachment_headers("application/octet-stream").into_response())
        } else {
            Err(failure)
        }
    }

    /// Returns the path's last component, such as `b` for `a/b`. Returns the package's id for the
    /// top folder.
    fn base_name(&self) -> &str {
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

/// Adds the likely cause to a failure that reports a missing package or link.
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

fn unfinished_file_failure(path: &str) -> Failure {
    Reason::FileUnfinished.because(format!(
        "The upload of {} is not finished, so the proxy serves neither it nor a tar that would \
         lack it. The other files can be fetched one by one. If the package is finalized, ask the \
         sender to send this one again.",
        path::quoted(path)
    ))
}

/// Returns headers that make a browser save the body and never run it. Strangers write the files in
/// a package, and a file that ran as a page from the proxy's origin could use the account.
fn attachment_headers(content_type: &'static str) -> HeaderMap {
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
