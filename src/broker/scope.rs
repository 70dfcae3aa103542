//! What belongs to a confined client's teams and portals.
//!
//! A search looks only inside the scope. So another team's id and an id that does not exist take the same calls and
//! get the same answer.

mod named_portals;

use std::sync::Arc;

use futures_util::FutureExt;
use quick_cache::sync::Cache;
use tokio::time::Instant;

use super::Broker;
use super::directory::{SearchScope, Wanted};
use super::key::{Grant, Job, Key};
use super::lookup_limiter::{Budget, SearchKind, Slot};
use super::need::Need;
use super::resolver::Fetch;
use crate::config::Client;
use crate::failure::{Failure, Reason};
use crate::masv::{Call, Owner, Resource, is_usable_id};
use crate::single_flight::{Pending, SingleFlight};
use named_portals::{NamedPortals, portal_at};

const MAX_KNOWN: usize = 16_384;

/// On what ground a client may reach something.
#[derive(Clone, Copy, PartialEq)]
pub enum Access {
    InScope,
    /// It is outside the scope, and the client has opened a link to it.
    ByLink,
}

/// Why something was found to be within a client's reach.
#[derive(Clone)]
enum Ground {
    /// Nothing moves from one team or portal to another, so this holds for good.
    Lasting,
    /// It belongs to this portal, and holds only while a subdomain in the settings leads there.
    NamedPortal(Arc<str>),
    Link,
}

type Thing = (Owner, Arc<str>);

/// Each client has its own, and a reload starts it anew.
pub struct Scope {
    client: Client,
    broker: Arc<Broker>,
    portals: Arc<NamedPortals>,
    known: Cache<Thing, Ground>,
    searches: SingleFlight<(Thing, Option<Arc<str>>), Ground>,
}

impl Scope {
    pub fn new(client: &Client, broker: &Arc<Broker>) -> Self {
        Self {
            client: client.clone(),
            broker: broker.clone(),
            portals: NamedPortals::new(client.portals.clone(), broker.pool.clone()).into(),
            known: Cache::new(MAX_KNOWN),
            searches: SingleFlight::new(&broker.pool.failure_epoch),
        }
    }

    /// `None` if it is outside the scope. For a transfer, `package` is where the client says that it is.
    pub async fn access(
        self: &Arc<Self>,
        owner: Owner,
        id: &Arc<str>,
        package: Option<&Arc<str>>,
    ) -> Result<Option<Access>, Failure> {
        let ground = self.ground(owner, id, package).await?;
        Ok(ground.map(|ground| match ground {
            Ground::Lasting | Ground::NamedPortal(_) => Access::InScope,
            Ground::Link => Access::ByLink,
        }))
    }

    /// Returns the client's portals that none of its teams lists.
    pub async fn portals_outside_teams(&self) -> Result<Vec<Arc<str>>, Failure> {
        let mut portals = self.portals.ids().await?.to_vec();
        if !portals.is_empty() {
            let _slot = self.slot().await?;
            let listed = self.listed_by_teams(Owner::Portal).await?;
            portals.retain(|portal| !listed.contains(portal));
        }
        Ok(portals)
    }

    async fn ground(
        self: &Arc<Self>,
        owner: Owner,
        id: &Arc<str>,
        package: Option<&Arc<str>>,
    ) -> Result<Option<Ground>, Failure> {
        let thing = (owner, id.clone());
        match self.known_ground(&thing) {
            Some(Ground::NamedPortal(portal)) if !self.portals.ids().await?.contains(&portal) => {
                self.known.remove(&thing);
            }
            Some(ground) => return Ok(Some(ground)),
            None => {}
        }
        if owner == Owner::Team || !is_usable_id(id) {
            return Ok(None);
        }
        let found = self.search(thing.clone(), package.cloned()).await;
        // A link uses none of the account's rights, so it serves even while the search fails.
        if owner == Owner::Package && found.is_err() && self.holds_link(id).await? {
            if found.is_err_and(|failure| failure.is_not_found()) {
                self.known.insert(thing, Ground::Link);
            }
            return Ok(Some(Ground::Link));
        }
        unless_absent(found)
    }

    fn known_ground(&self, thing @ (owner, id): &Thing) -> Option<Ground> {
        let Client { teams, portals, .. } = &self.client;
        let is_named = match owner {
            Owner::Team => teams.contains(id),
            Owner::Portal => portals.contains(id),
            Owner::Subdomain => portals.iter().any(|portal| portal.eq_ignore_ascii_case(id)),
            _ => false,
        };
        if is_named {
            Some(Ground::Lasting)
        } else {
            self.known.get(thing)
        }
    }

    /// Fails with `PackageNotFound` for anything that it does not find, which `SingleFlight` remembers for a while.
    fn search(self: &Arc<Self>, thing: Thing, package: Option<Arc<str>>) -> Pending<Ground> {
        // The client's own list or creation may have given the token since the last miss.
        let is_news = thing.0 == Owner::Package && self.ground_by_token(&thing.1).is_some();
        let scope = self.clone();
        let job = (thing.clone(), package.clone());
        let work = async move {
            let ground = match &thing {
                (Owner::Package, id) => scope.find_package(id).await?,
                (Owner::Transfer, id) => scope.find_transfer(id, package).await?,
                (Owner::Subdomain, name) => scope.find_subdomain(name).await?,
                (owner, id) => scope.find_listed(*owner, id).await?,
            };
            let ground = ground.ok_or_else(absent)?;
            scope.known.insert(thing, ground.clone());
            Ok(ground)
        };
        self.searches
            .run(job, is_news.then(Instant::now), work.boxed())
    }

    /// Judges a package by the team or portal that gave its cached token.
    ///
    /// That there is a token proves nothing, since all clients of the account share the cache.
    fn ground_by_token(&self, package: &Arc<str>) -> Option<Ground> {
        [Grant::Management, Grant::Portal]
            .into_iter()
            .find_map(|grant| {
                let key = Key::new(grant, package.clone(), &self.client.name);
                let token = self.broker.pool.cache.get(&key)?;
                self.ground_of_giver(token.parent.as_ref()?)
            })
    }

    fn ground_of_giver(&self, giver: &Arc<str>) -> Option<Ground> {
        let is_lasting = |owner| {
            let ground = self.known_ground(&(owner, giver.clone()));
            matches!(ground, Some(Ground::Lasting))
        };
        if is_lasting(Owner::Team) || is_lasting(Owner::Portal) {
            return Some(Ground::Lasting);
        }
        let is_named = self.portals.last_known().contains(giver);
        is_named.then(|| Ground::NamedPortal(giver.clone()))
    }

    async fn find_package(self: &Arc<Self>, id: &Arc<str>) -> Result<Option<Ground>, Failure> {
        let portals = self.portals.ids().await?;
        if let Some(ground) = self.ground_by_token(id) {
            return Ok(Some(ground));
        }
        // No list shows a package that the client has created on another account's portal.
        let write_key = Key::new(Grant::Portal, id.clone(), &self.client.name);
        let stored = self.broker.records.load_token(&write_key).await;
        if let Ok(Some(token)) = &stored
            && let Some(portal) = &token.parent
            && let Some(ground) = self.ground(Owner::Portal, portal, None).await?
        {
            return Ok(Some(ground));
        }
        let wanted = Wanted {
            id,
            client: &self.client.name,
            scope: Some(SearchScope {
                teams: &self.client.teams,
                portals: &portals,
            }),
            stale: None,
            is_background: false,
        };
        match unless_absent(self.broker.directory.find(wanted).await)? {
            Some(token) => Ok(token
                .parent
                .as_ref()
                .and_then(|giver| self.ground_of_giver(giver))),
            // While the store is down, the package may still be one that the client has created.
            None => stored.map(|_| None),
        }
    }

    async fn holds_link(&self, package: &Arc<str>) -> Result<bool, Failure> {
        let key = Key::new(Grant::ClientLink, package.clone(), &self.client.name);
        Ok(self.broker.pool.cache.get(&key).is_some()
            || self.broker.records.link(&key).await?.is_some())
    }

    /// The client's word on the package only says where to look.
    async fn find_transfer(
        self: &Arc<Self>,
        id: &Arc<str>,
        named: Option<Arc<str>>,
    ) -> Result<Option<Ground>, Failure> {
        let key = |grant| Key::new(grant, id.clone(), &self.client.name);
        let cached = [Grant::Transfer, Grant::ClientTransfer]
            .into_iter()
            .find_map(|grant| self.broker.pool.cache.get(&key(grant))?.parent.clone());
        let stored = match cached {
            Some(package) => Ok(Some(package)),
            None => self.broker.records.parent(id).await,
        };
        if let Ok(Some(package)) = &stored {
            return self.ground(Owner::Package, package, None).await;
        }
        if let Some(named) = &named
            && self.access(Owner::Package, named, None).await? != Some(Access::InScope)
        {
            return stored.map(|_| None);
        }
        let fetch = Fetch {
            job: Job {
                parent: named,
                ..Job::for_key(key(Grant::Transfer))
            },
            client: self.client.name.clone(),
            stale: None,
        };
        let transfers = &self.broker.transfers;
        let token = transfers.find(&fetch, Some(&self.client.teams)).await?;
        let package = token.parent.as_ref().ok_or_else(absent)?;
        self.ground(Owner::Package, package, None).await
    }

    async fn find_subdomain(self: &Arc<Self>, subdomain: &str) -> Result<Option<Ground>, Failure> {
        let slot = self.slot().await?;
        let Some(portal) = portal_at(&self.broker.pool, subdomain).await? else {
            slot.charge(Budget::LookUps, 1);
            return Ok(None);
        };
        // A search that waited for another while it held its slot could wait for ever.
        drop(slot);
        self.ground(Owner::Portal, &portal, None).await
    }

    async fn find_listed(&self, owner: Owner, id: &Arc<str>) -> Result<Option<Ground>, Failure> {
        if owner == Owner::Portal && self.portals.ids().await?.contains(id) {
            return Ok(Some(Ground::NamedPortal(id.clone())));
        }
        let slot = self.slot().await?;
        let listed = self.listed_by_teams(owner).await;
        // One team's error does not hide what another has listed.
        if let Some(ground) = self.known.get(&(owner, id.clone())) {
            return Ok(Some(ground));
        }
        slot.charge(Budget::LookUps, self.client.teams.len() as u32);
        Ok(listed?.contains(id).then_some(Ground::Lasting))
    }

    /// Returns the ids of the teams' portals, tags or the like, and notes each as in scope.
    async fn listed_by_teams(&self, owner: Owner) -> Result<Vec<Arc<str>>, Failure> {
        let Some(collection) = owner.collection() else {
            return Ok(Vec::new());
        };
        let mut ids = Vec::new();
        let mut trouble = None;
        for team in &self.client.teams {
            self.broker.pool.counters.lookups.inc();
            let call = Call::collection(team, collection);
            let answer = self.broker.user.send(Need::user(), &call).await?;
            trouble = trouble.or(answer.check_for_search().err());
            for record in answer.reply.items::<Resource>() {
                if let Some(id) = record.id.map(Arc::<str>::from) {
                    self.known.insert((owner, id.clone()), Ground::Lasting);
                    ids.push(id);
                }
            }
        }
        trouble.map_or(Ok(ids), Err)
    }

    async fn slot(&self) -> Result<Slot, Failure> {
        let limiter = &self.broker.scope_limiter;
        limiter.admit(&self.client.name, SearchKind::Guess).await
    }
}

fn absent() -> Failure {
    Reason::PackageNotFound.because("It is not in the client's scope.")
}

fn unless_absent<T>(outcome: Result<T, Failure>) -> Result<Option<T>, Failure> {
    match outcome {
        Err(failure) if failure.is_not_found() => Ok(None),
        outcome => outcome.map(Some),
    }
}
