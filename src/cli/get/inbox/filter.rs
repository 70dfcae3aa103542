//! Chooses among the packages of the inbox by their portal and their team.

use serde::{Deserialize, Serialize};

use crate::files::encode;

/// Holds `--portal`, and `--team` or else the team in the settings.
#[derive(Clone, PartialEq, Deserialize, Serialize)]
pub struct InboxFilter {
    pub portal: Option<String>,
    pub team: Option<String>,
}

impl InboxFilter {
    /// Returns whether every package that `other` chooses is also chosen by this filter.
    pub fn covers(&self, other: &Self) -> bool {
        let covers = |own: &Option<String>, other: &Option<String>| own.is_none() || own == other;
        covers(&self.portal, &other.portal) && covers(&self.team, &other.team)
    }

    /// Returns whether a package can be chosen by both filters.
    pub fn overlaps(&self, other: &Self) -> bool {
        let overlaps = |own: &Option<String>, other: &Option<String>| {
            own.is_none() || other.is_none() || own == other
        };
        overlaps(&self.portal, &other.portal) && overlaps(&self.team, &other.team)
    }

    /// Returns the path and query of the first page of the chosen packages that were created
    /// `since` an age or a date.
    pub fn first_page(&self, since: Option<&str>) -> String {
        let fields = [
            ("portal", self.portal.as_deref()),
            ("since", since),
            ("team", self.team.as_deref()),
        ];
        let fields: Vec<_> = fields
            .into_iter()
            .filter_map(|(name, value)| Some(format!("{name}={}", encode(value?))))
            .collect();
        format!("/files/inbox/?{}", fields.join("&"))
    }
}
