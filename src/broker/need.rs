//! Describes which credentials a call accepts, and turns that into keys of the token cache.
//!
//! A key names a *grant* ([`Grant`]), which is a way to obtain a token, such as logging in or
//! opening a link.

use std::sync::Arc;

use super::key::{FetchJob, Grant, TokenKey};
use crate::config::usual_setting_name;
use crate::failure::{Failure, Reason};
use crate::masv::{Accepts, is_usable_id};

/// Says why a client may reach an item, such as a package.
#[derive(Clone, Copy, PartialEq)]
pub enum Access {
    /// The item belongs to one of the client's teams or portals.
    InScope,
    /// The item is outside the scope, but the client has opened a link to its package.
    ByLink,
}

/// Tells the broker which kinds of token a call accepts, what the call is about, and who makes it.
#[derive(Clone)]
pub struct Need {
    /// Lists the kinds of credential that the route accepts, in order of preference.
    pub takes: Arc<[Accepts]>,
    /// Names the package that the call is about. For a call about a transfer, this field names the
    /// transfer's package if that is known.
    pub package: Option<Arc<str>>,
    /// Names the transfer that the call is about.
    pub transfer: Option<Arc<str>>,
    /// Names the client whose limits apply, and whose private tokens may be used. A token is
    /// private if only the client that obtained it may use it. The name is empty if the broker
    /// makes the call for no particular client.
    pub client: Arc<str>,
    /// Is true if the call changes nothing. Such a call works equally well with any kind in
    /// `takes`. So the broker uses a cached token of a later kind, rather than look up a token of
    /// the preferred kind.
    pub is_read_only: bool,
    /// Says why the client may make the call. With [`Access::ByLink`], only the tokens that the
    /// client obtained by opening a link may be used.
    pub access: Access,
    /// Is true if the client has sent the handle of the package's write token or of the transfer's
    /// token. A handle is the text that replaces a token in a reply, so the proxy has probably held
    /// that token before. The flag only changes the error for a token that cannot be found.
    pub client_sent_handle: bool,
    /// Is true if no client's call is waiting for the token.
    pub is_background: bool,
}

impl Need {
    /// Returns the need of a call that the broker makes with the API key or the user token.
    pub(super) fn user() -> Self {
        Self {
            takes: [Accepts::User].into(),
            package: None,
            transfer: None,
            client: Arc::default(),
            is_read_only: true,
            access: Access::InScope,
            client_sent_handle: false,
            is_background: false,
        }
    }

    /// Returns the need of a call that the broker makes with a package's management token.
    pub(super) fn management(package: &Arc<str>, client: &Arc<str>) -> Self {
        Self {
            takes: [Accepts::Management].into(),
            package: Some(package.clone()),
            client: client.clone(),
            ..Self::user()
        }
    }

    /// Returns the need of a client's call that adds to a package.
    pub fn upload(package: &str, client: &Arc<str>) -> Self {
        Self {
            takes: [Accepts::Write, Accepts::Management].into(),
            package: Some(package.into()),
            client: client.clone(),
            is_read_only: false,
            ..Self::user()
        }
    }

    /// Returns the cache keys of the tokens that could meet the need, in order of preference.
    pub(super) fn keys(&self) -> impl Iterator<Item = TokenKey> {
        let grants = self.takes.iter().flat_map(grants_for);
        grants.filter_map(|&grant| self.key_for(grant))
    }

    /// Returns the key of the grant's token, or `None` if the call may not use the grant or lacks a
    /// usable id for the key.
    fn key_for(&self, grant: Grant) -> Option<TokenKey> {
        let comes_from_clients_link = matches!(grant, Grant::ClientLink | Grant::ClientTransfer);
        if self.access == Access::ByLink && !comes_from_clients_link {
            return None;
        }
        let id = match grant {
            Grant::None | Grant::ApiKey | Grant::Login => return Some(TokenKey::of_account(grant)),
            Grant::ClientTransfer | Grant::Transfer => self.transfer.as_ref()?,
            Grant::Portal | Grant::ClientLink | Grant::OwnLink | Grant::Management => {
                self.package.as_ref()?
            }
        };
        if !is_usable_id(id) {
            return None;
        }
        Some(TokenKey::new(grant, id.clone(), &self.client))
    }

    /// Returns the key of the write token whose handle the client has sent, or `None` if the client
    /// sent no such handle.
    pub(super) fn key_of_write_handle(&self) -> Option<TokenKey> {
        if !self.client_sent_handle {
            return None;
        }
        // A write token comes only from creating a package on a portal.
        self.keys().find(|key| key.grant == Grant::Portal)
    }

    /// Returns the job that fetches the token for `key`.
    ///
    /// Callers share a fetch only if their jobs are equal. So each field of the job is set only for
    /// the grants that use it, and keeps its default for all other grants.
    pub(super) fn job(&self, key: &TokenKey) -> FetchJob {
        let mut job = FetchJob::for_key(key.clone());
        match key.grant {
            Grant::Transfer => {
                job.parent = self.package.clone();
                job.client_sent_handle = self.client_sent_handle;
                job.is_background = self.is_background;
            }
            Grant::Management => job.is_background = self.is_background,
            // The proxy may create a link only for a call whose first choice is a read token,
            // because every link that it creates stays in the account.
            Grant::OwnLink => job.may_create_link = self.takes.first() == Some(&Accepts::Read),
            // `is_background` stays false here and for `OwnLink`. A client's call then has the same
            // job as a background refresh of the token, and shares that fetch. Otherwise the proxy
            // would log in or open the link twice.
            _ => {}
        }
        job
    }

    /// Returns the error that tells the client why the broker has no credential for the call.
    pub(super) fn unmet(&self, account: &str) -> Failure {
        if self.access == Access::ByLink {
            return Reason::OutOfScope.because(
                "The package is outside this client's scope, and its link does not cover this \
                 call.",
            );
        }
        // The error is about the kind of credential that the route prefers.
        match self.takes.first() {
            Some(Accepts::Transfer) => Reason::TransferNotFound.because(
                "The path names no usable transfer id. Name the transfer with the header \
                 X-Transfer-Token: masv-proxy.transfer.<package id>.<transfer id>.",
            ),
            Some(Accepts::Write) if self.package.is_some() => Reason::PackageNotFound.because(
                "This client holds no upload token for the package. Create the package on its \
                 portal through this proxy first.",
            ),
            Some(kind) if kind.is_package_token() => Reason::PackageNotFound.because(
                "The path names no usable package id. Name the package with the header \
                 X-Package-Token: masv-proxy.package.management.<package id>.",
            ),
            // The call is about the account. That need goes unmet only if the route takes no API
            // key, and the account has no password.
            _ => Reason::PasswordRequired.because(format!(
                "MASV does not take an API key for this call. Give the proxy {} and {} as well.",
                usual_setting_name(account, "email"),
                usual_setting_name(account, "password")
            )),
        }
    }
}

/// Returns the grants that give a kind of credential, in order of preference.
fn grants_for(kind: &Accepts) -> &'static [Grant] {
    match kind {
        Accepts::None => &[Grant::None],
        Accepts::User => &[Grant::ApiKey, Grant::Login],
        Accepts::UserToken => &[Grant::Login],
        Accepts::Write => &[Grant::Portal],
        Accepts::Read => &[Grant::ClientLink, Grant::OwnLink],
        Accepts::Management => &[Grant::Management],
        Accepts::Transfer => &[Grant::ClientTransfer, Grant::Transfer],
    }
}
