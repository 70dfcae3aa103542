//! Lists the calls to MASV that an upload makes.
//!
//! The client's policy is checked against this list before an upload starts and after each reload.
//! The `explain` command prints the list.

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
    /// Returns every call of the upload. A word in capitals stands for an id that MASV has not
    /// assigned yet.
    pub fn all(&self) -> Vec<AnyCall> {
        let fields = NewPackage::default();
        let mut calls = match *self {
            Self::Team { team, .. } => vec![Call::create_team_package(team, &fields).into()],
            Self::Portal { subdomain } => vec![
                Call::find_portal(subdomain).into(),
                Call::create_portal_package("PORTAL", &fields).into(),
            ],
            Self::Package(_) => Vec::new(),
        };
        calls.extend(self.in_package(None));
        calls
    }

    /// Returns the calls that follow once the upload has its package. `created` is the id of the
    /// package that the upload has created, if that id is known.
    pub fn in_package(&self, created: Option<&str>) -> Vec<AnyCall> {
        let package = match *self {
            Self::Package(id) => id,
            Self::Team { .. } | Self::Portal { .. } => created.unwrap_or(NEW_PACKAGE),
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
        // Only the methods and paths of these calls matter, so the other arguments are dummies.
        calls.push(Call::add_entry(package, &NewEntry::default()).into());
        calls.push(Call::part_blueprints(package, "FILE", "", 0, 1).into());
        calls.push(Call::finalize_file(package, "FILE", "", 0, 0, &[]).into());
        if !matches!(self, Self::Package(_)) {
            calls.push(Call::finalize_package(package).into());
        }
        calls
    }
}
