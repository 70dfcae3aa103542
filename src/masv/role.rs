//! Defines the roles, which decide what calls a client may make.

use std::fmt;

use serde::Deserialize;
use smart_default::SmartDefault;

/// Names a set of calls that a client may make. The route table says which calls each role has.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Role {
    ReadOnly,
    Download,
    Upload,
    #[default]
    Manage,
    Admin,
}

impl Role {
    /// Orders the roles for a call that several of a client's roles allow: the first such role
    /// applies. `upload` is last, because it is the only role that is limited to the client's own
    /// packages.
    const BY_PRECEDENCE: [Self; 5] = [
        Self::Admin,
        Self::Manage,
        Self::Download,
        Self::ReadOnly,
        Self::Upload,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::ReadOnly => "read-only",
            Self::Download => "download",
            Self::Upload => "upload",
            Self::Manage => "manage",
            Self::Admin => "admin",
        }
    }

    /// Returns whether this is `read-only`, `download` or `upload`. These narrow roles may make
    /// only the calls that the route table lists for them.
    pub fn is_narrow(self) -> bool {
        !matches!(self, Self::Manage | Self::Admin)
    }
}

/// Holds a client's roles in the order of the settings, and is never empty. Each call is made under
/// one of the roles, and has that role's limits.
#[derive(Clone, Debug, Deserialize, SmartDefault)]
#[serde(try_from = "Vec<Role>")]
pub struct Roles(#[default(vec![Role::default()])] Vec<Role>);

impl Roles {
    pub fn contains(&self, role: Role) -> bool {
        self.0.contains(&role)
    }

    pub fn names(&self) -> Vec<&'static str> {
        self.0.iter().map(|role| role.name()).collect()
    }

    pub fn are_all_narrow(&self) -> bool {
        self.0.iter().all(|role| role.is_narrow())
    }

    /// Returns whether these roles allow everything that `others` allow.
    pub fn cover(&self, others: &Self) -> bool {
        others.0.iter().all(|&role| self.cover_role(role))
    }

    fn cover_role(&self, role: Role) -> bool {
        self.contains(role)
            || self.contains(Role::Admin)
            || (self.contains(Role::Manage) && role.is_narrow())
            || (self.contains(Role::Download) && role == Role::ReadOnly)
    }

    /// Returns the role under which a call is made: the first role in [`Role::BY_PRECEDENCE`] that
    /// the client has and that `allows_call` accepts.
    pub fn choose(&self, allows_call: impl Fn(Role) -> bool) -> Option<Role> {
        Role::BY_PRECEDENCE
            .into_iter()
            .find(|role| self.contains(*role) && allows_call(*role))
    }

    /// Returns the role for a call that only an `allow` pattern permits.
    ///
    /// Here `upload` is preferred to the other narrow roles. Otherwise, giving an `upload` client a
    /// second narrow role would extend its patterns to other clients' packages.
    pub fn for_allow_pattern(&self) -> Role {
        let role = self
            .choose(|role| !role.is_narrow() || role == Role::Upload)
            .or_else(|| self.choose(|_| true));
        role.expect("the list is never empty")
    }
}

impl TryFrom<Vec<Role>> for Roles {
    type Error = &'static str;

    fn try_from(written: Vec<Role>) -> Result<Self, Self::Error> {
        let mut roles = Vec::new();
        for role in written {
            if !roles.contains(&role) {
                roles.push(role);
            }
        }
        if roles.is_empty() {
            return Err(
                "it is empty. Give one or more of: read-only, download, upload, manage, admin",
            );
        }
        Ok(Self(roles))
    }
}

impl fmt::Display for Roles {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.names().join(", "))
    }
}
