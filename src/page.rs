//! What all pages share. No page has a script or an outside asset, and maud escapes all text.

use http::header::{
    ACCEPT, CACHE_CONTROL, CONTENT_SECURITY_POLICY, CONTENT_TYPE, VARY, X_CONTENT_TYPE_OPTIONS,
};
use http::{HeaderMap, HeaderName};
use maud::{DOCTYPE, Markup, PreEscaped, html};

const POLICY: &str = "default-src 'none'; style-src 'unsafe-inline'; img-src data:; form-action 'self'; frame-ancestors 'none'";

pub const HEADERS: [(HeaderName, &str); 5] = [
    (CONTENT_TYPE, "text/html; charset=utf-8"),
    (CONTENT_SECURITY_POLICY, POLICY),
    (X_CONTENT_TYPE_OPTIONS, "nosniff"),
    (CACHE_CONTROL, "no-store"),
    (VARY, "accept"),
];
pub const END: &str = "</body></html>";

pub fn whole(title: &str, body: Markup) -> String {
    start(title, html! {}) + &body.0 + END
}

/// All that comes before the body's content. `END` comes after it.
pub fn start(title: &str, more_head: Markup) -> String {
    let head = html! {
        meta charset="utf-8";
        meta name="viewport" content="width=device-width, initial-scale=1";
        title { (title) }
        link rel="icon" href="data:,";
        style { (PreEscaped(include_str!("page.css"))) }
        (more_head)
    };
    format!(
        "{}<html lang=\"en\"><head>{}</head><body>",
        DOCTYPE.0, head.0
    )
}

/// Whether a browser will show the reply. `text/html` alone would not do, because Java's `HttpURLConnection` asks for
/// it by default.
pub fn is_navigation(request: &HeaderMap) -> bool {
    request.get(ACCEPT).is_some_and(|accept| {
        accept
            .as_bytes()
            .starts_with(b"text/html,application/xhtml+xml")
    })
}

pub fn accepts(request: &HeaderMap, media_type: &str) -> bool {
    request
        .get(ACCEPT)
        .is_some_and(|value| value.to_str().is_ok_and(|value| value.contains(media_type)))
}

/// A time in RFC 3339, shown to the minute.
pub fn time(rfc3339: &str) -> Markup {
    html! { time datetime=(rfc3339) { (rfc3339.get(..16).unwrap_or_default().replace('T', " ")) " UTC" } }
}
