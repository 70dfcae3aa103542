//! Makes text from a request safe for logs, pages and messages, by shortening it and removing
//! secrets.

use std::borrow::Cow;

use http::Uri;
use percent_encoding::{CONTROLS, utf8_percent_encode};

/// Limits the logged target of a request, which is the path and the query.
const MAX_TARGET_BYTES: usize = 512;
/// Limits any other logged text from a request, such as a header's value.
const MAX_VALUE_BYTES: usize = 128;
const REDACTED: &str = "REDACTED";
/// Lists the query fields whose values the log may show. All other values are redacted, because a
/// list of secret fields could never be complete.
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

/// Lists the query flags that the log may show. A flag is a field with no `=`, as in `?tar`.
const HARMLESS_FLAGS: [&str; 4] = ["tar", "unpack", "manifest", "recursive"];

/// Returns the path and query of `uri` for the log, in ASCII and with any secret redacted.
pub(super) fn redacted_target(uri: &Uri) -> Cow<'_, str> {
    let path = uri.path();
    // Most targets are a plain path, which is returned without a copy. A plain path has nothing to
    // encode, and has no `=` or `%` behind which a secret could be. The check uses `fold` and `&`
    // because they have no early exit, which lets the compiler check many bytes at once.
    let is_plain = path.bytes().fold(true, |plain, byte| {
        plain & byte.is_ascii_graphic() & (byte != b'=') & (byte != b'%')
    });
    if is_plain && uri.query().is_none() && !path.is_empty() && path.len() <= MAX_TARGET_BYTES {
        return path.into();
    }
    // `CONNECT` has a host and a port in place of a path.
    if path.is_empty()
        && let Some(host) = uri.host()
        && let Some(port) = uri.port_u16()
    {
        return format!("{}:{port}", shortened(host)).into();
    }
    let mut text = match equals_sign_before_secret(path) {
        Some(position) => format!("{}={REDACTED}", &path[..position]),
        None => path.to_owned(),
    };
    if let Some(query) = uri.query() {
        for (index, field) in query.split('&').enumerate() {
            text.push(if index == 0 { '?' } else { '&' });
            push_redacted_field(&mut text, field);
        }
    }
    // `utf8_percent_encode` always encodes non-ASCII characters too, so `truncate` cannot split a
    // character.
    let mut text = utf8_percent_encode(&text, CONTROLS).to_string();
    text.truncate(MAX_TARGET_BYTES);
    text.into()
}

/// Appends one query field to `text`, with everything redacted that is not surely harmless.
///
/// A `%` or a second `=` could hide a secret inside a harmless field, as in `page=1?secret=abc`. So
/// a name or a value with such a character is redacted.
fn push_redacted_field(text: &mut String, field: &str) {
    match field.split_once('=') {
        Some((name, value)) if HARMLESS_FIELDS.contains(&name) && !value.contains(['=', '%']) => {
            text.push_str(field)
        }
        // Any other field keeps only its name, as in `secret=REDACTED`.
        Some((name, _)) if !name.contains('%') => text.extend([name, "=", REDACTED]),
        None if HARMLESS_FLAGS.contains(&field) => text.push_str(field),
        // An unknown flag, or a name with a `%`, may itself hold a secret.
        _ => text.push_str(REDACTED),
    }
}

/// Returns the position of the first `=` or `%3D` in `path` that may be followed by a secret.
///
/// A client that mistypes or encodes the `?` puts its query into the path, as in
/// `/v1/links/L&secret=abc`. A file's name may contain an innocent `=`. So in a path that can hold
/// a file's name, an `=` counts only if the text before it looks like a query.
fn equals_sign_before_secret(path: &str) -> Option<usize> {
    let is_file_path = ["/files/new/", "/files/packages/", "/files/portals/"]
        .iter()
        .any(|root| path.starts_with(root));
    // The rest of a longer path is never shown, so it need not be searched.
    let path = path[..path.floor_char_boundary(MAX_TARGET_BYTES)].to_ascii_lowercase();
    let equals_signs = path.match_indices('=').chain(path.match_indices("%3d"));
    equals_signs
        .map(|(position, _)| position)
        .filter(|position| !is_file_path || looks_like_query(&path[..*position]))
        .min()
}

/// Returns whether the lowercase text before an `=` ends with a secret's name, or contains a
/// query's separator.
fn looks_like_query(before_sign: &str) -> bool {
    let secret_names = ["secret", "password"];
    // `%26` is an encoded `&`, and `%3f` is an encoded `?`.
    let separators = ["&", "%26", "%3f"];
    secret_names.iter().any(|name| before_sign.ends_with(name))
        || separators
            .iter()
            .any(|separator| before_sign.contains(separator))
}

/// Redacts any link secret or password in a failure's message, `text`. The failed request was for
/// `uri`.
///
/// A mistyped URL can put a secret into the path, where it becomes part of an id or a file's name.
/// The message may then quote that id or name. If the path holds no secret, `text` is returned
/// unchanged.
pub(super) fn redacted_detail(text: String, uri: &Uri) -> String {
    if equals_sign_before_secret(uri.path()).is_none() {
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
    let mut copied_up_to = 0;
    for start in value_starts {
        // A value ends at a space, a quote or a comma, or else at the end of the text.
        let length = text[start..]
            .find([' ', '"', ','])
            .unwrap_or(text.len() - start);
        let is_inside_redacted_value = start < copied_up_to;
        if !is_inside_redacted_value && length > 0 {
            shown.extend([&text[copied_up_to..start], REDACTED]);
            copied_up_to = start + length;
        }
    }
    shown + &text[copied_up_to..]
}

/// Returns `text`, cut to at most [`MAX_VALUE_BYTES`].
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
            assert_eq!(redacted_target(&raw.parse().unwrap()), shown);
        }
    }
}
