//! Walking one folder of a tree. Each walk holds a position and no copy, so a slow reader costs no memory.

use std::ops::Range;
use std::sync::Arc;

use super::{File, Item, Node, Tree};
use crate::files::path;

/// Paths that it gives are relative to the folder.
#[derive(Clone)]
pub struct Folder {
    tree: Arc<Tree>,
    /// The items below the folder.
    range: Range<usize>,
    /// The length of the folder's path, with its slash.
    prefix_bytes: usize,
}

#[derive(Default)]
pub struct Totals {
    pub files: usize,
    pub bytes: u64,
    pub first_infected: Option<(String, File)>,
}

impl Folder {
    pub fn new(tree: Arc<Tree>, path: &str) -> Self {
        let start = tree.position(path);
        let end = start + tree.items[start..].partition_point(|item| item.is_within(path));
        let is_listed = tree
            .items
            .get(start)
            .is_some_and(|item| item.path() == path);
        let prefix_bytes = if path.is_empty() { 0 } else { path.len() + 1 };
        Self {
            tree,
            range: start + usize::from(is_listed)..end,
            prefix_bytes,
        }
    }

    fn relative(&self, index: usize) -> &str {
        &self.tree.items[index].path()[self.prefix_bytes..]
    }

    /// Of everything below the folder.
    pub fn totals(&self) -> Totals {
        let mut totals = Totals::default();
        for (index, item) in self.range.clone().zip(&self.tree.items[self.range.clone()]) {
            totals.files += usize::from(item.is_file);
            totals.bytes = totals.bytes.saturating_add(item.size);
            if item.is_infected
                && totals.first_infected.is_none()
                && let Node::File(file) = item.node()
            {
                totals.first_infected = Some((self.relative(index).to_owned(), file));
            }
        }
        totals
    }

    /// The files or the folders that lie directly in it.
    fn children(self, wants_files: bool) -> impl Iterator<Item = (String, Node)> + Send + 'static {
        let mut rest = self.range.clone();
        std::iter::from_fn(move || {
            loop {
                let index = rest.next()?;
                let item = &self.tree.items[index];
                let path = self.relative(index);
                let name = path.split_once('/').map_or(path, |(name, _)| name);
                let is_file = item.is_file && name.len() == path.len();
                if !is_file {
                    let is_inside = |next: &Item| {
                        next.is_within(&item.path()[..self.prefix_bytes + name.len()])
                    };
                    rest.start += self.tree.items[rest.clone()].partition_point(is_inside);
                }
                if is_file == wants_files {
                    return Some((
                        name.to_owned(),
                        if is_file { item.node() } else { Node::Folder },
                    ));
                }
            }
        })
    }

    /// The names of the folders directly in it.
    pub fn folders(self) -> impl Iterator<Item = String> + Send + 'static {
        self.children(false).map(|(name, _)| name)
    }

    /// The files directly in it.
    pub fn files(self) -> impl Iterator<Item = (String, File)> + Send + 'static {
        self.children(true).filter_map(as_file)
    }

    /// Every file below it.
    pub fn all_files(self) -> impl Iterator<Item = (String, File)> + Send + 'static {
        self.walk(0).filter_map(as_file)
    }

    /// Everything below it, each folder before its contents. Folders that a path only implies are given down to
    /// `implied_depth`.
    pub fn walk(
        self,
        implied_depth: usize,
    ) -> impl Iterator<Item = (String, Node)> + Send + 'static {
        self.range.clone().flat_map(move |index| {
            let path = self.relative(index);
            let previous = (index > self.range.start).then(|| &self.tree.items[index - 1]);
            let full =
                |folder: &str| &self.tree.items[index].path()[..self.prefix_bytes + folder.len()];
            let is_new =
                |folder: &&str| !previous.is_some_and(|previous| previous.is_within(full(folder)));
            let implied = path::ancestors(path).take(implied_depth).filter(is_new);
            let mut nodes: Vec<_> = implied
                .map(|folder| (folder.to_owned(), Node::Folder))
                .collect();
            nodes.push((path.to_owned(), self.tree.items[index].node()));
            nodes
        })
    }
}

fn as_file((path, node): (String, Node)) -> Option<(String, File)> {
    match node {
        Node::File(file) => Some((path, file)),
        Node::Folder => None,
    }
}
