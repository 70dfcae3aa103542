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

    pub fn is_folder(&self) -> bool {
        self.kind.as_deref() == Some("directory")
    }

    /// MASV adds zips of its own.
    pub fn is_zip(&self) -> bool {
        self.kind.as_ref().is_some_and(|kind| kind.starts_with("zip"))
    }

    pub(super) fn into_node(self) -> Option<Node> {
        match self.completed {
            _ if self.is_folder() => Some(Node::Folder),
            completed if self.is_zip() || completed == Some(false) => None,
            _ => Some(Node::File(File {
                id: self.id,
                size: self.size.unwrap_or(0),
                modified: self.last_modified.as_deref().and_then(dates::parse),
                is_infected: self.virus_detected == Some(true),
            })),
        }
    }
}
