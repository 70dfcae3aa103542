//! The directory alone, on a paused clock, against lists that count its calls.

mod account;
mod limits;
mod renewals;
mod walks;

use tokio::time::sleep;

use super::*;
use crate::failure::Reason;
use account::{Account, Behaviour, Calls, LATENCY, TOKEN_LIFE};

const DEADLINE: Duration = Duration::from_secs(70);
const MAX_PAGES: usize = 20;

struct Rig {
    account: Arc<Account>,
    directory: Arc<Directory>,
}

impl Rig {
    /// Returns a directory with the default limits, for one team that has `inbox` packages in its inbox.
    fn new(behaviour: Behaviour, inbox: usize) -> Self {
        Self::with(Account::new(behaviour, 1), MAX_PAGES, DEADLINE).filled(inbox)
    }

    fn with(account: Account, max_pages: usize, deadline: Duration) -> Self {
        let account = Arc::new(account);
        let epoch = FailureEpoch::default();
        let cache = TokenCache::new(150_000, &epoch).into();
        let limits = SearchLimits {
            max_pages,
            deadline,
        };
        let notes = Notes::new(300_000).into();
        let directory = Directory::new(account.clone(), cache, notes, limits, &epoch).into();
        Self { account, directory }
    }

    fn filled(self, inbox: usize) -> Self {
        self.account.contents.lock().add_to_inbox(inbox);
        self
    }

    fn at_depth(&self, depth: usize) -> Arc<str> {
        self.account.contents.lock().at_depth(depth)
    }

    async fn find(&self, id: &str) -> Result<(), Reason> {
        self.find_as("app", id, None, false).await
    }

    async fn find_as(
        &self,
        client: &str,
        id: &str,
        scope: Option<SearchScope<'_>>,
        is_background: bool,
    ) -> Result<(), Reason> {
        let wanted = Wanted {
            id: &id.into(),
            client: &client.into(),
            scope,
            stale: None,
            is_background,
        };
        let found = self.directory.find(wanted).await;
        found.map(drop).map_err(|failure| failure.reason)
    }

    /// Reads the inbox's page that has this depth, and returns the id there. Its token has expired on return.
    async fn seen_long_ago(&self, depth: usize) -> Arc<str> {
        let inbox = self.account.contents.lock().lists[1].0.clone();
        let number = depth / self.account.behaviour.page_size + 1;
        self.directory.read_page(&inbox, number).await.unwrap();
        self.let_tokens_expire().await;
        self.at_depth(depth)
    }

    async fn let_tokens_expire(&self) {
        sleep(2 * TOKEN_LIFE).await;
        self.directory.cache.drop_expired();
        self.account.take_calls();
    }
}

/// Returns each way in which MASV may look up and list packages.
fn behaviours() -> Vec<Behaviour> {
    let mut all = Vec::new();
    for finds_by_id in [false, true] {
        for gives_dates in [true, false] {
            for gives_totals in [true, false] {
                all.push(Behaviour {
                    finds_by_id,
                    gives_dates,
                    gives_totals,
                    ..Behaviour::default()
                });
            }
        }
    }
    all
}
