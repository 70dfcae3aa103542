//! A folder's listing: HTML for browsers, wget and rclone, and JSON for programs. Both are written as they are read.

use std::collections::HashSet;
use std::convert::Infallible;
use std::iter::once;

use axum::body::Body;
use axum::response::{IntoResponse, Response};
use bytesize::ByteSize;
use futures_util::{StreamExt, stream};
use http::header::CONTENT_TYPE;
use maud::{Markup, html};
use serde_json::{Map, Value, json};

use crate::files::api::encode;
use crate::files::catalog::Details;
use crate::files::dates;
use crate::files::tree::{File, Folder, Node};
use crate::page;

const PIECE_BYTES: usize = 16 << 10;

pub struct Listing<'a> {
    pub folder: Folder,
    pub package: &'a str,
    /// Without a trailing slash.
    pub path: &'a str,
    /// The whole paths of the files below the folder whose upload was never finished, sorted.
    pub unfinished: &'a [String],
}

impl Listing<'_> {
    pub fn json(self) -> Response {
        let folders = self.folder.clone().folders();
        let files = self.folder.clone().files();
        self.json_of(None, folders, files)
    }

    /// With the package's details, and every file and empty folder below this one.
    pub fn recursive_json(self, details: &Details) -> Response {
        let folders = self
            .folder
            .clone()
            .walk(0)
            .filter(|(_, node)| *node == Node::Folder)
            .map(|(path, _)| path);
        let files = self.folder.clone().all_files();
        self.json_of(Some(details), folders, files)
    }

    fn json_of(
        self,
        details: Option<&Details>,
        folders: impl Iterator<Item = String> + Send + 'static,
        files: impl Iterator<Item = (String, File)> + Send + 'static,
    ) -> Response {
        let prefix = if self.path.is_empty() {
            String::new()
        } else {
            format!("{}/", self.path)
        };
        let mut fields = Map::new();
        if let Some(details) = details {
            fields.insert("package".into(), json!(details));
        }
        fields.insert("package_id".into(), self.package.into());
        fields.insert("path".into(), prefix.clone().into());
        if !self.unfinished.is_empty() {
            fields.insert("unfinished".into(), self.unfinished.into());
        }
        let mut start = Value::from(fields).to_string();
        start.pop();
        let name = |path: &str| crate::files::path::split(path).1.to_owned();
        let folders = folders.map({
            let prefix = prefix.clone();
            move |path| json!({ "name": name(&path), "path": format!("{prefix}{path}/") })
        });
        let files = files.map(move |(path, file)| {
            json!({
                "id": file.id,
                "name": name(&path),
                "path": format!("{prefix}{path}"),
                "size": file.size,
                "last_modified": file.modified.map(dates::format),
                "virus_detected": file.is_infected,
            })
        });
        let text = once(start)
            .chain(array("folders", folders))
            .chain(array("files", files))
            .chain(once("}\n".into()));
        (
            page::HEADERS,
            [(CONTENT_TYPE, "application/json")],
            streamed(text),
        )
            .into_response()
    }

    /// A mirroring tool gets links even to files that cannot be fetched, so that it fails and does not copy nothing.
    pub fn html(self, details: &Details, is_for_browser: bool, url_path: &str) -> Response {
        // rclone asks for `./10:30/`, and skips each link that does not resolve to a path with that dot.
        let base = if url_path.contains("/./") {
            url_path.replace("/./", "/%2E/")
        } else {
            String::new()
        };
        let is_downloadable = details.obstacle().is_none();
        let has_link = move |file: &File| !is_for_browser || (is_downloadable && !file.is_infected);
        let title = if self.path.is_empty() {
            details.title().into()
        } else {
            format!("{}/{}", details.title(), self.path)
        };
        let heading =
            html! { tr { th { "Name" } th.number { "Size" } th.short.minor { "Modified" } } };
        let start = page::start(&title, html! {}) + &self.header(details).0;
        let start = format!("{start}<table><thead>{}</thead><tbody>\n", heading.0);
        let up = (!self.path.is_empty()).then(|| "..".to_owned());
        let folders = up.into_iter().chain(self.folder.clone().folders()).map({
            let base = base.clone();
            move |name| folder_row(&base, &name)
        });
        let unfinished = self.unfinished_rows(&base, is_for_browser);
        let files = self
            .folder
            .files()
            .map(move |(name, file)| file_row(&base, &name, &file, has_link(&file)));
        let rows = folders
            .chain(unfinished)
            .chain(files)
            .map(|row| row.0 + "\n");
        let text = once(start)
            .chain(rows)
            .chain(once(format!("</tbody></table>{}", page::END)));
        (page::HEADERS, streamed(text)).into_response()
    }

    /// Returns a row for each unfinished file in the folder, and for each folder that holds nothing else.
    fn unfinished_rows(&self, base: &str, is_for_browser: bool) -> Vec<Markup> {
        let mut listed_folders = HashSet::new();
        if !self.unfinished.is_empty() {
            listed_folders.extend(self.folder.clone().folders());
        }
        let mut rows = Vec::new();
        for path in self.unfinished {
            let relative = path[self.path.len()..].trim_start_matches('/');
            match relative.split_once('/') {
                None => rows.push(unfinished_row(base, relative, !is_for_browser)),
                Some((folder, _)) if listed_folders.insert(folder.to_owned()) => {
                    rows.push(folder_row(base, folder))
                }
                Some(_) => {}
            }
        }
        rows
    }

    fn header(&self, details: &Details) -> Markup {
        let totals = self.folder.totals();
        let names: Vec<_> = once(details.title())
            .chain(self.path.split('/').filter(|name| !name.is_empty()))
            .collect();
        let (own, above) = names.split_last().expect("the package comes first");
        html! {
            nav aria-label="Breadcrumbs" {
                a href="/files/" rel="nofollow" { "Packages" }
                @for (depth, name) in above.iter().enumerate() {
                    " / " a href=("../".repeat(above.len() - depth)) { bdi { (name) } }
                }
            }
            h1 { bdi { (own) } }
            dl {
                @if let Some(sender) = &details.sender { dt { "From" } dd { bdi { (sender) } } }
                @if let Some(message) = &details.message { dt { "Message" } dd { bdi { (message) } } }
                @if let Some(created) = &details.created_at { dt { "Sent" } dd { (page::time(created)) } }
                @if let Some(expiry) = &details.expiry { dt { "Expiry" } dd { (page::time(expiry)) } }
                dt { "Contents" }
                dd { (totals.files) @if totals.files == 1 { " file, " } @else { " files, " } (ByteSize(totals.bytes)) }
                dt { "Package id" } dd { code { (self.package) } }
            }
            @if let Some((state, remedy)) = details.obstacle() {
                p.notice.warning { strong { "This package is " (state) "." } " " (remedy) }
            } @else if totals.first_infected.is_some() {
                p.notice.problem { "There is no tar of this folder, because a file in it has a virus." }
            } @else if !self.unfinished.is_empty() {
                p.notice.problem { "There is no tar of this folder, because the upload of a file in it was never finished." }
            } @else {
                // A form and not a link, so that a mirroring tool does not fetch every file twice.
                form { button name="tar" { "Download as tar" } }
            }
        }
    }
}

/// A further field of a JSON object.
fn array(key: &str, values: impl Iterator<Item = Value>) -> impl Iterator<Item = String> {
    let values = values
        .enumerate()
        .map(|(index, value)| format!("{}{value}", if index == 0 { "" } else { "," }));
    once(format!(",\"{key}\":["))
        .chain(values)
        .chain(once("]".into()))
}

fn streamed(mut text: impl Iterator<Item = String> + Send + 'static) -> Body {
    let pieces = std::iter::from_fn(move || {
        let mut piece = text.next()?;
        while piece.len() < PIECE_BYTES
            && let Some(more) = text.next()
        {
            piece.push_str(&more);
        }
        Some(piece)
    });
    // A fast reader never makes the body wait, and must not keep other requests from running.
    Body::from_stream(stream::iter(pieces).then(async |piece| {
        tokio::task::yield_now().await;
        Ok::<_, Infallible>(piece)
    }))
}

fn folder_row(base: &str, name: &str) -> Markup {
    html! { tr { td { a href={ (base) (encode(name)) "/" } { bdi { (name) } "/" } } td {} td.minor {} } }
}

fn file_row(base: &str, name: &str, file: &File, has_link: bool) -> Markup {
    html! {
        tr {
            td {
                (file_name(base, name, has_link))
                @if file.is_infected { " " span.badge.bad { "virus detected" } }
            }
            td.number title={ (file.size) " bytes" } { (ByteSize(file.size)) }
            td.short.minor.quiet { @if let Some(time) = file.modified { (page::time(&dates::format(time))) } }
        }
    }
}

fn unfinished_row(base: &str, name: &str, has_link: bool) -> Markup {
    html! { tr { td { (file_name(base, name, has_link)) " " span.badge.bad { "unfinished" } } td {} td.minor {} } }
}

fn file_name(base: &str, name: &str, has_link: bool) -> Markup {
    html! { @if has_link { a href={ (base) (encode(name)) } { bdi { (name) } } } @else { bdi { (name) } } }
}
