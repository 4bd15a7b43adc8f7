//! Follows every link between the pages, and every page of the manual that a source file names.

use std::path::{Path, PathBuf};

use fancy_regex::Regex;

fn root() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("..")
}

/// The files under a folder that have one of these extensions, less hidden and built ones.
fn files(folder: &Path, extensions: &[&str]) -> Vec<PathBuf> {
    let mut found = Vec::new();
    for entry in folder.read_dir().unwrap().map(Result::unwrap) {
        let path = entry.path();
        let is_foreign = entry.file_name().as_encoded_bytes().starts_with(b".")
            || ["CACHEDIR.TAG", "pyvenv.cfg"].iter().any(|mark| path.join(mark).exists())
            || path.ends_with("target");
        if entry.file_type().unwrap().is_dir() && !is_foreign {
            found.extend(files(&path, extensions));
        } else if extensions.iter().any(|extension| path.extension() == Some(extension.as_ref())) {
            found.push(path);
        }
    }
    found
}

/// The first group of each match in a file.
fn matches(pattern: &Regex, file: &Path) -> Vec<String> {
    let text = std::fs::read_to_string(file).unwrap();
    pattern.captures_iter(&text).map(|groups| groups.unwrap()[1].to_owned()).collect()
}

/// Whether a page has a heading with this anchor, as GitHub makes them.
fn has_anchor(page: &Path, anchor: &str) -> bool {
    let anchor_of = |heading: &str| {
        let words = heading.trim_start_matches('#').trim().to_lowercase().replace(' ', "-");
        words.replace(|c: char| !c.is_alphanumeric() && c != '-' && c != '_', "")
    };
    std::fs::read_to_string(page).unwrap().lines().any(|line| line.starts_with('#') && anchor_of(line) == anchor)
}

#[test]
fn every_link_leads_somewhere() {
    let link = Regex::new(r"\]\(([^):]+)\)").unwrap();
    let mut broken = Vec::new();
    for page in files(&root(), &["md"]) {
        for link in matches(&link, &page) {
            let (file, anchor) = link.split_once('#').unwrap_or((&link, ""));
            let target = if file.is_empty() { page.clone() } else { page.with_file_name(file) };
            if !target.exists() || !anchor.is_empty() && !has_anchor(&target, anchor) {
                broken.push(format!("{}: {link}", page.display()));
            }
        }
    }
    assert!(broken.is_empty(), "{broken:#?}");
}

#[test]
fn every_page_that_is_named_exists() {
    let name = Regex::new(r"(docs/[a-zA-Z_/-]+\.md)").unwrap();
    for file in files(&root(), &["rs", "py", "md"]) {
        for page in matches(&name, &file) {
            assert!(root().join(&page).exists(), "{} names {page}", file.display());
        }
    }
}

#[test]
fn the_index_lists_every_page() {
    let docs = root().join("docs");
    let index = std::fs::read_to_string(docs.join("README.md")).unwrap();
    for page in files(&docs, &["md"]).iter().filter(|page| !page.ends_with("README.md")) {
        let name = page.strip_prefix(&docs).unwrap().display();
        assert!(index.contains(&format!("]({name})")), "the manual's index lacks {name}");
    }
}
