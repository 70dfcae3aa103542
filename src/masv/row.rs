//! One row of the route table, as written and as used.

use std::sync::Arc;

use serde::Deserialize;

use super::{Accepts, BlueprintLocation, CallPattern, Redact, Role, TokenLocation};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Evidence {
    Doc,
    Vendor,
    Client,
    Guess,
    /// A row from the user's settings.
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

/// What a call does that the proxy must act on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Effect {
    /// Answered by the proxy, never forwarded.
    SignsIn,
    /// Answered by the proxy, if the client is confined.
    ListsTeams,
    CreatesPackage,
    EditsPackage,
    FinalizesPackage,
    DeletesPackage,
    CreatesLink,
    OpensLink,
    ListsFiles,
    /// Gives a blueprint with which the client can download one file.
    GrantsFile,
    StartsTransfer,
    /// Starts a transfer again, which MASV may bill again.
    RetriesTransfer,
}

impl Effect {
    /// Whether the call changes something at MASV, even if its reply is lost.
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

/// What the first id in a row's path is. That decides whose call it is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Owner {
    /// The call shows nothing of the account's.
    Public,
    Team,
    Portal,
    /// A portal, by its subdomain.
    Subdomain,
    Package,
    Transfer,
    Space,
    Tag,
    Webhook,
    CloudConnection,
}

impl Owner {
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

    /// The last segment of the path at which a team lists such things.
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

/// A row as `routes.toml` and `[[routes]]` write it.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct RowSettings {
    pub(super) method: String,
    pub(super) path: String,
    owner: Option<Owner>,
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

#[derive(Clone, Debug)]
pub struct Row {
    pub pattern: CallPattern,
    /// The pattern as text, for metrics: it holds no id.
    pub template: Arc<str>,
    /// `None` where no scope can cover the call.
    pub owner: Option<Owner>,
    /// In order of preference.
    pub takes: Arc<[Accepts]>,
    pub tokens: Arc<[TokenLocation]>,
    pub blueprints: Arc<[BlueprintLocation]>,
    /// The least role that may call it.
    pub role: Role,
    /// Whether `upload`, which stands beside the other narrow roles, may call it as well.
    pub upload_too: bool,
    pub effect: Option<Effect>,
    /// What the narrow roles must not see of its replies.
    pub redact: Redact,
    /// Whether its calls carry no secret but the proxy's credential, so that MASV's error messages may be logged.
    pub log_message: bool,
    pub evidence: Evidence,
}

impl Row {
    /// `covering` is the row that the pattern's calls fall under without this one. What a row
    /// leaves out it keeps from there, so that a correction never drops a guard by accident.
    pub(super) fn new(
        settings: &RowSettings,
        pattern: CallPattern,
        covering: Option<&Row>,
    ) -> Result<Self, String> {
        let replaced = covering.filter(|row| row.pattern.has_shape_of(&pattern));
        let guarded = covering.filter(|row| replaced.is_some() || row.role == Role::Admin);
        let row = Self {
            template: pattern.to_string().into(),
            owner: settings.owner.or(replaced
                .and_then(|row| row.owner)
                .filter(|_| settings.role != Some(Role::Admin))),
            takes: list_or(&settings.takes, covering.map(|row| &row.takes))
                .unwrap_or_else(|| [Accepts::User].into()),
            tokens: list_or(&settings.tokens, replaced.map(|row| &row.tokens)).unwrap_or_default(),
            blueprints: list_or(&settings.blueprints, replaced.map(|row| &row.blueprints))
                .unwrap_or_default(),
            role: settings
                .role
                .or(guarded.map(|row| row.role))
                .unwrap_or_default(),
            upload_too: settings
                .upload_too
                .or(replaced.map(|row| row.upload_too && settings.role.is_none()))
                .unwrap_or_default(),
            effect: settings.effect.or(replaced.and_then(|row| row.effect)),
            redact: settings
                .redact
                .or(replaced.map(|row| row.redact))
                .unwrap_or_default(),
            log_message: settings
                .log_message
                .or(replaced.map(|row| row.log_message))
                .unwrap_or_default(),
            evidence: settings.evidence.unwrap_or(Evidence::Settings),
            pattern,
        };
        if row.takes.is_empty() {
            return Err(
                "takes is empty: for a call without a credential, write takes = [\"none\"]".into(),
            );
        }
        if row.owner.is_some() && row.role == Role::Admin {
            return Err("account administration is never in a client's scope. Leave out owner, or give a role".into());
        }
        Ok(row)
    }

    pub fn is_open_to(&self, role: Role) -> bool {
        match role {
            Role::Admin => true,
            Role::Manage => self.role != Role::Admin,
            Role::Upload => self.role == Role::Upload || self.upload_too,
            Role::Download => matches!(self.role, Role::ReadOnly | Role::Download),
            Role::ReadOnly => self.role == Role::ReadOnly,
        }
    }

    /// Whether the path leaves out an id that the row's token needs, so that a handle must give it.
    pub fn needs_handle(&self) -> bool {
        self.takes.iter().any(|takes| match takes {
            Accepts::Transfer => !self.pattern.names_transfer(),
            other => other.is_package() && !self.pattern.names_package(),
        })
    }
}

fn list_or<T: Clone>(given: &Option<Vec<T>>, inherited: Option<&Arc<[T]>>) -> Option<Arc<[T]>> {
    given.as_deref().map(Arc::from).or(inherited.cloned())
}
