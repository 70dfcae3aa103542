//! The record of which package each file in a folder came from.
//!
//! A rerun usually knows a file that it has fetched by its date. The record is only for the others: files that MASV
//! gives no real date for, and files whose date the disk has not kept. So most folders have none.

use std::collections::HashMap;
use std::io;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::json_lines::JsonLines;
use super::work_folder::{RESERVED, open_own};

const FORMAT: u32 = 1;

#[derive(Deserialize, PartialEq, Serialize)]
pub struct Origin {
    pub package_id: String,
    pub file_id: String,
}

#[derive(Deserialize, Serialize)]
struct Line {
    format: u32,
    path: String,
    #[serde(flatten)]
    origin: Origin,
}

pub struct Origins {
    file: PathBuf,
    /// What the record held when this run began. The last line for a path counts.
    by_path: HashMap<String, Origin>,
}

impl Origins {
    pub fn read(dir: &Path) -> io::Result<Self> {
        let file = dir.join(format!("{RESERVED}files"));
        let mut by_path = HashMap::new();
        if file.try_exists()? {
            let lines: Vec<Line> = JsonLines::lock(open_own(&file)?)?.read()?;
            by_path.extend(lines.into_iter().map(|line| (line.path, line.origin)));
        }
        Ok(Self { file, by_path })
    }

    pub fn of(&self, path: &str) -> Option<&Origin> {
        self.by_path.get(path)
    }

    pub fn add(&self, path: &str, origin: Origin) -> io::Result<()> {
        JsonLines::lock(open_own(&self.file)?)?.append(&Line {
            format: FORMAT,
            path: path.to_owned(),
            origin,
        })
    }
}
