//! A folder's listing: HTML for browsers, wget and rclone, and JSON for programs.

use axum::response::{Html, IntoResponse, Response};
use bytesize::ByteSize;
use http::HeaderName;
use http::header::{CACHE_CONTROL, CONTENT_SECURITY_POLICY, VARY, X_CONTENT_TYPE_OPTIONS};
use maud::{DOCTYPE, Markup, PreEscaped, html};
use serde_json::{Value, json};

use crate::files::api::encode;
use crate::files::json_line::JsonLine;
use crate::files::tree::{File, Node, Tree};

const POLICY: &str = "default-src 'none'; style-src 'unsafe-inline'; form-action 'self'; frame-ancestors 'none'";
const HEADERS: [(HeaderName, &str); 4] = [
    (CONTENT_SECURITY_POLICY, POLICY),
    (X_CONTENT_TYPE_OPTIONS, "nosniff"),
    (CACHE_CONTROL, "no-store"),
    (VARY, "accept"),
];

/// What lies directly in one folder.
struct Contents<'a> {
    folders: Vec<&'a str>,
    files: Vec<(&'a str, &'a File)>,
}

impl<'a> Contents<'a> {
    fn of(tree: &'a Tree, folder: &str) -> Self {
        let mut contents = Self { folders: Vec::new(), files: Vec::new() };
        for (name, node) in tree.below(folder).filter(|(path, _)| !path.contains('/')) {
            match node {
                Node::Folder => contents.folders.push(name),
                Node::File(file) => contents.files.push((name, file)),
            }
        }
        contents
    }
}

pub fn json(tree: &Tree, package: &str, folder: &str) -> Response {
    let Contents { folders, files } = Contents::of(tree, folder);
    let prefix = if folder.is_empty() { String::new() } else { format!("{folder}/") };
    let describe_folder = |name| json!({ "name": name, "path": format!("{prefix}{name}/") });
    let describe_file = |(name, file): (&str, &File)| {
        json!({
            "id": file.id,
            "name": name,
            "path": format!("{prefix}{name}"),
            "size": file.size,
            "last_modified": modified(file),
            "virus_detected": file.is_infected,
        })
    };
    let listing = json!({
        "package_id": package,
        "path": prefix,
        "folders": folders.into_iter().map(describe_folder).collect::<Value>(),
        "files": files.into_iter().map(describe_file).collect::<Value>(),
    });
    (HEADERS, JsonLine(listing)).into_response()
}

pub fn html(tree: &Tree, package: &str, folder: &str) -> Response {
    let Contents { folders, files } = Contents::of(tree, folder);
    let all_files: Vec<&File> = tree.below(folder).filter_map(|(_, node)| node.file()).collect();
    let bytes = all_files.iter().fold(0, |sum: u64, file| sum.saturating_add(file.size));
    let page = html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                title { (package) "/" (folder) }
                style { (PreEscaped(include_str!("listing.css"))) }
            }
            body {
                header {
                    div {
                        h1 { "/" bdi { (folder) } }
                        p {
                            (all_files.len()) @if all_files.len() == 1 { " file, " } @else { " files, " }
                            (ByteSize(bytes)) ", in package " (package)
                        }
                    }
                    // A form and not a link, so that a mirroring tool does not fetch every file twice.
                    @if all_files.iter().any(|file| file.is_infected) {
                        p { "There is no tar of this folder, because a file in it has a virus." }
                    } @else {
                        form { button name="tar" { "Download as tar" } }
                    }
                }
                table {
                    tr { th { "Name" } th.number { "Size" } th.time { "Modified" } }
                    @if !folder.is_empty() { (folder_row("..")) "\n" }
                    @for name in folders { (folder_row(name)) "\n" }
                    @for (name, file) in files { (file_row(name, file)) "\n" }
                }
            }
        }
    };
    (HEADERS, Html(page.into_string())).into_response()
}

fn folder_row(name: &str) -> Markup {
    html! { tr { td { a href={ (encode(name)) "/" } { bdi { (name) } "/" } } td {} td.time {} } }
}

fn file_row(name: &str, file: &File) -> Markup {
    html! {
        tr {
            td {
                @if file.is_infected {
                    bdi { (name) } " " strong { "virus detected" }
                } @else {
                    a href=(encode(name)) { bdi { (name) } }
                }
            }
            td.number title={ (file.size) " bytes" } { (ByteSize(file.size)) }
            td.time { (modified(file).unwrap_or_default().replace('T', " ").replace('Z', " UTC")) }
        }
    }
}

fn modified(file: &File) -> Option<String> {
    file.modified.map(crate::files::dates::format)
}
