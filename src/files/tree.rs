//! A package's file list as a tree of safe, unique paths.
//!
//! The tree is one sorted list, in which a folder's contents lie together. A folder that a path only implies has no
//! item, so memory does not depend on how deep the folders go.

mod folder;
mod memory;
mod order;

use std::collections::{HashMap, HashSet};
use std::hash::{BuildHasher, RandomState};
use std::time::SystemTime;

use super::{dates, path};
use crate::masv::Listed;
pub use folder::Folder;
pub use memory::{ListMemory, NoRoom};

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
    fn of(listed: Listed) -> Option<Self> {
        if listed.is_folder() {
            return Some(Self::Folder);
        }
        if listed.is_zip() {
            return None;
        }
        Some(Self::File(File {
            id: listed.id,
            size: listed.size.unwrap_or(0),
            modified: listed.last_modified.as_deref().and_then(dates::parse),
            is_infected: listed.virus_detected == Some(true),
        }))
    }
}

/// A file, or a folder that MASV lists.
#[derive(Clone, PartialEq)]
pub struct Item {
    /// The path, and then the id.
    text: Box<str>,
    path_bytes: u16,
    size: u64,
    modified: Option<SystemTime>,
    is_file: bool,
    is_infected: bool,
    is_repaired: bool,
    is_unfinished: bool,
}

impl Item {
    fn new(path: &str, node: Node, is_repaired: bool) -> Self {
        let (is_file, file) = match node {
            Node::File(file) => (true, file),
            Node::Folder => (
                false,
                File {
                    id: String::new(),
                    size: 0,
                    modified: None,
                    is_infected: false,
                },
            ),
        };
        let File {
            id,
            size,
            modified,
            is_infected,
        } = file;
        let path_bytes = path.len().try_into().expect("a safe path is short");
        Self {
            text: [path, &id].concat().into(),
            path_bytes,
            size,
            modified,
            is_file,
            is_infected,
            is_repaired,
            is_unfinished: false,
        }
    }

    /// Leaves out MASV's own zips.
    pub fn of(listed: Listed) -> Option<Self> {
        let is_unfinished = !listed.is_folder() && listed.completed == Some(false);
        let raw = listed.raw_path();
        let safe = path::make_safe(&raw);
        let node = Node::of(listed)?;
        let item = match (&*safe, &node) {
            ("", Node::Folder) => return None,
            ("", Node::File(_)) => Self::new("_", node, true),
            _ => Self::new(&safe, node, safe != raw),
        };
        Some(Self {
            is_unfinished,
            ..item
        })
    }

    /// With an allowance for the allocator's rounding.
    pub fn memory_bytes(&self) -> usize {
        size_of::<Self>() + self.text.len() + self.text.len() / 8
    }

    fn path(&self) -> &str {
        &self.text[..self.path_bytes.into()]
    }

    fn id(&self) -> &str {
        &self.text[self.path_bytes.into()..]
    }

    fn node(&self) -> Node {
        let Self {
            size,
            modified,
            is_infected,
            ..
        } = *self;
        if self.is_file {
            Node::File(File {
                id: self.id().to_owned(),
                size,
                modified,
                is_infected,
            })
        } else {
            Node::Folder
        }
    }

    /// Whether it is `folder` itself or lies below it.
    fn is_within(&self, folder: &str) -> bool {
        self.path()
            .strip_prefix(folder)
            .is_some_and(|rest| folder.is_empty() || rest.is_empty() || rest.starts_with('/'))
    }

    /// Who keeps a name that several have. It must not depend on the list's order.
    fn precedence(&self) -> (bool, bool, &str) {
        (self.is_file, self.is_repaired, self.id())
    }
}

/// Paths have no trailing slash. The top folder is the empty path.
pub struct Tree {
    items: Vec<Item>,
    /// The files whose upload never ended, sorted. They are kept apart, since a new upload may take their paths.
    unfinished: Vec<Item>,
    /// Counts against the lists' memory for as long as anyone reads the tree.
    memory: ListMemory,
}

impl Tree {
    pub fn new(mut items: Vec<Item>, memory: ListMemory) -> Self {
        sort(&mut items);
        let mut unfinished: Vec<_> = items.extract_if(.., |item| item.is_unfinished).collect();
        unfinished.dedup_by(|later, earlier| later.path() == earlier.path());
        items.dedup_by(|later, earlier| !later.is_file && later.path() == earlier.path());
        let mut duplicates = take_duplicates(&mut items);
        let mut tree = Self {
            items,
            unfinished,
            memory,
        };
        tree.number(&mut duplicates);
        tree.add_all(duplicates);
        tree
    }

    /// Duplicates get their numbers last, so that they take no other file's name.
    fn number(&self, duplicates: &mut [Item]) {
        duplicates.sort_unstable_by(|one, other| one.precedence().cmp(&other.precedence()));
        let hasher = RandomState::new();
        let mut last_numbers = HashMap::new();
        let mut taken = HashSet::new();
        for item in duplicates {
            let number = last_numbers
                .entry(hasher.hash_one(path::numbered(item.path(), 0)))
                .or_insert(1);
            let free = loop {
                *number += 1;
                let candidate = path::numbered(item.path(), *number);
                if self.get(&candidate).is_none() && taken.insert(hasher.hash_one(&candidate)) {
                    break candidate;
                }
            };
            *item = Item::new(&free, item.node(), true);
        }
    }

    fn add_all(&mut self, items: Vec<Item>) {
        if let [item] = &items[..] {
            self.items.insert(self.position(item.path()), item.clone());
        } else if !items.is_empty() {
            self.items.extend(items);
            sort(&mut self.items);
        }
    }

    /// Adds the files whose paths are free. Returns `None` if there is no memory for them.
    pub fn add(&mut self, files: &[(String, File)]) -> Option<()> {
        let new = files.iter().filter(|(path, _)| self.get(path).is_none());
        let items: Vec<_> = new
            .map(|(path, file)| Item::new(path, Node::File(file.clone()), false))
            .collect();
        self.memory
            .grow(items.iter().map(Item::memory_bytes).sum())
            .ok()?;
        self.add_all(items);
        Some(())
    }

    pub fn try_clone(&self) -> Option<Self> {
        Some(Self {
            memory: self.memory.try_clone()?,
            items: self.items.clone(),
            unfinished: self.unfinished.clone(),
        })
    }

    pub fn get(&self, path: &str) -> Option<Node> {
        match self.items.get(self.position(path)) {
            Some(item) if item.path() == path => Some(item.node()),
            next => (path.is_empty() || next.is_some_and(|item| item.is_within(path)))
                .then_some(Node::Folder),
        }
    }

    /// The number of files and listed folders.
    pub fn count(&self) -> usize {
        self.items.len()
    }

    pub fn has_same_items(&self, other: &Self) -> bool {
        self.items == other.items && self.unfinished == other.unfinished
    }

    /// Returns the paths of the unfinished files at or below `path`, except those that a second upload has finished.
    pub fn unfinished_within<'a>(&'a self, path: &'a str) -> impl Iterator<Item = &'a str> {
        let start = self
            .unfinished
            .partition_point(|item| order::paths(item.path(), path).is_lt());
        self.unfinished[start..]
            .iter()
            .take_while(move |item| item.is_within(path))
            .map(Item::path)
            .filter(|path| !matches!(self.get(path), Some(Node::File(_))))
    }

    /// Where `path` is, or would be.
    fn position(&self, path: &str) -> usize {
        self.items
            .partition_point(|item| order::paths(item.path(), path).is_lt())
    }
}

fn sort(items: &mut [Item]) {
    items.sort_unstable_by(|one, other| {
        order::paths(one.path(), other.path())
            .then_with(|| one.precedence().cmp(&other.precedence()))
    });
}

/// Takes out each file whose path belongs to a folder or to an earlier file.
fn take_duplicates(sorted: &mut Vec<Item>) -> Vec<Item> {
    let mut is_duplicate = Vec::with_capacity(sorted.len());
    let mut next = 0;
    for same in sorted.chunk_by(|one, other| one.path() == other.path()) {
        next += same.len();
        let is_folder = sorted
            .get(next)
            .is_some_and(|next| next.is_within(same[0].path()));
        is_duplicate.extend(
            same.iter()
                .enumerate()
                .map(|(index, item)| item.is_file && (is_folder || index > 0)),
        );
    }
    let mut is_duplicate = is_duplicate.into_iter();
    sorted
        .extract_if(.., |_| is_duplicate.next() == Some(true))
        .collect()
}

#[cfg(test)]
mod tests;
