//! Each layer of the core uses only those that `lib.rs` declares before it.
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
