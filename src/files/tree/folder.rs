//! Walks one folder of a tree. A walk holds a position in the shared tree and copies no list, so a
//! slow reader costs no extra memory.
//!
//! The tree is one list of items, sorted by path, so the contents of a folder lie together.
//! A *listed* folder is named in MASV's file list, and has an item in the tree. An *implied* folder
//! only occurs in the paths of other items.

use std::ops::Range;
use std::sync::Arc;

use super::{File, ItemKind, Node, Tree, TreeItem};
use crate::files::path;

/// Gives access to the contents of one folder. All paths that its methods return are relative to
/// the folder.
#[derive(Clone)]
pub struct Folder {
    tree: Arc<Tree>,
    /// Gives the indexes of the tree's items that lie below the folder.
    range: Range<usize>,
    /// Gives the length of the folder's path with its trailing slash, or 0 for the top folder.
    prefix_bytes: usize,
}

/// Sums up the files below a folder.
#[derive(Default)]
pub struct Totals {
    pub files: usize,
    pub bytes: u64,
    /// Holds the path of the first file that has a virus.
    pub first_infected: Option<String>,
}

impl Folder {
    /// Finds the folder at `path`. The folder is empty if the tree has nothing below that path.
    pub fn new(tree: Arc<Tree>, path: &str) -> Self {
        let mut start = tree.position(path);
        let end = start + tree.items[start..].partition_point(|item| item.is_within(path));
        // If the folder is listed, the first item is the folder itself. That item is skipped.
        if tree
            .items
            .get(start)
            .is_some_and(|item| item.path() == path)
        {
            start += 1;
        }
        let prefix_bytes = if path.is_empty() { 0 } else { path.len() + 1 };
        Self {
            tree,
            range: start..end,
            prefix_bytes,
        }
    }

    fn relative_path<'a>(&self, item: &'a TreeItem) -> &'a str {
        &item.path()[self.prefix_bytes..]
    }

    /// Returns the full path of `relative_folder`, which must be `item` itself or a folder above
    /// `item`. The result is a slice of the item's path, so nothing is allocated.
    fn full_path<'a>(&self, item: &'a TreeItem, relative_folder: &str) -> &'a str {
        &item.path()[..self.prefix_bytes + relative_folder.len()]
    }

    /// Sums up all files below the folder, at any depth.
    pub fn totals(&self) -> Totals {
        let mut totals = Totals::default();
        for item in &self.tree.items[self.range.clone()] {
            if item.is_file() {
                totals.files += 1;
            }
            // A folder's item has the size 0.
            totals.bytes = totals.bytes.saturating_add(item.size);
            if item.is_infected && totals.first_infected.is_none() {
                totals.first_infected = Some(self.relative_path(item).to_owned());
            }
        }
        totals
    }

    /// Returns the name and the node of each direct child of the folder that is of the `wanted`
    /// kind.
    fn children(self, wanted: ItemKind) -> impl Iterator<Item = (String, Node)> + Send + 'static {
        let mut unvisited = self.range.clone();
        std::iter::from_fn(move || {
            loop {
                let item = &self.tree.items[unvisited.next()?];
                let path = self.relative_path(item);
                let is_direct_file = item.is_file() && !path.contains('/');
                if is_direct_file {
                    if wanted == ItemKind::File {
                        return Some((path.to_owned(), item.node()));
                    }
                    continue;
                }
                // The item is a subfolder or lies in a subfolder. The other items in that subfolder
                // are skipped, so that the subfolder is returned only once.
                let name = path.split_once('/').map_or(path, |(name, _)| name);
                let subfolder = self.full_path(item, name);
                let following = &self.tree.items[unvisited.clone()];
                unvisited.start += following.partition_point(|next| next.is_within(subfolder));
                if wanted == ItemKind::Folder {
                    return Some((name.to_owned(), Node::Folder));
                }
            }
        })
    }

    /// Returns the names of the folders that lie directly in this folder.
    pub fn folders(self) -> impl Iterator<Item = String> + Send + 'static {
        self.children(ItemKind::Folder).map(|(name, _)| name)
    }

    /// Returns the files that lie directly in the folder.
    pub fn files(self) -> impl Iterator<Item = (String, File)> + Send + 'static {
        self.children(ItemKind::File).filter_map(as_file)
    }

    /// Returns every file below the folder, at any depth.
    pub fn all_files(self) -> impl Iterator<Item = (String, File)> + Send + 'static {
        self.walk_listed().filter_map(as_file)
    }

    /// Returns the files and the listed folders below the folder, without the implied folders.
    pub fn walk_listed(self) -> impl Iterator<Item = (String, Node)> + Send + 'static {
        let implied_depth = 0;
        self.walk(implied_depth)
    }

    /// Returns the files and folders below the folder, with each subfolder before its contents. An
    /// implied folder is included only if it lies at most `implied_depth` levels down.
    pub fn walk(
        self,
        implied_depth: usize,
    ) -> impl Iterator<Item = (String, Node)> + Send + 'static {
        self.range
            .clone()
            .flat_map(move |index| self.nodes_at(index, implied_depth))
    }

    /// Returns the item at `index`, preceded by the implied folders that begin with this item.
    fn nodes_at(&self, index: usize, implied_depth: usize) -> Vec<(String, Node)> {
        let item = &self.tree.items[index];
        let previous = self.tree.items[self.range.start..index].last();
        let path = self.relative_path(item);
        let mut nodes = Vec::new();
        for folder in path::ancestors(path).take(implied_depth) {
            let full_path = self.full_path(item, folder);
            // A folder's items lie together. If the previous item is within the folder, the walk
            // has therefore returned the folder already.
            let was_returned = previous.is_some_and(|previous| previous.is_within(full_path));
            if !was_returned {
                nodes.push((folder.to_owned(), Node::Folder));
            }
        }
        nodes.push((path.to_owned(), item.node()));
        nodes
    }
}

fn as_file((path, node): (String, Node)) -> Option<(String, File)> {
    match node {
        Node::File(file) => Some((path, file)),
        Node::Folder => None,
    }
}
