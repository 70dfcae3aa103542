//! Transfer tokens. Only the list of its package's transfers gives one again.

use std::sync::Arc;

use async_trait::async_trait;

use super::package::PackageSource;
use crate::broker::key::{Grant, Key};
use crate::broker::lookup_limiter::{LookupLimiter, Search};
use crate::broker::need::Need;
use crate::broker::negative_cache::CallId;
use crate::broker::records::Records;
use crate::broker::resolver::{Fetch, Resolver, TokenSource};
use crate::broker::retry::Probe;
use crate::broker::teams::Teams;
use crate::broker::token::Token;
use crate::failure::{Failure, Reason};
use crate::masv::{Call, Listing, is_usable_id};

pub struct TransferSource {
    packages: Resolver<PackageSource>,
    teams: Arc<Teams>,
    records: Arc<Records>,
    limiter: LookupLimiter,
    /// How many packages are asked for their transfers when a transfer's package is unknown.
    max_packages: usize,
}

#[async_trait]
impl TokenSource for TransferSource {
    async fn fetch(&self, fetch: &Fetch) -> Result<Option<Arc<Token>>, Failure> {
        match (fetch.job.key.grant, &fetch.stale) {
            (Grant::Transfer, _) => self.find(fetch).await.map(Some),
            (_, None) => self.records.load_token(&fetch.job.key).await,
            (_, Some(_)) => Err(Reason::TokenNotRenewable.because(
                "MASV no longer takes the token of this transfer, and only the account that owns its package can get \
                 another. Ask the package's owner for the transfer's state.",
            )),
        }
    }

    async fn probe(&self, key: &Key, token: &Arc<Token>, _: Option<CallId>) -> Probe {
        self.packages
            .common
            .api
            .probe(&Call::transfer(&key.id), token)
            .await
    }
}

impl TransferSource {
    pub fn new(
        packages: Resolver<PackageSource>,
        teams: Arc<Teams>,
        records: Arc<Records>,
        max_packages: usize,
    ) -> Self {
        Self {
            packages,
            teams,
            records,
            limiter: LookupLimiter::default(),
            max_packages,
        }
    }

    async fn find(&self, fetch: &Fetch) -> Result<Arc<Token>, Failure> {
        let id = &fetch.job.key.id;
        let known = match fetch.stale.as_ref().and_then(|token| token.parent.clone()) {
            None => self.records.parent(id).await,
            parent => parent,
        };
        let mut search = self.limiter.start(&fetch.client, known.is_some()).await?;
        let mut packages: Vec<_> = known
            .into_iter()
            .chain(fetch.job.parent.clone())
            .filter(|id| is_usable_id(id))
            .collect();
        packages.dedup();
        let finding = match packages.first() {
            Some(package) => format!(
                "No transfer with the id {id:?} is in the package {package:?}, or the account does not have that \
                 package. Check the id, or name"
            ),
            None => {
                packages = self.newest_packages(&fetch.client, &mut search).await?;
                format!(
                    "No transfer with the id {id:?} is in the account's {} newest packages, where the search stops. \
                     If the id is right, raise broker.max_transfer_packages, or name",
                    self.max_packages
                )
            }
        };
        for package in &packages {
            match self.list_transfers(package, fetch, &mut search).await {
                Ok(Some(token)) => return Ok(token),
                Err(failure) if !failure.is_not_found() => return Err(failure),
                _ => {}
            }
        }
        Err(search.give_up(Reason::TransferNotFound.because(format!(
            "{finding} its package with the header X-Transfer-Token: masv-proxy.transfer.<package id>.<transfer id>."
        ))))
    }

    async fn list_transfers(
        &self,
        package: &Arc<str>,
        fetch: &Fetch,
        search: &mut Search,
    ) -> Result<Option<Arc<Token>>, Failure> {
        let need = Need::management(package, &fetch.client);
        let answer = self
            .packages
            .search(search, need, &Call::transfers(package))
            .await?;
        let token = answer.cache_tokens(&self.packages.common.cache, &fetch.job.key, Some(package));
        for (transfer, _) in answer.tokens(Grant::Transfer).collect::<Vec<_>>() {
            self.records.save_parent(transfer, package.clone()).await;
        }
        self.records.flush().await;
        Ok(token)
    }

    /// Takes from the top of each list in turn, which needs no knowledge of MASV's date format.
    async fn newest_packages(
        &self,
        client: &Arc<str>,
        search: &mut Search,
    ) -> Result<Vec<Arc<str>>, Failure> {
        let (mut ranked, any_package) = (Vec::new(), Key::of_account(Grant::Management));
        for team in self.teams.all().await?.iter() {
            for listing in Listing::BOTH {
                let mut ids = Vec::<Arc<str>>::new();
                for page in 1..=self.max_packages.div_ceil(Listing::PAGE_SIZE) {
                    let answer = self
                        .teams
                        .user
                        .search(
                            search,
                            Need::user(client),
                            &Call::page(&team.id, listing, page),
                        )
                        .await?;
                    answer.cache_tokens(&self.packages.common.cache, &any_package, Some(&team.id));
                    ids.extend(answer.tokens(Grant::Management).map(|(id, _)| id.into()));
                    if answer.reply.records().len() < Listing::PAGE_SIZE {
                        break;
                    }
                }
                ranked.extend(ids.into_iter().enumerate());
            }
        }
        ranked.sort_by_key(|(rank, _)| *rank);
        Ok(ranked
            .into_iter()
            .take(self.max_packages)
            .map(|(_, id)| id)
            .collect())
    }
}
