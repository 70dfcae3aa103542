//! Roles, and the list of them that a client has.

use std::fmt;

use serde::Deserialize;
use smart_default::SmartDefault;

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
    /// A call that several of a client's roles cover is made under the first of these.
    /// `upload` is last, because it alone is limited to the client's own packages.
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

    /// The narrow roles may call only what the table lists for them.
    pub fn is_narrow(self) -> bool {
        !matches!(self, Self::Manage | Self::Admin)
    }
}

/// One or more roles, in the order of the settings. Each call is made under one of them and has that role's limits.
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

    /// Whether these roles allow all that `others` allow.
    pub fn cover(&self, others: &Self) -> bool {
        others.0.iter().all(|&other| {
            self.contains(other)
                || self.contains(Role::Admin)
                || (self.contains(Role::Manage) && other.is_narrow())
                || (self.contains(Role::Download) && other == Role::ReadOnly)
        })
    }

    /// The role to make a call under, of those that cover it.
    pub fn choose(&self, covers: impl Fn(Role) -> bool) -> Option<Role> {
        Role::BY_PRECEDENCE
            .into_iter()
            .find(|role| self.contains(*role) && covers(*role))
    }

    /// The role for a call that only an `allow` pattern lets through. Adding a narrow role beside
    /// `upload` must not extend such a pattern to other clients' packages.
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
