//! Obtains transfer tokens. A *transfer* copies a package to cloud storage.
//!
//! The only way to get a transfer's token again is to list the transfers of its package. The proxy
//! may *remember* that package, from the transfer's last token or from the store. The client may
//! also *name* the package, in its URL or in the handle that it sends in place of the token.
//!
//! If the package is neither remembered nor named, the proxy searches for it, by listing the
//! transfers of the newest packages in turn. Searches share those calls, so polling ten transfers
//! costs no more than one search.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use quick_cache::sync::Cache;
use tokio::time::Instant;

use super::package::PackageSource;
use crate::broker::directory::Directory;
use crate::broker::key::{Grant, TokenKey};
use crate::broker::need::Need;
use crate::broker::negative_cache::CallId;
use crate::broker::ownership::Subject;
use crate::broker::records::Records;
use crate::broker::resolver::{FetchRequest, Resolver, TokenSource};
use crate::broker::retry::Probe;
use crate::broker::search_limiter::{Budget, SearchKind, SearchLimiter, with_timeout};
use crate::broker::token::Token;
use crate::broker::token_pool::TokenPool;
use crate::failure::{Failure, Reason};
use crate::masv::{Call, is_usable_id};
use crate::single_flight::SingleFlight;

/// Sets how long other searches reuse a list of the newest packages.
const NEWEST_TTL: Duration = Duration::from_secs(2);
/// Sets how long a search skips a package whose transfers were just listed without the wanted
/// transfer.
const LISTED_TTL: Duration = Duration::from_secs(10);
/// Limits the entries in each of the caches `newest_packages` and `listed_transfers`.
const MAX_CACHED_LISTS: usize = 1024;

type Ids = Arc<[Arc<str>]>;
type TokensById = Arc<HashMap<Arc<str>, Arc<Token>>>;

/// Holds the ids that MASV has listed, and when it did so.
#[derive(Clone)]
struct ListedIds {
    ids: Ids,
    at: Instant,
}

impl ListedIds {
    fn now(ids: Ids) -> Self {
        Self {
            ids,
            at: Instant::now(),
        }
    }
}

/// Identifies a fetch of one package's transfers. Callers with equal keys share the fetch.
#[derive(Clone, PartialEq, Eq, Hash)]
struct ListKey {
    package: Arc<str>,
    /// Is true if no client's call is waiting for the fetch. Such a fetch has a low priority, so a
    /// client's call must not join it.
    is_background: bool,
}

impl ListKey {
    fn new(package: &Arc<str>, request: &FetchRequest) -> Self {
        Self {
            package: package.clone(),
            is_background: request.job.is_background,
        }
    }
}

/// Limits the work of one search for a transfer.
#[derive(Clone, Copy)]
pub struct TransferLimits {
    /// Limits how many packages are asked for their transfers when a transfer's package is unknown.
    pub max_packages: usize,
    /// Limits how long the search may take.
    pub timeout: Duration,
}

/// Supplies the tokens of [`Grant::Transfer`] and [`Grant::ClientTransfer`].
pub struct TransferSource {
    pool: Arc<TokenPool>,
    /// Supplies the management token that is needed to list a package's transfers.
    packages: Resolver<PackageSource>,
    directory: Arc<Directory>,
    records: Arc<Records>,
    limits: TransferLimits,
    limiter: SearchLimiter,
    list_fetches: SingleFlight<ListKey, TokensById>,
    /// Maps a set of teams to the ids of their newest packages.
    newest_packages: Cache<Ids, ListedIds>,
    /// Maps a package to the ids of its transfers.
    listed_transfers: Arc<Cache<Arc<str>, ListedIds>>,
}

#[async_trait]
impl TokenSource for TransferSource {
    async fn fetch(&self, request: &FetchRequest) -> Result<Option<Arc<Token>>, Failure> {
        if request.job.key.grant == Grant::Transfer {
            return self.find(request, None).await.map(Some);
        }
        // The grant is `ClientTransfer`, so a client started the transfer through a link. MASV
        // gives that token only once. A token that is not cached can be loaded from the store, but
        // a stale (expired or refused) token cannot be replaced.
        if request.stale.is_none() {
            return self.records.load_token(&request.job.key).await;
        }
        Err(Reason::TokenNotRenewable.because(
            "MASV no longer takes the token of this transfer, and only the account that owns its \
             package can get another. Ask the package's owner for the transfer's state.",
        ))
    }

    async fn probe(&self, key: &TokenKey, token: &Arc<Token>, _: Option<CallId>) -> Probe {
        self.pool.api.probe(&Call::transfer(&key.id), token).await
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
            pool: packages.pool.clone(),
            packages,
            directory,
            records,
            limits,
            limiter: SearchLimiter::default(),
            newest_packages: Cache::new(MAX_CACHED_LISTS),
            listed_transfers: Cache::new(MAX_CACHED_LISTS).into(),
        }
    }

    /// Finds the transfer at MASV, and returns its token.
    ///
    /// If the transfer's package is unknown, the search looks only in `teams`, or in all the
    /// account's teams if `teams` is `None`.
    pub async fn find(
        &self,
        request: &FetchRequest,
        teams: Option<&[Arc<str>]>,
    ) -> Result<Arc<Token>, Failure> {
        let old_token = request.stale.as_ref();
        // The `parent` of a transfer's token, or of its fetch job, is the id of its package.
        let remembered_or_failure = match old_token.and_then(|token| token.parent.clone()) {
            Some(package) => Ok(Some(package)),
            None => self.records.package_of_transfer(&request.job.key.id).await,
        };
        let search = async {
            // If the store has failed, the search goes on as if no package were remembered.
            let remembered = remembered_or_failure.clone().unwrap_or(None);
            let named = request.job.parent.clone().filter(|id| is_usable_id(id));
            if remembered.is_none() && named.is_none() {
                self.search_newest(request, teams).await
            } else {
                self.ask_packages(request, remembered, named).await
            }
        };
        let outcome = with_timeout(self.limits.timeout, search).await;
        // If the store has failed, its error replaces "not found". The transfer may still exist,
        // because the store might have known the right package.
        if outcome.as_ref().is_err_and(means_not_found)
            && let Err(store_failure) = remembered_or_failure
        {
            return Err(store_failure);
        }
        outcome
    }

    /// Looks for the transfer in the package that the proxy remembers, and then in the package that
    /// the client has named. At least one of the two must be given.
    ///
    /// Such a search takes only a call or two for each package. So the [`SearchLimiter`] does not
    /// charge the client for the calls, and makes only a background search wait for its turn.
    async fn ask_packages(
        &self,
        request: &FetchRequest,
        remembered: Option<Arc<str>>,
        named: Option<Arc<str>>,
    ) -> Result<Arc<Token>, Failure> {
        let id = &request.job.key.id;
        let _slot = if request.job.is_background {
            let admit = self.limiter.admit(&request.client, SearchKind::Background);
            Some(admit.await?)
        } else {
            None
        };
        // The cache is checked again, because a search for another transfer of the same package may
        // have cached this token meanwhile.
        let cache = &self.pool.cache;
        if let Some(token) = cache.live_token_other_than(&request.job.key, request.stale.as_ref()) {
            return Ok(token);
        }
        let mut packages: Vec<_> = remembered.iter().chain(&named).collect();
        packages.dedup();
        let mut has_reached_a_package = false;
        for package in &packages {
            match self.transfer_in(package, request).await {
                Ok(Some(token)) => return Ok(token),
                Ok(None) => has_reached_a_package = true,
                // The account has no such package, but the other package may be right.
                Err(failure) if failure.is_unknown_package_or_transfer() => {}
                Err(failure) => return Err(failure),
            }
        }
        // The error names the first package that was tried.
        let package = packages[0];
        Err(if has_reached_a_package {
            Reason::TransferNotFound.because(format!(
                "No transfer with the id {id:?} is in the package {package:?}. Check the ids."
            ))
        } else if request.job.client_sent_handle && remembered.is_none() {
            // A handle suggests that the proxy once held the token, so the token is lost.
            Reason::TokenNotRenewable.because(format!(
                "The proxy holds no token for the transfer {id:?}, and the account cannot reach \
                 its package {package:?}. If the transfer was started from someone else's link, \
                 the proxy's state has been lost, or belongs to a client of another name. MASV \
                 gives that token only once, so ask the package's owner for the transfer's state. \
                 Keep the state directory or Redis across restarts."
            ))
        } else {
            Reason::TransferNotFound.because(format!(
                "The account has no package {package:?}, which would hold the transfer {id:?}. \
                 Check the ids."
            ))
        })
    }

    /// Looks for the transfer in each of the newest packages, because its package is unknown.
    async fn search_newest(
        &self,
        request: &FetchRequest,
        teams: Option<&[Arc<str>]>,
    ) -> Result<Arc<Token>, Failure> {
        let id = &request.job.key.id;
        // The search counts as a guess, because nothing shows that the transfer exists.
        let slot = self
            .limiter
            .admit(&request.client, SearchKind::Guess)
            .await?;
        let (packages, mut calls) = self.list_newest_packages(teams).await?;
        let mut first_error = None;
        for package in packages.iter() {
            let is_ruled_out = || self.was_just_listed_without(package, id);
            let key = ListKey::new(package, request);
            let joins_running_fetch = self.list_fetches.is_running(&key);
            let list = self.list_transfers(package, request);
            // MASV is asked again even if an earlier fetch of this list has just failed.
            let ignore_failures_before = Some(Instant::now());
            let Some(pending) =
                self.list_fetches
                    .run_unless(is_ruled_out, key, ignore_failures_before, list)
            else {
                continue;
            };
            // A call that another search has started costs this client nothing.
            if !joins_running_fetch {
                calls += 1;
            }
            match pending.await {
                Ok(tokens) => {
                    if let Some(token) = tokens.get(id) {
                        return Ok(token.clone());
                    }
                }
                // The package has gone since it was listed, so the search skips it.
                Err(failure) if failure.is_unknown_package_or_transfer() => {}
                // A bad reply for one package does not end the search. Its error is returned only
                // if no other package has the transfer.
                Err(failure) if failure.reason == Reason::UpstreamError => {
                    first_error.get_or_insert(failure);
                }
                Err(failure) => return Err(failure),
            }
        }
        // The search has found nothing, so its calls count against the client's limit on look-ups.
        slot.charge(Budget::LookUps, calls);
        Err(first_error.unwrap_or_else(|| {
            Reason::TransferNotFound.because(format!(
                "No transfer with the id {id:?} is in the account's {} newest packages, where the \
                 search stops. If the id is right, raise broker.max_transfer_packages, or name its \
                 package with the header X-Transfer-Token: masv-proxy.transfer.<package \
                 id>.<transfer id>.",
                self.limits.max_packages
            ))
        }))
    }

    /// Returns whether a recent list of the package's transfers lacked this transfer.
    fn was_just_listed_without(&self, package: &Arc<str>, transfer: &Arc<str>) -> bool {
        let Some(listed) = self.listed_transfers.get(package) else {
            return false;
        };
        listed.at.elapsed() < LISTED_TTL && !listed.ids.contains(transfer)
    }

    /// Returns the ids of the newest packages in `teams`, and how many calls to MASV that took.
    async fn list_newest_packages(
        &self,
        teams: Option<&[Arc<str>]>,
    ) -> Result<(Ids, u32), Failure> {
        let teams: Ids = match teams {
            Some(teams) => teams.into(),
            None => self.directory.teams().await?.into(),
        };
        if let Some(cached) = self.newest_packages.get(&teams)
            && cached.at.elapsed() < NEWEST_TTL
        {
            return Ok((cached.ids, 0));
        }
        let newest = self
            .directory
            .newest(&teams, self.limits.max_packages)
            .await?;
        let packages = Ids::from(newest.ids);
        self.newest_packages
            .insert(teams, ListedIds::now(packages.clone()));
        Ok((packages, newest.calls))
    }

    /// Lists the package's transfers, and returns the token of the transfer that `request` asks
    /// for. Returns `Ok(None)` if the package has no such transfer.
    async fn transfer_in(
        &self,
        package: &Arc<str>,
        request: &FetchRequest,
    ) -> Result<Option<Arc<Token>>, Failure> {
        let key = ListKey::new(package, request);
        let joins_running_fetch = self.list_fetches.is_running(&key);
        let client_named_package = request.job.parent.is_some();
        // A fetch that is already running may have started before the transfer existed. So if its
        // list lacks the transfer, a second round lists the transfers again. One round is enough
        // for a package that is only remembered, because the proxy has seen that transfer before.
        let rounds = if joins_running_fetch && client_named_package {
            2
        } else {
            1
        };
        for _ in 0..rounds {
            let list = self.list_transfers(package, request);
            // MASV is asked again even if an earlier fetch of this list has just failed.
            let ignore_failures_before = Some(Instant::now());
            let tokens = self
                .list_fetches
                .run(key.clone(), ignore_failures_before, list)
                .await?;
            if let Some(token) = tokens.get(&request.job.key.id) {
                return Ok(Some(token.clone()));
            }
        }
        Ok(None)
    }

    /// Returns the work that lists a package's transfers and caches their tokens. The work also
    /// stores which package each transfer belongs to. The returned future borrows nothing, so it
    /// can run as a shared task.
    fn list_transfers(
        &self,
        package: &Arc<str>,
        request: &FetchRequest,
    ) -> impl Future<Output = Result<TokensById, Failure>> + use<> {
        let need = Need {
            is_background: request.job.is_background,
            ..Need::management(package, &request.client)
        };
        let packages = self.packages.clone();
        let records = self.records.clone();
        let listed = self.listed_transfers.clone();
        let package = package.clone();
        async move {
            packages.pool.counters.lookups.inc();
            let mut answer = packages.send(need, &Call::transfers(&package)).await?;
            answer.ensure_found_or_absent()?;
            // The subject makes this package the `parent` of each token in the reply.
            let subject = Subject {
                package: Some(package.clone()),
                ..Subject::default()
            };
            let found: Vec<_> = answer.take_tokens(subject).collect();
            let mut tokens = HashMap::new();
            for (key, token) in found {
                if key.grant == Grant::Transfer {
                    records
                        .save_package_of_transfer(&key.id, package.clone())
                        .await;
                    tokens.insert(key.id.clone(), token.clone());
                    packages.pool.cache.insert(key, token);
                }
            }
            records.flush().await;
            listed.insert(package, ListedIds::now(tokens.keys().cloned().collect()));
            Ok(Arc::new(tokens))
        }
    }
}

/// Returns whether the failure says that the search found no token, rather than that the search
/// broke down.
fn means_not_found(failure: &Failure) -> bool {
    failure.is_unknown_package_or_transfer() || failure.reason == Reason::TokenNotRenewable
}
