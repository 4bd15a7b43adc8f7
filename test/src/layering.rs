//! Holds `chet-passes` to the order of modules in its front page, and its files to importing each other one way.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

/// The text of each file, by its module's path.
fn sources() -> BTreeMap<Vec<String>, String> {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("../passes/src");
    let mut found = BTreeMap::new();
    let mut pending: Vec<PathBuf> = vec![root.clone()];
    while let Some(path) = pending.pop() {
        if path.is_dir() {
            pending.extend(path.read_dir().unwrap().map(|entry| entry.unwrap().path()));
            continue;
        }
        let parts = path.strip_prefix(&root).unwrap().with_extension("");
        let parts = parts.iter().map(|part| part.to_str().unwrap().to_owned());
        let module = parts.filter(|part| part != "mod" && part != "lib").collect();
        found.insert(module, std::fs::read_to_string(&path).unwrap());
    }
    found
}

/// The paths in a text that start with a prefix, as far as they are plain.
fn paths<'a>(text: &'a str, prefix: &'a str) -> impl Iterator<Item = Vec<String>> {
    text.split(prefix).skip(1).map(|rest| {
        let end = rest.find(|c: char| !c.is_alphanumeric() && c != '_' && c != ':').unwrap();
        rest[..end].split("::").map(str::to_owned).collect()
    })
}

#[test]
fn each_folder_uses_only_those_above_it() {
    let sources = sources();
    let order: Vec<&str> =
        sources[&vec![]].lines().filter_map(|line| line.strip_prefix("//! | `")?.split('`').next()).collect();
    let rank = |name: &str| order.iter().position(|listed| *listed == name);
    for (module, text) in sources.iter().filter(|(module, _)| !module.is_empty()) {
        let own = rank(&module[0]).unwrap_or_else(|| panic!("lib.rs does not list {module:?}"));
        for path in paths(text, "crate::") {
            // What comes from the crate's root may come from anywhere, so it counts as the table of passes does.
            let used = rank(&path[0]).or(rank("registry")).unwrap();
            assert!(used <= own, "{module:?} uses {path:?}");
        }
    }
}

#[test]
fn no_files_import_each_other_in_a_circle() {
    let sources = sources();
    let mut imports: BTreeMap<&Vec<String>, BTreeSet<Vec<String>>> = BTreeMap::new();
    for (module, text) in sources.iter().filter(|(module, _)| !module.is_empty()) {
        let text = text.split("#[cfg(test)]\nmod tests {").next().unwrap();
        let parent = &module[..module.len() - 1];
        let relative = paths(text, "super::").map(|path| [parent, &path].concat());
        let file = |path: Vec<String>| {
            (1..=path.len()).rev().map(|end| path[..end].to_vec()).find(|x| sources.contains_key(x))
        };
        imports
            .insert(module, paths(text, "crate::").chain(relative).filter_map(file).filter(|x| x != module).collect());
    }
    while let Some(&leaf) = imports.iter().find(|(_, used)| used.iter().all(|x| !imports.contains_key(x))).map(|x| x.0)
    {
        imports.remove(leaf);
    }
    assert!(imports.is_empty(), "a circle among {:?}", imports.keys());
}
