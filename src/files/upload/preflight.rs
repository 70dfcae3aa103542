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
    let mut calls = Vec::from(Call::upload_steps("PACKAGE"));
    calls.push(Call::finalize_package("PACKAGE"));
    if let Some(Sharing {
        recipients,
        password,
        expiry,
        ..
    }) = destination.sharing()
    {
        calls.extend(
            (recipients.is_empty() || password.is_some())
                .then(|| Call::share("PACKAGE", None, None)),
        );
        calls.extend(expiry.map(|_| Call::set_expiry("PACKAGE", "")));
    }
    calls
        .iter()
        .try_for_each(|call| api.role_for(call).map(drop))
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
