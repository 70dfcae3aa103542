//! Decides under which key each token in a reply is cached, and what the token's parent is.
//!
//! The key holds the token's [`Grant`], which says how the token was obtained. A *private* token
//! may be used only by the client whose call obtained it, so its key also names that client.
//!
//! The *parent* is what the token came from: the team or portal of a package, the package of a
//! transfer, or the link of a read token.
//!
//! Replies to the clients' calls and to the broker's own calls both go through this module.

use std::sync::Arc;

use super::key::{Grant, TokenKey};
use super::token::{Issued, Token};
use crate::masv::{TokenKind, is_usable_id};

/// Holds the ids that a call named. A token in the reply takes its parent from these ids, and also
/// its own id if the reply gives none.
#[derive(Clone, Default)]
pub struct Subject {
    /// Names the team or the portal that holds the packages.
    pub team_or_portal: Option<Arc<str>>,
    pub package: Option<Arc<str>>,
    pub transfer: Option<Arc<str>>,
    pub link: Option<Arc<str>>,
}

/// Says who made a call, and with whose rights.
#[derive(Clone)]
pub enum EarnedBy {
    /// The broker made the call, with the account's rights or through a link that it has created.
    Broker,
    /// The named client made the call with the account's rights.
    Account(Arc<str>),
    /// The named client made the call without the account's rights. It sent a secret of its own
    /// (such as a link's), a private token, or no credential.
    Client(Arc<str>),
}

/// Holds what is needed to give each token of one reply its key.
#[derive(Clone)]
pub struct Ownership {
    pub subject: Subject,
    pub earned_by: EarnedBy,
    /// Says when the reply's tokens were issued.
    pub issued: Issued,
}

impl Ownership {
    /// Builds the cache key and the [`Token`] for a token in the reply, whose text is `secret`.
    /// Returns `None` if nobody may keep the token, or if the token or its id is unusable.
    ///
    /// `id` is the package or transfer id that stands beside the token in the reply. Without such
    /// an id, the token is for the package or transfer that the call named.
    pub fn key_and_token(
        &self,
        kind: TokenKind,
        id: Option<&str>,
        secret: &str,
    ) -> Option<(TokenKey, Arc<Token>)> {
        use EarnedBy::{Account, Broker, Client};
        let subject = &self.subject;
        let (grant, parent) = match (kind, &self.earned_by) {
            (TokenKind::Management, Broker | Account(_)) => {
                (Grant::Management, &subject.team_or_portal)
            }
            (TokenKind::Write, Account(_) | Client(_)) => (Grant::Portal, &subject.team_or_portal),
            (TokenKind::Read, Broker) => (Grant::OwnLink, &subject.link),
            (TokenKind::Read, Account(_) | Client(_)) => (Grant::ClientLink, &subject.link),
            (TokenKind::Transfer, Broker | Account(_)) => (Grant::Transfer, &subject.package),
            (TokenKind::Transfer, Client(_)) => (Grant::ClientTransfer, &subject.package),
            // No other token is kept. For example, a management token that a client has earned with
            // its own rights is dropped, because all the account's clients would share it.
            _ => return None,
        };
        let id_named_by_call = match kind {
            TokenKind::Transfer => &subject.transfer,
            _ => &subject.package,
        };
        let id = id.or(id_named_by_call.as_deref())?;
        if !is_usable_id(id) {
            return None;
        }
        let key = match &self.earned_by {
            Broker => TokenKey::shared(grant, id),
            // The key names the client only if the grant gives a private token.
            Account(client) | Client(client) => TokenKey::new(grant, id, client),
        };
        let token = Token::new(grant, secret, self.issued, parent.clone())?;
        Some((key, token))
    }
}
