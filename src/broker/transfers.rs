//! Finding a transfer's token, which only the list of its package's transfers gives.

use std::sync::Arc;
use std::time::Duration;

use super::calls::token_for;
use super::lanes::{Quarry, Search};
use super::need::{Job, Source};
use super::records::{KEPT, Parent, Slot};
use super::{Broker, Need, Token};
use crate::failure::{Failure, Reason};
use crate::masv::{Call, Listing, is_usable_id};

impl Broker {
    pub(super) async fn find_transfer(
        self: &Arc<Self>,
        job: &Job,
        client: &Arc<str>,
        held: Option<&Arc<Token>>,
    ) -> Result<Arc<Token>, Failure> {
        let known = match held.and_then(|token| token.parent.as_deref()) {
            Some(parent) => Some(parent.to_owned()),
            None => self.load::<Parent>(Slot::Parent(&job.id)).await.ok().flatten().map(|parent| parent.package),
        };
        let mut search = self.lanes.enter(client, Quarry::Transfer, known.is_some()).await?;
        let mut parents: Vec<String> =
            known.into_iter().chain(job.parent.clone()).filter(|parent| is_usable_id(parent)).collect();
        parents.dedup();
        let place = if parents.is_empty() {
            parents = self.newest_packages(client, &mut search).await?;
            format!("the account's {} newest packages", self.settings.max_transfer_packages)
        } else {
            format!("the package {:?}, or the account does not have that package", parents[0])
        };
        for parent in &parents {
            match self.list_transfers(parent, &job.id, client, &mut search).await {
                Ok(Some(token)) => return Ok(token),
                Err(failure) if !failure.is_not_found() => return Err(failure),
                _ => {}
            }
        }
        Err(search.give_up(Reason::TransferNotFound.because(format!(
            "No transfer with the id {:?} is in {place}. Check the id, or name its package with the header \
             X-Transfer-Token: masv-proxy.transfer.<package id>.<transfer id>.",
            job.id
        ))))
    }

    async fn list_transfers(
        self: &Arc<Self>,
        package: &str,
        wanted: &str,
        client: &Arc<str>,
        search: &mut Search,
    ) -> Result<Option<Arc<Token>>, Failure> {
        let answer =
            self.search_call(search, Need::management(package, client), &Call::transfers(package), false).await?;
        let token = token_for(wanted, self.keep(&answer, Source::Transfer, "", Some(package)));
        let ids = answer.reply.tokens.iter().filter_map(|found| found.id.as_deref());
        for id in ids.filter(|id| is_usable_id(id)).collect::<Vec<_>>() {
            self.save(Slot::Parent(id), Parent { package: package.to_owned() }, KEPT).await;
        }
        self.store.flush().await;
        Ok(token)
    }

    /// Taken in turns from the top of each list, which needs no knowledge of MASV's date format.
    async fn newest_packages(self: &Arc<Self>, client: &Arc<str>, search: &mut Search) -> Result<Vec<String>, Failure> {
        let mut ranked = Vec::new();
        for team in self.teams(Duration::MAX).await?.iter() {
            for listing in Listing::BOTH {
                let answer =
                    self.search_call(search, Need::user(client), &Call::page(&team.id, listing, 1), false).await?;
                let kept = self.keep(&answer, Source::Management, "", Some(&team.id));
                ranked.extend(kept.into_iter().map(|(id, _)| id.to_owned()).enumerate());
            }
        }
        ranked.sort_by_key(|(rank, _)| *rank);
        Ok(ranked.into_iter().take(self.settings.max_transfer_packages.get()).map(|(_, id)| id).collect())
    }
}
