//! Imports go one way between the crate's modules.

use std::path::Path;

use crate::files_in;

/// A module may use only those before it.
const LAYERS: [&str; 17] = [
    "ourdb", "s3", "opening", "catalog", "clock", "tree", "subtree", "store", "identity",
    "content", "listing", "history", "stepwise", "embedded", "postgres", "upkeep", "fuzzing",
];

fn source_of(path: &Path) -> String {
    match path.is_dir() {
        true => files_in(path).map(|member| source_of(&member)).collect(),
        false => std::fs::read_to_string(path).unwrap(),
    }
}

#[test]
fn no_module_uses_one_above_it() {
    for path in files_in(&Path::new(env!("CARGO_MANIFEST_DIR")).join("src")) {
        let module = path.file_stem().unwrap().to_str().unwrap();
        // The crate's root has `DbFs`, whose methods lie in the other three.
        if ["lib", "fs", "fs_history", "manage"].contains(&module) {
            continue;
        }
        let rank = LAYERS.iter().position(|layer| *layer == module).expect(module);
        for rest in source_of(&path).split("crate::").skip(1) {
            let used = rest.split(|c: char| !c.is_alphanumeric() && c != '_').next().unwrap();
            assert!(LAYERS[..=rank].contains(&used), "{module} uses crate::{used}");
        }
    }
}
