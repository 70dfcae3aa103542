//! Lists the calls to MASV that an upload makes.
//!
//! The proxy checks that the client may make these calls, both before an upload starts and after
//! each reload of the settings. The `explain` command prints the list.
//!
//! The calls are never sent. Only their methods and paths matter, so every `""`, number, `None` and
//! default value that a `Call` gets here is a dummy.

use super::{AnyCall, Call, NewEntry, NewPackage};

/// Stands for the id of a package that MASV has yet to create.
const NEW_PACKAGE: &str = "PACKAGE";

/// Describes an upload by the facts that decide which calls it makes.
pub enum UploadCalls<'a> {
    /// The upload creates a package in a team.
    Team {
        team: &'a str,
        creates_links: bool,
        sets_expiry: bool,
    },
    /// The upload creates a package on a portal.
    Portal { subdomain: &'a str },
    /// The upload adds files to the existing package with this id, and leaves the package open.
    Package(&'a str),
}

impl UploadCalls<'_> {
    /// Returns every call of the upload. A word in capitals, such as `PORTAL`, stands for an id
    /// that is not known yet.
    pub fn all(&self) -> Vec<AnyCall> {
        let dummy_fields = NewPackage::default();
        let mut calls = match *self {
            Self::Team { team, .. } => vec![Call::create_team_package(team, &dummy_fields).into()],
            Self::Portal { subdomain } => vec![
                Call::find_portal(subdomain).into(),
                Call::create_portal_package("PORTAL", &dummy_fields).into(),
            ],
            Self::Package(_) => Vec::new(),
        };
        let created_id = None;
        calls.extend(self.in_package(created_id));
        calls
    }

    /// Returns the calls that follow once the upload has its package. If the upload has created
    /// its package already, pass that package's id as `created_id`.
    pub fn in_package(&self, created_id: Option<&str>) -> Vec<AnyCall> {
        let package = match *self {
            Self::Package(id) => id,
            Self::Team { .. } | Self::Portal { .. } => created_id.unwrap_or(NEW_PACKAGE),
        };
        let mut calls = Vec::new();
        if let Self::Team {
            creates_links,
            sets_expiry,
            ..
        } = *self
        {
            if sets_expiry {
                calls.push(Call::set_expiry(package, "").into());
            }
            if creates_links {
                calls.push(Call::create_link(package, None, None).into());
            }
        }
        calls.push(Call::add_entry(package, &NewEntry::default()).into());
        calls.push(Call::part_blueprints(package, "FILE", "", 0, 1).into());
        calls.push(Call::finalize_file(package, "FILE", "", 0, 0, &[]).into());
        let leaves_package_open = matches!(self, Self::Package(_));
        if !leaves_package_open {
            calls.push(Call::finalize_package(package).into());
        }
        calls
    }
}
