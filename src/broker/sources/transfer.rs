//! Transfer tokens. Only the list of its package's transfers gives one again.
//!
//! A transfer's package is known from its last token, from the store, or from the client's handle or URL. Otherwise the
//! newest packages are asked in turn. Searches share those calls, so that polling ten transfers costs one search.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use quick_cache::sync::Cache;
use tokio::time::Instant;

use super::package::PackageSource;
use crate::broker::directory::Directory;
use crate::broker::key::{Grant, Key};
use crate::broker::lookup_limiter::{Budget, LookupLimiter, SearchKind, within};
use crate::broker::need::Need;
use crate::broker::negative_cache::CallId;
use crate::broker::ownership::Subject;
use crate::broker::records::Records;
use crate::broker::resolver::{Fetch, Resolver, TokenSource};
use crate::broker::retry::Probe;
use crate::broker::token::Token;
use crate::failure::{Failure, Reason};
use crate::masv::{Call, is_usable_id};
use crate::single_flight::SingleFlight;

/// For this long, another search takes the same packages for the newest.
const NEWEST_TTL: Duration = Duration::from_secs(2);
/// For this long, another search does not ask a package again whose transfers were just listed.
const LISTED_TTL: Duration = Duration::from_secs(10);
const MAX_REMEMBERED: usize = 1024;

type Ids = Arc<[Arc<str>]>;
type TokensById = Arc<HashMap<Arc<str>, Arc<Token>>>;

#[derive(Clone, Copy)]
pub struct TransferLimits {
    /// How many packages are asked for their transfers when a transfer's package is unknown.
    pub max_packages: usize,
    pub deadline: Duration,
}

pub struct TransferSource {
    packages: Resolver<PackageSource>,
    directory: Arc<Directory>,
    records: Arc<Records>,
    limits: TransferLimits,
    limiter: LookupLimiter,
    /// The key is a package and whether the fetch is in the background.
    list_fetches: SingleFlight<(Arc<str>, bool), TokensById>,
    /// The newest packages of some teams, and when they were listed.
    newest: Cache<Ids, (Ids, Instant)>,
    /// The transfers of a package, and when they were listed.
    listed: Arc<Cache<Arc<str>, (Ids, Instant)>>,
}

#[async_trait]
impl TokenSource for TransferSource {
    async fn fetch(&self, fetch: &Fetch) -> Result<Option<Arc<Token>>, Failure> {
        match (fetch.job.key.grant, &fetch.stale) {
            (Grant::Transfer, _) => self.find(fetch, None).await.map(Some),
            (_, None) => self.records.load_token(&fetch.job.key).await,
            (_, Some(_)) => Err(Reason::TokenNotRenewable.because(
                "MASV no longer takes the token of this transfer, and only the account that owns its package can get \
                 another. Ask the package's owner for the transfer's state.",
            )),
        }
    }

    async fn probe(&self, key: &Key, token: &Arc<Token>, _: Option<CallId>) -> Probe {
        let api = &self.packages.pool.api;
        api.probe(&Call::transfer(&key.id), token).await
    }
}

impl TransferSource {
    pub fn new(
        packages: Resolver<PackageSource>,
        directory: Arc<Directory>,
        records: Arc<Records>,
        limits: TransferLimits,
    ) -> Self {
        Self {
            list_fetches: SingleFlight::new(&packages.pool.failure_epoch),
            packages,
            directory,
            records,
            limits,
            limiter: LookupLimiter::default(),
            newest: Cache::new(MAX_REMEMBERED),
            listed: Cache::new(MAX_REMEMBERED).into(),
        }
    }

    /// Returns the transfer's token. A search for its package looks only in `teams`, or with `None` in all of them.
    pub async fn find(
        &self,
        fetch: &Fetch,
        teams: Option<&[Arc<str>]>,
    ) -> Result<Arc<Token>, Failure> {
        let known = match fetch.stale.as_ref().and_then(|token| token.parent.clone()) {
            Some(parent) => Ok(Some(parent)),
            None => self.records.parent(&fetch.job.key.id).await,
        };
        let search = async {
            let known = known.clone().unwrap_or_default();
            let named = fetch.job.parent.clone().filter(|id| is_usable_id(id));
            match (known, named) {
                (None, None) => self.search_newest(fetch, teams).await,
                (known, named) => self.ask_packages(fetch, known, named).await,
            }
        };
        match (within(self.limits.deadline, search).await, known) {
            // The store might have named its package.
            (Err(failure), Err(store_failure)) if is_absence(&failure) => Err(store_failure),
            (outcome, _) => outcome,
        }
    }

    /// This is one call for each package, so it counts against no budget and a client's call waits for no slot.
    async fn ask_packages(
        &self,
        fetch: &Fetch,
        known: Option<Arc<str>>,
        named: Option<Arc<str>>,
    ) -> Result<Arc<Token>, Failure> {
        let id = &fetch.job.key.id;
        let _slot = if fetch.job.is_background {
            let admit = self.limiter.admit(&fetch.client, SearchKind::Background);
            Some(admit.await?)
        } else {
            None
        };
        // A call for another transfer of the same package may have brought the token during the wait.
        let cache = &self.packages.pool.cache;
        if let Some(token) = cache.newer_than(&fetch.job.key, fetch.stale.as_ref()) {
            return Ok(token);
        }
        let mut packages: Vec<_> = known.iter().chain(&named).collect();
        packages.dedup();
        let mut is_reachable = false;
        for package in &packages {
            match self.transfer_in(package, fetch).await {
                Ok(Some(token)) => return Ok(token),
                Ok(None) => is_reachable = true,
                Err(failure) if failure.is_not_found() => {}
                Err(failure) => return Err(failure),
            }
        }
        let package = packages[0];
        Err(if is_reachable {
            Reason::TransferNotFound.because(format!(
                "No transfer with the id {id:?} is in the package {package:?}. Check the ids."
            ))
        } else if fetch.job.has_handle && known.is_none() {
            Reason::TokenNotRenewable.because(format!(
                "The proxy holds no token for the transfer {id:?}, and the account cannot reach its package \
                 {package:?}. If the transfer was started from someone else's link, the proxy's state has been lost, \
                 or belongs to a client of another name. MASV gives that token only once, so ask the package's owner \
                 for the transfer's state. Keep the state directory or Redis across restarts."
            ))
        } else {
            Reason::TransferNotFound.because(format!(
                "The account has no package {package:?}, which would hold the transfer {id:?}. Check the ids."
            ))
        })
    }

    async fn search_newest(
        &self,
        fetch: &Fetch,
        teams: Option<&[Arc<str>]>,
    ) -> Result<Arc<Token>, Failure> {
        let id = &fetch.job.key.id;
        let slot = self.limiter.admit(&fetch.client, SearchKind::Guess).await?;
        let (packages, mut calls) = self.newest_packages(teams).await?;
        let mut trouble = None;
        for package in packages.iter() {
            let is_ruled_out = || {
                let listed = self.listed.get(package);
                listed.is_some_and(|(ids, at)| at.elapsed() < LISTED_TTL && !ids.contains(id))
            };
            let key = (package.clone(), fetch.job.is_background);
            let is_shared = self.list_fetches.is_running(&key);
            let list = self.list_transfers(package, fetch);
            let now = Some(Instant::now());
            let Some(tokens) = self.list_fetches.run_unless(is_ruled_out, key, now, list) else {
                continue;
            };
            calls += u32::from(!is_shared);
            match tokens.await.map(|tokens| tokens.get(id).cloned()) {
                Ok(Some(token)) => return Ok(token),
                Ok(None) => {}
                Err(failure) if failure.is_not_found() => {}
                Err(failure) if failure.reason == Reason::UpstreamError => {
                    trouble.get_or_insert(failure);
                }
                Err(failure) => return Err(failure),
            }
        }
        slot.charge(Budget::LookUps, calls);
        Err(trouble.unwrap_or_else(|| {
            Reason::TransferNotFound.because(format!(
                "No transfer with the id {id:?} is in the account's {} newest packages, where the search stops. If \
                 the id is right, raise broker.max_transfer_packages, or name its package with the header \
                 X-Transfer-Token: masv-proxy.transfer.<package id>.<transfer id>.",
                self.limits.max_packages
            ))
        }))
    }

    /// Also returns how many calls to MASV that took.
    async fn newest_packages(&self, teams: Option<&[Arc<str>]>) -> Result<(Ids, u32), Failure> {
        let teams: Ids = match teams {
            Some(teams) => teams.into(),
            None => self.directory.teams().await?.into(),
        };
        if let Some((packages, at)) = self.newest.get(&teams)
            && at.elapsed() < NEWEST_TTL
        {
            return Ok((packages, 0));
        }
        let newest = self.directory.newest(&teams, self.limits.max_packages);
        let (packages, calls) = newest.await?;
        let packages = Ids::from(packages);
        self.newest
            .insert(teams, (packages.clone(), Instant::now()));
        Ok((packages, calls))
    }

    /// Lists the package's transfers, and returns the token of the one that `fetch` wants.
    async fn transfer_in(
        &self,
        package: &Arc<str>,
        fetch: &Fetch,
    ) -> Result<Option<Arc<Token>>, Failure> {
        let key = (package.clone(), fetch.job.is_background);
        // A call that is under way may be older than the transfer, so a miss in its reply proves nothing.
        let rounds =
            1 + usize::from(self.list_fetches.is_running(&key) && fetch.job.parent.is_some());
        for _ in 0..rounds {
            let list = self.list_transfers(package, fetch);
            let tokens = self
                .list_fetches
                .run(key.clone(), Some(Instant::now()), list);
            if let Some(token) = tokens.await?.get(&fetch.job.key.id) {
                return Ok(Some(token.clone()));
            }
        }
        Ok(None)
    }

    fn list_transfers(
        &self,
        package: &Arc<str>,
        fetch: &Fetch,
    ) -> impl Future<Output = Result<TokensById, Failure>> + use<> {
        let need = Need {
            is_background: fetch.job.is_background,
            ..Need::management(package, &fetch.client)
        };
        let packages = self.packages.clone();
        let records = self.records.clone();
        let listed = self.listed.clone();
        let package = package.clone();
        async move {
            packages.pool.counters.lookups.inc();
            let mut answer = packages.send(need, &Call::transfers(&package)).await?;
            answer.check_for_search()?;
            let subject = Subject {
                package: Some(package.clone()),
                ..Subject::default()
            };
            let found: Vec<_> = answer.take_tokens(subject).collect();
            let mut tokens = HashMap::new();
            for (key, token) in found {
                if key.grant == Grant::Transfer {
                    records.save_parent(&key.id, package.clone()).await;
                    tokens.insert(key.id.clone(), token.clone());
                    packages.pool.cache.insert(key, token);
                }
            }
            records.flush().await;
            listed.insert(package, (tokens.keys().cloned().collect(), Instant::now()));
            Ok(Arc::new(tokens))
        }
    }
}

fn is_absence(failure: &Failure) -> bool {
    failure.is_not_found() || failure.reason == Reason::TokenNotRenewable
}
