//! One item of MASV's file list.

use serde::Deserialize;

use super::{File, Node};
use crate::files::dates;

/// Strangers write its name and path.
#[derive(Deserialize)]
pub struct Listed {
    pub id: String,
    kind: Option<String>,
    name: Option<String>,
    path: Option<String>,
    pub size: Option<u64>,
    last_modified: Option<String>,
    virus_detected: Option<bool>,
    pub completed: Option<bool>,
}

impl Listed {
    /// Folder and name together, as they were uploaded.
    pub fn raw_path(&self) -> String {
        let name = self.name.as_deref().unwrap_or_default();
        match self.path.as_deref().unwrap_or_default() {
            "" => name.to_owned(),
            folder => format!("{}/{name}", folder.strip_suffix('/').unwrap_or(folder)),
        }
    }

    pub(super) fn into_node(self) -> Option<Node> {
        match self.kind.as_deref().unwrap_or_default() {
            "directory" => Some(Node::Folder),
            kind if kind.starts_with("zip") || self.completed == Some(false) => None,
            _ => Some(Node::File(File {
                id: self.id,
                size: self.size.unwrap_or(0),
                modified: self.last_modified.as_deref().and_then(dates::parse),
                is_infected: self.virus_detected == Some(true),
            })),
        }
    }
}
