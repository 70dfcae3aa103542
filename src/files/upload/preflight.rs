//! Refuses an upload before it starts, if one of its later calls would be refused.
//!
//! Otherwise the refusal could come after hours, or leave a package that the client may not delete.

use super::destination::Destination;
use crate::broker::Need;
use crate::failure::Failure;
use crate::files::api::ClientApi;
use crate::masv::{Owner, Role};

/// Fails unless the client may make every call that an upload to `destination` needs.
pub async fn check(api: &ClientApi, destination: &Destination) -> Result<(), Failure> {
    // The calls are checked without a package id. A new package has no id yet, so no pattern in the
    // client's rules can name it.
    let calls = destination.calls().in_package(None);
    let roles = calls.iter().map(|call| api.role_for(call));
    let roles = roles.collect::<Result<Vec<_>, _>>()?;
    match destination {
        Destination::Package(id) => check_open_package(api, id, roles).await,
        Destination::Team { .. } | Destination::Portal { .. } => Ok(()),
    }
}

/// Checks that the client may add files to the package `id`, and obtains the package's token, which
/// shows that the package exists.
async fn check_open_package(api: &ClientApi, id: &str, roles: Vec<Role>) -> Result<(), Failure> {
    let caller = api.caller();
    let package = id.into();
    let access = caller.access(Owner::Package, &package, None).await?;
    for role in roles {
        caller.check_creator(role, Some(id)).await?;
    }
    let need = Need {
        access,
        ..Need::upload(id, &caller.client.name)
    };
    caller.broker.attempt(need).await?;
    Ok(())
}
