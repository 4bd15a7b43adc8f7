//! Holds the files of the compiler's crates to importing each other one way, and `chet-passes` to the order of
//! modules on its front page.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

/// The path of a module or an item from its crate's root.
type Name = Vec<String>;

/// The text of each file of a crate, by its module's path.
struct Crate(BTreeMap<Name, String>);

/// The words and signs of a file's code, less its comments and its unit tests.
fn tokens(text: &str) -> Vec<String> {
    let code = text.split("\nmod tests {").next().unwrap();
    let code: Vec<&str> = code.lines().map(|line| line.split("//").next().unwrap()).collect();
    let is_word = |c: &char| c.is_alphanumeric() || *c == '_';
    let letters: Vec<char> = code.join(" ").chars().collect();
    let runs = letters.chunk_by(|a, b| is_word(a) && is_word(b) || [*a, *b] == [':'; 2]);
    runs.filter(|run| !run[0].is_whitespace()).map(String::from_iter).collect()
}

/// Takes a path off the front of `rest`, and gives each that it stands for once its braces are spelled out.
fn take_paths(rest: &mut &[String]) -> Vec<Name> {
    let first = rest.split_off_first().unwrap();
    if first == "{" {
        let mut paths = Vec::new();
        while rest[0] != "}" {
            paths.extend(take_paths(rest));
            *rest = &rest[rest.iter().position(|token| token == "," || token == "}").unwrap()..];
            *rest = &rest[usize::from(rest[0] == ",")..];
        }
        *rest = &rest[1..];
        return paths;
    }
    if rest.first().is_none_or(|token| token != "::") {
        return vec![vec![first.clone()]];
    }
    *rest = &rest[1..];
    take_paths(rest).into_iter().map(|tail| [vec![first.clone()], tail].concat()).collect()
}

/// A path that a file writes, from its crate's root.
struct Mention {
    path: Name,
    /// Whether the file only hands it on, with `pub use`.
    is_export: bool,
}

impl Crate {
    fn read(folder: &str) -> Self {
        let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(folder).join("src");
        let mut files = BTreeMap::new();
        let mut pending = vec![root.clone()];
        while let Some(path) = pending.pop() {
            if path.is_dir() {
                pending.extend(path.read_dir().unwrap().map(|entry| entry.unwrap().path()));
            } else if path.extension() == Some("rs".as_ref()) {
                let parts = path.strip_prefix(&root).unwrap().with_extension("");
                let parts = parts.iter().map(|part| part.to_str().unwrap().to_owned());
                let module = parts.filter(|part| part != "mod" && part != "lib").collect();
                files.insert(module, std::fs::read_to_string(&path).unwrap());
            }
        }
        Self(files)
    }

    /// A path as the file of `module` writes it, from the root. `None` if it leads out of the crate.
    fn absolute(&self, module: &[String], path: &[String]) -> Option<Name> {
        match path.first()?.as_str() {
            "crate" => Some(path[1..].to_vec()),
            "super" if path.get(1).is_some_and(|next| next == "super") => {
                self.absolute(module.split_last()?.1, &path[1..])
            }
            "super" => Some([module.split_last()?.1, &path[1..]].concat()),
            _ => self.0.contains_key(&[module, &path[..1]].concat()).then(|| [module, path].concat()),
        }
    }

    fn mentions(&self, module: &Name) -> Vec<Mention> {
        let tokens = tokens(&self.0[module]);
        let mut mentions = Vec::new();
        let mut rest = &tokens[..];
        while let [_, next, ..] = rest {
            let before = &tokens[..tokens.len() - rest.len()];
            if next != "::" || self.absolute(module, &[rest[0].clone(), rest[2].clone()]).is_none() {
                rest = &rest[1..];
                continue;
            }
            let is_export = matches!(before, [.., seen, word] if word == "use" && (seen == "pub" || seen == ")"));
            let paths = take_paths(&mut rest).into_iter().filter_map(|path| self.absolute(module, &path));
            mentions.extend(paths.map(|path| Mention { path, is_export }));
        }
        mentions
    }

    /// The file that defines what a path names, through any files that hand it on.
    fn definer(&self, path: &[String]) -> Name {
        let depth = (0..=path.len()).rev().find(|&depth| self.0.contains_key(&path[..depth])).unwrap();
        let module = path[..depth].to_vec();
        let Some(item) = path.get(depth) else { return module };
        if let Some(export) = self.mentions(&module).iter().find(|it| it.is_export && it.path.last() == Some(item)) {
            return self.definer(&export.path);
        }
        let exported_macro = format!("#[macro_export]\nmacro_rules! {item} ");
        self.0.iter().find(|(_, text)| text.contains(&exported_macro)).map_or(module, |(module, _)| module.clone())
    }

    /// The other files that a file takes something from.
    fn imports(&self, module: &Name) -> BTreeSet<Name> {
        let used = self.mentions(module).into_iter().filter(|mention| !mention.is_export);
        used.map(|mention| self.definer(&mention.path)).filter(|file| file != module).collect()
    }

    /// The files that lie on a circle of imports, or between two.
    fn circles(&self, counts: impl Fn(&Name, &Name) -> bool) -> Vec<String> {
        let counted = |module| self.imports(module).into_iter().filter(|file| counts(module, file)).collect();
        let mut left: BTreeMap<&Name, BTreeSet<Name>> = self.0.keys().map(|module| (module, counted(module))).collect();
        loop {
            let is_leaf = |module: &&Name| left[module].iter().all(|file| !left.contains_key(file));
            let is_root = |module: &&Name| left.values().all(|files| !files.contains(*module));
            let Some(end) = left.keys().copied().find(|module| is_leaf(module) || is_root(module)) else { break };
            left.remove(end);
        }
        left.keys().map(|module| module.join("::")).collect()
    }
}

#[test]
fn each_folder_of_the_passes_uses_only_those_above_it() {
    let passes = Crate::read("passes");
    let order: Vec<&str> =
        passes.0[&vec![]].lines().filter_map(|line| line.strip_prefix("//! | `")?.split('`').next()).collect();
    let rank = |module: &Name| {
        order
            .iter()
            .position(|listed| *listed == module[0])
            .unwrap_or_else(|| panic!("lib.rs does not list {module:?}"))
    };
    for module in passes.0.keys().filter(|module| !module.is_empty()) {
        for file in passes.imports(module).iter().filter(|file| !file.is_empty()) {
            assert!(rank(file) <= rank(module), "{module:?} uses {file:?}");
        }
    }
}

#[test]
fn no_files_import_each_other_in_a_circle() {
    for folder in ["ir", "runtime"] {
        assert_eq!(Crate::read(folder).circles(|_, _| true), [""; 0], "in {folder}");
    }
    // A pass's own file runs those in its folder, which may take its types.
    assert_eq!(Crate::read("passes").circles(|module, file| !file.starts_with(module)), [""; 0], "in passes");
}

#[test]
fn a_circle_is_found_through_braces_exports_and_children() {
    let circles = |last: &str| {
        let files = [
            ("", "pub use a::A; pub(crate) use b::{c::{C, D}, B};"),
            ("a", "use crate::{C, D}; // crate::e::E"),
            ("b", "use super::A;"),
            ("b c", "fn f() { d::g() }"),
            ("b c d", last),
            ("e", "use crate::a;"),
        ];
        let file = |(module, text): (&str, &str)| (module.split_whitespace().map(Into::into).collect(), text.into());
        Crate(files.map(file).into()).circles(|_, _| true)
    };
    assert_eq!(circles("use std::fmt;"), [""; 0]);
    assert_eq!(circles("use super::super::B;"), ["a", "b", "b::c", "b::c::d"]);
}
