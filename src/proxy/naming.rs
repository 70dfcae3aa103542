//! What becomes of each token in a reply: it is learned, and then named by a handle or revealed.

use std::borrow::Cow;

use super::conceal::{Found, Place, TokenHandler};
use super::policy::Plan;
use crate::broker::{Attempt, Learner};
use crate::config::{Client, Tokens};
use crate::masv::{Claims, Credential, Handle, Role, TokenKind, is_jwt};

#[derive(Default)]
pub(super) struct Naming<'a> {
    pub lesson: Option<Box<Learner>>,
    /// The credential that the request carried, which MASV may echo.
    sent: Option<Cow<'a, Credential>>,
    package: Option<Cow<'a, str>>,
    transfer: Option<Cow<'a, str>>,
    /// The client's role, if it asked for tokens.
    reveals_to: Option<Role>,
}

impl<'a> Naming<'a> {
    pub fn new(client: &Client, plan: &'a Plan, attempt: &'a Attempt) -> Self {
        Self {
            lesson: None,
            sent: attempt.credential().map(Cow::Borrowed),
            package: attempt.transfer_parent().map(|id| &**id).or(plan.package.as_deref()).map(Cow::from),
            transfer: plan.transfer.as_deref().map(Cow::from),
            reveals_to: Some(client.role).filter(|_| client.tokens == Tokens::Reveal),
        }
    }

    /// For a reply that streams on after the request's own data is gone.
    pub fn into_owned(self) -> Naming<'static> {
        let own = |id: Option<Cow<str>>| id.map(|id| Cow::Owned(id.into_owned()));
        Naming {
            lesson: self.lesson,
            sent: self.sent.map(|sent| Cow::Owned(sent.into_owned())),
            package: own(self.package),
            transfer: own(self.transfer),
            reveals_to: self.reveals_to,
        }
    }

    /// The credential that the request carried, and its handle.
    pub fn sent(&self) -> Option<(&[u8], Handle<'_>)> {
        let sent = self.sent.as_deref()?;
        Some((sent.value.as_bytes(), Handle::of(sent.kind, self.package.as_deref(), self.transfer.as_deref())))
    }

    fn sent_kind(&self, text: &str) -> Option<TokenKind> {
        self.sent.as_ref().filter(|sent| sent.value == text).map(|sent| sent.kind)
    }

    /// Only a token whose rights the role has anyway. A management token can delete its package.
    fn reveals(&self, kind: TokenKind) -> bool {
        match (self.reveals_to, kind) {
            (None, _) | (_, TokenKind::ApiKey | TokenKind::User) => false,
            (Some(Role::Manage | Role::Admin), _)
            | (Some(Role::Upload), TokenKind::Write)
            | (Some(Role::Download), TokenKind::Read) => true,
            _ => false,
        }
    }
}

impl TokenHandler for Naming<'_> {
    fn is_token(&self, text: &str) -> bool {
        self.sent_kind(text).is_some() || is_jwt(text)
    }

    fn replace(&mut self, found: Found, handle: &mut Vec<u8>) -> bool {
        let sent_kind = self.sent_kind(found.secret);
        let kind = match found.place {
            Place::Site(site) => site.kind,
            Place::UserToken => sent_kind.unwrap_or(TokenKind::User),
            Place::PackageToken => sent_kind.unwrap_or(TokenKind::Read),
            Place::AccessToken => {
                sent_kind.unwrap_or(if self.transfer.is_some() { TokenKind::Transfer } else { TokenKind::Management })
            }
        };
        let is_listed = matches!(found.place, Place::Site(_));
        // The id beside an echoed token may be that of something else, such as a file.
        let id = found.id.filter(|_| is_listed || sent_kind.is_none());
        let (package, transfer) = match kind {
            TokenKind::Transfer => (self.package.as_deref(), id.or(self.transfer.as_deref())),
            _ => (id.or(self.package.as_deref()), None),
        };
        if let (true, Some(lesson), Some(id)) =
            (is_listed, &mut self.lesson, if kind == TokenKind::Transfer { transfer } else { package })
        {
            lesson.learn(kind, id, found.secret);
        }
        // Of a token in an unlisted place the rights are unknown, and it may even be a user's.
        let is_surely_package =
            || self.reveals(TokenKind::Management) && Claims::of(found.secret).typ.as_deref() == Some("package");
        if self.reveals(kind) && (is_listed || sent_kind.is_some() || is_surely_package()) {
            return false;
        }
        Handle::of(kind, package, transfer).spell(|part| handle.extend_from_slice(part.as_bytes()));
        true
    }
}
