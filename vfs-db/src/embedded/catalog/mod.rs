//! The catalog's file, which is a redb database: access to its tables, and a reader of its pages
//! that verifies and salvages them.

pub(super) mod aliases;
pub(super) mod backend;
pub(super) mod overlay;
pub(super) mod redb_file;
pub(super) mod tables;

pub(super) const FILE: &str = "catalog.redb";
