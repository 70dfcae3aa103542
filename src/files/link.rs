//! `GET /files/links/LINK`: opening a link, so that the client can download its package.

use axum::response::{IntoResponse, Response};
use http::header::{CACHE_CONTROL, LOCATION};
use http::{HeaderMap, HeaderValue, StatusCode};
use serde::Deserialize;

use super::api::encode;
use super::context::Context;
use super::target::Target;
use crate::failure::{Failure, Reason};
use crate::masv::{Call, LINK_PASSWORD};

#[derive(Deserialize)]
struct Opened {
    package_id: String,
}

/// The broker learns the link from this call, and renews its token from then on. Other query fields are ignored,
/// because mailed links have some.
pub async fn open(context: Context, target: Target, headers: HeaderMap) -> Result<Response, Failure> {
    let wants_tar = target.switch("tar")?;
    let secret = target.value("secret")?.ok_or_else(|| {
        Reason::InvalidQuery.because("The link has no secret. Copy it whole, with ?secret=, and put it in quotes.")
    })?;
    let password = headers.get(LINK_PASSWORD).map(HeaderValue::as_bytes);
    let opened: Opened = context.api.fetch(&Call::open_link(&target.id, secret, password)).await?;

    let location = format!("/files/packages/{}/{}", encode(&opened.package_id), if wants_tar { "?tar" } else { "" });
    let note = format!("The link is open. Its files are at {location} (curl -L goes there).\n");
    Ok((StatusCode::FOUND, [(LOCATION, location.as_str()), (CACHE_CONTROL, "no-store")], note).into_response())
}
