//! Obtains the package tokens that need no link.
//!
//! A *management token* gives the account's rights to one package. This token comes from the
//! [`Directory`], which searches for the package at MASV. A *write token* lets a client upload to a
//! package that the client has created on a portal. A write token comes only from the store,
//! because MASV gives it just once.

use std::sync::Arc;

use async_trait::async_trait;

use crate::broker::directory::{Directory, WantedPackage};
use crate::broker::key::{Grant, TokenKey};
use crate::broker::need::Need;
use crate::broker::negative_cache::CallId;
use crate::broker::records::Records;
use crate::broker::resolver::{FetchRequest, TokenSource};
use crate::broker::retry::Probe;
use crate::broker::token::Token;
use crate::broker::token_pool::TokenPool;
use crate::failure::{Failure, Reason};
use crate::masv::Call;

/// Supplies the tokens of [`Grant::Management`] and [`Grant::Portal`].
pub struct PackageSource {
    pub pool: Arc<TokenPool>,
    pub directory: Arc<Directory>,
    pub records: Arc<Records>,
}

#[async_trait]
impl TokenSource for PackageSource {
    async fn fetch(&self, request: &FetchRequest) -> Result<Option<Arc<Token>>, Failure> {
        let key = &request.job.key;
        if key.grant == Grant::Management {
            let wanted = WantedPackage {
                id: &key.id,
                client: &request.client,
                // With no scope, the directory searches the whole account.
                scope: None,
                stale: request.stale.as_ref(),
                is_background: request.job.is_background,
            };
            return self.directory.find(wanted).await.map(Some);
        }
        // The request is for a write token. A token that is not cached can be loaded from the
        // store, but a stale (expired or refused) token cannot be replaced.
        if request.stale.is_none() {
            return self.records.load_token(key).await;
        }
        Err(Reason::TokenNotRenewable.because(
            "MASV no longer takes this portal package's upload token and gives none a second time, \
             and the account's own rights do not reach the package. Create the package again and \
             upload into that.",
        ))
    }

    async fn probe(&self, key: &TokenKey, token: &Arc<Token>, _: Option<CallId>) -> Probe {
        self.pool.api.probe(&Call::package(&key.id), token).await
    }

    /// Replaces "package not found" with a better error if the client has the handle of a write
    /// token that the proxy has lost. A 404 would wrongly tell that client that its package is
    /// gone.
    async fn explain(&self, need: &Need, failure: Failure) -> Failure {
        let Some(key) = need.key_of_write_handle() else {
            return failure;
        };
        // If the package was deleted through the proxy, its token is not lost, and "not found" is
        // the right answer.
        if failure.reason != Reason::PackageNotFound || self.records.was_token_deleted(&key).await {
            return failure;
        }
        Reason::TokenNotRenewable.because(format!(
            "The proxy holds no upload token for the package {:?}, and the account's own rights do \
             not reach it. The proxy's state has been lost, or belongs to a client of another \
             name, or the token expired over a day ago. MASV gives that token only once, so create \
             the package again and upload into that. Keep the state directory or Redis across \
             restarts.",
            key.id
        ))
    }

    /// Tells the directory that the package is in use.
    ///
    /// The directory keeps a limited number of notes on where it has seen each package. The note of
    /// a package in use is not evicted by the notes of packages that have only appeared in a list.
    fn on_first_success(&self, key: &TokenKey, _: &Token) {
        self.directory.notes().mark_served(&key.id);
    }
}
