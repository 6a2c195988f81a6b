//! The served folder: its state, its locks and syncs, and the way from a path to an entry.

mod folder_syncs;
mod lookup;
mod no_record_cache;
mod path_locks;
pub(crate) mod private_folder;
mod regular_file_cache;
mod short_names;
mod state;
mod subtree_index;

pub(crate) use lookup::{Node, changeable_place, is_concealed, may_be_hidden, place};
pub(crate) use path_locks::PathLockGuard;
pub(crate) use state::Root;
pub use subtree_index::IndexLimits;
pub(crate) use subtree_index::Summary;
