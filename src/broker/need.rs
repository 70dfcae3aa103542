//! Which credentials would do for a call.

use std::sync::Arc;

use super::key::{Grant, Job, Key};
use crate::config::setting_name;
use crate::failure::{Failure, Reason};
use crate::masv::{Accepts, is_usable_id};

#[derive(Clone)]
pub struct Need {
    /// In order of preference.
    pub takes: Arc<[Accepts]>,
    /// For a transfer, this is its package, where that is known.
    pub package: Option<Arc<str>>,
    pub transfer: Option<Arc<str>>,
    pub client: Arc<str>,
    /// A call that only reads works alike with any of `takes`, so a cached token beats a look-up.
    pub only_reads: bool,
    /// The call is outside the client's scope, so only the tokens of the client's own link may serve.
    pub only_link: bool,
    /// The client has sent the handle of this package's write token, or of this transfer's token.
    pub has_handle: bool,
    /// No client's call is waiting for the token.
    pub is_background: bool,
}

impl Need {
    /// Returns the need of a call that the broker makes with the account's own credential.
    pub(super) fn user() -> Self {
        Self {
            takes: [Accepts::User].into(),
            package: None,
            transfer: None,
            client: Arc::default(),
            only_reads: true,
            only_link: false,
            has_handle: false,
            is_background: false,
        }
    }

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
            only_reads: false,
            ..Self::user()
        }
    }

    /// In order of preference, and without those whose id is missing.
    pub(super) fn keys(&self) -> impl Iterator<Item = Key> {
        self.takes.iter().flat_map(grants_for).filter_map(|&grant| {
            let id = match grant {
                _ if self.only_link
                    && !matches!(grant, Grant::ClientLink | Grant::ClientTransfer) =>
                {
                    return None;
                }
                Grant::None | Grant::ApiKey | Grant::Login => return Some(Key::of_account(grant)),
                Grant::ClientTransfer | Grant::Transfer => self.transfer.as_ref()?,
                _ => self.package.as_ref()?,
            };
            is_usable_id(id).then(|| Key::new(grant, id.clone(), &self.client))
        })
    }

    /// Returns the key of the write token whose handle the client has sent.
    pub(super) fn key_of_write_handle(&self) -> Option<Key> {
        if !self.has_handle {
            return None;
        }
        self.keys().find(|key| key.grant == Grant::Portal)
    }

    pub(super) fn job(&self, key: &Key) -> Job {
        Job {
            key: key.clone(),
            parent: self
                .package
                .clone()
                .filter(|_| key.grant == Grant::Transfer),
            // A link lasts, so the proxy never creates one as a second choice.
            may_create_link: key.grant == Grant::OwnLink
                && self.takes.first() == Some(&Accepts::Read),
            has_handle: self.has_handle && key.grant == Grant::Transfer,
            // A login and a link's opening are never made twice, so a call shares those with a refresh.
            is_background: self.is_background
                && matches!(key.grant, Grant::Management | Grant::Transfer),
        }
    }

    /// The error for a need that no source can meet.
    pub(super) fn unmet(&self, account: &str) -> Failure {
        match (self.takes.first(), &self.package) {
            _ if self.only_link => Reason::OutOfScope
                .because("The package is outside this client's scope, and its link does not cover this call."),
            (Some(Accepts::Transfer), _) => Reason::TransferNotFound.because(
                "The path names no usable transfer id. Name the transfer with the header X-Transfer-Token: \
                 masv-proxy.transfer.<package id>.<transfer id>.",
            ),
            (Some(Accepts::Write), Some(_)) => Reason::PackageNotFound.because(
                "This client holds no upload token for the package. Create the package on its portal through this \
                 proxy first.",
            ),
            (Some(takes), _) if takes.is_package() => Reason::PackageNotFound.because(
                "The path names no usable package id. Name the package with the header X-Package-Token: \
                 masv-proxy.package.management.<package id>.",
            ),
            _ => Reason::PasswordRequired.because(format!(
                "MASV does not take an API key for this call. Give the proxy {} and {} as well.",
                setting_name(account, "email"),
                setting_name(account, "password")
            )),
        }
    }
}

fn grants_for(takes: &Accepts) -> &'static [Grant] {
    match takes {
        Accepts::None => &[Grant::None],
        Accepts::User => &[Grant::ApiKey, Grant::Login],
        Accepts::UserToken => &[Grant::Login],
        Accepts::Write => &[Grant::Portal],
        Accepts::Read => &[Grant::ClientLink, Grant::OwnLink],
        Accepts::Management => &[Grant::Management],
        Accepts::Transfer => &[Grant::ClientTransfer, Grant::Transfer],
    }
}
