//! Each layer of the core uses only those that `lib.rs` declares before it, and no files import each other in a circle.
//!
//! These are unit tests, since a test in a crate of its own would make cargo compile the core once more.

use std::fs;
use std::path::{Path, PathBuf};

fn sources(path: &Path) -> Vec<PathBuf> {
    match fs::read_dir(path) {
        Ok(entries) => entries.flat_map(|entry| sources(&entry.unwrap().path())).collect(),
        Err(_) => vec![path.with_extension("rs")],
    }
}

/// The first name of each path in `text` that starts from the crate's root, `depth` modules up.
fn roots(text: &str, depth: usize) -> Vec<String> {
    let text = text.replace(&"super::".repeat(depth), "crate::");
    let name = |rest: &str| rest.chars().take_while(|c| c.is_alphanumeric() || *c == '_').collect();
    text.split("crate::").skip(1).map(name).collect()
}

#[test]
fn paths_from_the_root_are_found_however_they_are_written() {
    assert_eq!(roots("use crate::fit::Fit; super::super::select::path(); super::Term", 2), ["fit", "select"]);
}

#[test]
fn no_layer_uses_a_later_one() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let library = fs::read_to_string(root.join("lib.rs")).unwrap();
    let modules = library.lines().filter_map(|line| line.strip_prefix("mod ")?.strip_suffix(';'));
    assert_eq!(modules.clone().count() + 1, fs::read_dir(&root).unwrap().count());
    let layers: Vec<&str> = modules.filter(|&module| module != "layer_tests").collect();
    for (rank, layer) in layers.iter().enumerate() {
        for file in sources(&root.join(layer)) {
            let depth =
                file.strip_prefix(&root).unwrap().iter().count() - usize::from(file.ends_with("mod.rs"));
            for used in roots(&fs::read_to_string(&file).unwrap(), depth) {
                assert!(layers[..=rank].contains(&used.as_str()), "{} uses `{used}`", file.display());
            }
        }
    }
}

/// The files that the `use` lines of a `file` name. Imports through a folder's `mod.rs` are not followed, and a file's
/// own unit tests do not count.
fn imported_files(root: &Path, file: &Path) -> Vec<PathBuf> {
    let text = fs::read_to_string(file).unwrap();
    let code = text.split("#[cfg(test)]").next().unwrap();
    let imported = |path: &str| {
        let mut module = file.with_extension("");
        if module.ends_with("mod") {
            module.pop();
        }
        for name in path.trim_end_matches(';').split("::") {
            match name {
                "crate" => module = root.to_path_buf(),
                "super" => module = module.parent()?.to_path_buf(),
                _ if module.join(name).is_dir() => module.push(name),
                _ => return Some(module.join(format!("{name}.rs"))).filter(|found| found.is_file()),
            }
        }
        None
    };
    code.lines().filter_map(|line| imported(line.strip_prefix("use ")?)).collect()
}

#[test]
fn no_files_import_each_other_in_a_circle() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let with_imports = |file: PathBuf| (imported_files(&root, &file), file);
    let mut remaining: Vec<_> = sources(&root).into_iter().map(with_imports).collect();
    assert!(remaining.iter().filter(|(imports, _)| !imports.is_empty()).count() > remaining.len() / 2);
    // A file that imports none of the remaining ones is in no circle. Only circles survive the removal of such files.
    while !remaining.is_empty() {
        let files: Vec<PathBuf> = remaining.iter().map(|(_, file)| file.clone()).collect();
        remaining.retain(|(imports, _)| imports.iter().any(|imported| files.contains(imported)));
        assert!(remaining.len() < files.len(), "these files are in a circle, or import one: {files:#?}");
    }
}
