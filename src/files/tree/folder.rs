//! Walks one folder of a tree. A walk holds a position in the shared tree and copies no list, so a
//! slow reader costs no extra memory.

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
    /// Gives the length of the folder's path, with its trailing slash.
    prefix_bytes: usize,
}

/// Sums up the files below a folder.
#[derive(Default)]
pub struct Totals {
    pub files: usize,
    pub bytes: u64,
    /// Holds the path and the description of the first file that has a virus.
    pub first_infected: Option<(String, File)>,
}

impl Folder {
    /// Finds the folder at `path`. The folder is empty if the tree has nothing below that path.
    pub fn new(tree: Arc<Tree>, path: &str) -> Self {
        let mut start = tree.position(path);
        let end = start + tree.items[start..].partition_point(|item| item.is_within(path));
        // A listed folder has an item itself, which is not part of its contents.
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

    /// Returns the full path of a folder on the way to `item`, given that folder's relative path.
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
            totals.bytes = totals.bytes.saturating_add(item.size);
            if item.is_infected
                && totals.first_infected.is_none()
                && let Node::File(file) = item.node()
            {
                totals.first_infected = Some((self.relative_path(item).to_owned(), file));
            }
        }
        totals
    }

    /// Returns the name and the node of each child of the `wanted` kind that lies directly in the
    /// folder.
    fn children(self, wanted: ItemKind) -> impl Iterator<Item = (String, Node)> + Send + 'static {
        let mut rest = self.range.clone();
        std::iter::from_fn(move || {
            loop {
                let item = &self.tree.items[rest.next()?];
                let path = self.relative_path(item);
                if item.is_file() && !path.contains('/') {
                    if wanted == ItemKind::File {
                        return Some((path.to_owned(), item.node()));
                    }
                    continue;
                }
                // The item is a subfolder or lies in a subfolder. The rest of that subfolder is
                // skipped.
                let name = path.split_once('/').map_or(path, |(name, _)| name);
                let subfolder = self.full_path(item, name);
                let following = &self.tree.items[rest.clone()];
                rest.start += following.partition_point(|next| next.is_within(subfolder));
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
        self.walk(0)
    }

    /// Returns everything below the folder, with each subfolder before its contents. Folders that a
    /// path only implies are included down to `implied_depth` levels.
    pub fn walk(
        self,
        implied_depth: usize,
    ) -> impl Iterator<Item = (String, Node)> + Send + 'static {
        self.range
            .clone()
            .flat_map(move |index| self.nodes_at(index, implied_depth))
    }

    /// Returns the item at `index`, preceded by the implied folders that begin with that item.
    fn nodes_at(&self, index: usize, implied_depth: usize) -> Vec<(String, Node)> {
        let item = &self.tree.items[index];
        let previous = self.tree.items[self.range.start..index].last();
        let path = self.relative_path(item);
        let mut nodes = Vec::new();
        for folder in path::ancestors(path).take(implied_depth) {
            let full_path = self.full_path(item, folder);
            let is_already_given = previous.is_some_and(|previous| previous.is_within(full_path));
            if !is_already_given {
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
