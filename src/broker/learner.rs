//! Learns the tokens of a reply that is passing through to a client.

use std::sync::Arc;
use std::time::SystemTime;

use tokio::time::Instant;

use super::cache::TokenCache;
use super::key::{Grant, Key};
use super::records::{Link, Records};
use super::token::{Issued, Token};
use crate::masv::{TokenKind, is_usable_id};

/// What is known of the call that a reply answers.
#[derive(Clone)]
pub struct ReplyContext {
    pub client: Arc<str>,
    /// Before the request was sent.
    pub asked: Instant,
    pub date: Option<SystemTime>,
    /// The team or portal that the call names.
    pub holder: Option<Arc<str>>,
    pub package: Option<Arc<str>>,
    /// The link that the call opened.
    pub link: Option<Link>,
    /// Whether the reply is about a new package, whose creator is to be recorded.
    pub records_creator: bool,
}

#[derive(Clone)]
pub struct Learner {
    cache: Arc<TokenCache>,
    records: Arc<Records>,
    /// Whether the account's rights earned the reply, rather than a secret of the client's.
    is_shared: bool,
    issued: Issued,
    context: ReplyContext,
    unsaved: Vec<(Key, Arc<Token>)>,
}

impl Learner {
    /// `sent` is the grant of the credential that the call carried.
    pub(super) fn new(
        cache: Arc<TokenCache>,
        records: Arc<Records>,
        sent: Grant,
        issued: Issued,
        context: ReplyContext,
    ) -> Self {
        let is_shared = sent != Grant::None && !sent.is_private();
        Self {
            cache,
            records,
            is_shared,
            issued,
            context,
            unsaved: Vec::new(),
        }
    }

    /// `id` is the package's or the transfer's.
    pub fn learn(&mut self, kind: TokenKind, id: &str, secret: &str) {
        let context = &self.context;
        let (grant, parent) = match (kind, self.is_shared) {
            (TokenKind::Write, _) => (Grant::Portal, context.holder.clone()),
            (TokenKind::Read, _) => (Grant::ClientLink, None),
            (TokenKind::Management, true) => (Grant::Management, context.holder.clone()),
            (TokenKind::Transfer, true) => (Grant::Transfer, context.package.clone()),
            (TokenKind::Transfer, false) => (Grant::ClientTransfer, context.package.clone()),
            _ => return,
        };
        let Some(token) =
            Token::new(grant, secret, self.issued, parent).filter(|_| is_usable_id(id))
        else {
            return;
        };
        let key = Key::new(grant, id, &context.client);
        if grant != Grant::Management || context.records_creator {
            self.unsaved.push((key.clone(), token.clone()));
        }
        self.cache.insert(key, token);
    }

    /// Stores what MASV gives only once, or only a few times. The client must not see a handle before this.
    pub async fn save(&mut self) {
        if self.unsaved.is_empty() {
            return;
        }
        for (key, token) in std::mem::take(&mut self.unsaved) {
            if key.grant.is_private() {
                self.records.save_token(&key, &token).await;
            }
            if let (Grant::ClientLink, Some(link)) = (key.grant, &self.context.link) {
                self.records.save_link(&key, link).await;
            }
            if let (TokenKind::Transfer, Some(package)) = (token.credential.kind, &token.parent) {
                self.records.save_parent(&key.id, package.clone()).await;
            } else if self.context.records_creator {
                self.records
                    .save_creator(&self.context.client, &key.id)
                    .await;
            }
        }
        self.records.flush().await;
    }
}
