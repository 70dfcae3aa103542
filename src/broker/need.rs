//! What a call needs, and the sources that can meet it.

use std::sync::Arc;

use crate::masv::{Takes, TokenKind};

#[derive(Clone, Copy)]
pub struct Need<'a> {
    /// In order of preference.
    pub takes: &'a [Takes],
    /// For a transfer, its parent, where that is known.
    pub package: Option<&'a str>,
    pub transfer: Option<&'a str>,
    pub client: &'a Arc<str>,
    /// A call that only reads works alike with any of `takes`, so one at hand beats a look-up.
    pub only_reads: bool,
}

/// Where a credential comes from. That, not its claims, decides its variant and who may use it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Source {
    Nothing,
    ApiKey,
    Login,
    /// A client's creation of a portal package.
    Portal,
    /// A link that a client opened.
    ClientLink,
    /// The link that the proxy created.
    OwnLink,
    Management,
    /// A transfer that a client started with its own link's token.
    ClientTransfer,
    Transfer,
}

impl Source {
    pub fn kind(self) -> Option<TokenKind> {
        Some(match self {
            Self::Nothing => return None,
            Self::ApiKey => TokenKind::ApiKey,
            Self::Login => TokenKind::User,
            Self::Portal => TokenKind::Write,
            Self::ClientLink | Self::OwnLink => TokenKind::Read,
            Self::Management => TokenKind::Management,
            Self::ClientTransfer | Self::Transfer => TokenKind::Transfer,
        })
    }

    /// Earned with one client's knowledge. Only the store can tell whether there is such a token.
    pub fn is_private(self) -> bool {
        matches!(self, Self::Portal | Self::ClientLink | Self::ClientTransfer)
    }

    pub fn is_renewable(self) -> bool {
        matches!(self, Self::Login | Self::ClientLink | Self::OwnLink | Self::Management | Self::Transfer)
    }
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Key<'a> {
    pub source: Source,
    /// Empty for the user token.
    pub id: &'a str,
    /// Empty for a token that the account's clients share.
    pub holder: &'a str,
}

impl<'a> Key<'a> {
    pub fn new(source: Source, id: &'a str, client: &'a str) -> Self {
        Self { source, id, holder: if source.is_private() { client } else { "" } }
    }
}

/// One token to obtain. Callers with equal jobs share the work and its outcome.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) struct Job {
    pub source: Source,
    pub id: String,
    pub holder: String,
    /// The parent that a URL or a handle names for a transfer.
    pub parent: Option<String>,
    pub may_create_link: bool,
}

impl Job {
    pub fn key(&self) -> Key<'_> {
        Key { source: self.source, id: &self.id, holder: &self.holder }
    }
}

impl<'a> Need<'a> {
    pub(super) fn user(client: &'a Arc<str>) -> Self {
        Self { takes: &[Takes::User], package: None, transfer: None, client, only_reads: true }
    }

    pub(super) fn management(package: &'a str, client: &'a Arc<str>) -> Self {
        Self { takes: &[Takes::Management], package: Some(package), ..Self::user(client) }
    }

    pub(super) fn sources(&self) -> impl Iterator<Item = Source> + Clone + use<'a> {
        fn sources_of(takes: &Takes) -> &'static [Source] {
            match takes {
                Takes::None => &[Source::Nothing],
                Takes::User => &[Source::ApiKey, Source::Login],
                Takes::UserToken => &[Source::Login],
                Takes::Write => &[Source::Portal],
                Takes::Read => &[Source::ClientLink, Source::OwnLink],
                Takes::Management => &[Source::Management],
                Takes::Transfer => &[Source::ClientTransfer, Source::Transfer],
            }
        }
        self.takes.iter().flat_map(sources_of).copied()
    }

    /// `None` if the need lacks the id that this source goes by.
    pub(super) fn key(&self, source: Source) -> Option<Key<'a>> {
        let id = match source {
            Source::Nothing | Source::ApiKey | Source::Login => "",
            Source::ClientTransfer | Source::Transfer => self.transfer?,
            _ => self.package?,
        };
        Some(Key::new(source, id, self.client))
    }

    pub(super) fn job(&self, key: Key) -> Job {
        Job {
            source: key.source,
            id: key.id.to_owned(),
            holder: key.holder.to_owned(),
            parent: self.package.filter(|_| key.source == Source::Transfer).map(str::to_owned),
            // A link is a lasting thing, so it is never made as a mere second choice.
            may_create_link: key.source == Source::OwnLink && self.takes.first() == Some(&Takes::Read),
        }
    }
}
