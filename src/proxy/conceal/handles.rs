//! What becomes of each token in a reply: the broker learns it, and the client gets a handle.

use std::fmt;
use std::sync::Arc;

use super::context::Place;
use super::echo::EchoFilter;
use super::scanner::Replacer;
use crate::config::Tokens;
use crate::masv::{Claims, Handle, Role, TokenKind};
use crate::proxy::intercept::NamedHosts;
use crate::proxy::plan::Plan;
use crate::proxy::token_broker::Provenance;

/// The handle of the token that the call carried, from its kind, the plan and a transfer's package.
pub struct CallsHandle(TokenKind, Arc<Plan>, Option<Arc<str>>);

impl fmt::Display for CallsHandle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self(kind, plan, parent) = self;
        Handle::of(
            *kind,
            parent.as_deref().or(plan.package.as_deref()),
            plan.transfer.as_deref(),
        )
        .fmt(f)
    }
}

pub struct Handles {
    plan: Arc<Plan>,
    pub provenance: Provenance,
    pub hosts: Option<NamedHosts>,
    /// The call's role, if the client is set to see tokens.
    reveals_to: Option<Role>,
}

impl Handles {
    pub fn new(
        tokens: Tokens,
        plan: &Arc<Plan>,
        provenance: Provenance,
        hosts: Option<NamedHosts>,
    ) -> Self {
        Self {
            plan: plan.clone(),
            provenance,
            hosts,
            reveals_to: (tokens == Tokens::Reveal).then_some(plan.role),
        }
    }

    pub fn echo_filter(&self) -> EchoFilter<CallsHandle> {
        let sent = self
            .provenance
            .credential
            .as_ref()
            .filter(|sent| !self.reveals(sent.kind));
        let kind = sent.map_or(TokenKind::User, |sent| sent.kind);
        EchoFilter::new(
            sent.map(|sent| &sent.value),
            CallsHandle(
                kind,
                self.plan.clone(),
                self.provenance.transfer_parent.clone(),
            ),
        )
    }

    /// Only a token whose rights the role has anyway. A management token can delete its package.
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
        self.hosts.iter_mut().for_each(|hosts| hosts.note(url));
    }

    fn replace(&mut self, place: Place, token: &str, id: Option<&str>) -> Option<String> {
        let echoed_kind = self
            .provenance
            .credential
            .as_ref()
            .filter(|sent| sent.value == token)
            .map(|sent| sent.kind);
        let kind = match (place, echoed_kind) {
            (Place::Listed(index), _) => self.plan.tokens[index].kind,
            (_, Some(kind)) => kind,
            (Place::OtherToken, None) => return Some(Handle::Concealed.to_string()),
            (Place::UserToken, _) => TokenKind::User,
            (Place::PackageToken, _) => TokenKind::Read,
            (Place::AccessToken, _) if self.plan.transfer.is_some() => TokenKind::Transfer,
            (Place::AccessToken, _) => TokenKind::Management,
        };
        let is_listed = matches!(place, Place::Listed(_));
        // The id beside an echoed token may be that of something else, such as a file.
        let id = id.filter(|_| is_listed || echoed_kind.is_none());
        let calls_package = self
            .provenance
            .transfer_parent
            .as_deref()
            .or(self.plan.package.as_deref());
        let (package, transfer) = match kind {
            TokenKind::Transfer => (calls_package, id.or(self.plan.transfer.as_deref())),
            _ => (id.or(calls_package), None),
        };

        // Strangers write names and metadata, so only the table's locations are learned from.
        if is_listed && let Some(learner) = &mut self.provenance.learner {
            learner.learn(kind, id, token);
        }
        // The rights of a token in an unlisted place are unknown. It may even be a user's.
        let is_surely_for_package = || {
            self.reveals(TokenKind::Management)
                && Claims::of(token).typ.as_deref() == Some("package")
        };
        let is_revealed =
            self.reveals(kind) && (is_listed || echoed_kind.is_some() || is_surely_for_package());
        (!is_revealed).then(|| Handle::of(kind, package, transfer).to_string())
    }
}
