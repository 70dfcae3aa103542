//! What the `authorize` layer tells the layers below it about an allowed call.

use std::sync::Arc;

use crate::masv::{
    Accepts, BlueprintLocation, Effect, Handle, Holder, Redact, Role, Route, TokenKind,
    TokenLocation,
};
use crate::upstream::EffectWatch;

/// What the file endpoints say of a call that they make for a client, since that has no log entry of its own.
pub struct OnBehalf {
    /// The caller as logs show it. It is `None` for the sweep.
    pub peer: Option<String>,
    /// How much is about to be fetched with the blueprint that the call asks for.
    pub download_bytes: Option<u64>,
}

#[derive(Clone)]
pub struct Plan {
    /// The one of the client's roles that the call is made under.
    pub role: Role,
    /// In order of preference.
    pub takes: Arc<[Accepts]>,
    /// The team or portal that the path names.
    pub holder: Option<Holder>,
    pub package: Option<Arc<str>>,
    pub transfer: Option<Arc<str>>,
    /// The id of the link that the call opens.
    pub link: Option<String>,
    /// The id of the file whose download blueprint the call asks for.
    pub file: Option<String>,
    pub tokens: Arc<[TokenLocation]>,
    pub blueprints: Arc<[BlueprintLocation]>,
    pub effect: Option<Effect>,
    /// Only a call that changes something has one.
    pub effect_watch: Option<EffectWatch>,
    /// What this client must not see of the reply.
    pub redact: Redact,
    /// Whether the route's calls carry no secret of the client's, so that MASV's error messages may be logged.
    pub log_message: bool,
    pub is_known_route: bool,
    /// False if MASV might read the path as another route, whose reply must not be learned from.
    pub is_certain: bool,
    /// The package is outside the client's scope, so only the client's own link may serve.
    pub only_link: bool,
    /// The client has sent the handle of this package's write token, or of this transfer's token.
    pub has_handle: bool,
    pub on_behalf: Option<Arc<OnBehalf>>,
}

impl Plan {
    /// Where the table knows the route, it and the URL decide, and a handle only adds ids that the
    /// URL lacks. On an unknown route the handle decides, unless the client has a narrow role.
    pub fn new<'a>(route: &Route, handle: impl FnOnce() -> Option<Handle<'a>>, role: Role) -> Self {
        let Route { row, ids, known } = *route;
        let mut takes = row.takes.clone();
        let mut package = ids.package;
        let mut transfer = ids.transfer;
        let may_use_handle = !known
            || row.needs_handle()
            || transfer.is_some()
            || row.takes.contains(&Accepts::Write);
        let handle = may_use_handle.then(handle).flatten();
        match &handle {
            Some(handle) if !known && !role.is_narrow() => {
                (takes, package, transfer) =
                    (handle.takes().into(), handle.package(), handle.transfer());
            }
            Some(handle)
                if row.needs_handle() || (transfer.is_some() && transfer == handle.transfer()) =>
            {
                (package, transfer) =
                    (package.or(handle.package()), transfer.or(handle.transfer()));
            }
            _ => {}
        }
        let has_handle = match &handle {
            Some(Handle::Package(TokenKind::Write, id)) => package == Some(id),
            Some(Handle::Transfer { transfer: id, .. }) => transfer == Some(id),
            _ => false,
        };
        Self {
            has_handle,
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
            effect_watch: row
                .effect
                .is_some_and(Effect::is_change)
                .then(EffectWatch::default),
            redact: if role.is_narrow() {
                row.redact
            } else {
                Redact::Nothing
            },
            log_message: row.log_message,
            is_known_route: known,
            is_certain: true,
            only_link: false,
            on_behalf: None,
        }
    }
}
