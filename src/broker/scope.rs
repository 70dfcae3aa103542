//! Decides what is within the scope of a confined client.
//!
//! A client is *confined* if its settings name teams or portals. Its *scope* is all that belongs to
//! those teams and portals: packages, transfers, tags and so on. The client may also reach a
//! package outside its scope by opening a link to it.
//!
//! An item is *within reach* if it is in the scope, or if such a link leads to it. The *holder* of
//! a package is its team or portal. A package's token names the holder in its `parent`, and a
//! transfer's token names the transfer's package in the same field.
//!
//! A *search* finds out whether an unknown item is within reach, by asking MASV if need be. A
//! search looks only inside the scope. So another team's id causes the same calls, and gets the
//! same answer, as an id that does not exist.
//!
//! Two limits keep a client from flooding MASV with searches. A search needs one of the client's
//! few *slots* for its calls. If the calls find nothing, they are charged to the client's *budget*,
//! which refills over time.

mod named_portals;

use std::sync::Arc;

use futures_util::FutureExt;
use quick_cache::sync::Cache;
use tokio::time::Instant;

use super::Broker;
use super::directory::{SearchScope, WantedPackage};
use super::key::{FetchJob, Grant, TokenKey};
use super::need::{Access, Need};
use super::records::Records;
use super::resolver::FetchRequest;
use super::search_limiter::{Budget, SearchKind, SearchSlot};
use super::token::Token;
use super::token_pool::TokenPool;
use crate::config::Client;
use crate::failure::{Failure, Reason};
use crate::masv::{Call, Resource, ResourceKind, is_usable_id};
use crate::single_flight::{Pending, SingleFlight};
use named_portals::{NamedPortals, portal_at};

/// Limits how many items a scope remembers as being within reach.
const MAX_REACHABLE_ITEMS: usize = 16_384;

/// Gives the reason why an item is within a client's reach, which decides how long that stays true.
#[derive(Clone)]
enum AccessReason {
    /// The item belongs to a team or portal of the client. Nothing moves between teams or portals,
    /// so this reason never expires.
    Permanent,
    /// The item belongs to the portal with this id. The reason holds only while a subdomain in the
    /// client's settings leads to that portal.
    NamedPortal(Arc<str>),
    /// The client has opened a link to the package.
    Link,
}

/// Identifies something that a client asks for, such as a package, a transfer or a portal.
#[derive(Clone, PartialEq, Eq, Hash)]
struct Item {
    kind: ResourceKind,
    id: Arc<str>,
}

impl Item {
    fn new(kind: ResourceKind, id: &Arc<str>) -> Self {
        Self {
            kind,
            id: id.clone(),
        }
    }
}

/// Identifies a search. Callers with equal keys share one search.
#[derive(Clone, PartialEq, Eq, Hash)]
struct SearchKey {
    item: Item,
    /// Names the package that the client gave for a transfer.
    named_package: Option<Arc<str>>,
}

/// Finds out and remembers what one confined client may reach. A reload of the settings builds a
/// new `Scope`.
pub struct Scope {
    client: Client,
    broker: Arc<Broker>,
    /// Holds the token cache, which all the account's clients share.
    pool: Arc<TokenPool>,
    /// Reads the broker's entries in the store, such as write tokens and the secrets of links.
    records: Arc<Records>,
    /// Resolves the portals in the client's settings, which may be subdomains, into ids.
    portals: Arc<NamedPortals>,
    /// Holds the items that were found to be within reach.
    reachable: Cache<Item, AccessReason>,
    /// Runs the searches, and remembers failed searches for a while.
    searches: SingleFlight<SearchKey, AccessReason>,
}

impl Scope {
    pub fn new(client: &Client, broker: &Arc<Broker>) -> Self {
        Self {
            client: client.clone(),
            broker: broker.clone(),
            pool: broker.pool.clone(),
            records: broker.records.clone(),
            portals: NamedPortals::new(client.portals.clone(), broker.pool.clone()).into(),
            reachable: Cache::new(MAX_REACHABLE_ITEMS),
            searches: SingleFlight::new(&broker.pool.failure_epoch),
        }
    }

    /// Returns why the client may reach the item of this kind and id, or `Ok(None)` if it may not.
    ///
    /// For a transfer, `package` is the package that the client says the transfer is in.
    pub async fn access(
        self: &Arc<Self>,
        kind: ResourceKind,
        id: &Arc<str>,
        package: Option<&Arc<str>>,
    ) -> Result<Option<Access>, Failure> {
        let reason = self.access_reason(kind, id, package).await?;
        Ok(reason.map(|reason| match reason {
            AccessReason::Permanent | AccessReason::NamedPortal(_) => Access::InScope,
            AccessReason::Link => Access::ByLink,
        }))
    }

    /// Returns the ids of the client's portals that belong to none of the client's teams.
    pub async fn portals_outside_teams(&self) -> Result<Vec<Arc<str>>, Failure> {
        let mut portals = self.portals.ids().await?.to_vec();
        if !portals.is_empty() {
            let _slot = self.wait_for_slot().await?;
            let listed = self.listed_by_teams(ResourceKind::Portal).await?;
            portals.retain(|portal| !listed.contains(portal));
        }
        Ok(portals)
    }

    /// Returns the reason why an item is within reach, from memory or by a search. Returns
    /// `Ok(None)` if the item is out of reach.
    ///
    /// `package` is the package that the client names for a transfer. Other items take `None`.
    async fn access_reason(
        self: &Arc<Self>,
        kind: ResourceKind,
        id: &Arc<str>,
        package: Option<&Arc<str>>,
    ) -> Result<Option<AccessReason>, Failure> {
        let item = Item::new(kind, id);
        match self.known_reason(&item) {
            Some(AccessReason::NamedPortal(portal))
                if !self.portals.ids().await?.contains(&portal) =>
            {
                // The subdomain in the settings no longer leads to this portal.
                self.reachable.remove(&item);
            }
            Some(reason) => return Ok(Some(reason)),
            None => {}
        }
        // Two cases need no search. `known_reason` has already checked all the client's teams,
        // because the settings list them. And an unusable id cannot be put into a call to MASV.
        if kind == ResourceKind::Team || !is_usable_id(id) {
            return Ok(None);
        }
        let found = self.search(item.clone(), package.cloned()).await;
        // If the search did not find the package, a link that the client has opened still gives
        // access. The link counts even if the search broke down, because a link uses none of the
        // account's rights.
        if kind == ResourceKind::Package
            && let Err(failure) = &found
            && self.holds_link(id).await?
        {
            // The link is remembered as the reason only if the package is surely outside the scope.
            // Otherwise a later search may yet find it inside, which gives more rights.
            if failure.is_unknown_package_or_transfer() {
                self.reachable.insert(item, AccessReason::Link);
            }
            return Ok(Some(AccessReason::Link));
        }
        none_if_not_found(found)
    }

    /// Returns the reason that the settings or an earlier search give, without calling MASV.
    fn known_reason(&self, item: &Item) -> Option<AccessReason> {
        let Client { teams, portals, .. } = &self.client;
        let id = &item.id;
        let is_in_settings = match item.kind {
            ResourceKind::Team => teams.contains(id),
            ResourceKind::Portal => portals.contains(id),
            ResourceKind::Subdomain => portals.iter().any(|portal| portal.eq_ignore_ascii_case(id)),
            // The settings name only teams and portals.
            _ => false,
        };
        if is_in_settings {
            Some(AccessReason::Permanent)
        } else {
            self.reachable.get(item)
        }
    }

    /// Searches the scope for an item, and remembers the item if it is found.
    ///
    /// If the item is not in the scope, the search fails with `PackageNotFound`, even for an item
    /// that is not a package. A miss has to be a failure, because [`SingleFlight`] caches only
    /// failures.
    fn search(self: &Arc<Self>, item: Item, package: Option<Arc<str>>) -> Pending<AccessReason> {
        // The client may have listed or created the package since an earlier search missed it. A
        // cached token then shows that the package is in the scope, so the cached misses are
        // ignored.
        let has_token_in_scope =
            item.kind == ResourceKind::Package && self.reason_from_token(&item.id).is_some();
        let ignore_misses_before = has_token_in_scope.then(Instant::now);
        let key = SearchKey {
            item: item.clone(),
            named_package: package.clone(),
        };
        let scope = self.clone();
        let work = async move {
            let id = &item.id;
            let reason = match item.kind {
                ResourceKind::Package => scope.find_package(id).await?,
                ResourceKind::Transfer => scope.find_transfer(id, package).await?,
                ResourceKind::Subdomain => scope.find_subdomain(id).await?,
                kind => scope.find_listed(kind, id).await?,
            };
            let reason = reason.ok_or_else(not_in_scope)?;
            scope.reachable.insert(item, reason.clone());
            Ok(reason)
        };
        self.searches.run(key, ignore_misses_before, work.boxed())
    }

    /// Returns the cached token of this grant that the client would use for `id`.
    fn cached_token(&self, grant: Grant, id: &Arc<str>) -> Option<Arc<Token>> {
        let key = TokenKey::new(grant, id.clone(), &self.client.name);
        self.pool.cache.get(&key)
    }

    /// Returns why a package is within reach, going by the team or portal that its cached token
    /// came from. Returns `None` if no cached token shows that the package is within reach.
    ///
    /// The mere presence of a token proves nothing, because all the account's clients share the
    /// cache.
    fn reason_from_token(&self, package: &Arc<str>) -> Option<AccessReason> {
        // The account's packages have a management token. A package that a client has created on a
        // portal has a write token, whose grant is `Portal`.
        for grant in [Grant::Management, Grant::Portal] {
            if let Some(token) = self.cached_token(grant, package)
                && let Some(holder) = &token.parent
                && let Some(reason) = self.reason_of_holder(holder)
            {
                return Some(reason);
            }
        }
        None
    }

    /// Returns the reason why the packages of a team or portal are within reach, without calling
    /// MASV. Returns `None` if the holder is not known to be in the scope.
    fn reason_of_holder(&self, holder: &Arc<str>) -> Option<AccessReason> {
        // The id does not show whether the holder is a team or a portal, so both kinds are tried.
        for kind in [ResourceKind::Team, ResourceKind::Portal] {
            if let Some(AccessReason::Permanent) = self.known_reason(&Item::new(kind, holder)) {
                return Some(AccessReason::Permanent);
            }
        }
        // The loop ignores a remembered `NamedPortal`, because the subdomain may have moved since.
        // The portal ids that were resolved last decide instead.
        if self.portals.last_known().contains(holder) {
            return Some(AccessReason::NamedPortal(holder.clone()));
        }
        None
    }

    /// Looks for a package among the cached tokens, then in the store, and then at MASV.
    async fn find_package(
        self: &Arc<Self>,
        id: &Arc<str>,
    ) -> Result<Option<AccessReason>, Failure> {
        // The portal ids are resolved first, because `reason_from_token` uses the last known ids.
        let portals = self.portals.ids().await?;
        if let Some(reason) = self.reason_from_token(id) {
            return Ok(Some(reason));
        }
        // The client may have created the package on another account's portal. No list shows such a
        // package, so only its stored write token can tell which portal it belongs to.
        let write_key = TokenKey::new(Grant::Portal, id.clone(), &self.client.name);
        let write_token = self.records.load_token(&write_key).await;
        if let Ok(Some(token)) = &write_token
            && let Some(portal) = &token.parent
            && let Some(reason) = self
                .access_reason(ResourceKind::Portal, portal, None)
                .await?
        {
            return Ok(Some(reason));
        }
        let wanted = WantedPackage {
            id,
            client: &self.client.name,
            scope: Some(SearchScope {
                teams: &self.client.teams,
                portals: &portals,
            }),
            // The search has no old token to replace.
            stale: None,
            is_background: false,
        };
        let found = self.broker.directory.find(wanted).await;
        let Some(token) = none_if_not_found(found)? else {
            // If the write token could not be read, the client may still have created the package.
            // The store's error is then returned instead of "out of reach".
            write_token?;
            return Ok(None);
        };
        let holder = token.parent.as_ref();
        Ok(holder.and_then(|holder| self.reason_of_holder(holder)))
    }

    /// Returns whether the client has opened a link to the package.
    async fn holds_link(&self, package: &Arc<str>) -> Result<bool, Failure> {
        let key = TokenKey::new(Grant::ClientLink, package.clone(), &self.client.name);
        Ok(self.pool.cache.get(&key).is_some() || self.records.load_link(&key).await?.is_some())
    }

    /// Finds the package of a transfer, and returns why that package is within reach.
    ///
    /// `named_package` comes from the client. It only says where to look, and is not trusted.
    async fn find_transfer(
        self: &Arc<Self>,
        id: &Arc<str>,
        named_package: Option<Arc<str>>,
    ) -> Result<Option<AccessReason>, Failure> {
        // The transfer was started either with the account's rights (`Transfer`), or through a link
        // that the client had opened (`ClientTransfer`).
        let cached_package = [Grant::Transfer, Grant::ClientTransfer]
            .into_iter()
            .find_map(|grant| self.cached_token(grant, id)?.parent.clone());
        let known_package = match cached_package {
            Some(package) => Ok(Some(package)),
            None => self.records.package_of_transfer(id).await,
        };
        if let Ok(Some(package)) = &known_package {
            return self
                .access_reason(ResourceKind::Package, package, None)
                .await;
        }
        // The search below lists the named package's transfers with the account's rights. So that
        // package must be in the scope, and a link to it is not enough.
        if let Some(package) = &named_package
            && self.access(ResourceKind::Package, package, None).await? != Some(Access::InScope)
        {
            // If the store has failed, its error is returned instead of "out of reach". The store
            // might have named another package, which is within reach.
            known_package?;
            return Ok(None);
        }
        let request = FetchRequest {
            job: FetchJob {
                parent: named_package,
                ..FetchJob::for_key(TokenKey::shared(Grant::Transfer, id.clone()))
            },
            client: self.client.name.clone(),
            stale: None,
        };
        let transfers = &self.broker.transfers;
        let teams_to_search = &self.client.teams;
        let token = transfers.find(&request, Some(teams_to_search)).await?;
        let package = token.parent.as_ref().ok_or_else(not_in_scope)?;
        self.access_reason(ResourceKind::Package, package, None)
            .await
    }

    /// Finds the portal that has this subdomain, and returns why that portal is within reach.
    async fn find_subdomain(
        self: &Arc<Self>,
        subdomain: &str,
    ) -> Result<Option<AccessReason>, Failure> {
        let slot = self.wait_for_slot().await?;
        let Some(portal) = portal_at(&self.pool, subdomain).await? else {
            // The call to MASV has found nothing, so it counts against the client's budget.
            slot.charge(Budget::LookUps, 1);
            return Ok(None);
        };
        // The next step may need a slot too. Waiting for it while holding this slot could deadlock.
        drop(slot);
        self.access_reason(ResourceKind::Portal, &portal, None)
            .await
    }

    /// Looks for a portal, a tag or a similar item in the lists of the client's teams.
    async fn find_listed(
        &self,
        kind: ResourceKind,
        id: &Arc<str>,
    ) -> Result<Option<AccessReason>, Failure> {
        if kind == ResourceKind::Portal && self.portals.ids().await?.contains(id) {
            return Ok(Some(AccessReason::NamedPortal(id.clone())));
        }
        let slot = self.wait_for_slot().await?;
        let listed = self.listed_by_teams(kind).await;
        // `listed_by_teams` remembers each item that it sees, even if another team's list fails. So
        // the item is looked for in memory before any failure in `listed` is returned.
        if let Some(reason) = self.reachable.get(&Item::new(kind, id)) {
            return Ok(Some(reason));
        }
        // The search has missed, so its calls count against the budget: one call for each team.
        slot.charge(Budget::LookUps, self.client.teams.len() as u32);
        // The cache is bounded and may have dropped the item already, so the list is checked too.
        let is_listed = listed?.contains(id);
        Ok(is_listed.then_some(AccessReason::Permanent))
    }

    /// Returns the ids of all items of one kind that the client's teams list, and remembers each
    /// item as being in scope. The result is empty if MASV has no list for that kind.
    ///
    /// If MASV answers with an error for one team, the other teams are still read before this
    /// method fails.
    async fn listed_by_teams(&self, kind: ResourceKind) -> Result<Vec<Arc<str>>, Failure> {
        let Some(collection) = kind.collection() else {
            return Ok(Vec::new());
        };
        let mut ids = Vec::new();
        let mut first_failure = None;
        for team in &self.client.teams {
            self.pool.counters.lookups.inc();
            let call = Call::collection(team, collection);
            let answer = self.broker.user.send(Need::user(), &call).await?;
            // A team that MASV does not show to the account has no items, which is not a failure.
            if let Err(failure) = answer.ensure_found_or_absent() {
                first_failure.get_or_insert(failure);
            }
            for resource in answer.reply.items::<Resource>() {
                if let Some(id) = resource.id.map(Arc::<str>::from) {
                    self.reachable
                        .insert(Item::new(kind, &id), AccessReason::Permanent);
                    ids.push(id);
                }
            }
        }
        match first_failure {
            Some(failure) => Err(failure),
            None => Ok(ids),
        }
    }

    /// Waits until the client may run another search. The search counts as running until the
    /// returned slot is dropped.
    async fn wait_for_slot(&self) -> Result<SearchSlot, Failure> {
        let limiter = &self.broker.scope_limiter;
        // A guess is a search for an id that may not exist. Only guesses are charged to the budget.
        limiter.admit(&self.client.name, SearchKind::Guess).await
    }
}

fn not_in_scope() -> Failure {
    Reason::PackageNotFound.because("It is not in the client's scope.")
}

/// Turns a "not found" failure into `Ok(None)`, and keeps every other failure.
fn none_if_not_found<T>(outcome: Result<T, Failure>) -> Result<Option<T>, Failure> {
    match outcome {
        Err(failure) if failure.is_unknown_package_or_transfer() => Ok(None),
        outcome => outcome.map(Some),
    }
}
