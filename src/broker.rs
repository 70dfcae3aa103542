//! "Give me the token for this need": one account's cache, single flight and renewal.
//!
//! The broker knows nothing of the client's HTTP request. `attempt` picks a credential and replaces
//! it when MASV refuses it, and `lesson` takes in the tokens of a passing reply.

mod attempt;
mod cache;
mod calls;
mod doubts;
mod flights;
mod lanes;
mod lesson;
mod links;
mod need;
mod obtain;
mod packages;
mod records;
mod refusals;
mod teams;
mod token;
mod transfers;
mod user;
mod walk;

use std::sync::Arc;
use std::time::Duration;

use crate::config::{Account, BrokerSettings};
use crate::masv::{Api, TokenKind};
use crate::store::Store;
use crate::telemetry::BrokerCounters;
pub use attempt::{Attempt, is_refusal};
pub use lesson::{Lesson, Provenance};
pub use need::Need;
pub use records::Link;
use token::Token;
pub use user::Standing;

/// A change of credential makes a new broker, so no token outlives the account that earned it.
pub struct Broker {
    name: String,
    account: Account,
    settings: BrokerSettings,
    api: Api,
    store: Arc<Store>,
    counters: BrokerCounters,
    cache: cache::TokenCache,
    flights: flights::Flights<need::Job, Option<Arc<Token>>>,
    user: user::UserState,
    doubts: doubts::Doubts,
    teams: teams::Teams,
    pace: calls::Pace,
    lanes: lanes::Lanes,
    walks: tokio::sync::Mutex<walk::Walks>,
    refusals: refusals::Refusals,
    link_budget: links::LinkBudget,
}

impl Broker {
    pub fn new(
        name: &str,
        account: Account,
        settings: BrokerSettings,
        api: Api,
        store: Arc<Store>,
        counters: BrokerCounters,
    ) -> Self {
        Self {
            name: name.to_owned(),
            cache: cache::TokenCache::new(settings.max_tokens.get()),
            flights: flights::Flights::new(),
            user: user::UserState::new(&account),
            doubts: doubts::Doubts::new(),
            teams: teams::Teams::new(),
            pace: calls::Pace::default(),
            lanes: lanes::Lanes::default(),
            walks: tokio::sync::Mutex::default(),
            refusals: refusals::Refusals::new(),
            link_budget: links::LinkBudget::new(),
            account,
            settings,
            api,
            store,
            counters,
        }
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn account(&self) -> &Account {
        &self.account
    }

    pub fn is_made_from(&self, account: &Account, settings: &BrokerSettings) -> bool {
        self.account == *account && self.settings == *settings
    }

    /// Counts those that `client` may use, or with `None` all of them.
    pub fn cached_tokens(&self, client: Option<&str>) -> [(TokenKind, usize); 5] {
        self.cache.census(client)
    }

    pub fn user_token_time_left(&self) -> Option<Duration> {
        self.cache.user_token().map(|token| token.time_left())
    }
}
