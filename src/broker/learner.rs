//! Learns the tokens of a reply that is passing through to a client, and where their packages were listed.

use std::sync::Arc;
use std::time::SystemTime;

use tokio::time::Instant;

use super::cache::TokenCache;
use super::directory::{ClientListing, Directory, ListCall};
use super::key::{Grant, Key};
use super::ownership::{Ownership, Subject};
use super::records::{Link, Records};
use super::token::Token;
use crate::masv::TokenKind;

/// What is known of the call that a reply answers.
pub struct ReplyContext {
    pub client: Arc<str>,
    /// The time before the request was sent.
    pub asked: Instant,
    pub date: Option<SystemTime>,
    pub subject: Subject,
    pub list_call: ListCall,
    /// The link that the call opened.
    pub link: Option<Link>,
    /// Whether the reply is about a new package, whose creator is to be recorded.
    pub records_creator: bool,
}

pub struct Learner {
    cache: Arc<TokenCache>,
    records: Arc<Records>,
    ownership: Ownership,
    listing: ClientListing,
    client: Arc<str>,
    link: Option<Link>,
    records_creator: bool,
    unsaved: Vec<(Key, Arc<Token>)>,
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
            records_creator: context.records_creator,
            unsaved: Vec::new(),
        }
    }

    /// `id` is what stands beside the token in the reply.
    pub fn learn(&mut self, kind: TokenKind, id: Option<&str>, secret: &str) {
        let Some((key, token)) = self.ownership.token(kind, id, secret) else {
            return;
        };
        // A write token can die, and then the package's management token must be found.
        if matches!(key.grant, Grant::Management | Grant::Portal) {
            self.listing.add_package(key.id.clone());
        }
        if key.grant != Grant::Management || self.records_creator {
            self.unsaved.push((key.clone(), token.clone()));
        }
        self.cache.insert(key, token);
    }

    /// Follows the calls to `learn` for one piece of the reply.
    ///
    /// It stores what MASV gives only once, or only a few times. The client must not see a handle before this.
    pub async fn end_piece(&mut self, piece: &[u8], is_last: bool) {
        self.listing.end_piece(piece, is_last);
        if self.unsaved.is_empty() {
            return;
        }
        for (key, token) in std::mem::take(&mut self.unsaved) {
            if key.grant.is_private() {
                self.records.save_token(&key, &token).await;
            }
            if let (Grant::ClientLink, Some(link)) = (key.grant, &self.link) {
                self.records.save_link(&key, link).await;
            }
            if let (TokenKind::Transfer, Some(package)) = (token.credential.kind, &token.parent) {
                self.records.save_parent(&key.id, package.clone()).await;
            } else if self.records_creator {
                self.records.save_creator(&self.client, &key.id).await;
            }
        }
        self.records.flush().await;
    }
}
