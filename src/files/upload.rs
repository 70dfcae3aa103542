//! `PUT /files/…`: one file or a tar, into a new package, a portal or an open package.

mod destination;
mod entries;
mod file;
mod incoming;
mod layout;
mod package;
mod part;
mod paths;
mod preflight;
mod source;
mod untar;
mod writer;

use std::sync::Arc;
use std::time::SystemTime;

use axum::extract::Request;
use axum::response::{IntoResponse, Response};
use http::header::{CONTENT_ENCODING, CONTENT_RANGE, CONTENT_TYPE};
use http::request::Parts;
use http::{HeaderMap, StatusCode};
use serde::Serialize;

use super::context::Context;
use super::json_line::JsonLine;
use super::path;
use super::target::Target;
use super::transfers::Direction;
use crate::failure::{Failure, Reason};
use destination::Destination;
use file::{NewFile, Uploaded};
use incoming::Incoming;
use layout::Limits;
use package::Package;
use paths::{Claim, Paths};
use untar::Tar;
use writer::Writer;

const MAX_TAR_ENTRIES: usize = 100_000;

#[derive(Serialize)]
struct Receipt {
    package_id: String,
    files: Vec<Uploaded>,
    #[serde(skip_serializing_if = "Option::is_none")]
    link: Option<String>,
}

pub async fn to_team(context: Context, target: Target, request: Request) -> Response {
    let destination = Destination::team(&target, request.headers());
    answer(context, target, destination, request).await
}

pub async fn to_portal(context: Context, target: Target, request: Request) -> Response {
    let destination = Destination::portal(&target, request.headers());
    answer(context, target, destination, request).await
}

pub async fn to_package(context: Context, target: Target, request: Request) -> Response {
    let destination = Destination::package(&target, request.headers());
    answer(context, target, destination, request).await
}

async fn answer(
    context: Context,
    target: Target,
    destination: Result<Destination, Failure>,
    request: Request,
) -> Response {
    let (head, body) = request.into_parts();
    let body = Incoming::new(body, context.files.stall);
    let upload = destination.and_then(|destination| Upload::new(&target, &head, destination, body.length()));
    // A task of its own, so that it cleans up even if the client hangs up and this handler is dropped.
    let task = context.files.uploads.clone().spawn(async move { upload?.run(&context, body).await });
    match task.await {
        Ok(Ok(receipt)) => (StatusCode::CREATED, JsonLine(receipt)).into_response(),
        Ok(Err(failure)) => failure.into_response(),
        Err(_) => Reason::Internal.because("The upload ended unexpectedly. Report this.").into_response(),
    }
}

struct Upload {
    destination: Destination,
    /// The file, or for a tar the folder that its files go under.
    path: String,
    is_tar: bool,
}

impl Upload {
    fn new(target: &Target, request: &Parts, destination: Destination, length: Option<u64>) -> Result<Self, Failure> {
        let is_tar = target.switch("unpack")?;
        let path = path::check(&target.path).map_err(|fault| {
            Reason::InvalidPath.because(format!("The path {} {fault}. Choose another.", path::quoted(&target.path)))
        })?;
        if !is_tar && (path.is_empty() || target.path.ends_with('/')) {
            return Err(Reason::InvalidPath
                .because("The path names no file. End it with the file's name, or add ?unpack if the body is a tar."));
        }
        // Otherwise the file would get an odd name, and go to nobody.
        if ["&to=", "&from=", "&name=", "&message=", "&team=", "&unpack"]
            .iter()
            .any(|field| request.uri.path().contains(field))
        {
            return Err(Reason::InvalidQuery
                .because("The query starts with & and must start with ?. If & is part of the name, write it as %26."));
        }
        check_plain_body(&request.headers, length)?;
        Ok(Self { destination, path, is_tar })
    }

    /// All that can be refused without the body comes first, because reading it sends `100 Continue`.
    async fn run(self, context: &Context, mut body: Incoming) -> Result<Receipt, Failure> {
        preflight::check(&context.api, &self.destination).await?;
        let limits = Limits::fetch(&context.api).await;
        let (mut paths, _claim) = match &self.destination {
            Destination::Package(id) => {
                let claim = if self.is_tar { None } else { Some(Claim::take(context, id, &self.path)?) };
                (Paths::in_package(&context.api, id).await?, claim)
            }
            _ => (Paths::default(), None),
        };
        if self.is_tar {
            paths.check_folder(&self.path)?;
        } else {
            paths.add_file(&self.path)?;
            limits.layout(&self.path, body.length(), &context.files.settings)?;
        }
        let package = Arc::new(Package::open(context, self.destination, &self.path).await?);

        let client = &context.api.caller().client.name;
        let transfer = context.files.transfers.start(client, Direction::Upload, &package.id, &self.path, body.length());
        let transfer = body.report_to(transfer);
        let mut writer = Writer::new(package.clone(), context.files.scheduler.share(), limits);
        let filled = async {
            if self.is_tar {
                write_tar(&mut writer, Tar::new(body), &self.path, paths).await?;
            } else {
                refuse_empty_pipe(&mut body).await?;
                let file = NewFile { path: self.path.clone(), length: body.length(), modified: SystemTime::now() };
                writer.write_file(file, &mut body).await?;
            }
            writer.finish().await
        };
        let filled = context.files.stopping.run_until_cancelled(filled).await;
        writer.abort().await;
        let outcome = match filled.unwrap_or_else(|| Err(Reason::NotReady.because("The proxy is shutting down."))) {
            Ok(files) => package.deliver().await.map(|()| files),
            Err(failure) => Err(package.discard(failure).await),
        };
        context.catalog.forget(&package.id);
        transfer.end(outcome.as_ref().map(drop).map_err(Failure::clone));
        Ok(Receipt { files: outcome?, package_id: package.id.clone(), link: package.link.clone() })
    }
}

async fn write_tar(writer: &mut Writer, mut tar: Tar, folder: &str, mut paths: Paths) -> Result<(), Failure> {
    let mut entries = 0;
    while let Some(entry) = writer.alongside(tar.next()).await? {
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
            writer.write_file(NewFile { path, length: entry.size, modified: entry.modified }, &mut tar).await?;
        }
    }
    if writer.is_empty {
        return Err(untar::invalid("holds no file. Check the names that tar was given"));
    }
    for path in paths.into_empty_folders() {
        writer.add_folder(path).await?;
    }
    Ok(())
}

/// Each of these bodies would be stored as a short or wrong file.
fn check_plain_body(headers: &HeaderMap, length: Option<u64>) -> Result<(), Failure> {
    let whole = length.filter(|length| *length > 0).map(|length| format!("bytes 0-{}/{length}", length - 1));
    let detail = if headers.get(CONTENT_RANGE).is_some_and(|range| whole.is_none_or(|whole| *range != whole)) {
        "An upload cannot be resumed or sent in pieces. Send the whole file, with no Content-Range."
    } else if headers.get(CONTENT_ENCODING).is_some_and(|coding| coding != "identity") {
        "An upload is stored as it is sent, and is not decoded. Send it with no Content-Encoding."
    } else if headers.get(CONTENT_TYPE).is_some_and(|kind| kind.as_bytes().starts_with(b"multipart/form-data")) {
        "The body must be the file itself, and not a form. With curl, use -T in place of -F."
    } else {
        return Ok(());
    };
    Err(Reason::InvalidBody.because(detail))
}

/// curl sends this for a folder, and so does a pipe from a program that has failed.
async fn refuse_empty_pipe(body: &mut Incoming) -> Result<(), Failure> {
    if body.length().is_some() || body.has_more().await? {
        return Ok(());
    }
    Err(Reason::InvalidBody.because(
        "The upload has no length and no bytes. Check the program that feeds the pipe. To send a folder, pipe a tar \
         of it and add ?unpack. To send an empty file, give Content-Length: 0.",
    ))
}
