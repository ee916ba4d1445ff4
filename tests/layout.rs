//! Keeps the source to the rules in docs/architecture.md that clippy cannot check.

#![allow(clippy::unwrap_used, reason = "a panic is how a test fails")]

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use syn::visit::{self, Visit};

/// Each uses only those before it.
const LAYERS: &str = "allowance duty shards input scheme secret verify config store telemetry net delivery admin cli \
     internals";

/// A path of names, such as a module's.
type Names = Vec<String>;

/// What one file names.
#[derive(Default)]
struct File {
    /// Each name that a `use` brings in, with its path.
    imports: BTreeMap<String, Names>,
    /// The paths in its code and its private imports. Passing a name on is not using it.
    paths: Vec<Names>,
    faults: Vec<String>,
}

#[test]
fn no_files_import_each_other_in_a_circle_and_no_import_runs_upward() {
    let files = sources();
    let uses_of = |(module, file): (&Names, &File)| {
        let used = file
            .paths
            .iter()
            .filter_map(|path| resolve(&files, module, path));
        (
            module.clone(),
            used.filter(|other| other != module).collect(),
        )
    };
    let mut uses: BTreeMap<Names, BTreeSet<Names>> = files.iter().map(uses_of).collect();
    assert!(uses.values().flatten().count() > 500);
    let layer = |module: &Names| {
        module
            .first()
            .map(|top| LAYERS.split(' ').position(|it| it == top).unwrap())
    };
    for (module, used) in uses.iter().filter(|(module, _)| !module.is_empty()) {
        assert!(
            used.iter().all(|other| layer(other) <= layer(module)),
            "{module:?} uses {used:?}"
        );
    }
    while let Some((outside, _)) = uses.iter().find(|(module, used)| {
        !used.iter().any(|it| uses.contains_key(it))
            || !uses.values().any(|it| it.contains(*module))
    }) {
        uses.remove(&outside.clone());
    }
    assert!(uses.is_empty(), "these are in a circle: {:?}", uses.keys());
}

#[test]
fn every_type_says_what_it_is_and_no_error_is_dropped_without_a_name() {
    let faults = sources().into_iter().flat_map(|(module, file)| {
        file.faults
            .into_iter()
            .map(move |fault| format!("{}: {fault}", module.join("::")))
    });
    let faults: Vec<_> = faults.collect();
    assert!(faults.is_empty(), "{}", faults.join("\n"));
}

fn sources() -> BTreeMap<Names, File> {
    let mut files = BTreeMap::new();
    read(
        &Path::new(env!("CARGO_MANIFEST_DIR")).join("src"),
        &[],
        &mut files,
    );
    files
}

fn read(folder: &Path, module: &[String], files: &mut BTreeMap<Names, File>) {
    for path in std::fs::read_dir(folder)
        .unwrap()
        .map(|entry| entry.unwrap().path())
    {
        let stem = path.file_stem().unwrap().to_str().unwrap();
        let own = if ["lib", "mod"].contains(&stem) {
            module.to_vec()
        } else {
            [module, &[stem.into()]].concat()
        };
        if path.is_dir() {
            read(&path, &own, files);
        } else if path.extension().is_some_and(|it| it == "rs")
            && !["main", "tests"].contains(&stem)
        {
            let syntax = syn::parse_file(&std::fs::read_to_string(&path).unwrap()).unwrap();
            files.entry(own).or_default().visit_file(&syntax);
        }
    }
}

/// The module that defines what `path` names in `module`. `None` for another crate's.
fn resolve(files: &BTreeMap<Names, File>, module: &[String], path: &[String]) -> Option<Names> {
    let Some((first, rest)) = path.split_first() else {
        return Some(module.to_vec());
    };
    let child = [module, &path[..1]].concat();
    let within = |module: &[String]| resolve(files, module, rest).or(Some(module.to_vec()));
    match first.as_str() {
        "crate" => within(&[]),
        "super" => within(module.split_last()?.1),
        _ if files.contains_key(&child) => within(&child),
        _ => {
            let import = files[module]
                .imports
                .get(first)
                .filter(|import| import[0] != *first)?;
            resolve(files, module, &[import, rest].concat())
        }
    }
}

impl File {
    fn import(&mut self, mut path: Names, tree: &syn::UseTree, is_private: bool) {
        let (original, name) = match tree {
            syn::UseTree::Path(step) => {
                path.push(step.ident.to_string());
                return self.import(path, &step.tree, is_private);
            }
            syn::UseTree::Group(group) => {
                return group
                    .items
                    .iter()
                    .for_each(|tree| self.import(path.clone(), tree, is_private));
            }
            syn::UseTree::Name(name) => (&name.ident, None),
            syn::UseTree::Rename(renamed) => (&renamed.ident, Some(renamed.rename.to_string())),
            syn::UseTree::Glob(_) => return,
        };
        path.extend((original != "self").then(|| original.to_string()));
        self.paths.extend(is_private.then(|| path.clone()));
        self.imports
            .insert(name.unwrap_or_else(|| path.last().unwrap().clone()), path);
    }
}

impl Visit<'_> for File {
    fn visit_item(&mut self, item: &syn::Item) {
        let (name, attributes) = match item {
            syn::Item::Use(it) => {
                return self.import(
                    Vec::new(),
                    &it.tree,
                    matches!(it.vis, syn::Visibility::Inherited),
                );
            }
            // Unit tests are the only modules written in place.
            syn::Item::Mod(_) => return,
            syn::Item::Struct(it) => (&it.ident, &it.attrs),
            syn::Item::Enum(it) => (&it.ident, &it.attrs),
            syn::Item::Trait(it) => (&it.ident, &it.attrs),
            syn::Item::Type(it) => (&it.ident, &it.attrs),
            _ => return visit::visit_item(self, item),
        };
        // clap would print the comment as help.
        let is_for_clap = ["Args", "Command", "Flags", "Selection", "Replicas", "Which"]
            .iter()
            .any(|it| name == it);
        if !is_for_clap
            && !attributes
                .iter()
                .any(|attribute| attribute.path().is_ident("doc"))
        {
            self.faults.push(format!("{name} has no comment"));
        }
        visit::visit_item(self, item);
    }

    fn visit_path(&mut self, path: &syn::Path) {
        if path.segments.len() > 1 {
            self.paths.push(
                path.segments
                    .iter()
                    .map(|segment| segment.ident.to_string())
                    .collect(),
            );
        }
        visit::visit_path(self, path);
    }

    fn visit_pat_tuple_struct(&mut self, pattern: &syn::PatTupleStruct) {
        if pattern.path.is_ident("Err") && matches!(pattern.elems.first(), Some(syn::Pat::Wild(_)))
        {
            self.faults
                .push("`Err(_)`: report the error, or name why it is of no use".into());
        }
        visit::visit_pat_tuple_struct(self, pattern);
    }

    fn visit_expr_assign(&mut self, assignment: &syn::ExprAssign) {
        if matches!(*assignment.left, syn::Expr::Infer(_)) {
            self.faults.push("`_ =` hides a result from clippy".into());
        }
        visit::visit_expr_assign(self, assignment);
    }
}
