//! Applies a reload to a transfer or a tunnel that is under way.
//!
//! A request is normally checked once, against the settings under which it began. File transfers
//! and `CONNECT` tunnels can last for hours, so their caller is identified again after each reload.
//! The calls that a transfer has yet to make are then checked against the caller's new rights.

use std::sync::{Arc, Weak};
use std::time::Duration;

use http::{HeaderMap, StatusCode};
use tokio::sync::watch;

use super::caller::Caller;
use super::callers::forwarding_headers;
use super::gateway::Gateway;
use super::log_entry::LogEntry;
use super::peer::Peer;
use super::policy::{CallPermit, not_in_scope};
use crate::broker::Access;
use crate::failure::{Failure, Reason};
use crate::masv::{AnyCall, ApiPath, ResourceKind};

/// Sets how soon a check is repeated if it could not be completed, as during an outage of MASV.
const RETRY_INTERVAL: Duration = Duration::from_secs(1);

/// Holds what is needed to identify a running request's caller again after a reload.
#[derive(Clone)]
pub struct AccessWatch {
    /// Receives the newest gateway, which changes with each reload.
    newest_gateway: watch::Receiver<Weak<Gateway>>,
    peer: Arc<Peer>,
    /// Holds the request's headers that can affect which client it matches, such as
    /// `X-Forwarded-For`.
    forwarding_headers: Arc<HeaderMap>,
    /// Holds the client that the caller matched when the request began.
    pub began_as: Arc<Caller>,
    /// Is true if the request creates the package that it works on. The check that the client is
    /// the package's creator, which the role `upload` requires, is then skipped.
    pub creates_package: bool,
}

impl AccessWatch {
    pub fn new(
        gateway: &Gateway,
        caller: Arc<Caller>,
        entry: &LogEntry,
        headers: &HeaderMap,
    ) -> Self {
        Self {
            newest_gateway: gateway.resources.newest_gateway.subscribe(),
            peer: entry.peer.clone(),
            forwarding_headers: forwarding_headers(headers).into(),
            began_as: caller,
            creates_package: false,
        }
    }

    /// Waits until the newest settings refuse the caller or any of `calls`, and returns that
    /// refusal.
    pub async fn wait_until_forbidden(&self, calls: &[AnyCall]) -> Failure {
        let mut newest_gateway = self.newest_gateway.clone();
        loop {
            // The check below covers all reloads so far, so only a later reload should end the
            // wait.
            newest_gateway.mark_unchanged();
            match self.check(calls).await {
                Err(failure) if is_revocation(&failure) => return failure,
                Err(_) => tokio::time::sleep(RETRY_INTERVAL).await,
                Ok(()) => {
                    if newest_gateway.changed().await.is_err() {
                        // The sender is gone, so no reload can follow.
                        return std::future::pending().await;
                    }
                }
            }
        }
    }

    /// Fails unless the newest settings let the caller make `calls`.
    ///
    /// A failure is either a refusal, or means that the check could not be completed and may
    /// succeed later. [`is_revocation`] tells the two apart.
    pub async fn check(&self, calls: &[AnyCall]) -> Result<(), Failure> {
        let outcome = self.check_against_newest_settings(calls).await;
        outcome.map_err(|mut failure| {
            failure.detail = format!(
                "The settings have changed since this began. {}",
                failure.detail
            );
            failure
        })
    }

    async fn check_against_newest_settings(&self, calls: &[AnyCall]) -> Result<(), Failure> {
        let Some(gateway) = self.newest_gateway.borrow().upgrade() else {
            // No gateway is left, so there are no newer settings to check against.
            return Ok(());
        };
        let caller = gateway
            .callers
            .identify_again(&self.peer, &self.forwarding_headers)?;
        // Each reload builds new `Caller`s, so the same `Caller` means that nothing has changed.
        if Arc::ptr_eq(&caller, &self.began_as) {
            return Ok(());
        }
        if caller.client.account != self.began_as.client.account {
            return Err(Reason::ClientNotAllowed.because(format!(
                "The caller is now the client {:?}, which uses another account. Start again.",
                caller.client.name
            )));
        }
        for call in calls {
            self.check_call(&caller, call).await?;
        }
        Ok(())
    }

    /// Checks one call against the roles and the scope of `caller`, which is the client under the
    /// newest settings.
    async fn check_call(&self, caller: &Caller, call: &AnyCall) -> Result<(), Failure> {
        let path = ApiPath::parse(call.path())?;
        let route = caller.table.find(&call.method, &path.normal);
        let permit =
            CallPermit::decide(&caller.client, &caller.table, &call.method, &path, &route)?;
        let role = permit.role;

        // An unchanged scope is not checked again, because the check can take calls to MASV.
        let old_client = &self.began_as.client;
        let has_same_scope =
            caller.client.teams == old_client.teams && caller.client.portals == old_client.portals;
        // Only a path that names something of the account, such as a package, can be out of scope.
        if !has_same_scope
            && let Some(owner) = route.row.owner
            && owner != ResourceKind::Public
            && let Some(id) = route.ids.first
        {
            let package_of_transfer = None;
            let access = caller
                .check_access(owner, &id.into(), package_of_transfer)
                .await?;
            // `ByLink` means that the package is out of scope, but the client has opened a link to
            // it. A link allows only reading, so a call that changes something is refused.
            if access == Access::ByLink && !call.method.is_safe() {
                return Err(not_in_scope(&caller.client, owner));
            }
        }
        if self.creates_package {
            return Ok(());
        }
        // The role `upload` reaches only the packages that the client has created.
        caller.check_creator(role, route.ids.package).await
    }
}

/// Returns whether a failure of [`AccessWatch::check`] means that the settings refuse the caller.
/// Returns false if the check could not be completed.
pub fn is_revocation(failure: &Failure) -> bool {
    failure.reason.status() == StatusCode::FORBIDDEN
}
