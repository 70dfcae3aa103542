//! A configured client, with its account's broker and its state.

use std::net::IpAddr;
use std::sync::Arc;

use governor::clock::Clock;
use governor::{DefaultDirectRateLimiter, RateLimiter};

use super::gateway::Resources;
use super::peer::Peer;
use super::policy::not_in_scope;
use crate::bandwidth::{Duplex, Limits, Throttle};
use crate::broker::{Access, Broker, Scope};
use crate::config::Client;
use crate::failure::{Failure, Reason};
use crate::masv::{Owner, Role, Table, Team};
use crate::telemetry::Activity;
use crate::usage::Meter;

pub struct Caller {
    pub client: Client,
    pub broker: Arc<Broker>,
    pub activity: Arc<Activity>,
    pub table: Arc<Table>,
    /// `None` for a client that reaches the whole account.
    pub scope: Option<Arc<Scope>>,
    pub meter: Arc<Meter>,
    bandwidth: Limits,
    process_bandwidth: Limits,
    limiter: Option<Arc<DefaultDirectRateLimiter>>,
}

impl Caller {
    /// `earlier` is the same client before a reload.
    pub fn new(
        client: Client,
        broker: Arc<Broker>,
        table: Arc<Table>,
        resources: &Resources,
        earlier: Option<&Self>,
    ) -> Self {
        let limiter = match earlier.filter(|earlier| earlier.client.rate_limit == client.rate_limit)
        {
            Some(earlier) => earlier.limiter.clone(),
            None => client
                .rate_limit
                .map(|limit| Arc::new(RateLimiter::direct(limit.0))),
        };
        let activity = earlier
            .map(|earlier| earlier.activity.clone())
            .unwrap_or_default();
        let scope = client
            .is_confined()
            .then(|| Arc::new(Scope::new(&client, &broker)));
        let bandwidth = earlier
            .map(|earlier| earlier.bandwidth.clone())
            .unwrap_or_default();
        bandwidth.set(client.bandwidth);
        let meter = resources.usage.meter(&client);
        let process_bandwidth = resources.bandwidth.clone();
        Self {
            client,
            broker,
            activity,
            table,
            scope,
            meter,
            bandwidth,
            process_bandwidth,
            limiter,
        }
    }

    /// For one transfer or tunnel.
    pub fn throttles(&self) -> Duplex<Throttle> {
        self.bandwidth.throttles(&self.process_bandwidth)
    }

    /// Whether a listed client matches the caller. `address` is the peer's, or the one that a trusted proxy reports.
    pub fn matches(&self, peer: &Peer, address: Option<IpAddr>) -> bool {
        let Client {
            from, unix_users, ..
        } = &self.client;
        (from.is_empty()
            || address.is_some_and(|address| from.iter().any(|network| network.contains(address))))
            && (unix_users.is_empty()
                || unix_users.iter().any(|user| Some(user.0) == peer.unix_user))
            && self.client.accepts_cert_names(&peer.cert_names)
    }

    pub fn check_rate(&self) -> Result<(), Failure> {
        let Some(limiter) = &self.limiter else {
            return Ok(());
        };
        limiter.check().map_err(|until| {
            let detail = format!(
                "The client {:?} is over its rate_limit. Wait as Retry-After says, or raise rate_limit in its \
                 [[clients]] entry.",
                self.client.name
            );
            Reason::RateLimited.because(detail).retry_after(until.wait_time_from(limiter.clock().now()))
        })
    }

    /// Refuses what is outside the client's scope. For a transfer, `package` is where the client says that it is.
    pub async fn access(
        &self,
        owner: Owner,
        id: &Arc<str>,
        package: Option<&Arc<str>>,
    ) -> Result<Access, Failure> {
        let Some(scope) = &self.scope else {
            return Ok(Access::InScope);
        };
        scope
            .access(owner, id, package)
            .await?
            .ok_or_else(|| not_in_scope(&self.client, owner))
    }

    pub fn sees_team(&self, id: &str) -> bool {
        !self.client.is_confined() || self.client.teams.iter().any(|own| **own == *id)
    }

    /// Those of the account's teams that the client may see.
    pub async fn teams(&self) -> Result<Vec<Team>, Failure> {
        Ok(self
            .broker
            .teams()
            .await?
            .iter()
            .filter(|team| self.sees_team(&team.id))
            .cloned()
            .collect())
    }

    /// The account's `team_id`, unless that is outside the client's scope.
    pub fn default_team(&self) -> Option<&str> {
        self.broker.team_id().filter(|id| self.sees_team(id))
    }

    /// A call under the role `upload` reaches only the packages that the client created.
    pub async fn check_creator(&self, role: Role, package: Option<&str>) -> Result<(), Failure> {
        let Some(package) = package.filter(|_| role == Role::Upload) else {
            return Ok(());
        };
        if Box::pin(self.broker.was_created_by(&self.client.name, package)).await? {
            return Ok(());
        }
        Err(Reason::PackageNotOwned.because(format!(
            "The client {:?} makes this call under the role upload, which reaches only the packages that it created \
             through the proxy. For others it needs role = \"manage\" in its [[clients]] entry. If it did create \
             this one, the proxy's state has been lost, or the client has been renamed.",
            self.client.name
        )))
    }
}
