//! Decides what becomes of each token in a reply.
//!
//! A token is *listed* if it is at a location that the route table gives for the route. The broker
//! learns only listed tokens. The client gets a handle in place of every token, unless the token
//! may be *revealed* to that client. An *echo* is the credential that the proxy sent with the call,
//! quoted back by MASV.

use std::fmt;
use std::sync::Arc;

use super::context::TokenPlace;
use super::echo::EchoFilter;
use super::scanner::Replacer;
use crate::config::TokenVisibility;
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

/// Chooses the handles for one reply. Also saves the tokens and the storage hosts that the reply
/// names.
pub struct Handles {
    plan: Arc<Plan>,
    /// Holds the credential that the call was sent with, and the `learner`, which gives the reply's
    /// tokens to the broker.
    provenance: Provenance,
    /// Collects the hosts in the URLs of the reply's blueprints.
    storage_hosts: Option<NamedHosts>,
    /// Holds the call's role if the client has the setting `tokens = "reveal"`. The role then
    /// decides which kinds of token are revealed. If the field is `None`, no token is revealed.
    revealing_role: Option<Role>,
}

impl Handles {
    pub fn new(
        token_visibility: TokenVisibility,
        plan: &Arc<Plan>,
        provenance: Provenance,
        storage_hosts: Option<NamedHosts>,
    ) -> Self {
        let revealing_role = match token_visibility {
            TokenVisibility::Reveal => Some(plan.role),
            TokenVisibility::Conceal => None,
        };
        Self {
            plan: plan.clone(),
            provenance,
            storage_hosts,
            revealing_role,
        }
    }

    /// Returns the filter that replaces echoes in the reply. The filter does nothing if the call
    /// was sent with no credential, or if the client may see that credential.
    pub fn echo_filter(&self) -> EchoFilter<SentTokenHandle> {
        let sent = self.provenance.credential.as_ref();
        let hidden = sent.filter(|sent| !self.reveals(sent.kind));
        let handle = SentTokenHandle {
            // With nothing to hide, the handle is never used, so any kind will do.
            kind: hidden.map_or(TokenKind::User, |hidden| hidden.kind),
            plan: self.plan.clone(),
            transfer_parent: self.provenance.transfer_parent.clone(),
        };
        EchoFilter::new(hidden.map(|hidden| &hidden.value), handle)
    }

    /// Stores the tokens and the storage hosts that were found in `piece`, which is a piece of the
    /// reply's body.
    ///
    /// Await this method before the piece goes to the client. The client may use a handle or a URL
    /// at once, and may send it to another replica, which knows only what is in the store.
    pub async fn save_learned(&mut self, piece: &[u8], is_last: bool) {
        // Boxing keeps these large futures out of the future that every call allocates.
        if let Some(learner) = &mut self.provenance.learner {
            Box::pin(learner.end_piece(piece, is_last)).await;
        }
        if let Some(storage_hosts) = &mut self.storage_hosts {
            Box::pin(storage_hosts.save()).await;
        }
    }

    /// Returns the kind of `token` if it is the credential that the call was sent with, and `None`
    /// otherwise.
    fn kind_if_echoed(&self, token: &str) -> Option<TokenKind> {
        let sent = self.provenance.credential.as_ref()?;
        (sent.value == token).then_some(sent.kind)
    }

    /// Returns the handle for a token of `kind`. `id` is the package's or transfer's id that the
    /// reply has beside the token. Any id that the reply lacks is taken from the call.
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
        match (self.revealing_role, kind) {
            // An API key or a user's token reaches the whole account, and is never revealed.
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

    /// Returns the handle that replaces `token`, or `None` to reveal the token. `id` is the id that
    /// the reply has beside the token.
    fn replace(&mut self, place: TokenPlace, token: &str, id: Option<&str>) -> Option<String> {
        let echoed_kind = self.kind_if_echoed(token);
        let kind = match (place, echoed_kind) {
            (TokenPlace::Listed(index), _) => self.plan.token_locations[index].kind,
            (_, Some(kind)) => kind,
            // The token is neither listed nor an echo, so its kind is guessed from its JSON key,
            // such as `package_token`. `OtherToken` means that the key allows no guess, so the
            // token gets a handle that names no token.
            (TokenPlace::OtherToken, None) => return Some(Handle::Concealed.to_string()),
            (TokenPlace::UserToken, None) => TokenKind::User,
            (TokenPlace::PackageToken, None) => TokenKind::Read,
            (TokenPlace::AccessToken, None) if self.plan.transfer.is_some() => TokenKind::Transfer,
            (TokenPlace::AccessToken, None) => TokenKind::Management,
        };
        let is_listed = matches!(place, TokenPlace::Listed(_));
        // An echo in an unlisted place takes its id from the call. The id beside the echo may
        // belong to something else, such as a file.
        let is_unlisted_echo = !is_listed && echoed_kind.is_some();
        let id = if is_unlisted_echo { None } else { id };

        // Only listed tokens are learned. Other places may hold text that a user has written, such
        // as a package's metadata, and so may hold a forged token.
        if is_listed && let Some(learner) = &mut self.provenance.learner {
            learner.learn(kind, id, token);
        }
        // A guessed kind may be wrong, and the token could even be a user's token. To be revealed,
        // the token must have claims which say that it belongs to a package. The client must also
        // be allowed to see management tokens, which are the strongest tokens of a package.
        let may_reveal_despite_guess = || {
            self.reveals(TokenKind::Management)
                && Claims::of(token).typ.as_deref() == Some("package")
        };
        let is_kind_certain = is_listed || echoed_kind.is_some();
        if self.reveals(kind) && (is_kind_certain || may_reveal_despite_guess()) {
            return None;
        }
        Some(self.handle_for(kind, id))
    }
}
