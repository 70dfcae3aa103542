//! Holds a package's file list as a tree of safe, unique paths.
//!
//! The tree is one sorted list of *items* ([`TreeItem`]), in which a folder's contents lie
//! together. Each finished file is an item. So is each *listed* folder, which is a folder that
//! MASV's list names. An *implied* folder occurs only in the paths of items. It gets no item, so
//! memory does not depend on how deep the folders go.
//!
//! A *safe* path is relative, and stays inside the folder where it is unpacked. MASV allows any
//! path, and several files with the same path. The tree repairs unsafe paths, and adds a number to
//! each duplicate, as in `a (2).mov`.

mod folder;
mod memory;
mod order;

use std::collections::{HashMap, HashSet};
use std::hash::{BuildHasher, RandomState};
use std::time::SystemTime;

use super::{dates, path};
use crate::masv::ListedFile;
pub use folder::Folder;
pub use memory::{ListMemory, NoRoom};

/// Describes a file in a package.
#[derive(Clone, Debug, PartialEq)]
pub struct File {
    pub id: String,
    pub size: u64,
    pub modified: Option<SystemTime>,
    pub is_infected: bool,
}

/// Says what lies at a path.
#[derive(Debug, PartialEq)]
pub enum Node {
    Folder,
    File(File),
}

impl Node {
    /// Converts an entry of MASV's list. Returns `None` for a zip that MASV itself has added.
    fn of(listed: ListedFile) -> Option<Self> {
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

/// Says whether an item is a folder or a file. `Folder` sorts first. If a folder and a file have
/// the same path, the folder therefore keeps the path.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum ItemKind {
    Folder,
    File,
}

/// Says whether an item still has the path that MASV lists. `Original` sorts first. So if `/a` is
/// repaired to `a`, and MASV also lists `a`, the listed `a` keeps its path.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum PathOrigin {
    Original,
    /// The path was repaired or numbered.
    Changed,
}

/// Stores a file or a listed folder in a compact form.
#[derive(Clone, PartialEq)]
pub struct TreeItem {
    /// Holds the path and then the id, in one allocation.
    text: Box<str>,
    /// Gives the length of the path in `text`.
    path_bytes: u16,
    size: u64,
    modified: Option<SystemTime>,
    kind: ItemKind,
    path_origin: PathOrigin,
    is_infected: bool,
    /// Is true for a file whose upload has not been finished.
    is_unfinished: bool,
}

impl TreeItem {
    fn new(path: &str, node: Node, path_origin: PathOrigin) -> Self {
        let path_bytes = path.len().try_into().expect("a safe path is short");
        match node {
            Node::File(file) => Self {
                text: [path, &file.id].concat().into(),
                path_bytes,
                size: file.size,
                modified: file.modified,
                kind: ItemKind::File,
                path_origin,
                is_infected: file.is_infected,
                is_unfinished: false,
            },
            Node::Folder => Self {
                text: path.into(),
                path_bytes,
                size: 0,
                modified: None,
                kind: ItemKind::Folder,
                path_origin,
                is_infected: false,
                is_unfinished: false,
            },
        }
    }

    /// Converts an entry of MASV's list, and makes its path safe. Returns `None` for a zip that
    /// MASV itself has added, and for the package's top folder, which needs no item.
    pub fn of(listed: ListedFile) -> Option<Self> {
        let is_unfinished = !listed.is_folder() && listed.completed == Some(false);
        let raw_path = listed.raw_path();
        let safe_path = path::make_safe(&raw_path);
        let node = Node::of(listed)?;
        let item = if safe_path.is_empty() {
            match node {
                Node::Folder => return None,
                // The empty path belongs to the top folder, so a nameless file is called `_`.
                Node::File(_) => Self::new("_", node, PathOrigin::Changed),
            }
        } else if safe_path == raw_path {
            Self::new(&safe_path, node, PathOrigin::Original)
        } else {
            Self::new(&safe_path, node, PathOrigin::Changed)
        };
        Some(Self {
            is_unfinished,
            ..item
        })
    }

    /// Returns the memory that the item takes, with an eighth of its text added for the allocator's
    /// rounding.
    pub fn memory_bytes(&self) -> usize {
        size_of::<Self>() + self.text.len() + self.text.len() / 8
    }

    fn path(&self) -> &str {
        &self.text[..self.path_bytes.into()]
    }

    fn id(&self) -> &str {
        &self.text[self.path_bytes.into()..]
    }

    fn is_file(&self) -> bool {
        self.kind == ItemKind::File
    }

    fn node(&self) -> Node {
        match self.kind {
            ItemKind::Folder => Node::Folder,
            ItemKind::File => Node::File(File {
                id: self.id().to_owned(),
                size: self.size,
                modified: self.modified,
                is_infected: self.is_infected,
            }),
        }
    }

    /// Returns whether the item is `folder` itself or lies below `folder`. Every item lies below
    /// the top folder, whose path is empty.
    fn is_within(&self, folder: &str) -> bool {
        let Some(rest) = self.path().strip_prefix(folder) else {
            return false;
        };
        folder.is_empty() || rest.is_empty() || rest.starts_with('/')
    }

    /// Returns a sort key. Among items with the same path, the item with the lowest key keeps that
    /// path. The key ignores the order of MASV's list, so that a duplicate gets the same number
    /// each time the list is loaded.
    fn precedence(&self) -> (ItemKind, PathOrigin, &str) {
        (self.kind, self.path_origin, self.id())
    }
}

/// Holds the files and folders of one package. Paths have no trailing slash, and the top folder has
/// the empty path.
pub struct Tree {
    /// Holds the finished files and the listed folders, sorted by `order::compare_paths`.
    items: Vec<TreeItem>,
    /// Holds the files whose upload has not been finished, in the same order as `items`. The files
    /// are kept apart from `items`, because a new upload may take their paths.
    unfinished: Vec<TreeItem>,
    /// Counts the tree's bytes against the limit that all file lists share, until the tree is
    /// dropped.
    memory: ListMemory,
}

impl Tree {
    /// Builds a tree from items in any order. The caller must already have counted the items' bytes
    /// in `memory`.
    pub fn new(mut items: Vec<TreeItem>, memory: ListMemory) -> Self {
        sort(&mut items);
        let mut unfinished: Vec<_> = items.extract_if(.., |item| item.is_unfinished).collect();
        // Unfinished files with the same path become one item, because only their path is reported.
        unfinished.dedup_by(|later, earlier| later.path() == earlier.path());
        // A folder that is listed twice becomes one folder. Files with the same path all stay, and
        // get numbers.
        items.dedup_by(|later, earlier| !later.is_file() && later.path() == earlier.path());
        let mut duplicates = take_duplicates(&mut items);
        let mut tree = Self {
            items,
            unfinished,
            memory,
        };
        tree.number_duplicates(&mut duplicates);
        tree.insert_in_order(duplicates);
        tree
    }

    /// Gives each duplicate a numbered path that is free. The tree already holds all other items,
    /// so a duplicate never takes another file's name.
    fn number_duplicates(&self, duplicates: &mut [TreeItem]) {
        duplicates.sort_unstable_by(|left, right| left.precedence().cmp(&right.precedence()));
        // `last_numbers` holds the number that was last tried for each path, and `given_out` holds
        // the numbered paths that duplicates have received. Both store hashes instead of paths, to
        // save memory.
        let hasher = RandomState::new();
        let mut last_numbers = HashMap::new();
        let mut given_out = HashSet::new();
        for item in duplicates {
            // Numbering shortens a long name, so two names can become the same. The counter's key
            // is the path numbered with 0, such as `a (0).mov`. Two such names then share a
            // counter, and do not try each other's numbers.
            let counter_key = hasher.hash_one(path::numbered(item.path(), 0));
            // The item that keeps the path counts as number 1, so the first duplicate gets 2.
            let number = last_numbers.entry(counter_key).or_insert(1);
            let free_path = loop {
                *number += 1;
                let candidate = path::numbered(item.path(), *number);
                let is_in_tree = self.get(&candidate).is_some();
                // `insert` returns false if an earlier duplicate has received this path.
                if !is_in_tree && given_out.insert(hasher.hash_one(&candidate)) {
                    break candidate;
                }
            };
            *item = TreeItem::new(&free_path, item.node(), PathOrigin::Changed);
        }
    }

    /// Inserts items whose paths are free. A single item is inserted without sorting the whole
    /// list.
    fn insert_in_order(&mut self, items: Vec<TreeItem>) {
        if let [item] = &items[..] {
            self.items.insert(self.position(item.path()), item.clone());
        } else if !items.is_empty() {
            self.items.extend(items);
            sort(&mut self.items);
        }
    }

    /// Adds `files`, whose paths must be safe and distinct. A file whose path is taken is left out.
    /// Fails, and adds nothing, if the list would exceed a memory limit.
    pub fn add(&mut self, files: &[(String, File)]) -> Result<(), NoRoom> {
        let items: Vec<_> = files
            .iter()
            .filter(|(path, _)| self.get(path).is_none())
            .map(|(path, file)| TreeItem::new(path, Node::File(file.clone()), PathOrigin::Original))
            .collect();
        let bytes = items.iter().map(TreeItem::memory_bytes).sum();
        self.memory.grow(bytes)?;
        self.insert_in_order(items);
        Ok(())
    }

    /// Copies the tree. Returns `None` if a copy would exceed a memory limit.
    pub fn try_clone(&self) -> Option<Self> {
        Some(Self {
            memory: self.memory.try_clone()?,
            items: self.items.clone(),
            unfinished: self.unfinished.clone(),
        })
    }

    /// Returns the file or folder at `path`, or `None` if the path is free.
    pub fn get(&self, path: &str) -> Option<Node> {
        match self.items.get(self.position(path)) {
            Some(item) if item.path() == path => Some(item.node()),
            // An item below `path` implies the folder.
            Some(item) if item.is_within(path) => Some(Node::Folder),
            // The top folder exists even in an empty package.
            _ if path.is_empty() => Some(Node::Folder),
            _ => None,
        }
    }

    /// Returns the number of finished files and listed folders.
    pub fn count(&self) -> usize {
        self.items.len()
    }

    pub fn has_same_items(&self, other: &Self) -> bool {
        self.items == other.items && self.unfinished == other.unfinished
    }

    /// Returns the paths of the unfinished files at or below `path`. A path is left out if another
    /// upload has finished a file with the same path.
    pub fn unfinished_within<'a>(&'a self, path: &'a str) -> impl Iterator<Item = &'a str> {
        let start = self
            .unfinished
            .partition_point(|item| order::compare_paths(item.path(), path).is_lt());
        self.unfinished[start..]
            .iter()
            .take_while(move |item| item.is_within(path))
            .map(TreeItem::path)
            .filter(|unfinished| !matches!(self.get(unfinished), Some(Node::File(_))))
    }

    /// Returns the index in `items` at which `path` is, or would be inserted.
    fn position(&self, path: &str) -> usize {
        self.items
            .partition_point(|item| order::compare_paths(item.path(), path).is_lt())
    }
}

/// Sorts items by path. Among items with the same path, the item that keeps the path comes first.
fn sort(items: &mut [TreeItem]) {
    items.sort_unstable_by(|left, right| {
        order::compare_paths(left.path(), right.path())
            .then_with(|| left.precedence().cmp(&right.precedence()))
    });
}

/// Removes and returns each file whose path belongs to a folder or to an earlier file.
fn take_duplicates(sorted: &mut Vec<TreeItem>) -> Vec<TreeItem> {
    let mut is_duplicate = Vec::with_capacity(sorted.len());
    let mut group_end = 0;
    for group in sorted.chunk_by(|left, right| left.path() == right.path()) {
        group_end += group.len();
        // If other items lie below this path, the path is a folder, and no file may keep the path.
        // The items below it would directly follow the group, so only the next item is checked.
        let path = group[0].path();
        let has_contents = sorted
            .get(group_end)
            .is_some_and(|next| next.is_within(path));
        for (index, item) in group.iter().enumerate() {
            let keeps_path = index == 0 && !has_contents;
            is_duplicate.push(item.is_file() && !keeps_path);
        }
    }
    // `extract_if` visits the items in order, so each item meets its own flag.
    let mut is_duplicate = is_duplicate.into_iter();
    sorted
        .extract_if(.., |_| is_duplicate.next() == Some(true))
        .collect()
}

#[cfg(test)]
mod tests;
