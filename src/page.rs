//! Provides the HTML skeleton and the HTTP headers that all pages share.
//!
//! No page has a script or loads anything from elsewhere, and maud escapes all text.

use http::header::{
    ACCEPT, CACHE_CONTROL, CONTENT_SECURITY_POLICY, CONTENT_TYPE, VARY, X_CONTENT_TYPE_OPTIONS,
};
use http::{HeaderMap, HeaderName};
use maud::{DOCTYPE, Markup, PreEscaped, html};

/// Allows only inline styles, `data:` images and forms that post to the proxy. No other site may
/// show a page in a frame.
const SECURITY_POLICY: &str = "\
    default-src 'none'; style-src 'unsafe-inline'; img-src data:; form-action 'self'; \
    frame-ancestors 'none'";

/// Lists the headers that every page is sent with.
pub const HEADERS: [(HeaderName, &str); 5] = [
    (CONTENT_TYPE, "text/html; charset=utf-8"),
    (CONTENT_SECURITY_POLICY, SECURITY_POLICY),
    (X_CONTENT_TYPE_OPTIONS, "nosniff"),
    (CACHE_CONTROL, "no-store"),
    // The same URL may answer with HTML or with JSON, depending on `Accept`.
    (VARY, "accept"),
];
/// Closes a page that [`start`] has opened.
pub const END: &str = "</body></html>";

/// Returns a complete page with this title and body.
pub fn whole(title: &str, body: Markup) -> String {
    let no_more_head = html! {};
    start(title, no_more_head) + &body.into_string() + END
}

/// Returns a page up to and including its `<body>` tag, with `more_head` added to the head. The
/// caller appends the content and then [`END`].
pub fn start(title: &str, more_head: Markup) -> String {
    let head = html! {
        meta charset="utf-8";
        meta name="viewport" content="width=device-width, initial-scale=1";
        title { (title) }
        // An empty icon keeps browsers from requesting `/favicon.ico`.
        link rel="icon" href="data:,";
        style { (PreEscaped(include_str!("page.css"))) }
        (more_head)
    };
    let PreEscaped(doctype) = DOCTYPE;
    let PreEscaped(head) = head;
    format!("{doctype}<html lang=\"en\"><head>{head}</head><body>")
}

/// Returns whether the request comes from a browser that will show the reply as a page.
///
/// The check looks for the start of the `Accept` header that browsers send. Looking for `text/html`
/// alone would not do, because Java's `HttpURLConnection` asks for that type by default.
pub fn is_navigation(request_headers: &HeaderMap) -> bool {
    const BROWSER_ACCEPT: &[u8] = b"text/html,application/xhtml+xml";
    request_headers
        .get(ACCEPT)
        .is_some_and(|accept| accept.as_bytes().starts_with(BROWSER_ACCEPT))
}

/// Returns whether the request's `Accept` header mentions `media_type`.
pub fn accepts(request_headers: &HeaderMap, media_type: &str) -> bool {
    request_headers
        .get(ACCEPT)
        .is_some_and(|value| value.to_str().is_ok_and(|value| value.contains(media_type)))
}

/// Renders an RFC 3339 time in UTC as a `<time>` element that shows the date, hour and minute.
pub fn time(rfc3339: &str) -> Markup {
    const UP_TO_MINUTE: usize = "YYYY-MM-DDTHH:MM".len();
    let shown = rfc3339
        .get(..UP_TO_MINUTE)
        .unwrap_or_default()
        .replace('T', " ");
    html! { time datetime=(rfc3339) { (shown) " UTC" } }
}
