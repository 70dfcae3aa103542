//! Decides the grant, the owner and the parent of each token in a reply.
//!
//! The same rule applies whether a client or the broker made the call.

use std::sync::Arc;

use super::key::{Grant, Key};
use super::token::{Issued, Token};
use crate::masv::{TokenKind, is_usable_id};

/// Holds the ids that a call named. A token in the reply takes its parent from these ids, and also
/// its own id if the reply gives none.
#[derive(Clone, Default)]
pub struct Subject {
    /// Names the team or the portal.
    pub holder: Option<Arc<str>>,
    pub package: Option<Arc<str>>,
    pub transfer: Option<Arc<str>>,
    pub link: Option<Arc<str>>,
}

/// Says who made a call, and with whose rights.
#[derive(Clone)]
pub enum EarnedBy {
    /// The broker made the call, with the account's rights or its own link.
    Broker,
    /// The named client made the call with the account's rights.
    Account(Arc<str>),
    /// The named client made the call with its own secret or private token, or with no credential.
    Client(Arc<str>),
}

/// Holds what is needed to give each token of one reply its key.
#[derive(Clone)]
pub struct Ownership {
    pub subject: Subject,
    pub earned_by: EarnedBy,
    pub issued: Issued,
}

impl Ownership {
    /// Builds a token of the reply and its key. Returns `None` if nobody may keep the token, or if
    /// the token or its id is unusable.
    ///
    /// `id` is the package or transfer id that stands beside the token in the reply. Without such
    /// an id, the token is for the package or transfer that the call named.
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
        let named_id = match kind {
            TokenKind::Transfer => &subject.transfer,
            _ => &subject.package,
        };
        let id = id.or(named_id.as_deref())?;
        if !is_usable_id(id) {
            return None;
        }
        let key = match &self.earned_by {
            Broker => Key::shared(grant, id),
            Account(client) | Client(client) => Key::new(grant, id, client),
        };
        let token = Token::new(grant, secret, self.issued, parent.clone())?;
        Some((key, token))
    }
}
