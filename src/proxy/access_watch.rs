//! Applies a reload to a transfer or a tunnel that is under way.
//!
//! A request is normally checked once, against the settings under which it began. Transfers and
//! tunnels can last for hours, so their caller is identified again after each reload. The calls
//! that a transfer has yet to make are then checked against the caller's new rights.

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
use crate::masv::{AnyCall, ApiPath, Owner};

/// A scope that could not be checked, as in an outage, is checked again after this time.
const RETRY_INTERVAL: Duration = Duration::from_secs(1);

/// Holds what is needed to identify a running request's caller again after a reload.
#[derive(Clone)]
pub struct AccessWatch {
    /// Receives the newest gateway.
    in_force: watch::Receiver<Weak<Gateway>>,
    peer: Arc<Peer>,
    forwarding_headers: Arc<HeaderMap>,
    /// Holds the client that the caller matched when the request began.
    pub began_as: Arc<Caller>,
    /// Is true if the request creates the package that it works on, so that the role `upload`
    /// reaches that package.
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
            in_force: gateway.resources.in_force.subscribe(),
            peer: entry.peer.clone(),
            forwarding_headers: forwarding_headers(headers).into(),
            began_as: caller,
            creates_package: false,
        }
    }

    /// Waits until the newest settings refuse the caller or any of `calls`, and returns that
    /// refusal.
    pub async fn revoked(&self, calls: &[AnyCall]) -> Failure {
        let mut in_force = self.in_force.clone();
        loop {
            in_force.mark_unchanged();
            match self.check(calls).await {
                Err(failure) if is_revocation(&failure) => return failure,
                Err(_) => tokio::time::sleep(RETRY_INTERVAL).await,
                Ok(()) => {
                    if in_force.changed().await.is_err() {
                        // The sender is gone, so no reload can follow.
                        return std::future::pending().await;
                    }
                }
            }
        }
    }

    /// Fails unless the newest settings let the caller make `calls`. The failure is final only if
    /// [`is_revocation`] is true of it.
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
        let Some(gateway) = self.in_force.borrow().upgrade() else {
            return Ok(());
        };
        let caller = gateway
            .callers
            .identify_again(&self.peer, &self.forwarding_headers)?;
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
        let original = &self.began_as.client;
        let has_same_scope =
            caller.client.teams == original.teams && caller.client.portals == original.portals;
        if !has_same_scope
            && let Some(owner) = route.row.owner
            && owner != Owner::Public
            && let Some(id) = route.ids.first
        {
            let access = caller.access(owner, &id.into(), None).await?;
            if access == Access::ByLink && !call.method.is_safe() {
                return Err(not_in_scope(&caller.client, owner));
            }
        }
        if self.creates_package {
            return Ok(());
        }
        caller.check_creator(role, route.ids.package).await
    }
}

/// Returns true if the settings refuse the caller, and false if the check itself has failed.
pub fn is_revocation(failure: &Failure) -> bool {
    failure.reason.status() == StatusCode::FORBIDDEN
}
