//! The recipes of the manual, of `docker/` and of `packaging/`, taken from those files and run.

mod compose;
mod package;
mod proxies;

use std::path::{Path, PathBuf};

fn repository() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap().to_owned()
}

fn read(path: &str) -> String {
    std::fs::read_to_string(repository().join(path)).unwrap()
}

/// The first block of code in this language on a page of the manual.
fn block(page: &str, language: &str) -> String {
    let text = read(page);
    let (_, rest) = text.split_once(&format!("```{language}\n")).unwrap();
    rest.split_once("```").unwrap().0.to_owned()
}

/// Fits a recipe to the test. It must hold what is replaced, or it would reach beyond the test.
#[track_caller]
fn replaced(recipe: &str, from: &str, to: &str) -> String {
    crate::support::assert_contains(recipe, from);
    recipe.replace(from, to)
}
