//! Tests how a tree names, orders and stores the items of MASV's list.

use std::sync::Arc;

use proptest::prelude::*;
use serde_json::{Value, json};

use super::*;

fn items(list: Value) -> Vec<TreeItem> {
    serde_json::from_value::<Vec<ListedFile>>(list)
        .unwrap()
        .into_iter()
        .filter_map(TreeItem::of)
        .collect()
}

fn tree(list: Value) -> Arc<Tree> {
    Arc::new(Tree::new(items(list), ListMemory::default()))
}

/// Returns a line for everything below `folder`: `path/` for a folder, and `path=id` for a file.
fn outline(tree: &Arc<Tree>, folder: &str) -> Vec<String> {
    let line = |(path, node)| match node {
        Node::Folder => format!("{path}/"),
        Node::File(file) => format!("{path}={}", file.id),
    };
    Folder::new(tree.clone(), folder)
        .walk(usize::MAX)
        .map(line)
        .collect()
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
    let all = [
        "a (2).mov=2",
        "a (3).mov=0",
        "a.mov=1",
        "day/",
        "day/b=4",
        "day/empty/",
        "day (2)=3",
        "mine.zip=8",
    ];
    assert_eq!(outline(&tree, ""), all);
    assert_eq!(outline(&tree, "day"), ["b=4", "empty/"]);
}

#[test]
fn names_are_in_the_order_that_people_expect() {
    let names = [
        "a",
        "B",
        "reel 02",
        "reel 2",
        "Reel 3",
        "reel 10",
        "reel 100000000000000000000000",
    ];
    let tree = tree(
        names
            .iter()
            .rev()
            .map(|name| json!({ "id": "1", "name": name }))
            .collect(),
    );
    assert_eq!(
        Folder::new(tree, "")
            .files()
            .map(|(name, _)| name)
            .collect::<Vec<_>>(),
        names
    );
}

#[test]
fn deep_folders_take_memory_in_proportion_to_the_list() {
    let file = |number| {
        let path = format!("{number}/{}", "d/".repeat(495));
        json!({ "id": "1", "name": "a", "path": path })
    };
    let list: Value = (0..200).map(file).collect();
    let tree = tree(list.clone());
    assert!(
        tree.items.iter().map(TreeItem::memory_bytes).sum::<usize>() < 2 * list.to_string().len()
    );
    assert_eq!(tree.get("7/d/d"), Some(Node::Folder));
}

proptest! {
    #![proptest_config(crate::seeded())]

    #[test]
    fn every_file_stays_reachable_under_a_safe_name_in_any_order(
        names in prop::collection::vec(
            (
                r"(a|A|01|1|/|\.\.|\\|C:){0,3}",
                r"(a|1|a \(2\)|\.|/){0,2}",
                prop::bool::weighted(0.2),
            ),
            0..12,
        ),
    ) {
        let item = |(id, (path, name, is_folder)): (usize, _)| {
            let kind = if is_folder { "directory" } else { "file" };
            json!({ "id": id.to_string(), "path": path, "name": name, "kind": kind })
        };
        let mut list: Vec<Value> = names.iter().cloned().enumerate().map(item).collect();
        let forward = tree(list.clone().into());
        let top = Folder::new(forward.clone(), "");
        let file_count = names.iter().filter(|(.., is_folder)| !is_folder).count();
        prop_assert_eq!(top.totals().files, file_count);
        let mut seen = HashSet::new();
        let mut children = top.clone().folders().count() + top.clone().files().count();
        for (path, node) in top.walk(usize::MAX) {
            prop_assert_eq!(path::check(&path), Ok(path.clone()));
            prop_assert!(path::ancestors(&path).all(|folder| seen.contains(folder)));
            if node == Node::Folder {
                let folder = Folder::new(forward.clone(), &path);
                children += folder.clone().folders().count() + folder.files().count();
            }
            prop_assert_eq!(forward.get(&path), Some(node));
            prop_assert!(seen.insert(path));
        }
        prop_assert_eq!(children, seen.len());
        list.reverse();
        prop_assert_eq!(outline(&tree(list.into()), ""), outline(&forward, ""));
    }
}
