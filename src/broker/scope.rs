//! What belongs to a confined client's teams and portals.
//!
//! A search looks only inside the scope. So another team's id and an id that does not exist take the same calls and
//! get the same answer.

use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use parking_lot::Mutex;
use quick_cache::sync::Cache;
use tokio::time::Instant;

use super::Broker;
use super::key::{Grant, Job, Key};
use super::lookup_limiter::{LookupLimiter, Search};
use super::need::Need;
use super::resolver::{Fetch, Resolver, TokenSource};
use super::single_flight::{Pending, SingleFlight};
use super::sources::package::PackageSource;
use super::sources::transfer::TransferSource;
use crate::config::Client;
use crate::failure::{Failure, Reason};
use crate::masv::{Call, Owner, is_usable_id};

const MAX_KNOWN: usize = 16_384;
/// A subdomain can pass to another portal.
const SUBDOMAIN_TTL: Duration = Duration::from_secs(60);

/// On what ground a client may reach something.
#[derive(Clone, Copy, PartialEq)]
pub enum Access {
    InScope,
    /// It is outside the scope, and the client has opened a link to it.
    ByLink,
}

type Ids = Vec<Arc<str>>;
type Thing = (Owner, Arc<str>);

/// Each client has its own, and a reload starts it anew.
pub struct Scope {
    client: Client,
    broker: Arc<Broker>,
    /// These two search the client's teams alone.
    packages: PackageSource,
    transfers: TransferSource,
    /// Nothing moves from one team to another, so these never expire.
    known: Cache<Thing, Access>,
    portal_ids: Mutex<Option<(Ids, Instant)>>,
    searches: SingleFlight<(Thing, Option<Arc<str>>), Access>,
    limiter: LookupLimiter,
}

impl Scope {
    pub fn new(client: &Client, broker: &Arc<Broker>) -> Self {
        let Broker {
            settings,
            resolver,
            teams,
            records,
            ..
        } = &**broker;
        let teams = Arc::new(teams.confined_to(&client.teams));
        let by_package = Resolver {
            common: resolver.common.clone(),
            source: resolver.source.packages.clone(),
        };
        Self {
            client: client.clone(),
            broker: broker.clone(),
            packages: PackageSource::new(teams.clone(), records.clone(), settings.max_pages.get()),
            transfers: TransferSource::new(
                by_package,
                teams,
                records.clone(),
                settings.max_transfer_packages.get(),
            ),
            known: Cache::new(MAX_KNOWN),
            portal_ids: Mutex::default(),
            searches: SingleFlight::new(),
            limiter: LookupLimiter::default(),
        }
    }

    /// `None` if it is outside the scope. For a transfer, `package` is where the client says that it is.
    pub async fn access(
        self: &Arc<Self>,
        owner: Owner,
        id: &Arc<str>,
        package: Option<&Arc<str>>,
    ) -> Result<Option<Access>, Failure> {
        let thing = (owner, id.clone());
        if let Some(access) = self.known_access(&thing) {
            return Ok(Some(access));
        }
        if owner == Owner::Team || !is_usable_id(id) {
            return Ok(None);
        }
        let found = self.search(thing.clone(), package.cloned()).await;
        // A link uses none of the account's rights, so it serves even while the search fails.
        if owner == Owner::Package && found.is_err() && self.holds_link(id).await? {
            if found.is_err_and(|failure| failure.is_not_found()) {
                self.known.insert(thing, Access::ByLink);
            }
            return Ok(Some(Access::ByLink));
        }
        unless_absent(found)
    }

    /// The client's portals that none of its teams lists.
    pub async fn portals_outside_teams(&self) -> Result<Ids, Failure> {
        let mut search = self.limiter.start(&self.client.name, false).await?;
        let mut portals = self.portal_ids(&mut search).await?;
        if !portals.is_empty() {
            let listed = self.listed_by_teams(Owner::Portal, &mut search).await?;
            portals.retain(|portal| !listed.contains(portal));
        }
        search.trouble.map_or(Ok(portals), Err)
    }

    fn known_access(&self, thing @ (owner, id): &Thing) -> Option<Access> {
        let Client { teams, portals, .. } = &self.client;
        let is_named = match owner {
            Owner::Team => teams.contains(id),
            Owner::Portal => portals.contains(id),
            Owner::Subdomain => portals.iter().any(|portal| portal.eq_ignore_ascii_case(id)),
            _ => false,
        };
        if is_named {
            Some(Access::InScope)
        } else {
            self.known.get(thing)
        }
    }

    /// Fails with `PackageNotFound` for anything that it does not find, which `SingleFlight` remembers for a while.
    fn search(self: &Arc<Self>, thing: Thing, package: Option<Arc<str>>) -> Pending<Access> {
        // The client's own list or creation may have given the token since the last miss.
        let is_news = thing.0 == Owner::Package
            && self
                .givers(&thing.1)
                .any(|giver| self.is_known_giver(&giver));
        let (scope, job) = (self.clone(), (thing.clone(), package.clone()));
        let work = async move {
            let access = match &thing {
                (Owner::Package, id) => scope.has_package(id).await?.then_some(Access::InScope),
                (Owner::Transfer, id) => scope.transfer_access(id, package).await?,
                (Owner::Subdomain, name) => scope.subdomain_access(name).await?,
                (owner, id) => scope
                    .has_listed(*owner, id)
                    .await?
                    .then_some(Access::InScope),
            };
            let access = access.ok_or_else(absent)?;
            scope.known.insert(thing, access);
            Ok(access)
        };
        self.searches
            .run(job, is_news.then(Instant::now), work.boxed())
    }

    /// The teams or portals that gave the package's tokens in the cache. Only this counts, and not that there is a token.
    fn givers(&self, package: &Arc<str>) -> impl Iterator<Item = Arc<str>> {
        let keys = [Grant::Management, Grant::Portal]
            .map(|grant| Key::new(grant, package.clone(), &self.client.name));
        keys.into_iter()
            .filter_map(|key| self.broker.cache().get(&key)?.parent.clone())
    }

    fn is_known_giver(&self, id: &Arc<str>) -> bool {
        [Owner::Team, Owner::Portal]
            .into_iter()
            .any(|owner| self.known_access(&(owner, id.clone())).is_some())
    }

    async fn has_package(self: &Arc<Self>, id: &Arc<str>) -> Result<bool, Failure> {
        if self.givers(id).any(|giver| self.is_known_giver(&giver)) {
            return Ok(true);
        }
        // No list shows a package that the client has created on another account's portal.
        let stored = self
            .broker
            .records
            .load_token(&Key::new(Grant::Portal, id.clone(), &self.client.name))
            .await;
        if let Some(portal) = stored.ok().flatten().and_then(|token| token.parent.clone())
            && self.access(Owner::Portal, &portal, None).await?.is_some()
        {
            return Ok(true);
        }
        let fetch = self.fetch(Grant::Management, id, None);
        if unless_absent(self.packages.fetch(&fetch).await)?.is_some() {
            return Ok(true);
        }
        let mut search = self.limiter.start(&self.client.name, false).await?;
        for portal in self.portal_ids(&mut search).await?.iter() {
            let call = Call::portal_packages(portal);
            let answer = self
                .broker
                .teams
                .user
                .search(&mut search, Need::user(&self.client.name), &call)
                .await?;
            if answer
                .cache_tokens(self.broker.cache(), &fetch.job.key, Some(portal))
                .is_some()
            {
                return Ok(true);
            }
        }
        Err(search.give_up(absent()))
    }

    async fn holds_link(&self, package: &Arc<str>) -> Result<bool, Failure> {
        let key = Key::new(Grant::ClientLink, package.clone(), &self.client.name);
        Ok(self.broker.cache().get(&key).is_some()
            || self.broker.records.link(&key).await?.is_some())
    }

    /// The client's word on the package only says where to look.
    async fn transfer_access(
        self: &Arc<Self>,
        id: &Arc<str>,
        named: Option<Arc<str>>,
    ) -> Result<Option<Access>, Failure> {
        let keys = [Grant::Transfer, Grant::ClientTransfer]
            .map(|grant| Key::new(grant, id.clone(), &self.client.name));
        let mut package = keys
            .iter()
            .find_map(|key| self.broker.cache().get(key)?.parent.clone());
        if package.is_none() {
            package = self.broker.records.parent(id).await;
        }
        if package.is_none() {
            if let Some(named) = &named
                && self.access(Owner::Package, named, None).await? != Some(Access::InScope)
            {
                return Ok(None);
            }
            let token = self
                .transfers
                .fetch(&self.fetch(Grant::Transfer, id, named))
                .await?;
            package = token.and_then(|token| token.parent.clone());
        }
        self.access(Owner::Package, &package.ok_or_else(absent)?, None)
            .await
    }

    async fn subdomain_access(
        self: &Arc<Self>,
        subdomain: &str,
    ) -> Result<Option<Access>, Failure> {
        let mut search = self.limiter.start(&self.client.name, false).await?;
        let Some(portal) = self.portal_at(subdomain, &mut search).await? else {
            return Err(search.give_up(absent()));
        };
        // A search that waited for another while it held its place could wait for ever.
        drop(search);
        self.access(Owner::Portal, &portal, None).await
    }

    async fn has_listed(&self, owner: Owner, id: &Arc<str>) -> Result<bool, Failure> {
        let mut search = self.limiter.start(&self.client.name, false).await?;
        if (owner == Owner::Portal && self.portal_ids(&mut search).await?.contains(id))
            || self.listed_by_teams(owner, &mut search).await?.contains(id)
        {
            return Ok(true);
        }
        Err(search.give_up(absent()))
    }

    async fn listed_by_teams(&self, owner: Owner, search: &mut Search) -> Result<Ids, Failure> {
        let mut ids = Ids::new();
        for call in self
            .client
            .teams
            .iter()
            .filter_map(|team| Some(Call::collection(team, owner.collection()?)))
        {
            let reply = self
                .broker
                .teams
                .user
                .search(search, Need::user(&self.client.name), &call)
                .await?
                .reply;
            ids.extend(
                reply
                    .records()
                    .iter()
                    .filter_map(|record| record["id"].as_str())
                    .map(Arc::from),
            );
        }
        ids.iter()
            .for_each(|id| self.known.insert((owner, id.clone()), Access::InScope));
        Ok(ids)
    }

    /// Of the portals that the settings name. What is no portal's subdomain is taken for an id.
    async fn portal_ids(&self, search: &mut Search) -> Result<Ids, Failure> {
        if let Some((ids, _)) = self
            .portal_ids
            .lock()
            .as_ref()
            .filter(|(_, time)| time.elapsed() < SUBDOMAIN_TTL)
        {
            return Ok(ids.clone());
        }
        let mut ids = Vec::new();
        for name in &self.client.portals {
            let id = self
                .portal_at(name, search)
                .await?
                .unwrap_or_else(|| name.clone());
            self.known
                .insert((Owner::Portal, id.clone()), Access::InScope);
            ids.extend(Some(id).filter(|id| !ids.contains(id)));
        }
        Ok(self
            .portal_ids
            .lock()
            .insert((ids, Instant::now()))
            .0
            .clone())
    }

    /// Anyone may ask this, so it is sent with no credential.
    async fn portal_at(
        &self,
        subdomain: &str,
        search: &mut Search,
    ) -> Result<Option<Arc<str>>, Failure> {
        search.calls += 1;
        let reply = self
            .broker
            .resolver
            .common
            .api
            .send(&Call::find_portal(subdomain), None)
            .await?
            .reply;
        match reply.json["id"].as_str() {
            Some(id) if reply.status.is_success() => Ok(Some(id.into())),
            _ if reply.is_denial() => Ok(None),
            _ => Err(reply.unexpected()),
        }
    }

    fn fetch(&self, grant: Grant, id: &Arc<str>, parent: Option<Arc<str>>) -> Fetch {
        let job = Job {
            key: Key::new(grant, id.clone(), &self.client.name),
            parent,
            may_create_link: false,
        };
        Fetch {
            job,
            client: self.client.name.clone(),
            stale: None,
        }
    }
}

fn absent() -> Failure {
    Reason::PackageNotFound.because("It is not in the client's scope.")
}

fn unless_absent<T>(outcome: Result<T, Failure>) -> Result<Option<T>, Failure> {
    outcome.map(Some).or_else(|failure| {
        if failure.is_not_found() {
            Ok(None)
        } else {
            Err(failure)
        }
    })
}
