//! Describes an allowed call to the layers below `authorize`.
//!
//! A *narrow* role is any role but `manage` and `admin`.

use std::sync::Arc;

use crate::broker::Access;
use crate::masv::{
    Accepts, BlueprintLocation, Effect, Handle, Redact, Role, Route, TeamOrPortal, TokenKind,
    TokenLocation,
};
use crate::upstream::EffectWatch;

/// Describes a call that a file endpoint makes for a client. Such a call has no log entry, so the
/// audit log takes these facts from here.
pub struct OnBehalf {
    /// Holds the address or the Unix user of the client's connection, as the logs show it. The
    /// field is `None` for the sweep, which cleans up abandoned uploads and has no connection.
    pub peer_name: Option<String>,
    /// Holds how many bytes will be fetched, if the call asks for the blueprint of a new download.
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
    /// Identifies the team or the portal that the path names, if the path names either.
    pub team_or_portal: Option<TeamOrPortal>,
    /// Holds the id of the package that the call is about, from the path or from a handle.
    pub package: Option<Arc<str>>,
    /// Holds the id of the cloud transfer that the call is about, from the path or from a handle.
    pub transfer: Option<Arc<str>>,
    /// Holds the id of the link that the call opens.
    pub link: Option<String>,
    /// Holds the id of the file whose download blueprint the call asks for.
    pub file: Option<String>,
    /// Lists the places in the reply's JSON that hold tokens, such as `[*].access_token`.
    pub token_locations: Arc<[TokenLocation]>,
    /// Lists the places in the reply's JSON that hold the URLs of blueprints, such as `[*].url`.
    pub blueprint_locations: Arc<[BlueprintLocation]>,
    /// Says what the call does, such as deleting a package, if a layer must act on that effect.
    pub effect: Option<Effect>,
    /// Tracks whether MASV may have acted on the call. The field is `None` unless `effect` says
    /// that the call changes something.
    pub effect_watch: Option<EffectWatch>,
    /// Says which fields of the reply are hidden from this client.
    pub redact: Redact,
    /// Is true if the route table allows MASV's error message to be logged. A message can quote the
    /// request, so the table allows that only for routes that take no secret from the client.
    pub may_log_error_message: bool,
    /// Is true if the route table lists the route, and false if the route was guessed from the
    /// path's shape.
    pub is_listed_route: bool,
    /// Is true if MASV will surely take the path for the route that this plan describes. A path
    /// with `..`, `//` or escapes can be read in two ways, and the reply may then be that of
    /// another route. The proxy must not learn tokens from such a reply.
    pub is_route_certain: bool,
    /// Says whether the call is in the client's scope, or is allowed only by a link that the client
    /// has opened.
    pub access: Access,
    /// Is true if the client has sent the handle of this package's write token, or of this
    /// transfer's token. Such a handle suggests that the proxy has held the token before.
    pub client_sent_handle: bool,
    /// Is `Some` if a file endpoint makes the call on the client's behalf.
    pub on_behalf: Option<Arc<OnBehalf>>,
}

impl Plan {
    /// Plans a call on `route`. The closure `find_handle` returns the handle that the client has
    /// sent, and is called only if a handle could matter.
    ///
    /// - If the table lists the route, the route's row says which tokens the call takes, and the
    ///   path gives the ids. A handle only adds ids that the path lacks.
    /// - If the table does not list the route, the handle says which token the call takes, and
    ///   gives the ids. A narrow role may not choose its token in this way, so the first rule
    ///   applies to such a role.
    ///
    /// The `authorize` layer then sets the final values of the fields that depend on more than the
    /// route: `link`, `file`, `is_route_certain`, `redact`, `access` and `on_behalf`.
    pub fn new<'a>(
        route: &Route,
        find_handle: impl FnOnce() -> Option<Handle<'a>>,
        role: Role,
    ) -> Self {
        let Route {
            row,
            ids,
            is_listed,
        } = *route;
        let mut takes = row.takes.clone();
        let mut package = ids.package;
        let mut transfer = ids.transfer;

        // A handle gives the ids on an unlisted route. A listed route needs a handle if it takes
        // the token of a package or transfer that its path does not name. The last two conditions
        // are for `client_sent_handle`.
        let handle_could_matter = !is_listed
            || row.needs_handle()
            || transfer.is_some()
            || row.takes.contains(&Accepts::Write);
        let handle = if handle_could_matter {
            find_handle()
        } else {
            None
        };
        if let Some(handle) = &handle {
            let names_same_transfer = transfer.is_some() && transfer == handle.transfer();
            if !is_listed && !role.is_narrow() {
                takes = handle.takes().into();
                package = handle.package();
                transfer = handle.transfer();
            } else if row.needs_handle() || names_same_transfer {
                // The handle fills in what the path lacks, such as the package of a transfer.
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
        // Fields are hidden only from the narrow roles.
        let redact = if role.is_narrow() {
            row.redact
        } else {
            Redact::Nothing
        };
        Self {
            client_sent_handle,
            role,
            takes,
            team_or_portal: route.team_or_portal(),
            package: package.map(Arc::from),
            transfer: transfer.map(Arc::from),
            link: None,
            file: None,
            token_locations: row.tokens.clone(),
            blueprint_locations: row.blueprints.clone(),
            effect: row.effect,
            effect_watch: changes_something.then(EffectWatch::default),
            redact,
            may_log_error_message: row.log_message,
            is_listed_route: is_listed,
            is_route_certain: true,
            access: Access::InScope,
            on_behalf: None,
        }
    }
}
