//! Describes an allowed call to the layers below `authorize`.

use std::sync::Arc;

use crate::broker::Access;
use crate::masv::{
    Accepts, BlueprintLocation, Effect, Handle, Holder, Redact, Role, Route, TokenKind,
    TokenLocation,
};
use crate::upstream::EffectWatch;

/// Describes a call that a file endpoint makes for a client. Such a call has no log entry, so the
/// audit log takes these facts from here.
pub struct OnBehalf {
    /// Names the caller as the logs show it. The name is `None` for the sweep, which cleans up
    /// abandoned uploads.
    pub peer: Option<String>,
    /// Counts the bytes that will be fetched with the blueprint that the call asks for.
    pub download_bytes: Option<u64>,
}

/// Says which token a call takes, what the call is about, and how its reply must be treated.
#[derive(Clone)]
#[expect(
    clippy::struct_excessive_bools,
    reason = "The flags are independent facts about the call."
)]
pub struct Plan {
    /// The call is made under this role, which is one of the client's roles.
    pub role: Role,
    /// Lists the kinds of token that the call accepts, in order of preference.
    pub takes: Arc<[Accepts]>,
    /// Identifies the team or portal that the path names.
    pub holder: Option<Holder>,
    pub package: Option<Arc<str>>,
    pub transfer: Option<Arc<str>>,
    /// Holds the id of the link that the call opens.
    pub link: Option<String>,
    /// Holds the id of the file whose download blueprint the call asks for.
    pub file: Option<String>,
    /// Lists where the reply has tokens.
    pub tokens: Arc<[TokenLocation]>,
    /// Lists where the reply has the URLs of blueprints.
    pub blueprints: Arc<[BlueprintLocation]>,
    pub effect: Option<Effect>,
    /// Tracks whether MASV may have acted on the call. Only a call that changes something has a
    /// watch.
    pub effect_watch: Option<EffectWatch>,
    /// Says what this client must not see of the reply.
    pub redact: Redact,
    /// Is true if the route's calls carry no secret of the client's, so that MASV's error messages
    /// may be logged.
    pub log_message: bool,
    /// Is true if the route table lists the route, and false if the route was guessed from the
    /// path's shape.
    pub is_known_route: bool,
    /// Is false if MASV might read the path as another route. The proxy must not learn from such a
    /// reply.
    pub is_certain: bool,
    /// Says whether the call is in the client's scope, or is allowed only by a link that the client
    /// has opened.
    pub access: Access,
    /// Is true if the client has sent the handle of this package's write token, or of this
    /// transfer's token.
    pub client_sent_handle: bool,
    /// Is set if a file endpoint makes the call.
    pub on_behalf: Option<Arc<OnBehalf>>,
}

impl Plan {
    /// Plans a call on `route`. `find_handle` returns the handle that the client has sent, and is
    /// called only if a handle could matter.
    ///
    /// If the table knows the route, the table and the URL decide, and a handle only adds ids that
    /// the URL lacks. On an unknown route the handle decides, unless `role` is narrow, which means
    /// that it is neither `manage` nor `admin`.
    pub fn new<'a>(
        route: &Route,
        find_handle: impl FnOnce() -> Option<Handle<'a>>,
        role: Role,
    ) -> Self {
        let Route {
            row,
            ids,
            is_listed: known,
        } = *route;
        let mut takes = row.takes.clone();
        let mut package = ids.package;
        let mut transfer = ids.transfer;
        let may_use_handle = !known
            || row.needs_handle()
            || transfer.is_some()
            || row.takes.contains(&Accepts::Write);
        let handle = if may_use_handle { find_handle() } else { None };
        if let Some(handle) = &handle {
            let names_same_transfer = transfer.is_some() && transfer == handle.transfer();
            if !known && !role.is_narrow() {
                takes = handle.takes().into();
                package = handle.package();
                transfer = handle.transfer();
            } else if row.needs_handle() || names_same_transfer {
                package = package.or(handle.package());
                transfer = transfer.or(handle.transfer());
            }
        }
        let client_sent_handle = match &handle {
            Some(Handle::Package(TokenKind::Write, id)) => package == Some(id),
            Some(Handle::Transfer { transfer: id, .. }) => transfer == Some(id),
            _ => false,
        };
        let changes_something = row.effect.is_some_and(Effect::is_change);
        Self {
            client_sent_handle,
            role,
            takes,
            holder: route.holder(),
            package: package.map(Arc::from),
            transfer: transfer.map(Arc::from),
            link: None,
            file: None,
            tokens: row.tokens.clone(),
            blueprints: row.blueprints.clone(),
            effect: row.effect,
            effect_watch: changes_something.then(EffectWatch::default),
            redact: if role.is_narrow() {
                row.redact
            } else {
                Redact::Nothing
            },
            log_message: row.log_message,
            is_known_route: known,
            is_certain: true,
            access: Access::InScope,
            on_behalf: None,
        }
    }
}
