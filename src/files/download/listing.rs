//! Renders a folder's listing: HTML for browsers, wget and rclone, and JSON for programs. Both
//! forms are generated piece by piece as the client reads them.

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
use crate::files::tree::{File, Folder, Node};
use crate::files::{dates, path};
use crate::page;

/// Sets how much text is gathered into one piece of the body.
const PIECE_BYTES: usize = 16 << 10;

/// Says who reads an HTML listing.
#[derive(Clone, Copy, PartialEq)]
pub enum Audience {
    /// A person reads the page in a browser.
    Browser,
    /// A tool such as wget or rclone follows the page's links.
    Tool,
}

/// Holds what the listing of one folder shows.
pub struct FolderListing<'a> {
    pub folder: Folder,
    /// Holds the package's id.
    pub package: &'a str,
    /// Holds the folder's path, without a trailing slash. The top folder's path is empty.
    pub path: &'a str,
    /// Lists the *unfinished* files below the folder, which are files whose upload was never
    /// completed. The paths start at the package's top folder, and are sorted.
    pub unfinished: &'a [String],
}

impl FolderListing<'_> {
    /// Lists the files and folders that lie directly in the folder, as JSON.
    pub fn json(self) -> Response {
        let folders = self.folder.clone().folders();
        let files = self.folder.clone().files();
        self.json_response(None, folders, files)
    }

    /// Lists the package's details and every file below the folder, as JSON. A subfolder appears
    /// only if MASV's file list has an entry for that subfolder. For example, an empty folder has
    /// such an entry.
    pub fn recursive_json(self, details: &Details) -> Response {
        let folders = self
            .folder
            .clone()
            .walk_listed()
            .filter(|(_, node)| *node == Node::Folder)
            .map(|(path, _)| path);
        let files = self.folder.clone().all_files();
        self.json_response(Some(details), folders, files)
    }

    /// Streams a JSON object with the given folders and files, whose paths are relative to the
    /// listed folder.
    fn json_response(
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
        // The closing brace is cut off, so that the two arrays can be streamed into the object.
        let mut unclosed_object = Value::from(fields).to_string();
        unclosed_object.pop();
        let folder_prefix = prefix.clone();
        let folders = folders.map(move |path| folder_json(&folder_prefix, &path));
        let files = files.map(move |(path, file)| file_json(&prefix, &path, &file));
        let text = once(unclosed_object)
            .chain(array_field("folders", folders))
            .chain(array_field("files", files))
            .chain(once("}\n".into()));
        let content_type = [(CONTENT_TYPE, "application/json")];
        (page::HEADERS, content_type, streamed(text)).into_response()
    }

    /// Lists the folder as an HTML page.
    ///
    /// A tool gets links even to files that cannot be fetched, so that the tool fails instead of
    /// silently leaving those files out of its copy.
    pub fn html(self, details: &Details, audience: Audience, url_path: &str) -> Response {
        let href_prefix = href_prefix_for(url_path);
        let is_downloadable = details.obstacle().is_none();
        let title = if self.path.is_empty() {
            details.title().into()
        } else {
            format!("{}/{}", details.title(), self.path)
        };
        let column_titles = html! {
            tr { th { "Name" } th.number { "Size" } th.short.minor { "Modified" } }
        };
        let extra_head = html! {};
        let start = format!(
            "{}{}<table><thead>{}</thead><tbody>\n",
            page::start(&title, extra_head),
            self.above_table(details).into_string(),
            column_titles.into_string()
        );
        let end = format!("</tbody></table>{}", page::END);

        let parent_row = if self.path.is_empty() {
            None
        } else {
            Some(folder_row(&href_prefix, ".."))
        };
        let folder_href_prefix = href_prefix.clone();
        let folders = self.folder.clone().folders();
        let folder_rows = folders.map(move |name| folder_row(&folder_href_prefix, &name));
        let unfinished_rows = self.unfinished_rows(&href_prefix, audience);
        let file_rows = self.folder.files().map(move |(name, file)| {
            let has_link = audience == Audience::Tool || (is_downloadable && !file.is_infected);
            file_row(&href_prefix, &name, &file, has_link)
        });
        let rows = parent_row
            .into_iter()
            .chain(folder_rows)
            .chain(unfinished_rows)
            .chain(file_rows)
            .map(|row| row.into_string() + "\n");
        let text = once(start).chain(rows).chain(once(end));
        (page::HEADERS, streamed(text)).into_response()
    }

    /// Returns a row for each unfinished file in the folder, and for each subfolder that holds only
    /// unfinished files.
    fn unfinished_rows(&self, href_prefix: &str, audience: Audience) -> Vec<Markup> {
        let mut folders_with_row = HashSet::new();
        // Usually no file is unfinished. The set is then never read, so filling it is skipped.
        if !self.unfinished.is_empty() {
            folders_with_row.extend(self.folder.clone().folders());
        }
        let mut rows = Vec::new();
        for path in self.unfinished {
            let relative = path[self.path.len()..].trim_start_matches('/');
            if let Some((folder, _)) = relative.split_once('/') {
                let needs_row = folders_with_row.insert(folder.to_owned());
                if needs_row {
                    rows.push(folder_row(href_prefix, folder));
                }
            } else {
                let has_link = audience == Audience::Tool;
                rows.push(unfinished_row(href_prefix, relative, has_link));
            }
        }
        rows
    }

    /// Renders what comes above the table: the breadcrumbs, the package's details, and the button
    /// for the tar or the reason why there is no tar.
    fn above_table(&self, details: &Details) -> Markup {
        let totals = self.folder.totals();
        let breadcrumbs: Vec<_> = once(details.title())
            .chain(self.path.split('/').filter(|name| !name.is_empty()))
            .collect();
        let (current, ancestors) = breadcrumbs.split_last().expect("the package comes first");
        html! {
            nav aria-label="Breadcrumbs" {
                a href="/files/" rel="nofollow" { "Packages" }
                @for (depth, name) in ancestors.iter().enumerate() {
                    " / " a href=("../".repeat(ancestors.len() - depth)) { bdi { (name) } }
                }
            }
            h1 { bdi { (current) } }
            dl {
                @if let Some(sender) = &details.sender { dt { "From" } dd { bdi { (sender) } } }
                @if let Some(message) = &details.message {
                    dt { "Message" } dd { bdi { (message) } }
                }
                @if let Some(created) = &details.created_at {
                    dt { "Sent" } dd { (page::time(created)) }
                }
                @if let Some(expiry) = &details.expiry {
                    dt { "Expiry" } dd { (page::time(expiry)) }
                }
                dt { "Contents" }
                dd {
                    (totals.files) @if totals.files == 1 { " file, " } @else { " files, " }
                    (ByteSize(totals.bytes))
                }
                dt { "Package id" } dd { code { (self.package) } }
            }
            // An obstacle is a state of the package that prevents downloads, such as "expired".
            @if let Some(obstacle) = details.obstacle() {
                p.notice.warning {
                    strong { "This package is " (obstacle.state) "." } " " (obstacle.remedy)
                }
            } @else if totals.first_infected.is_some() {
                p.notice.problem {
                    "There is no tar of this folder, because a file in it has a virus."
                }
            } @else if !self.unfinished.is_empty() {
                p.notice.problem {
                    "There is no tar of this folder, because the upload of a file in it was never \
                     finished."
                }
            } @else {
                // The button is a form and not a link, so that a mirroring tool does not fetch
                // every file a second time in the tar.
                form { button name="tar" { "Download as tar" } }
            }
        }
    }
}

/// Returns the text that each `href` of a page starts with. Usually the text is empty, so that the
/// links are relative.
///
/// The exception is a page whose URL has `/./` in it. rclone asks for the folder `10:30` as
/// `./10:30/`, and then follows a link only if its resolved path still has that `/./`. Resolving a
/// relative link would remove the dot. So each link starts with the page's whole path. The dot in
/// the link is written as `%2E`, which resolving leaves alone.
fn href_prefix_for(url_path: &str) -> String {
    if url_path.contains("/./") {
        url_path.replace("/./", "/%2E/")
    } else {
        String::new()
    }
}

/// Returns the JSON object for a subfolder. `prefix` is the listed folder's path with its trailing
/// slash, and is empty for the top folder.
fn folder_json(prefix: &str, relative_path: &str) -> Value {
    let (_, name) = path::split(relative_path);
    json!({ "name": name, "path": format!("{prefix}{relative_path}/") })
}

/// Returns the JSON object for a file. `prefix` is the same as in [`folder_json`].
fn file_json(prefix: &str, relative_path: &str, file: &File) -> Value {
    let (_, name) = path::split(relative_path);
    json!({
        "id": file.id,
        "name": name,
        "path": format!("{prefix}{relative_path}"),
        "size": file.size,
        "last_modified": file.modified.map(dates::format),
        "virus_detected": file.is_infected,
    })
}

/// Returns the text `,"key":[...]` in pieces, which adds a field to a JSON object.
fn array_field(key: &str, values: impl Iterator<Item = Value>) -> impl Iterator<Item = String> {
    let values = values.enumerate().map(|(index, value)| {
        let comma = if index == 0 { "" } else { "," };
        format!("{comma}{value}")
    });
    once(format!(",\"{key}\":["))
        .chain(values)
        .chain(once("]".into()))
}

/// Joins short texts into pieces of about `PIECE_BYTES`, and streams those pieces as a body.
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
    // The stream yields to the runtime for each piece, so that other requests get to run. The
    // pieces are always ready, so with a fast client nothing else would make this task pause.
    Body::from_stream(stream::iter(pieces).then(async |piece| {
        tokio::task::yield_now().await;
        Ok::<_, Infallible>(piece)
    }))
}

fn folder_row(href_prefix: &str, name: &str) -> Markup {
    html! {
        tr {
            td { a href={ (href_prefix) (encode(name)) "/" } { bdi { (name) } "/" } }
            td {}
            td.minor {}
        }
    }
}

fn file_row(href_prefix: &str, name: &str, file: &File, has_link: bool) -> Markup {
    html! {
        tr {
            td {
                (name_or_link(href_prefix, name, has_link))
                @if file.is_infected { " " span.badge.bad { "virus detected" } }
            }
            td.number title={ (file.size) " bytes" } { (ByteSize(file.size)) }
            td.short.minor.quiet {
                @if let Some(time) = file.modified { (page::time(&dates::format(time))) }
            }
        }
    }
}

fn unfinished_row(href_prefix: &str, name: &str, has_link: bool) -> Markup {
    html! {
        tr {
            td { (name_or_link(href_prefix, name, has_link)) " " span.badge.bad { "unfinished" } }
            td {}
            td.minor {}
        }
    }
}

/// Renders a file's name, as a link to the file if `has_link` is set.
fn name_or_link(href_prefix: &str, name: &str, has_link: bool) -> Markup {
    html! {
        @if has_link {
            a href={ (href_prefix) (encode(name)) } { bdi { (name) } }
        } @else {
            bdi { (name) }
        }
    }
}
