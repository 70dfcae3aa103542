//! Defines one row of the route table, both as it is written and as the proxy uses it.
//!
//! A row matches calls by method and path. It says which credential those calls take, who may make
//! them, and what the proxy must do with their replies.

use std::sync::Arc;

use serde::Deserialize;

use super::{Accepts, BlueprintLocation, CallPattern, Redact, Role, TokenLocation};

/// Says how a route is known to exist. MASV documents only part of its API.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Evidence {
    /// MASV's documentation shows the route.
    Doc,
    /// MASV's own client calls the route.
    Vendor,
    /// Third-party clients call the route.
    Client,
    /// The route is assumed, and has not been seen.
    Guess,
    /// The row comes from the user's settings.
    #[serde(skip)]
    Settings,
}

impl Evidence {
    pub fn name(self) -> &'static str {
        match self {
            Self::Doc => "doc",
            Self::Vendor => "vendor",
            Self::Client => "client",
            Self::Guess => "guess",
            Self::Settings => "settings",
        }
    }

    /// Returns the name with an explanation, for people to read.
    pub fn meaning(self) -> &'static str {
        match self {
            Self::Doc => "doc (MASV's documentation shows it)",
            Self::Vendor => "vendor (MASV's own client does it)",
            Self::Client => "client (third-party clients do it)",
            Self::Guess => "guess (assumed, not seen)",
            Self::Settings => "your [[routes]] setting",
        }
    }
}

/// Names something that a call does and that the proxy must act on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Effect {
    /// The call signs in. The proxy answers it and never forwards it.
    SignsIn,
    /// The call lists the account's teams. If the client is confined to a scope, the proxy answers
    /// the call itself, and lists only the teams in that scope.
    ListsTeams,
    CreatesPackage,
    EditsPackage,
    FinalizesPackage,
    DeletesPackage,
    CreatesLink,
    OpensLink,
    ListsFiles,
    /// The call returns a blueprint with which the client can download one file.
    GrantsFile,
    StartsTransfer,
    /// The call starts a transfer again, which MASV may bill again.
    RetriesTransfer,
}

impl Effect {
    /// Returns whether the call changes something at MASV. If the reply to such a call is lost,
    /// the change may still have been made.
    pub fn is_change(self) -> bool {
        match self {
            Self::CreatesPackage
            | Self::EditsPackage
            | Self::FinalizesPackage
            | Self::DeletesPackage
            | Self::CreatesLink
            | Self::StartsTransfer
            | Self::RetriesTransfer => true,
            Self::SignsIn
            | Self::ListsTeams
            | Self::OpensLink
            | Self::ListsFiles
            | Self::GrantsFile => false,
        }
    }
}

/// Says what the first id in a row's path identifies. The proxy uses that id to decide whether a
/// call is within a client's scope.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum ResourceKind {
    /// The call reveals nothing that belongs to the account, so every scope allows it.
    Public,
    Team,
    Portal,
    /// The id is a portal's subdomain.
    Subdomain,
    Package,
    Transfer,
    Space,
    Tag,
    Webhook,
    CloudConnection,
}

impl ResourceKind {
    /// Returns the word for this kind of resource in a message.
    pub fn noun(self) -> &'static str {
        match self {
            Self::Public => "call",
            Self::Team => "team",
            Self::Portal | Self::Subdomain => "portal",
            Self::Package => "package",
            Self::Transfer => "transfer",
            Self::Space => "teamspace",
            Self::Tag => "tag",
            Self::Webhook => "webhook",
            Self::CloudConnection => "cloud connection",
        }
    }

    /// Returns the last segment of the path at which a team lists resources of this kind, such as
    /// `tags` for `/teams/{team}/tags`. Returns `None` for the kinds that are not looked up in such
    /// a list.
    pub fn collection(self) -> Option<&'static str> {
        match self {
            Self::Portal => Some("portals"),
            Self::Space => Some("spaces"),
            Self::Tag => Some("tags"),
            Self::Webhook => Some("custom_webhooks"),
            Self::CloudConnection => Some("cloud_connections"),
            Self::Public | Self::Team | Self::Subdomain | Self::Package | Self::Transfer => None,
        }
    }
}

/// Holds a row as it is written in `routes.toml` or under `[[routes]]` in the settings. The
/// fields of [`Row`] explain what each setting means.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct RowSettings {
    pub(super) method: String,
    pub(super) path: String,
    owner: Option<ResourceKind>,
    takes: Option<Vec<Accepts>>,
    tokens: Option<Vec<TokenLocation>>,
    blueprints: Option<Vec<BlueprintLocation>>,
    role: Option<Role>,
    upload_too: Option<bool>,
    effect: Option<Effect>,
    redact: Option<Redact>,
    log_message: Option<bool>,
    evidence: Option<Evidence>,
}

/// Says how the proxy treats the calls that match one pattern.
#[derive(Clone, Debug)]
pub struct Row {
    pub pattern: CallPattern,
    /// Holds the pattern as text. Metrics use it as a label, because it contains no id.
    pub template: Arc<str>,
    /// Says what the path's first id identifies. If the field is `None`, the call belongs to no
    /// team or portal, so a confined client may not make the call.
    pub owner: Option<ResourceKind>,
    /// Lists the credentials that the route accepts, in order of preference.
    pub takes: Arc<[Accepts]>,
    /// Says where the reply holds tokens.
    pub tokens: Arc<[TokenLocation]>,
    /// Says where the reply holds the URLs of blueprints.
    pub blueprints: Arc<[BlueprintLocation]>,
    /// Names the least privileged role that may make the call.
    pub role: Role,
    /// Lets the role `upload` make the call too. The field `role` cannot say that for a row whose
    /// role is `read-only` or `download`, because `upload` does not include the rights of those
    /// roles.
    pub upload_too: bool,
    /// Names the call's effect, if the proxy must act on that effect.
    pub effect: Option<Effect>,
    /// Says what the roles `read-only`, `download` and `upload` must not see in the replies.
    pub redact: Redact,
    /// Allows MASV's error messages to be logged. Logging them is safe only if the calls carry no
    /// secret except the proxy's credential, because an error message can quote the request.
    pub log_message: bool,
    /// Says how the route is known to exist.
    pub evidence: Evidence,
}

impl Row {
    /// Builds a row from its settings. The error is a message for the person who wrote the
    /// settings.
    ///
    /// `covering` is the row that would apply to the pattern's calls if the new row did not exist.
    /// Fields that the settings leave out are inherited from `covering`, so that a user who
    /// corrects one field does not drop a safeguard in another field.
    ///
    /// If `covering` has the same path, every field except `evidence` can be inherited. If its path
    /// is broader, the new row inherits only `takes`, and `role` if that is `admin`.
    pub(super) fn new(
        settings: &RowSettings,
        pattern: CallPattern,
        covering: Option<&Row>,
    ) -> Result<Self, String> {
        let same_path_row = covering.filter(|row| row.pattern.has_same_path_as(&pattern));
        let mut owner = settings.owner;
        // Settings that give the role `admin` inherit no owner. Account administration is never in
        // a client's scope, so a row with that role and an owner is refused below.
        if owner.is_none() && settings.role != Some(Role::Admin) {
            owner = same_path_row.and_then(|row| row.owner);
        }
        let inherited_role = match covering {
            Some(row) if same_path_row.is_some() || row.role == Role::Admin => row.role,
            _ => Role::default(),
        };
        // Settings that name a role decide anew who may make the call, so they do not inherit
        // `upload_too`.
        let inherited_upload_too =
            settings.role.is_none() && same_path_row.is_some_and(|row| row.upload_too);
        let inherited_redact = same_path_row.map(|row| row.redact).unwrap_or_default();
        let inherited_log_message = same_path_row.is_some_and(|row| row.log_message);
        let takes = given_or_inherited(&settings.takes, covering.map(|row| &row.takes));
        let tokens = given_or_inherited(&settings.tokens, same_path_row.map(|row| &row.tokens));
        let blueprints = given_or_inherited(
            &settings.blueprints,
            same_path_row.map(|row| &row.blueprints),
        );
        let row = Self {
            template: pattern.to_string().into(),
            owner,
            takes: takes.unwrap_or_else(|| [Accepts::User].into()),
            tokens: tokens.unwrap_or_default(),
            blueprints: blueprints.unwrap_or_default(),
            role: settings.role.unwrap_or(inherited_role),
            upload_too: settings.upload_too.unwrap_or(inherited_upload_too),
            effect: settings.effect.or(same_path_row.and_then(|row| row.effect)),
            redact: settings.redact.unwrap_or(inherited_redact),
            log_message: settings.log_message.unwrap_or(inherited_log_message),
            evidence: settings.evidence.unwrap_or(Evidence::Settings),
            pattern,
        };
        if row.takes.is_empty() {
            return Err(
                "takes is empty: for a call without a credential, write takes = [\"none\"]".into(),
            );
        }
        if row.owner.is_some() && row.role == Role::Admin {
            return Err(
                "account administration is never in a client's scope. Leave out owner, or give a \
                 role"
                    .into(),
            );
        }
        Ok(row)
    }

    /// Returns whether a client with `role` may make the row's calls.
    pub fn is_open_to(&self, role: Role) -> bool {
        match role {
            Role::Admin => true,
            Role::Manage => self.role != Role::Admin,
            Role::Upload => self.role == Role::Upload || self.upload_too,
            Role::Download => matches!(self.role, Role::ReadOnly | Role::Download),
            Role::ReadOnly => self.role == Role::ReadOnly,
        }
    }

    /// Returns whether the client must send a [`super::Handle`] to say which token the call needs.
    /// A handle is needed if the row takes the token of a package or transfer, but the path has no
    /// id for that package or transfer.
    pub fn needs_handle(&self) -> bool {
        self.takes.iter().any(|credential| match credential {
            Accepts::Transfer => !self.pattern.names_transfer(),
            _ => credential.is_package_token() && !self.pattern.names_package(),
        })
    }
}

fn given_or_inherited<T: Clone>(
    given: &Option<Vec<T>>,
    inherited: Option<&Arc<[T]>>,
) -> Option<Arc<[T]>> {
    given.as_deref().map(Arc::from).or(inherited.cloned())
}
