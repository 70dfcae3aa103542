//! The layer that learns the storage hosts in MASV's blueprints, before the client can ask for a tunnel to one.

use std::sync::Arc;

use axum::body::{Body, HttpBody};
use axum::extract::{Request, State};
use axum::middleware::Next;
use axum::response::Response;
use futures_util::{StreamExt, TryStreamExt, stream};

use super::plan::Plan;
use crate::failure::Failure;
use crate::intercept::StorageHosts;
use crate::upstream::Endpoint;

/// A longer reply lists the chunks of one file, which all go to the same place.
const MAX_SEARCHED_BYTES: usize = 256 << 10;
const MAX_HOSTS_IN_REPLY: usize = 16;

pub async fn learn_storage_hosts(
    State(hosts): State<Arc<StorageHosts>>,
    request: Request,
    next: Next,
) -> Result<Response, Failure> {
    let plan = Plan::of(request.extensions()).clone();
    let response = next.run(request).await;
    if plan.blueprints.is_empty() || !plan.is_certain || !response.status().is_success() {
        return Ok(response);
    }

    let (head, body) = response.into_parts();
    let is_whole = body.size_hint().exact().is_some();
    let (mut pieces, mut start) = (body.into_data_stream().fuse(), Vec::new());
    while (is_whole || start.len() < MAX_SEARCHED_BYTES)
        && let Some(piece) = pieces.try_next().await.map_err(|error| Failure::of_body(&error))?
    {
        start.extend_from_slice(&piece);
    }
    let mut named = Vec::new();
    for location in plan.blueprints.iter() {
        location.find(&start, |url| {
            let endpoint = endpoint_of(url).filter(|endpoint| !named.contains(endpoint));
            named.extend(endpoint.filter(|_| named.len() < MAX_HOSTS_IN_REPLY));
        });
    }
    Box::pin(hosts.learn(named)).await;
    let body = if is_whole { start.into() } else { Body::from_stream(stream::iter([Ok(start.into())]).chain(pieces)) };
    Ok(Response::from_parts(head, body))
}

/// The path is left out, since a file's name in it may not be escaped as `Uri` demands.
fn endpoint_of(url: &str) -> Option<Endpoint> {
    Endpoint::of_url(&super::guard::origin_of(url).parse().ok()?).ok()
}
