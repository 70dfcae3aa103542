//! Applies a reload to a transfer or a tunnel that is under way.
//!
//! A request is judged by the settings under which it began. These can last for hours, so after each reload their
//! caller is identified again, and the calls that they have yet to make are judged by the client that it is now.

use std::sync::{Arc, Weak};
use std::time::Duration;

use http::{HeaderMap, StatusCode};
use tokio::sync::watch;

use super::caller::Caller;
use super::gateway::Gateway;
use super::identify::forwarding_headers;
use super::log_entry::LogEntry;
use super::peer::Peer;
use super::policy::{Permit, not_in_scope};
use crate::broker::Access;
use crate::failure::{Failure, Reason};
use crate::masv::{AnyCall, ApiPath, Owner};

/// A scope that could not be checked, as in an outage, is checked again after this time.
const RETRY: Duration = Duration::from_secs(1);

#[derive(Clone)]
pub struct AccessWatch {
    in_force: watch::Receiver<Weak<Gateway>>,
    peer: Arc<Peer>,
    forwarding_headers: Arc<HeaderMap>,
    /// The client that the request began as.
    pub began_as: Arc<Caller>,
    /// Whether the request creates the package that it works on, so that the role `upload` reaches it.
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

    /// Waits until the settings in force refuse the caller or one of `calls`, and returns that refusal.
    pub async fn revoked(&self, calls: &[AnyCall]) -> Failure {
        let mut in_force = self.in_force.clone();
        loop {
            in_force.mark_unchanged();
            match self.check(calls).await {
                Err(failure) if is_revocation(&failure) => return failure,
                Err(_) => tokio::time::sleep(RETRY).await,
                Ok(()) => {
                    if in_force.changed().await.is_err() {
                        return std::future::pending().await;
                    }
                }
            }
        }
    }

    /// Fails unless the settings in force let the caller make `calls`. Only a failure that `is_revocation` is final.
    pub async fn check(&self, calls: &[AnyCall]) -> Result<(), Failure> {
        self.judge(calls).await.map_err(|failure| Failure {
            detail: format!(
                "The settings have changed since this began. {}",
                failure.detail
            ),
            ..failure
        })
    }

    async fn judge(&self, calls: &[AnyCall]) -> Result<(), Failure> {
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
            self.judge_call(&caller, call).await?;
        }
        Ok(())
    }

    async fn judge_call(&self, caller: &Caller, call: &AnyCall) -> Result<(), Failure> {
        let path = ApiPath::parse(call.path())?;
        let route = caller.table.find(&call.method, &path.normal);
        let role = Permit::decide(&caller.client, &caller.table, &call.method, &path, &route)?.role;

        // A scope that is unchanged is not asked again, since that can take calls to MASV.
        let earlier = &self.began_as.client;
        let has_same_scope =
            caller.client.teams == earlier.teams && caller.client.portals == earlier.portals;
        if !has_same_scope
            && let Some(owner) = route.row.owner.filter(|owner| *owner != Owner::Public)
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

/// Tells the settings' refusal from trouble with checking them.
pub fn is_revocation(failure: &Failure) -> bool {
    failure.reason.status() == StatusCode::FORBIDDEN
}
