//! The sources of tokens, in three levels: user, then package, then link and transfer.

pub mod link;
pub mod package;
pub mod transfer;
pub mod user;

use std::sync::Arc;

use async_trait::async_trait;

use super::key::{Grant, Key};
use super::need::Need;
use super::negative_cache::CallId;
use super::records::Records;
use super::resolver::{Fetch, TokenSource};
use super::retry::Probe;
use super::token::Token;
use crate::failure::Failure;

/// For clients' calls, which may take any kind of token.
pub struct AllSources {
    pub user: Arc<user::UserSource>,
    pub packages: Arc<package::PackageSource>,
    pub links: link::LinkSource,
    pub transfers: Arc<transfer::TransferSource>,
    pub records: Arc<Records>,
}

impl AllSources {
    fn of(&self, grant: Grant) -> &dyn TokenSource {
        match grant {
            Grant::None | Grant::ApiKey | Grant::Login => &*self.user,
            Grant::Management | Grant::Portal => &*self.packages,
            Grant::ClientLink | Grant::OwnLink => &self.links,
            Grant::ClientTransfer | Grant::Transfer => &*self.transfers,
        }
    }
}

#[async_trait]
impl TokenSource for AllSources {
    fn is_available(&self, grant: Grant) -> bool {
        self.of(grant).is_available(grant)
    }

    async fn fetch(&self, fetch: &Fetch) -> Result<Option<Arc<Token>>, Failure> {
        self.of(fetch.job.key.grant).fetch(fetch).await
    }

    async fn probe(&self, key: &Key, token: &Arc<Token>, call: Option<CallId>) -> Probe {
        self.of(key.grant).probe(key, token, call).await
    }

    async fn explain(&self, need: &Need, failure: Failure) -> Failure {
        self.packages.explain(need, failure).await
    }

    fn on_first_success(&self, key: &Key, token: &Token) {
        self.of(key.grant).on_first_success(key, token);
    }

    fn on_stored_token_used(&self, key: &Key) {
        self.records.touch(key);
    }
}
