//! Refusing an upload before it starts, if one of its later calls would be refused.
//!
//! Otherwise the refusal could come after hours, or leave a package that the client may not delete.

use super::destination::{Destination, Sharing};
use crate::broker::Need;
use crate::failure::Failure;
use crate::files::api::ClientApi;
use crate::masv::{Accepts, Call};
use crate::proxy::Caller;

pub async fn check(api: &ClientApi, destination: &Destination) -> Result<(), Failure> {
    if let Destination::Package(id) = destination {
        return check_open_package(api, id).await;
    }
    // No pattern can name an id that MASV has yet to give.
    let mut calls = Vec::from(Call::upload_steps("PACKAGE"));
    calls.push(Call::finalize_package("PACKAGE"));
    if let Some(Sharing { recipients, password, expiry, .. }) = destination.sharing() {
        calls.extend((recipients.is_empty() || password.is_some()).then(|| Call::share("PACKAGE", None, None)));
        calls.extend(expiry.map(|_| Call::set_expiry("PACKAGE", "")));
    }
    calls.iter().try_for_each(|call| api.role_for(call).map(drop))
}

/// It also gets the package's token, which shows whether the package exists.
async fn check_open_package(api: &ClientApi, id: &str) -> Result<(), Failure> {
    for call in Call::upload_steps(id) {
        api.caller().check_creator(api.role_for(&call)?, Some(id)).await?;
    }
    let Caller { broker, client, .. } = api.caller();
    let takes = [Accepts::Write, Accepts::Management].into();
    let need = Need { takes, package: Some(id.into()), transfer: None, client: client.name.clone(), only_reads: false };
    broker.attempt(need).await.map(drop)
}
