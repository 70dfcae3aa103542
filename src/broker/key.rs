//! The names under which tokens are cached and fetched.

use std::sync::Arc;

use crate::masv::TokenKind;

/// How a credential is obtained. That, not its claims, decides its rights and who may use it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Grant {
    /// The call goes without a credential.
    None,
    ApiKey,
    Login,
    /// A client created a package on a portal.
    Portal,
    /// A client opened a link.
    ClientLink,
    /// The proxy opened a link that it had created.
    OwnLink,
    Management,
    /// A client started a transfer with the token of its own link.
    ClientTransfer,
    Transfer,
}

impl Grant {
    pub fn kind(self) -> Option<TokenKind> {
        Some(match self {
            Self::None => return None,
            Self::ApiKey => TokenKind::ApiKey,
            Self::Login => TokenKind::User,
            Self::Portal => TokenKind::Write,
            Self::ClientLink | Self::OwnLink => TokenKind::Read,
            Self::Management => TokenKind::Management,
            Self::ClientTransfer | Self::Transfer => TokenKind::Transfer,
        })
    }

    /// Whether the token is about one package or transfer, rather than the whole account.
    pub fn needs_id(self) -> bool {
        !matches!(self, Self::None | Self::ApiKey | Self::Login)
    }

    /// Whether the token belongs to one client. Only the store can tell if there is such a token.
    pub fn is_private(self) -> bool {
        matches!(self, Self::Portal | Self::ClientLink | Self::ClientTransfer)
    }

    /// Whether the store holds the token, or what it takes to get it again.
    pub fn is_stored(self) -> bool {
        self.is_private() || matches!(self, Self::OwnLink | Self::Transfer)
    }

    pub fn is_renewable(self) -> bool {
        matches!(
            self,
            Self::Login | Self::ClientLink | Self::OwnLink | Self::Management | Self::Transfer
        )
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Key {
    pub grant: Grant,
    /// The package or transfer. It is empty for the account's own credentials.
    pub id: Arc<str>,
    /// `None` for a token that the account's clients share.
    pub client: Option<Arc<str>>,
}

impl Key {
    pub fn new(grant: Grant, id: impl Into<Arc<str>>, client: &Arc<str>) -> Self {
        Self {
            grant,
            id: id.into(),
            client: grant.is_private().then(|| client.clone()),
        }
    }

    /// Returns the key of a token that the account's clients share.
    pub fn shared(grant: Grant, id: impl Into<Arc<str>>) -> Self {
        Self {
            grant,
            id: id.into(),
            client: None,
        }
    }

    pub fn of_account(grant: Grant) -> Self {
        Self::shared(grant, Arc::default())
    }
}

/// One token to fetch. Callers with equal jobs share the work and its outcome.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Job {
    pub key: Key,
    /// The package that a URL or a handle names for a transfer.
    pub parent: Option<Arc<str>>,
    pub may_create_link: bool,
    /// The client has sent the transfer's handle, so the proxy has probably held its token before.
    pub has_handle: bool,
    /// A search in the background waits its turn, so a client's call must not share it.
    pub is_background: bool,
}

impl Job {
    /// Returns the job of a client's call that knows nothing but the key.
    pub fn for_key(key: Key) -> Self {
        Self {
            key,
            parent: None,
            may_create_link: false,
            has_handle: false,
            is_background: false,
        }
    }
}
