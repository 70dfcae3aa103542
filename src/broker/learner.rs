//! Collects the tokens in a reply that is on its way to a client.
//!
//! The proxy scans the reply piece by piece. It calls [`Learner::learn`] for each token in a piece,
//! and then [`Learner::end_piece`]. The learner caches the tokens. It also writes to the store what
//! MASV will not give again, such as a portal package's write token.
//!
//! The learner also tells the [`Directory`], which finds packages at MASV, where the reply's
//! packages were listed.

use std::sync::Arc;
use std::time::SystemTime;

use tokio::time::Instant;

use super::cache::TokenCache;
use super::directory::{ClientListing, Directory, ListCall};
use super::key::{Grant, TokenKey};
use super::ownership::{Ownership, Subject};
use super::records::{LinkCredentials, Records};
use super::token::Token;
use crate::masv::TokenKind;

/// Describes the call that a reply answers.
pub struct ReplyContext {
    /// Names the client that made the call.
    pub client: Arc<str>,
    /// Holds the time just before the request was sent.
    pub asked: Instant,
    /// Holds the reply's `Date` header, which shows MASV's clock.
    pub date: Option<SystemTime>,
    /// Holds the ids that the call named, such as its team or its package.
    pub subject: Subject,
    /// Says which list of packages the call read, so that the directory can note where they are.
    pub list_call: ListCall,
    /// Holds the link that the call opened, if it opened one.
    pub link: Option<LinkCredentials>,
    /// Is true if the call created a package, and the client must be recorded as its creator. A
    /// client with the role `upload` may reach only the packages that it has created.
    pub must_save_creator: bool,
}

/// Caches and stores the tokens of one reply.
pub struct Learner {
    cache: Arc<TokenCache>,
    records: Arc<Records>,
    /// Decides each token's cache key, which says who may use the token.
    ownership: Ownership,
    /// Collects the packages in the reply, and tells the directory where they were listed.
    listing: ClientListing,
    client: Arc<str>,
    link: Option<LinkCredentials>,
    must_save_creator: bool,
    /// Holds the tokens of the current piece for which something must be written to the store.
    unsaved: Vec<(TokenKey, Arc<Token>)>,
}

impl Learner {
    pub(super) fn new(
        cache: Arc<TokenCache>,
        records: Arc<Records>,
        directory: &Arc<Directory>,
        ownership: Ownership,
        context: ReplyContext,
    ) -> Self {
        Self {
            cache,
            records,
            ownership,
            listing: ClientListing::new(directory.notes().clone(), context.list_call),
            client: context.client,
            link: context.link,
            must_save_creator: context.must_save_creator,
            unsaved: Vec::new(),
        }
    }

    /// Caches a token that was found in the reply, unless [`Ownership::key_and_token`] rejects it.
    ///
    /// `id` is the package or transfer id that stands beside the token in the reply.
    pub fn learn(&mut self, kind: TokenKind, id: Option<&str>, secret: &str) {
        let Some((key, token)) = self.ownership.key_and_token(kind, id, secret) else {
            return;
        };
        // The directory notes where the package is, in order to find its management token later.
        // `Grant::Portal` gives a write token. Its package is noted too, because the management
        // token must take over if the write token dies.
        if matches!(key.grant, Grant::Management | Grant::Portal) {
            self.listing.add_package(key.id.clone());
        }
        // A management token is not stored, because MASV lists it again on request. Such a token
        // goes into `unsaved` only so that `end_piece` stores the package's creator.
        if key.grant != Grant::Management || self.must_save_creator {
            self.unsaved.push((key.clone(), token.clone()));
        }
        self.cache.insert(key, token);
    }

    /// Finishes one piece of the reply, after `learn` was called for each token in the piece.
    ///
    /// This method writes to the store. The caller must await it before sending the piece on, or a
    /// crash could leave the client with a handle whose token is lost.
    pub async fn end_piece(&mut self, piece: &[u8], is_last: bool) {
        self.listing.end_piece(piece, is_last);
        if self.unsaved.is_empty() {
            return;
        }
        for (key, token) in std::mem::take(&mut self.unsaved) {
            // A private token belongs to one client. It is stored, because no look-up finds it.
            if key.grant.is_private() {
                self.records.save_token(&key, &token).await;
            }
            // The stored link lets the broker open the link again when the read token dies.
            if key.grant == Grant::ClientLink
                && let Some(link) = &self.link
            {
                self.records.save_link(&key, link).await;
            }
            // The `parent` of a transfer token is the package that the transfer copies.
            if token.credential.kind == TokenKind::Transfer
                && let Some(package) = &token.parent
            {
                let transfer = &key.id;
                self.records
                    .save_package_of_transfer(transfer, package.clone())
                    .await;
            } else if self.must_save_creator {
                let package = &key.id;
                self.records.save_creator(&self.client, package).await;
            }
        }
        self.records.flush().await;
    }
}
