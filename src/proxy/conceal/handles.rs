//! Decides what becomes of each token in a reply. The broker learns the token, and the client gets
//! a handle in its place.

use std::fmt;
use std::sync::Arc;

use super::context::TokenPlace;
use super::echo::EchoFilter;
use super::scanner::Replacer;
use crate::config::Tokens;
use crate::masv::{Claims, Handle, Role, TokenKind};
use crate::proxy::interception::NamedHosts;
use crate::proxy::messages::Provenance;
use crate::proxy::plan::Plan;

/// Formats as the handle of the token that the call was sent with.
pub struct SentTokenHandle {
    kind: TokenKind,
    plan: Arc<Plan>,
    /// Names the transfer's package, if the token is a transfer's token.
    transfer_parent: Option<Arc<str>>,
}

impl fmt::Display for SentTokenHandle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let package = self
            .transfer_parent
            .as_deref()
            .or(self.plan.package.as_deref());
        Handle::of(self.kind, package, self.plan.transfer.as_deref()).fmt(f)
    }
}

/// Chooses the handles for one reply, and passes the reply's tokens and storage hosts on to be
/// stored.
pub struct Handles {
    plan: Arc<Plan>,
    provenance: Provenance,
    storage_hosts: Option<NamedHosts>,
    /// Holds the call's role if the client's settings let it see tokens, and is `None` otherwise.
    reveals_to: Option<Role>,
}

impl Handles {
    pub fn new(
        tokens: Tokens,
        plan: &Arc<Plan>,
        provenance: Provenance,
        storage_hosts: Option<NamedHosts>,
    ) -> Self {
        Self {
            plan: plan.clone(),
            provenance,
            storage_hosts,
            reveals_to: (tokens == Tokens::Reveal).then_some(plan.role),
        }
    }

    /// Returns the filter that removes the call's own credential from the reply. The filter does
    /// nothing if the client may see that credential.
    pub fn echo_filter(&self) -> EchoFilter<SentTokenHandle> {
        let sent = self.provenance.credential.as_ref();
        let hidden = sent.filter(|sent| !self.reveals(sent.kind));
        let handle = SentTokenHandle {
            kind: hidden.map_or(TokenKind::User, |hidden| hidden.kind),
            plan: self.plan.clone(),
            transfer_parent: self.provenance.transfer_parent.clone(),
        };
        EchoFilter::new(hidden.map(|hidden| &hidden.value), handle)
    }

    /// Stores the tokens and the storage hosts that were found in `piece`. The client must not get
    /// the piece before that, because it may use a handle or a URL at once, on any replica.
    pub async fn save_learned(&mut self, piece: &[u8], is_last: bool) {
        if let Some(learner) = &mut self.provenance.learner {
            Box::pin(learner.end_piece(piece, is_last)).await;
        }
        if let Some(storage_hosts) = &mut self.storage_hosts {
            Box::pin(storage_hosts.save()).await;
        }
    }

    /// Returns the kind of the call's own credential, if `token` is an echo of that credential.
    fn kind_if_echoed(&self, token: &str) -> Option<TokenKind> {
        let sent = self.provenance.credential.as_ref()?;
        (sent.value == token).then_some(sent.kind)
    }

    /// Returns the handle for a token of `kind`. `id` is the id beside the token, and any missing
    /// id is taken from the call.
    fn handle_for(&self, kind: TokenKind, id: Option<&str>) -> String {
        let transfer_parent = self.provenance.transfer_parent.as_deref();
        let package_of_call = transfer_parent.or(self.plan.package.as_deref());
        let handle = if kind == TokenKind::Transfer {
            Handle::of(kind, package_of_call, id.or(self.plan.transfer.as_deref()))
        } else {
            Handle::of(kind, id.or(package_of_call), None)
        };
        handle.to_string()
    }

    /// Returns whether the client may see a token of this kind.
    ///
    /// A token is revealed only if the client's role has that token's rights anyway. For example, a
    /// management token can delete its package.
    fn reveals(&self, kind: TokenKind) -> bool {
        match (self.reveals_to, kind) {
            (None, _) | (_, TokenKind::ApiKey | TokenKind::User) => false,
            (Some(Role::Manage | Role::Admin), _) => true,
            (Some(Role::Upload), TokenKind::Write) | (Some(Role::Download), TokenKind::Read) => {
                true
            }
            _ => false,
        }
    }
}

impl Replacer for Handles {
    fn note_blueprint(&mut self, url: &str) {
        if let Some(storage_hosts) = &mut self.storage_hosts {
            storage_hosts.note(url);
        }
    }

    fn replace(&mut self, place: TokenPlace, token: &str, id: Option<&str>) -> Option<String> {
        let echoed_kind = self.kind_if_echoed(token);
        let kind = match (place, echoed_kind) {
            (TokenPlace::Listed(index), _) => self.plan.tokens[index].kind,
            (_, Some(kind)) => kind,
            (TokenPlace::OtherToken, None) => return Some(Handle::Concealed.to_string()),
            (TokenPlace::UserToken, _) => TokenKind::User,
            (TokenPlace::PackageToken, _) => TokenKind::Read,
            (TokenPlace::AccessToken, _) if self.plan.transfer.is_some() => TokenKind::Transfer,
            (TokenPlace::AccessToken, _) => TokenKind::Management,
        };
        let is_listed = matches!(place, TokenPlace::Listed(_));
        // In an unlisted place, the id beside an echoed token may belong to something else, such as
        // a file.
        let id = if is_listed || echoed_kind.is_none() {
            id
        } else {
            None
        };

        // Anyone can put a false token into a name or into metadata, so tokens are learned only
        // from the route table's locations.
        if is_listed && let Some(learner) = &mut self.provenance.learner {
            learner.learn(kind, id, token);
        }
        // A token in an unlisted place has unknown rights, and may even be a user's token. It is
        // revealed only if it claims to be a package's token, and the client may see even a
        // management token.
        let may_reveal_unlisted = || {
            self.reveals(TokenKind::Management)
                && Claims::of(token).typ.as_deref() == Some("package")
        };
        let is_kind_certain = is_listed || echoed_kind.is_some();
        if self.reveals(kind) && (is_kind_certain || may_reveal_unlisted()) {
            return None;
        }
        Some(self.handle_for(kind, id))
    }
}
