//! Creates the download link that the response to an upload (its *receipt*) includes, and finds out
//! which recipients have been mailed a link.

use super::once::{CallEffect, earlier_call_in_doubt, once};
use super::record::DeliveryRecord;
use crate::failure::{Failure, Reason};
use crate::files::api::ClientApi;
use crate::masv::{Call, LinkInfo};

/// Creates a link that is mailed to nobody, and returns its URL.
pub async fn create_for_receipt(
    api: &ClientApi,
    record: &DeliveryRecord,
    package: &str,
    password: Option<&str>,
) -> Result<String, Failure> {
    let call = Call::create_link(package, None, password);
    // A reply is *unclear* if it does not show whether MASV has acted, as after a timeout. `once`
    // then calls `find_link`, and repeats the call only if the answer is `NotTaken`.
    let find_link = || async {
        // For an upload with no `Idempotency-Key`, the search is skipped and the call fails.
        if !record.has_key {
            return CallEffect::Unknown;
        }
        // If the links cannot be read, the call is repeated. A second link that nobody is told of
        // does no harm.
        let links = list(api, package).await.unwrap_or_default();
        let is_usable = |link: &LinkInfo| is_mailed_to_nobody(link) && link.url().is_some();
        links
            .into_iter()
            .find(is_usable)
            .map_or(CallEffect::NotTaken, CallEffect::Taken)
    };
    // An earlier request may have created the link without recording it. A `doubt` makes `once`
    // search for the link before sending anything.
    let is_repeat = record.request_count > 1;
    let doubt = is_repeat.then(earlier_call_in_doubt);
    let link = once(&api.retries, doubt, || api.send(&call), find_link).await?;
    link.url().ok_or_else(|| {
        Reason::UpstreamError.because("MASV gave no id or secret for the link. Report this.")
    })
}

/// Asks MASV whether the package has a link that was mailed to `email`.
pub async fn find_mail(api: &ClientApi, package: &str, email: &str) -> CallEffect<()> {
    match list(api, package).await {
        Some(links) if links.iter().any(|link| is_mailed_to(link, email)) => CallEffect::Taken(()),
        // Every link shows its address, so `email` has not been mailed. A link that shows no
        // address could be the link for `email`, and leaves the answer unknown.
        Some(links) if links.iter().all(|link| link.email.is_some()) => CallEffect::NotTaken,
        _ => CallEffect::Unknown,
    }
}

/// Returns the package's links, or `None` if they cannot be read.
async fn list(api: &ClientApi, package: &str) -> Option<Vec<LinkInfo>> {
    match api.fetch(&Call::links(package)).await {
        Ok(links) => Some(links),
        // A client with the role `upload` is not allowed to list links, but is allowed to read the
        // package. The package's JSON may include its links.
        Err(_) => api.fetch(&Call::package(package)).await.ok()?.links,
    }
}

/// Returns whether `link` was mailed to `email`. A missing address counts as empty.
fn is_mailed_to(link: &LinkInfo, email: &str) -> bool {
    link.email
        .as_deref()
        .unwrap_or_default()
        .eq_ignore_ascii_case(email)
}

fn is_mailed_to_nobody(link: &LinkInfo) -> bool {
    link.email.as_deref().is_none_or(str::is_empty)
}
