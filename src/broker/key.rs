//! Defines grants, which are the ways to obtain a token, and the keys under which tokens are cached
//! and fetched.

use std::sync::Arc;

use crate::masv::TokenKind;

/// Names a way to obtain a credential.
///
/// The grant decides what a token allows and which clients may use it. The token's own claims do
/// not.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Grant {
    /// The call goes without a credential.
    None,
    /// The settings give the account's API key.
    ApiKey,
    /// The proxy logged in with the account's password, which gave a user token.
    Login,
    /// A client created a package on a portal, which gave a write token.
    Portal,
    /// A client opened a link, which gave a read token.
    ClientLink,
    /// The proxy opened a link that it had created itself, which gave a read token.
    OwnLink,
    /// The account listed, looked up or created a package, which gave a management token.
    Management,
    /// A client started a transfer through a link that it had opened, which gave a transfer token.
    ClientTransfer,
    /// The account started or listed a transfer, which gave a transfer token.
    Transfer,
}

impl Grant {
    /// Returns the kind of token that the grant gives, or `None` for [`Grant::None`].
    pub fn kind(self) -> Option<TokenKind> {
        match self {
            Self::None => None,
            Self::ApiKey => Some(TokenKind::ApiKey),
            Self::Login => Some(TokenKind::User),
            Self::Portal => Some(TokenKind::Write),
            Self::ClientLink | Self::OwnLink => Some(TokenKind::Read),
            Self::Management => Some(TokenKind::Management),
            Self::ClientTransfer | Self::Transfer => Some(TokenKind::Transfer),
        }
    }

    /// Returns whether the token is for one package or transfer, rather than for the whole account.
    pub fn is_for_package_or_transfer(self) -> bool {
        !matches!(self, Self::None | Self::ApiKey | Self::Login)
    }

    /// Returns whether the token is private, which means that only the client whose call obtained
    /// it may use it.
    ///
    /// No look-up at MASV finds a private token, so only the store can tell whether the token
    /// exists.
    pub fn is_private(self) -> bool {
        matches!(self, Self::Portal | Self::ClientLink | Self::ClientTransfer)
    }

    /// Returns whether the store holds the token, or what is needed to get the token again, such as
    /// a link's secret.
    pub fn is_stored(self) -> bool {
        self.is_private() || matches!(self, Self::OwnLink | Self::Transfer)
    }

    /// Returns whether the proxy can get a new token of this grant from MASV.
    pub fn is_renewable(self) -> bool {
        matches!(
            self,
            Self::Login | Self::ClientLink | Self::OwnLink | Self::Management | Self::Transfer
        )
    }
}

/// Identifies a token in the cache.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct TokenKey {
    pub grant: Grant,
    /// Names the package or transfer. The id is empty for the account's API key and user token.
    pub id: Arc<str>,
    /// Names the owner of a private token. Is `None` for a token that all the account's clients
    /// share.
    pub client: Option<Arc<str>>,
}

impl TokenKey {
    /// Returns the key of the token that `client` would use. The key names the client only if the
    /// grant is private.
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

    /// Returns the key of a credential for the whole account, such as the API key.
    pub fn of_account(grant: Grant) -> Self {
        Self::shared(grant, Arc::default())
    }
}

/// Describes a token to fetch. Callers with equal jobs share one fetch and its outcome.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct FetchJob {
    pub key: TokenKey,
    /// Names the package that a wanted transfer belongs to, if the client's call reveals that
    /// package.
    pub parent: Option<Arc<str>>,
    /// Allows the proxy to create a link to get a read token, if the package has no link that
    /// works.
    pub may_create_link: bool,
    /// Is true if the client has sent the transfer's handle, which is the text that replaced the
    /// token in an earlier reply. If the token cannot be found, the error can then say that the
    /// proxy has lost the token.
    pub client_sent_handle: bool,
    /// Is true if no call is waiting for the token. The fetch then has a low priority, so a
    /// client's call must not share that fetch. This field makes the client's job differ from the
    /// background job.
    pub is_background: bool,
}

impl FetchJob {
    /// Returns the plain job for a key, with no parent and with every flag off.
    pub fn for_key(key: TokenKey) -> Self {
        Self {
            key,
            parent: None,
            may_create_link: false,
            client_sent_handle: false,
            is_background: false,
        }
    }
}
