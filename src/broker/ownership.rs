//! The one rule that finds a token's owner and parent in a reply, whether a client or the broker made the call.

use std::sync::Arc;

use super::key::{Grant, Key};
use super::token::{Issued, Token};
use crate::masv::{TokenKind, is_usable_id};

/// What a call named, which is all that its reply's tokens can belong to.
#[derive(Clone, Default)]
pub struct Subject {
    /// The team or the portal.
    pub holder: Option<Arc<str>>,
    pub package: Option<Arc<str>>,
    pub transfer: Option<Arc<str>>,
    pub link: Option<Arc<str>>,
}

/// Whose rights earned a reply.
#[derive(Clone)]
pub enum EarnedBy {
    /// The broker made the call, with the account's rights or its own link.
    Broker,
    /// This client made the call with the account's rights.
    Account(Arc<str>),
    /// This client made the call with a secret of its own, or with none.
    Client(Arc<str>),
}

#[derive(Clone)]
pub struct Ownership {
    pub subject: Subject,
    pub earned_by: EarnedBy,
    pub issued: Issued,
}

impl Ownership {
    /// Returns a token of the reply under its key, or `None` if it has no owner that may keep it.
    ///
    /// `id` is what stands beside the token. Without one, the token is for what the call named.
    pub fn token(
        &self,
        kind: TokenKind,
        id: Option<&str>,
        secret: &str,
    ) -> Option<(Key, Arc<Token>)> {
        use EarnedBy::{Account, Broker, Client};
        let subject = &self.subject;
        let (grant, parent) = match (kind, &self.earned_by) {
            (TokenKind::Management, Broker | Account(_)) => (Grant::Management, &subject.holder),
            (TokenKind::Write, Account(_) | Client(_)) => (Grant::Portal, &subject.holder),
            (TokenKind::Read, Broker) => (Grant::OwnLink, &subject.link),
            (TokenKind::Read, Account(_) | Client(_)) => (Grant::ClientLink, &subject.link),
            (TokenKind::Transfer, Broker | Account(_)) => (Grant::Transfer, &subject.package),
            (TokenKind::Transfer, Client(_)) => (Grant::ClientTransfer, &subject.package),
            _ => return None,
        };
        let named = match kind {
            TokenKind::Transfer => &subject.transfer,
            _ => &subject.package,
        };
        let owner = id.or(named.as_deref()).filter(|id| is_usable_id(id))?;
        let key = match &self.earned_by {
            Broker => Key::shared(grant, owner),
            Account(client) | Client(client) => Key::new(grant, owner, client),
        };
        let token = Token::new(grant, secret, self.issued, parent.clone())?;
        Some((key, token))
    }
}
