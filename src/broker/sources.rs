//! Gathers the sources of tokens, and sends each request to the source of its grant.
//!
//! A *grant* ([`Grant`]) is a way to obtain a token. The sources form three levels, and each level
//! makes its calls with the tokens of the level before it.
//!
//! 1. [`user`] supplies the API key or the user token.
//! 2. [`package`] supplies management tokens and write tokens.
//! 3. [`link`] supplies read tokens, and [`transfer`] supplies transfer tokens.

pub mod link;
pub mod package;
pub mod transfer;
pub mod user;

use std::sync::Arc;

use async_trait::async_trait;

use super::key::{Grant, TokenKey};
use super::need::Need;
use super::negative_cache::CallId;
use super::records::Records;
use super::resolver::{FetchRequest, TokenSource};
use super::retry::Probe;
use super::token::Token;
use crate::failure::Failure;

/// Combines all sources into one, for clients' calls, which may take any kind of token.
pub struct AllSources {
    pub user: Arc<user::UserSource>,
    pub packages: Arc<package::PackageSource>,
    pub links: link::LinkSource,
    pub transfers: Arc<transfer::TransferSource>,
    /// Gives access to the broker's entries in the store.
    pub records: Arc<Records>,
}

impl AllSources {
    fn source_of(&self, grant: Grant) -> &dyn TokenSource {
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
        self.source_of(grant).is_available(grant)
    }

    async fn fetch(&self, request: &FetchRequest) -> Result<Option<Arc<Token>>, Failure> {
        self.source_of(request.job.key.grant).fetch(request).await
    }

    async fn probe(&self, key: &TokenKey, token: &Arc<Token>, call: Option<CallId>) -> Probe {
        self.source_of(key.grant).probe(key, token, call).await
    }

    async fn explain(&self, need: &Need, failure: Failure) -> Failure {
        // Only the package source can improve an error, so no other source is asked.
        self.packages.explain(need, failure).await
    }

    fn on_first_success(&self, key: &TokenKey, token: &Token) {
        self.source_of(key.grant).on_first_success(key, token);
    }

    fn on_stored_token_used(&self, key: &TokenKey) {
        // Marks the token's entries in the store as in use, so that they are restored after a data
        // loss. `Records` marks the entries for every grant, so no source is involved.
        self.records.touch(key);
    }
}
