//! The shape of the production code, as `docs/architecture.md` describes it.

use std::path::{Path, PathBuf};

use syn::visit::{self, Visit};
use syn::{Attribute, Expr, Lit, Pat, UseTree};

/// A module or an item, by its names from the crate's root.
type ModulePath = Vec<String>;

/// What one source file does, apart from its tests.
#[derive(Default)]
struct SourceFile {
    path: PathBuf,
    module: ModulePath,
    mentions: Vec<ModulePath>,
    string_indexes: Vec<String>,
    sets_a_stage: bool,
    deletes_a_package: bool,
    children: Vec<String>,
    states_its_purpose: bool,
    type_names: Vec<String>,
    /// Counts statements such as `let (a, b) = (1, 2)`, which build a tuple only to take it apart.
    packed_bindings: usize,
}

fn is_for_tests(attributes: &[Attribute]) -> bool {
    let is_cfg_test = |attribute: &Attribute| {
        let condition = attribute.parse_args::<syn::Ident>();
        attribute.path().is_ident("cfg") && condition.is_ok_and(|condition| condition == "test")
    };
    attributes.iter().any(is_cfg_test)
}

impl SourceFile {
    fn mention(&mut self, names: &[String]) {
        let parents = names.iter().take_while(|name| *name == "super").count();
        if parents > 0 {
            let base = &self.module[..self.module.len() - parents];
            self.mentions.push([base, &names[parents..]].concat());
        } else if names.first().is_some_and(|name| name == "crate") {
            self.mentions.push(names[1..].to_vec());
        }
    }

    fn check_binding(&mut self, pattern: &Pat, value: &Expr) {
        if matches!(pattern, Pat::Tuple(_)) && matches!(value, Expr::Tuple(_)) {
            self.packed_bindings += 1;
        }
    }

    fn import(&mut self, prefix: &[String], tree: &UseTree) {
        let with = |name: &syn::Ident| [prefix, &[name.to_string()]].concat();
        match tree {
            UseTree::Path(path) => self.import(&with(&path.ident), &path.tree),
            UseTree::Name(name) => self.mention(&with(&name.ident)),
            UseTree::Rename(rename) => self.mention(&with(&rename.ident)),
            UseTree::Glob(_) => self.mention(prefix),
            UseTree::Group(group) => {
                for tree in &group.items {
                    self.import(prefix, tree);
                }
            }
        }
    }
}

impl Visit<'_> for SourceFile {
    fn visit_item_mod(&mut self, item: &syn::ItemMod) {
        if is_for_tests(&item.attrs) {
            return;
        }
        if item.content.is_none() {
            self.children.push(item.ident.to_string());
        }
        visit::visit_item_mod(self, item);
    }

    fn visit_item_struct(&mut self, item: &syn::ItemStruct) {
        self.type_names.push(item.ident.to_string());
        visit::visit_item_struct(self, item);
    }

    fn visit_item_enum(&mut self, item: &syn::ItemEnum) {
        self.type_names.push(item.ident.to_string());
        visit::visit_item_enum(self, item);
    }

    fn visit_local(&mut self, local: &syn::Local) {
        if let Some(value) = &local.init {
            self.check_binding(&local.pat, &value.expr);
        }
        visit::visit_local(self, local);
    }

    fn visit_expr_let(&mut self, condition: &syn::ExprLet) {
        self.check_binding(&condition.pat, &condition.expr);
        visit::visit_expr_let(self, condition);
    }

    fn visit_item_use(&mut self, item: &syn::ItemUse) {
        if !is_for_tests(&item.attrs) {
            self.import(&[], &item.tree);
        }
    }

    /// `pub(super)` and the like use nothing.
    fn visit_visibility(&mut self, _: &syn::Visibility) {}

    fn visit_path(&mut self, path: &syn::Path) {
        let names = Vec::from_iter(
            path.segments
                .iter()
                .map(|segment| segment.ident.to_string()),
        );
        self.deletes_a_package |= names == ["Call", "delete_package"];
        self.mention(&names);
        visit::visit_path(self, path);
    }

    fn visit_expr_index(&mut self, expression: &syn::ExprIndex) {
        if let Expr::Lit(index) = &*expression.index
            && let Lit::Str(key) = &index.lit
        {
            self.string_indexes.push(key.value());
        }
        visit::visit_expr_index(self, expression);
    }

    fn visit_expr_assign(&mut self, assignment: &syn::ExprAssign) {
        if let Expr::Field(field) = &*assignment.left
            && let syn::Member::Named(name) = &field.member
        {
            self.sets_a_stage |= name == "stage";
        }
        visit::visit_expr_assign(self, assignment);
    }
}

fn project_file(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

/// Reads a module and all that it declares. Modules for tests are left out.
fn read_module(module: ModulePath, files: &mut Vec<SourceFile>) {
    let name = if module.is_empty() {
        "main".into()
    } else {
        module.join("/")
    };
    let mut file = SourceFile {
        path: format!("src/{name}.rs").into(),
        module,
        ..SourceFile::default()
    };
    let text = std::fs::read_to_string(project_file("").join(&file.path)).unwrap();
    file.states_its_purpose = text.starts_with("//! ");
    file.visit_file(&syn::parse_file(&text).unwrap());
    for child in &file.children {
        read_module(
            [&file.module[..], std::slice::from_ref(child)].concat(),
            files,
        );
    }
    files.push(file);
}

fn production_code() -> Vec<SourceFile> {
    let mut files = Vec::new();
    read_module(Vec::new(), &mut files);
    files
}

/// Returns the paths of the production files for which `is_chosen` holds, sorted.
fn files_where(is_chosen: impl Fn(&SourceFile) -> bool) -> Vec<String> {
    let chosen = production_code().into_iter().filter(is_chosen);
    let mut paths = Vec::from_iter(chosen.map(|file| file.path.display().to_string()));
    paths.sort();
    paths
}

/// Returns each folder in the page's table of modules, with its modules in their order.
fn documented_orders() -> Vec<(ModulePath, Vec<String>)> {
    let page = std::fs::read_to_string(project_file("docs/architecture.md")).unwrap();
    let mut orders = Vec::new();
    for row in page.lines().filter(|line| line.starts_with("| `src/")) {
        let mut quoted = row.split('`').skip(1).step_by(2).map(String::from);
        let folder = quoted.next().unwrap();
        let module = folder.split_terminator('/').skip(1).map(String::from);
        orders.push((module.collect(), quoted.collect()));
    }
    orders
}

#[test]
fn each_module_uses_only_those_that_the_manual_lists_after_it() {
    let files = production_code();
    let orders = documented_orders();
    assert!(orders.len() >= 3, "the page has no table of modules");
    let mut faults = Vec::new();
    for (parent, order) in orders {
        let mut declared = files
            .iter()
            .find(|file| file.module == parent)
            .unwrap()
            .children
            .clone();
        let mut listed = order.clone();
        declared.sort();
        listed.sort();
        assert_eq!(listed, declared, "the row for {parent:?}");

        for file in &files {
            let Some([own, ..]) = file.module.strip_prefix(&parent[..]) else {
                continue;
            };
            let allowed = &order[order.iter().position(|name| name == own).unwrap()..];
            for mention in &file.mentions {
                // An item of the parent itself is in no row, and would lead back to every module.
                if let Some([used, ..]) = mention.strip_prefix(&parent[..])
                    && !allowed.contains(used)
                {
                    faults.push(format!(
                        "{} uses {}",
                        file.path.display(),
                        mention.join("::")
                    ));
                }
            }
        }
    }
    assert!(faults.is_empty(), "{faults:#?}");
}

#[test]
fn the_sandbox_uses_no_other_module() {
    for file in production_code()
        .iter()
        .filter(|file| file.path.starts_with("src/sandbox"))
    {
        for mention in &file.mentions {
            assert_eq!(mention[0], "sandbox", "{}", file.path.display());
        }
    }
}

#[test]
fn only_the_driver_sets_a_stage_or_deletes_a_deliverys_package() {
    let driver = "src/files/upload/delivery/driver.rs";
    assert_eq!(files_where(|file| file.sets_a_stage), [driver]);
    // `check --write` deletes the packages that it has made for its own trial. `send` deletes a draft
    // of its own that has no record at the proxy any more, and so no driver.
    assert_eq!(
        files_where(|file| file.deletes_a_package),
        [
            "src/cli/check/write/packages.rs",
            "src/cli/send/unfinished.rs",
            driver
        ]
    );
}

#[test]
fn only_masv_and_the_sandbox_index_json_by_a_string() {
    for file in production_code() {
        let may_index = file
            .module
            .first()
            .is_some_and(|name| name == "masv" || name == "sandbox");
        assert!(
            may_index || file.string_indexes.is_empty(),
            "{} indexes by {:?}",
            file.path.display(),
            file.string_indexes
        );
    }
}

#[test]
fn each_module_starts_with_its_purpose() {
    assert_eq!(files_where(|file| !file.states_its_purpose), [""; 0]);
}

#[test]
fn no_let_builds_a_tuple_only_to_take_it_apart() {
    assert_eq!(files_where(|file| file.packed_bindings > 0), [""; 0]);
}

#[test]
fn no_type_has_a_name_that_a_search_finds_everywhere() {
    let is_vague = |name: &String| ["Source", "State", "Package"].contains(&name.as_str());
    assert_eq!(
        files_where(|file| file.type_names.iter().any(is_vague)),
        [""; 0]
    );
}
