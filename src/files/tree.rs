//! A package's file list as a tree of safe, unique paths.

use std::collections::{BTreeMap, HashMap};
use std::ops::Bound;
use std::time::SystemTime;

use serde::Deserialize;
use time::OffsetDateTime;
use time::format_description::well_known::Rfc3339;

use super::path;

/// One item of MASV's file list. Strangers write its name and path.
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

    fn kind(&self) -> &str {
        self.kind.as_deref().unwrap_or("file")
    }

    /// MASV gives the year 1 for a time that it does not know.
    fn modified(&self) -> Option<SystemTime> {
        let time = OffsetDateTime::parse(self.last_modified.as_deref()?, &Rfc3339).ok()?;
        (1970..9999).contains(&time.year()).then(|| time.into()).filter(|time| *time > SystemTime::UNIX_EPOCH)
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct File {
    pub id: String,
    pub size: u64,
    pub modified: Option<SystemTime>,
    pub is_infected: bool,
}

#[derive(Debug, PartialEq)]
pub enum Node {
    Folder,
    File(File),
}

impl Node {
    pub fn file(&self) -> Option<&File> {
        match self {
            Self::Folder => None,
            Self::File(file) => Some(file),
        }
    }
}

/// Paths have no trailing slash. The top folder is the empty path.
pub struct Tree(BTreeMap<String, Node>);

impl Tree {
    /// Leaves out MASV's own zips, and files whose upload was never finished.
    pub fn new(list: Vec<Listed>) -> Self {
        let mut nodes = BTreeMap::from([(String::new(), Node::Folder)]);
        let mut files = Vec::new();
        for item in list.into_iter().filter(|item| !item.kind().starts_with("zip")) {
            let raw = item.raw_path();
            let mut safe = path::make_safe(&raw);
            if item.kind() == "directory" {
                nodes.extend(path::ancestors(&safe).chain([&*safe]).map(|folder| (folder.to_owned(), Node::Folder)));
            } else if item.completed != Some(false) {
                if safe.is_empty() {
                    safe.push('_');
                }
                nodes.extend(path::ancestors(&safe).map(|folder| (folder.to_owned(), Node::Folder)));
                let (modified, is_infected) = (item.modified(), item.virus_detected == Some(true));
                let file = File { id: item.id, size: item.size.unwrap_or(0), modified, is_infected };
                files.push((safe != raw, safe, file));
            }
        }
        // Names must not depend on the list's order, and a file that needed no repair keeps its name.
        files.sort_by(|(repaired, _, file), (other_repaired, _, other)| {
            (repaired, &file.id).cmp(&(other_repaired, &other.id))
        });
        let mut tree = Self(nodes);
        tree.place(files.into_iter().map(|(_, path, file)| (path, file)));
        tree
    }

    /// Duplicates get their numbers last, so that they take no other file's name.
    fn place(&mut self, files: impl Iterator<Item = (String, File)>) {
        let mut duplicates = Vec::new();
        for (path, file) in files {
            match self.get(&path) {
                Some(_) => duplicates.push((path, file)),
                None => drop(self.0.insert(path, Node::File(file))),
            }
        }
        let mut last_numbers = HashMap::new();
        for (path, file) in duplicates {
            let number = last_numbers.entry(path::numbered(&path, 0)).or_insert(1);
            let free = loop {
                *number += 1;
                let candidate = path::numbered(&path, *number);
                if self.get(&candidate).is_none() {
                    break candidate;
                }
            };
            self.0.insert(free, Node::File(file));
        }
    }

    pub fn get(&self, path: &str) -> Option<&Node> {
        self.0.get(path)
    }

    pub fn size(&self) -> usize {
        self.0.len()
    }

    /// Everything below `folder`, with paths relative to it. A folder comes before its contents.
    pub fn below(&self, folder: &str) -> impl Iterator<Item = (&str, &Node)> + use<'_> {
        let prefix = if folder.is_empty() { String::new() } else { format!("{folder}/") };
        let after = self.0.range((Bound::Excluded(prefix.clone()), Bound::Unbounded));
        after.map_while(move |(path, node)| Some((path.strip_prefix(&prefix)?, node)))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use serde_json::{Value, json};

    use super::*;

    fn tree(list: Value) -> Tree {
        Tree::new(serde_json::from_value(list).unwrap())
    }

    fn outline(tree: &Tree, folder: &str) -> Vec<String> {
        let line = |(path, node): (&str, &Node)| match node {
            Node::Folder => format!("{path}/"),
            Node::File(file) => format!("{path}={}", file.id),
        };
        tree.below(folder).map(line).collect()
    }

    #[test]
    fn clashing_names_get_numbers_and_zips_are_left_out() {
        let tree = tree(json!([
            { "id": "0", "name": "a.mov", "path": "/" },
            { "id": "1", "name": "a.mov" },
            { "id": "2", "name": "a (2).mov", "path": null },
            { "id": "3", "name": "day" },
            { "id": "4", "name": "b", "path": ".\\day\\" },
            { "id": "5", "name": "empty", "path": "day/", "kind": "directory" },
            { "id": "6", "name": "all.zip", "kind": "zip_windows" },
            { "id": "7", "name": "half", "completed": false },
            { "id": "8", "name": "mine.zip", "kind": "file" },
        ]));
        let all = ["a (2).mov=2", "a (3).mov=0", "a.mov=1", "day/", "day (2)=3", "day/b=4", "day/empty/", "mine.zip=8"];
        assert_eq!(outline(&tree, ""), all);
        assert_eq!(outline(&tree, "day"), ["b=4", "empty/"]);
    }

    #[test]
    fn only_a_real_time_counts() {
        for (text, seconds) in [
            ("2001-09-09T01:46:40Z", Some(1_000_000_000)),
            ("2001-09-09T03:46:40.25+02:00", Some(1_000_000_000)),
            ("0001-01-01T00:00:00Z", None),
            ("9999-12-31T23:59:59-23:00", None),
            ("yesterday", None),
        ] {
            let listed: Listed = serde_json::from_value(json!({ "id": "1", "last_modified": text })).unwrap();
            let since = |time: SystemTime| time.duration_since(SystemTime::UNIX_EPOCH).unwrap().as_secs();
            assert_eq!(listed.modified().map(since), seconds, "{text}");
        }
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn every_file_stays_reachable_under_a_safe_name_in_any_order(
            names in prop::collection::vec((r"(a|/|\.\.|\\|C:){0,3}", r"(a|a \(2\)|\.|/){0,2}"), 0..12),
        ) {
            let item = |(id, (path, name)): (usize, _)| json!({ "id": id.to_string(), "path": path, "name": name });
            let mut list: Vec<Value> = names.iter().cloned().enumerate().map(item).collect();
            let forward = tree(list.clone().into());
            let files = forward.below("").filter(|(_, node)| matches!(node, Node::File(_)));
            prop_assert_eq!(files.count(), names.len());
            for (path, _) in forward.below("") {
                prop_assert_eq!(path::check(path), Ok(path.to_owned()));
                prop_assert!(path::ancestors(path).all(|folder| forward.get(folder) == Some(&Node::Folder)));
            }
            list.reverse();
            prop_assert_eq!(outline(&tree(list.into()), ""), outline(&forward, ""));
        }
    }
}
