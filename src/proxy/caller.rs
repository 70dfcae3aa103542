//! Pairs a configured client with its account's broker and its running state.

use std::net::IpAddr;
use std::sync::Arc;

use governor::clock::Clock;
use governor::{DefaultDirectRateLimiter, RateLimiter};

use super::peer::Peer;
use super::policy::not_in_scope;
use crate::bandwidth::{Duplex, Limits, Throttle};
use crate::broker::{Access, Broker, Scope};
use crate::config::Client;
use crate::failure::{Failure, Reason};
use crate::masv::{ResourceKind, Role, Table, Team};
use crate::telemetry::Activity;
use crate::usage::{Meter, Usage};

/// Holds a client's settings, and everything that the proxy keeps for that client while it runs.
pub struct Caller {
    pub client: Client,
    pub broker: Arc<Broker>,
    /// Records the client's recent calls for the status page.
    pub activity: Arc<Activity>,
    /// Holds the route table.
    pub table: Arc<Table>,
    /// Decides which teams, portals, packages and other items the client may reach. The scope is
    /// `None` for a client that is not confined, and so reaches the whole account.
    pub scope: Option<Arc<Scope>>,
    /// Counts the client's usage against its quota.
    pub meter: Arc<Meter>,
    /// Limits the bandwidth of this client.
    bandwidth: Limits,
    /// Limits the bandwidth of all clients together.
    process_bandwidth: Limits,
    /// Limits the rate of the client's requests, if the client has a `rate_limit`.
    rate_limiter: Option<Arc<DefaultDirectRateLimiter>>,
}

impl Caller {
    /// Builds the state of `client`.
    ///
    /// On a reload, `previous` is the same client under the old settings. Its recent activity
    /// carries over, and so does its rate limiter if the rate is unchanged. Its bandwidth limiter
    /// is kept and set to the new rate, which thus applies to running transfers too.
    pub fn new(
        client: Client,
        broker: Arc<Broker>,
        table: Arc<Table>,
        usage: &Usage,
        process_bandwidth: &Limits,
        previous: Option<&Self>,
    ) -> Self {
        let rate_limiter = match previous {
            Some(previous) if previous.client.rate_limit == client.rate_limit => {
                previous.rate_limiter.clone()
            }
            _ => client
                .rate_limit
                .map(|limit| Arc::new(RateLimiter::direct(limit.0))),
        };
        let activity = previous
            .map(|previous| previous.activity.clone())
            .unwrap_or_default();
        let scope = if client.is_confined() {
            Some(Arc::new(Scope::new(&client, &broker)))
        } else {
            None
        };
        let bandwidth = previous
            .map(|previous| previous.bandwidth.clone())
            .unwrap_or_default();
        bandwidth.set(client.bandwidth);
        let meter = usage.meter(&client);
        let process_bandwidth = process_bandwidth.clone();
        Self {
            client,
            broker,
            activity,
            table,
            scope,
            meter,
            bandwidth,
            process_bandwidth,
            rate_limiter,
        }
    }

    /// Returns the bandwidth throttles for one transfer or tunnel.
    pub fn throttles(&self) -> Duplex<Throttle> {
        self.bandwidth.throttles(&self.process_bandwidth)
    }

    /// Returns whether `peer` fits all three of this client's settings `from`, `unix_users` and
    /// `cert_names`. An empty list sets no condition.
    ///
    /// `address` is the peer's own address, or the address that a trusted proxy reports. An
    /// `address` of `None` fits only an empty `from`.
    pub fn matches(&self, peer: &Peer, address: Option<IpAddr>) -> bool {
        let Client {
            from: networks,
            unix_users,
            ..
        } = &self.client;
        let is_listed = |address| networks.iter().any(|network| network.contains(address));
        let address_matches = networks.is_empty() || address.is_some_and(is_listed);
        let user_matches =
            unix_users.is_empty() || unix_users.iter().any(|user| Some(user.0) == peer.unix_user);
        address_matches && user_matches && self.client.accepts_cert_names(&peer.cert_names)
    }

    /// Counts a request against the client's rate limit, and refuses the request if it is over the
    /// limit.
    pub fn check_rate(&self) -> Result<(), Failure> {
        let Some(rate_limiter) = &self.rate_limiter else {
            return Ok(());
        };
        rate_limiter.check().map_err(|over_limit| {
            let detail = format!(
                "The client {:?} is over its rate_limit. Wait as Retry-After says, or raise \
                 rate_limit in its [[clients]] entry.",
                self.client.name
            );
            let wait = over_limit.wait_time_from(rate_limiter.clock().now());
            Reason::RateLimited.because(detail).retry_after(wait)
        })
    }

    /// Returns why the client may reach the item `id`: either the item is in the client's scope, or
    /// the client has opened a link to the item's package. Refuses any other id.
    ///
    /// For a transfer, `package` is the package that the client says the transfer belongs to. For
    /// the other kinds of item, `package` is `None`.
    pub async fn check_access(
        &self,
        kind: ResourceKind,
        id: &Arc<str>,
        package: Option<&Arc<str>>,
    ) -> Result<Access, Failure> {
        let Some(scope) = &self.scope else {
            return Ok(Access::InScope);
        };
        scope
            .access(kind, id, package)
            .await?
            .ok_or_else(|| not_in_scope(&self.client, kind))
    }

    /// Returns whether the team is in the client's scope. A client with no scope sees every team.
    pub fn sees_team(&self, id: &str) -> bool {
        !self.client.is_confined() || self.client.teams.iter().any(|team| **team == *id)
    }

    /// Returns the account's teams that the client may see.
    pub async fn teams(&self) -> Result<Vec<Team>, Failure> {
        let teams = self.broker.teams().await?;
        let visible = teams.iter().filter(|team| self.sees_team(&team.id));
        Ok(visible.cloned().collect())
    }

    /// Returns the team that the account's setting `team_id` names. Returns `None` if the setting
    /// is unset, or if the team is outside the client's scope.
    pub fn default_team(&self) -> Option<&str> {
        self.broker.team_id().filter(|id| self.sees_team(id))
    }

    /// Checks that the client has created `package`, if the call relies on the role `upload`. That
    /// role reaches only the client's own packages. A call under another role passes, and so does a
    /// call that is about no package.
    pub async fn check_creator(&self, role: Role, package: Option<&str>) -> Result<(), Failure> {
        if role != Role::Upload {
            return Ok(());
        }
        let Some(package) = package else {
            return Ok(());
        };
        // Only the role `upload` needs this large future. Boxing keeps it out of the future that
        // every call allocates.
        if Box::pin(self.broker.was_created_by(&self.client.name, package)).await? {
            return Ok(());
        }
        Err(Reason::PackageNotOwned.because(format!(
            "The client {:?} makes this call under the role upload, which reaches only the \
             packages that it created through the proxy. For others it needs role = \"manage\" in \
             its [[clients]] entry. If it did create this one, the proxy's state has been lost, \
             or the client has been renamed.",
            self.client.name
        )))
    }
}
