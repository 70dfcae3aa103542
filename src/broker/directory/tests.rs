//! Tests the directory on a paused clock, against lists in memory that count their calls.

mod account;
mod limits;
mod renewals;
mod walks;

use tokio::time::sleep;

use super::*;
use crate::failure::Reason;
use account::{Account, Behaviour, Calls, FIRST_INBOX, LATENCY, TOKEN_LIFE};

const DEADLINE: Duration = Duration::from_secs(70);
const MAX_PAGES: usize = 20;

/// Holds a directory and the fake account that it searches.
struct Rig {
    account: Arc<Account>,
    directory: Arc<Directory>,
}

impl Rig {
    /// Returns a directory with the default limits, for one team that has `inbox` packages in its
    /// inbox.
    fn new(behaviour: Behaviour, inbox: usize) -> Self {
        Self::with(Account::new(behaviour, 1), MAX_PAGES, DEADLINE).filled(inbox)
    }

    fn with(account: Account, max_pages: usize, deadline: Duration) -> Self {
        let account = Arc::new(account);
        let epoch = FailureEpoch::default();
        let cache = TokenCache::new(150_000, &epoch).into();
        let limits = SearchLimits {
            max_pages,
            timeout: deadline,
        };
        let notes = Notes::new(300_000).into();
        let directory = Directory::new(account.clone(), cache, notes, limits, &epoch).into();
        Self { account, directory }
    }

    /// Adds `inbox` packages to the first team's inbox.
    fn filled(self, inbox: usize) -> Self {
        self.account.contents.lock().add_to_inbox(inbox);
        self
    }

    fn at_depth(&self, depth: usize) -> Arc<str> {
        self.account.contents.lock().at_depth(depth)
    }

    /// Searches the whole account for a package, as a client's waiting call would.
    async fn find(&self, id: &str) -> Result<(), Reason> {
        self.find_as("app", id, None).await
    }

    async fn find_as(
        &self,
        client: &str,
        id: &str,
        scope: Option<SearchScope<'_>>,
    ) -> Result<(), Reason> {
        let wanted = WantedPackage {
            id: &id.into(),
            client: &client.into(),
            scope,
            stale: None,
            is_background: false,
        };
        self.search(wanted).await
    }

    async fn find_in_background(&self, id: &str) -> Result<(), Reason> {
        let wanted = WantedPackage {
            id: &id.into(),
            client: &"app".into(),
            scope: None,
            stale: None,
            is_background: true,
        };
        self.search(wanted).await
    }

    async fn search(&self, wanted: WantedPackage<'_>) -> Result<(), Reason> {
        match self.directory.find(wanted).await {
            Ok(_) => Ok(()),
            Err(failure) => Err(failure.reason),
        }
    }

    /// Returns the id of the package at `depth` in the inbox, after giving that package a note and
    /// letting its token expire.
    async fn seen_long_ago(&self, depth: usize) -> Arc<str> {
        let (inbox, _) = self.account.contents.lock().lists[FIRST_INBOX].clone();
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
