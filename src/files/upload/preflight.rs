//! Refusing an upload before it starts, if one of its later calls would be refused.
//!
//! Otherwise the refusal could come after hours, or leave a package that the client may not delete.

use super::destination::{Destination, Sharing};
use crate::broker::{Access, Need};
use crate::failure::Failure;
use crate::files::api::ClientApi;
use crate::masv::{Accepts, Call, Owner};

pub async fn check(api: &ClientApi, destination: &Destination) -> Result<(), Failure> {
    if let Destination::Package(id) = destination {
        return check_open_package(api, id).await;
    }
    // No pattern can name an id that MASV has yet to give.
    calls_of(destination, "PACKAGE")
        .iter()
        .try_for_each(|call| api.role_for(call).map(drop))
}

/// Returns the calls that an upload makes once it has its package.
pub fn calls_of(destination: &Destination, package: &str) -> Vec<Call> {
    let mut calls = Vec::from(Call::upload_steps(package));
    if !matches!(destination, Destination::Package(_)) {
        calls.push(Call::finalize_package(package));
    }
    if let Some(Sharing {
        recipients,
        password,
        expiry,
        ..
    }) = destination.sharing()
    {
        if recipients.is_empty() || password.is_some() {
            calls.push(Call::share(package, None, None));
        }
        if expiry.is_some() {
            calls.push(Call::set_expiry(package, ""));
        }
    }
    calls
}

/// It also gets the package's token, which shows whether the package exists.
async fn check_open_package(api: &ClientApi, id: &str) -> Result<(), Failure> {
    let (caller, package) = (api.caller(), id.into());
    let roles = Call::upload_steps(id)
        .iter()
        .map(|call| api.role_for(call))
        .collect::<Result<Vec<_>, _>>()?;
    let only_link = caller.access(Owner::Package, &package, None).await? == Access::ByLink;
    for role in roles {
        caller.check_creator(role, Some(id)).await?;
    }
    let (takes, client) = (
        [Accepts::Write, Accepts::Management].into(),
        caller.client.name.clone(),
    );
    let need = Need {
        takes,
        package: Some(package),
        transfer: None,
        client,
        only_reads: false,
        only_link,
        has_handle: false,
        is_background: false,
    };
    caller.broker.attempt(need).await.map(drop)
}
