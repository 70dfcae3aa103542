//! Handles `GET /files/links/LINK`, which opens a link so that the client can download its package.
//!
//! A browser may get a password form instead, which it submits to `/files/links/LINK/password`.
//!
//! The query field `secret` holds the link's secret. The flag `tar` asks for the whole package as
//! one tar archive.

use std::time::Duration;

use axum::body::Body;
use axum::response::{IntoResponse, Response};
use http::header::{CACHE_CONTROL, LOCATION};
use http::{HeaderMap, HeaderValue, StatusCode};
use maud::html;

use super::api::encode;
use super::context::Context;
use super::target::RequestTarget;
use crate::failure::{Failure, Reason};
use crate::masv::{Call, LINK_PASSWORD};
use crate::page;

/// Limits the body of a submitted password form.
const MAX_FORM_BYTES: usize = 16 << 10;
/// Limits how long the body of a submitted password form may take to arrive.
const FORM_TIMEOUT: Duration = Duration::from_secs(10);

/// Says how the client asked to open the link, which decides the form of the reply.
#[derive(Clone, Copy, PartialEq)]
enum OpenedBy {
    /// A program such as curl sent a `GET`.
    Program,
    /// A browser navigated to the link.
    Browser,
    /// A browser submitted the password form.
    PasswordForm,
}

/// Opens a link with the password from the request's header, if there is one. Unknown query fields
/// are ignored, because mailed links have some.
pub async fn open(
    context: Context,
    target: RequestTarget,
    headers: HeaderMap,
) -> Result<Response, Failure> {
    let password = headers.get(LINK_PASSWORD).map(HeaderValue::as_bytes);
    let opened_by = if page::is_navigation(&headers) {
        OpenedBy::Browser
    } else {
        OpenedBy::Program
    };
    open_and_redirect(&context, &target, password, opened_by).await
}

/// Opens a link with the fields of the password form. The form sends its fields in the body,
/// because logs may keep a URL.
pub async fn open_with_form(
    context: Context,
    mut target: RequestTarget,
    body: Body,
) -> Result<Response, Failure> {
    let read = axum::body::to_bytes(body, MAX_FORM_BYTES);
    let Ok(Ok(body)) = tokio::time::timeout(FORM_TIMEOUT, read).await else {
        return Err(
            Reason::InvalidBody.because("The form is cut off or too large. Open the link again.")
        );
    };
    // The form's fields replace the query, so that `secret` and `tar` are read as for a `GET`.
    target.query = form_urlencoded::parse(&body).into_owned().collect();
    let password = target.value("password")?.map(str::as_bytes);
    open_and_redirect(&context, &target, password, OpenedBy::PasswordForm).await
}

/// Opens the link at MASV, and redirects the client to the link's package. If MASV answers 401 or
/// 403 and the client is a browser, the reply is the password form instead.
///
/// The call passes through the broker, which remembers the link and its token. The broker then uses
/// that token for the package's downloads, and renews the token when needed.
async fn open_and_redirect(
    context: &Context,
    target: &RequestTarget,
    password: Option<&[u8]>,
    opened_by: OpenedBy,
) -> Result<Response, Failure> {
    let wants_tar = target.flag("tar")?;
    let secret = target.value("secret")?.ok_or_else(|| {
        Reason::InvalidQuery
            .because("The link has no secret. Copy it whole, with ?secret=, and put it in quotes.")
    })?;
    let call = Call::open_link(&target.id, secret, password);
    let package = match context.api.fetch(&call).await.map_err(Failure::from) {
        Ok(opened) => opened.package_id,
        // `UpstreamDenied` stands for a 401 or 403 from MASV, which may mean that the password is
        // missing or wrong.
        Err(failure)
            if opened_by != OpenedBy::Program && failure.reason == Reason::UpstreamDenied =>
        {
            let has_tried_password = password.is_some();
            let form = password_form(&target.id, secret, wants_tar, has_tried_password);
            return Ok((StatusCode::FORBIDDEN, page::HEADERS, form).into_response());
        }
        Err(failure) => return Err(failure),
    };
    let status = match opened_by {
        OpenedBy::Program | OpenedBy::Browser => StatusCode::FOUND,
        // A 303 tells the browser to follow its `POST` with a `GET`.
        OpenedBy::PasswordForm => StatusCode::SEE_OTHER,
    };
    let query = if wants_tar { "?tar" } else { "" };
    let location = format!("/files/packages/{}/{query}", encode(&package));
    let headers = [(LOCATION, location.as_str()), (CACHE_CONTROL, "no-store")];
    let message = format!("The link is open. Its files are at {location} (curl -L goes there).\n");
    Ok((status, headers, message).into_response())
}

/// Renders the form that asks for a link's password. The form also names other reasons why a link
/// may not open, because MASV's reply does not reliably say whether a password is missing.
fn password_form(link: &str, secret: &str, wants_tar: bool, has_tried_password: bool) -> String {
    let body = html! {
        nav aria-label="Breadcrumbs" { a href="/files/" { "Packages" } }
        h1 { "Enter the link's password" }
        @if has_tried_password {
            p.notice.problem role="alert" { "MASV did not open the link with that password." }
        }
        form method="post" action={ "/files/links/" (encode(link)) "/password" } {
            input type="hidden" name="secret" value=(secret);
            @if wants_tar { input type="hidden" name="tar"; }
            label {
                "Password"
                input type="password" name="password" autocomplete="off" required autofocus;
            }
            button { "Open" }
        }
        p.quiet {
            "If the sender gave you no password, the link may be incomplete, expired or used up. \
             Ask for a new one."
        }
    };
    page::whole("Enter the link's password", body)
}
