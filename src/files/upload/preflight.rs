//! Refuses an upload before it starts, if one of its later calls would be refused.
//!
//! Otherwise the refusal could come after hours, or leave a package that the client may not delete.

use super::destination::Destination;
use crate::broker::Need;
use crate::failure::Failure;
use crate::files::api::ClientApi;
use crate::masv::{ResourceKind, Role};

/// Fails unless the client may make every call that an upload to `destination` needs.
pub async fn check(api: &ClientApi, destination: &Destination) -> Result<(), Failure> {
    // A package that the upload will create has no id yet, so `None` gives its calls a stand-in id.
    // A client's `allow` setting can permit calls by their path, but cannot name the real id in
    // advance. So the stand-in gives the same result as the real id.
    let created_package_id = None;
    let calls = destination.calls().in_package(created_package_id);
    // `role_for` fails if the client may not make the call.
    let roles = calls.iter().map(|call| api.role_for(call));
    let roles = roles.collect::<Result<Vec<_>, _>>()?;
    match destination {
        Destination::Package(id) => check_open_package(api, id, roles).await,
        // The client will create the package itself, so there is no existing package to check.
        Destination::Team { .. } | Destination::Portal { .. } => Ok(()),
    }
}

/// Checks that the client may add files to the package `id`, and obtains the package's token, which
/// shows that the package exists. `roles` holds the role under which each call will be made.
async fn check_open_package(api: &ClientApi, id: &str, roles: Vec<Role>) -> Result<(), Failure> {
    let caller = api.caller();
    let package = id.into();
    // The package must be within the client's reach. The last argument is only for transfers.
    let access = caller
        .check_access(ResourceKind::Package, &package, None)
        .await?;
    // The role `upload` reaches only the packages that the client has created.
    for role in roles {
        caller.check_creator(role, Some(id)).await?;
    }
    let need = Need {
        access,
        ..Need::upload(id, &caller.client.name)
    };
    // Starting an attempt makes the broker obtain the token. The attempt is then dropped, so no
    // call is sent.
    caller.broker.attempt(need).await?;
    Ok(())
}
