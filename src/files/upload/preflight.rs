//! Refusing an upload before it starts, if one of its later calls would be refused.
//!
//! Otherwise the refusal could come after hours, or leave a package that the client may not delete.

use super::destination::Destination;
use crate::broker::Need;
use crate::failure::Failure;
use crate::files::api::{Api, encode};
use crate::masv::Accepts;
use crate::proxy::Caller;

/// The POSTs that upload one file. Capitals stand for ids that MASV has yet to give, which no pattern can name.
pub const FILE_STEPS: [&str; 3] = ["/files", "/files/FILE", "/files/FILE/finalize"];

pub async fn check(api: &Api, destination: &Destination) -> Result<(), Failure> {
    let creates_links = match destination {
        Destination::Package(id) => return check_open_package(api, id).await,
        Destination::Team { recipients, password, .. } => recipients.is_empty() || password.is_some(),
        Destination::Portal { .. } => false,
    };
    for step in FILE_STEPS.into_iter().chain(["/finalize"]).chain(creates_links.then_some("/links")) {
        api.role_to_post(&format!("/v1/packages/PACKAGE{step}"))?;
    }
    Ok(())
}

/// It also gets the package's token, which shows whether the package exists.
async fn check_open_package(api: &Api, id: &str) -> Result<(), Failure> {
    for step in FILE_STEPS {
        let role = api.role_to_post(&format!("/v1/packages/{}{step}", encode(id)))?;
        api.caller().check_creator(role, Some(id)).await?;
    }
    let Caller { broker, client, .. } = api.caller();
    let takes = [Accepts::Write, Accepts::Management].into();
    let need = Need { takes, package: Some(id.into()), transfer: None, client: client.name.clone(), only_reads: false };
    broker.attempt(need).await.map(drop)
}
