//! Defines the roles, which decide what calls a client may make.
//!
//! A client may have several roles, but each call is made under just one role, whose limits then
//! apply. The limit that matters here is that of `upload`: a call under that role reaches only the
//! packages that the client has created. No other role has that limit.
//!
//! An *`allow` pattern* is an item of a client's `allow` setting, such as `PUT /packages/*`. It
//! permits calls that none of the client's roles allows.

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
    /// Decides which role applies if several of a client's roles allow a call. The earliest role in
    /// this list wins.
    ///
    /// `upload` is last, so that its limit does not take away what another role allows. For
    /// example, a client with `upload` and `download` lists a package's files under `download`, and
    /// so can list the files of packages that it has not created.
    const BY_PRECEDENCE: [Self; 5] = [
        Self::Admin,
        Self::Manage,
        Self::Download,
        Self::ReadOnly,
        Self::Upload,
    ];

    /// Decides which role applies if a call is permitted only by an `allow` pattern. The earliest
    /// role in this list wins. See [`Roles::for_allow_pattern`].
    ///
    /// Here `upload` comes before `download` and `read-only`, so that its limit stays in force. The
    /// patterns of an `upload` client reach only the packages that it has created. Giving that
    /// client `download` or `read-only` too must not let its patterns reach every package.
    const BY_PRECEDENCE_FOR_ALLOW_PATTERN: [Self; 5] = [
        Self::Admin,
        Self::Manage,
        Self::Upload,
        Self::Download,
        Self::ReadOnly,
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

    /// Returns whether these roles allow everything that `role` allows.
    fn cover_role(&self, role: Role) -> bool {
        self.contains(role)
            || self.contains(Role::Admin)
            || (self.contains(Role::Manage) && role.is_narrow())
            || (self.contains(Role::Download) && role == Role::ReadOnly)
    }

    /// Returns the role under which a call is made, or `None` if none of the client's roles allows
    /// the call. The function `allows_call` says whether a given role allows the call.
    ///
    /// If several roles allow the call, the order of [`Role::BY_PRECEDENCE`] decides.
    pub fn choose(&self, allows_call: impl Fn(Role) -> bool) -> Option<Role> {
        Role::BY_PRECEDENCE
            .into_iter()
            .find(|role| self.contains(*role) && allows_call(*role))
    }

    /// Returns the role under which a call is made if only an `allow` pattern permits the call.
    ///
    /// Such a call still has the limits of a role. That role is the client's earliest role in
    /// [`Role::BY_PRECEDENCE_FOR_ALLOW_PATTERN`].
    pub fn for_allow_pattern(&self) -> Role {
        Role::BY_PRECEDENCE_FOR_ALLOW_PATTERN
            .into_iter()
            .find(|role| self.contains(*role))
            .expect("the list is never empty")
    }
}

impl TryFrom<Vec<Role>> for Roles {
    type Error = &'static str;

    /// Drops repeated roles, and fails if the list is empty.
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
