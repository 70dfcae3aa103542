//! `GET /files/links/LINK`: opening a link, so that the client can download its package.

use std::time::Duration;

use axum::body::Body;
use axum::response::{IntoResponse, Response};
use http::header::{CACHE_CONTROL, LOCATION};
use http::{HeaderMap, HeaderValue, StatusCode};
use maud::html;

use super::api::encode;
use super::context::Context;
use super::target::Target;
use crate::failure::{Failure, Reason};
use crate::masv::{Call, LINK_PASSWORD};
use crate::page;

const MAX_FORM_BYTES: usize = 16 << 10;
const FORM_TIMEOUT: Duration = Duration::from_secs(10);

/// Other query fields are ignored, because mailed links have some.
pub async fn open(
    context: Context,
    target: Target,
    headers: HeaderMap,
) -> Result<Response, Failure> {
    let password = headers.get(LINK_PASSWORD).map(HeaderValue::as_bytes);
    answer(
        &context,
        &target,
        password,
        page::is_navigation(&headers),
        StatusCode::FOUND,
    )
    .await
}

/// Takes the form that asks for a link's password. Its fields are in the body, which no log keeps.
pub async fn open_with_form(
    context: Context,
    mut target: Target,
    body: Body,
) -> Result<Response, Failure> {
    let body = tokio::time::timeout(FORM_TIMEOUT, axum::body::to_bytes(body, MAX_FORM_BYTES)).await;
    let body = body.ok().and_then(Result::ok);
    let body = body.ok_or_else(|| {
        Reason::InvalidBody.because("The form is cut off or too large. Open the link again.")
    })?;
    target.query = form_urlencoded::parse(&body).into_owned().collect();
    answer(
        &context,
        &target,
        target.value("password")?.map(str::as_bytes),
        true,
        StatusCode::SEE_OTHER,
    )
    .await
}

/// The broker learns the link from this call, and renews its token from then on.
async fn answer(
    context: &Context,
    target: &Target,
    password: Option<&[u8]>,
    is_browser: bool,
    redirect: StatusCode,
) -> Result<Response, Failure> {
    let wants_tar = target.switch("tar")?;
    let secret = target.value("secret")?.ok_or_else(|| {
        Reason::InvalidQuery
            .because("The link has no secret. Copy it whole, with ?secret=, and put it in quotes.")
    })?;
    let opened = context
        .api
        .fetch(&Call::open_link(&target.id, secret, password))
        .await;
    let package = match opened.map_err(Failure::from) {
        Err(failure) if is_browser && failure.reason == Reason::UpstreamDenied => {
            let form = password_form(&target.id, secret, wants_tar, password.is_some());
            return Ok((StatusCode::FORBIDDEN, page::HEADERS, form).into_response());
        }
        opened => opened?.package_id,
    };
    let location = format!(
        "/files/packages/{}/{}",
        encode(&package),
        if wants_tar { "?tar" } else { "" }
    );
    let note = format!("The link is open. Its files are at {location} (curl -L goes there).\n");
    Ok((
        redirect,
        [(LOCATION, location.as_str()), (CACHE_CONTROL, "no-store")],
        note,
    )
        .into_response())
}

/// MASV's refusal does not reliably say whether a password is what it misses.
fn password_form(link: &str, secret: &str, wants_tar: bool, has_tried: bool) -> String {
    let body = html! {
        nav aria-label="Breadcrumbs" { a href="/files/" { "Packages" } }
        h1 { "Enter the link's password" }
        @if has_tried { p.notice.problem role="alert" { "MASV did not open the link with that password." } }
        form method="post" action={ "/files/links/" (encode(link)) "/password" } {
            input type="hidden" name="secret" value=(secret);
            @if wants_tar { input type="hidden" name="tar"; }
            label { "Password" input type="password" name="password" autocomplete="off" required autofocus; }
            button { "Open" }
        }
        p.quiet { "If the sender gave you no password, the link may be incomplete, expired or used up. Ask for a new one." }
    };
    page::whole("Enter the link's password", body)
}
