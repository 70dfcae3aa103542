//! Making a caller's text fit for logs, pages and messages.

use std::borrow::Cow;

use http::Uri;
use percent_encoding::{CONTROLS, utf8_percent_encode};

const MAX_TARGET_BYTES: usize = 512;
const MAX_VALUE_BYTES: usize = 128;
const REDACTED: &str = "REDACTED";
/// A list of what is safe, since a list of what is secret could never be whole.
const HARMLESS_FIELDS: [&str; 11] = [
    "page",
    "limit",
    "sort",
    "status",
    "start",
    "count",
    "offset",
    "new",
    "finalized",
    "expired",
    "archived",
];

/// Path and query, in ASCII, with no link secret.
pub(super) fn target(uri: &Uri) -> Cow<'_, str> {
    let path = uri.path();
    // With no early end, the compiler checks many bytes at once.
    let is_plain = path.bytes().fold(true, |plain, byte| {
        plain & byte.is_ascii_graphic() & (byte != b'=') & (byte != b'%')
    });
    if is_plain && uri.query().is_none() && (1..=MAX_TARGET_BYTES).contains(&path.len()) {
        return path.into();
    }
    // `CONNECT` has a host and a port in place of a path.
    if let ("", Some(host), Some(port)) = (path, uri.host(), uri.port_u16()) {
        return format!("{}:{port}", shortened(host)).into();
    }
    let mut text = match start_of_secret(path) {
        Some(end) => format!("{}={REDACTED}", &path[..end]),
        None => path.to_owned(),
    };
    for (index, field) in uri
        .query()
        .into_iter()
        .flat_map(|query| query.split('&'))
        .enumerate()
    {
        text.push(if index == 0 { '?' } else { '&' });
        match field.split_once('=') {
            Some((name, value))
                if HARMLESS_FIELDS.contains(&name) && !value.contains(['=', '%']) =>
            {
                text.push_str(field)
            }
            Some((name, _)) if !name.contains('%') => text.extend([name, "=", REDACTED]),
            None if matches!(field, "tar" | "unpack" | "manifest" | "recursive") => {
                text.push_str(field)
            }
            _ => text.push_str(REDACTED),
        }
    }
    let mut text = utf8_percent_encode(&text, CONTROLS).to_string();
    text.truncate(MAX_TARGET_BYTES);
    text.into()
}

/// A client that mistypes or encodes the `?` puts its query in the path. But a file's name may have a `=` too.
fn start_of_secret(path: &str) -> Option<usize> {
    let names_file = ["/files/new/", "/files/packages/", "/files/portals/"]
        .iter()
        .any(|root| path.starts_with(root));
    // No more than this is ever shown.
    let path = path[..path.floor_char_boundary(MAX_TARGET_BYTES)].to_ascii_lowercase();
    let is_field = |before: &str| {
        ["secret", "password"]
            .iter()
            .any(|name| before.ends_with(name))
            || ["&", "%26", "%3f"]
                .iter()
                .any(|separator| before.contains(separator))
    };
    let signs = path
        .match_indices('=')
        .chain(path.match_indices("%3d"))
        .map(|(at, _)| at);
    signs
        .filter(|at| !names_file || is_field(&path[..*at]))
        .min()
}

/// Returns an error's detail without the secret of a link that a mistyped URL has put into an id or a file's name.
pub(super) fn detail(text: String, uri: &Uri) -> String {
    if start_of_secret(uri.path()).is_none() {
        return text;
    }
    let lower = text.to_ascii_lowercase();
    let value_starts = ["secret=", "secret%3d", "password=", "password%3d"]
        .into_iter()
        .flat_map(|name| lower.match_indices(name))
        .map(|(at, name)| at + name.len());
    let mut value_starts: Vec<usize> = value_starts.collect();
    value_starts.sort_unstable();

    let mut shown = String::new();
    let mut copied = 0;
    for start in value_starts {
        let length = text[start..]
            .find([' ', '"', ','])
            .unwrap_or(text.len() - start);
        if start >= copied && length > 0 {
            shown.extend([&text[copied..start], REDACTED]);
            copied = start + length;
        }
    }
    shown + &text[copied..]
}

pub(super) fn shortened(text: &str) -> &str {
    &text[..text.floor_char_boundary(MAX_VALUE_BYTES)]
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_spelling_of_a_link_secret_is_kept() {
        for (raw, shown) in [
            (
                "/v1/links/L?secret=abc&page=2",
                "/v1/links/L?secret=REDACTED&page=2",
            ),
            (
                "/v1/links/L?s%65cret=abc&abc",
                "/v1/links/L?REDACTED&REDACTED",
            ),
            ("/v1/links/L?page=1?secret=abc", "/v1/links/L?page=REDACTED"),
            (
                "/files/links/L?secret=abc&tar",
                "/files/links/L?secret=REDACTED&tar",
            ),
            ("/v1/links/L&secret=abc", "/v1/links/L&secret=REDACTED"),
            (
                "/v1/links/L%3Fsecret%3Dabc",
                "/v1/links/L%3Fsecret=REDACTED",
            ),
            (
                "/files/packages/P/take=2%3Db.mov",
                "/files/packages/P/take=2%3Db.mov",
            ),
            (
                "/files/packages/P/a=b%3Fsecret%3Dabc",
                "/files/packages/P/a=b%3Fsecret=REDACTED",
            ),
            ("/files/new/a&to=me@example.com", "/files/new/a&to=REDACTED"),
            ("me:abc@a.test:443", "a.test:443"),
            ("/v1/a\u{2028}b", "/v1/a%E2%80%A8b"),
        ] {
            assert_eq!(target(&raw.parse().unwrap()), shown);
        }
    }
}
