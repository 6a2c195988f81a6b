//! One test suite for every backend and wrapper.
//!
//! ```
//! use std::sync::Arc;
//! use vfs_core::{Capabilities, MemoryFs, conformance};
//!
//! # #[tokio::main]
//! # async fn main() {
//! conformance::run(Arc::new(MemoryFs::new()), Capabilities::NONE).await;
//! # }
//! ```

mod capabilities;
mod files;
mod history;
mod history_model;
mod identity;
mod model;
mod races;
mod stages;
mod subtrees;
mod trees;

use std::fmt::Debug;
use std::sync::Arc;

#[doc(hidden)]
pub use history_model::run_history_model;
#[doc(hidden)]
pub use model::{Model, Operation};

use crate::history::Retention;
use crate::{Bytes, Capabilities, ErrorKind, Position, Result, Vfs, VfsExt, VfsPath, Writer};

macro_rules! each {
    ($fs:ident: $($case:path),* $(,)?) => {$(
        eprintln!("conformance: {}", stringify!($case));
        Box::pin($case(&$fs)).await;
        $fs.destroy().await.unwrap();
    )*};
}

/// Checks the whole contract on an empty filesystem, and panics at the first breach.
///
/// `expected` is what the filesystem must offer: for a wrapper, what the wrapped one does.
/// It needs a Tokio runtime, and leaves the filesystem empty.
pub async fn run(fs: Arc<dyn Vfs>, expected: Capabilities) {
    assert_eq!(fs.dir_list("/").await.unwrap(), [], "the suite needs an empty filesystem");
    each![fs:
        // First, since what other cases abandon may be cleared away while it compares two tags.
        subtrees::deep_markers_are_whole_or_absent,
        files::content_round_trips,
        files::writes_show_only_when_committed,
        files::preconditions_are_checked_at_the_commit,
        files::small_writes_are_like_others,
        files::readers_keep_their_version,
        files::partial_writes,
        files::etags_follow_content,
        files::metadata_survives_overwriting,
        files::properties_change_together,
        identity::identity_is_whole_or_absent,
        stages::staging_is_whole_or_absent,
        trees::refusals_name_their_cause,
        trees::long_listings_are_whole,
        trees::transfers_keep_metadata,
        trees::bad_transfers_change_nothing,
        trees::links_resolve_and_stay_inside,
        trees::pinned_paths_follow_no_link,
        trees::unicode_spellings_are_one_name,
        trees::the_reserved_name_cannot_be_made,
        trees::short_forms,
        races::conditional_writers_have_one_winner,
        races::no_increment_is_lost,
        races::no_append_is_lost,
        races::opposing_moves_make_no_cycle,
        model::random_operations_match_the_model,
    ];
    capabilities::check(&fs, expected).await;
    fs.destroy().await.unwrap();
    let rules = fs.history().summary(&VfsPath::root()).await.map(|summary| summary.retention);
    if rules.is_ok_and(|rules| rules.age == Retention::default().age && rules.versions.is_none()) {
        run_history(fs).await;
    }
}

/// Checks the [`History`](crate::history::History) of an empty filesystem that has the default
/// retention. [`run`] includes this if the filesystem has such a history.
pub async fn run_history(fs: Arc<dyn Vfs>) {
    each![fs:
        history::versions_go_with_their_file,
        history::trash_goes_with_its_folder,
        history::a_tree_deleted_file_by_file_is_one_item,
        history::undo_brings_back_what_was_deleted,
        history::erasing_is_for_good,
        history::activity_says_who_did_what,
        history::a_folder_goes_back_in_one_step,
        history_model::moments_match_the_model,
    ];
}

/// Checks only the deep change markers of an empty filesystem. [`run`] includes this.
#[doc(hidden)]
pub async fn run_subtrees(fs: Arc<dyn Vfs>) {
    fs.subtree(&VfsPath::root()).await.unwrap();
    each![fs: subtrees::deep_markers_are_whole_or_absent];
}

/// The filesystem under test.
type Fs = Arc<dyn Vfs>;

fn path(text: &str) -> VfsPath {
    VfsPath::new(text).unwrap()
}

/// Bytes that neither repeat nor compress, the same for the same seed.
#[doc(hidden)]
pub fn noise(seed: u64, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

async fn begin(fs: &Fs, name: &str, position: Position, data: &[u8]) -> Box<dyn Writer> {
    let mut writer = fs.write(&path(name), position.into()).await.unwrap();
    writer.write(Bytes::copy_from_slice(data)).await.unwrap();
    writer
}

#[track_caller]
fn assert_fails<T>(result: Result<T>, kind: ErrorKind) {
    let Err(error) = result else { panic!("succeeded; expected {kind:?}") };
    assert_eq!(error.kind(), kind, "{error}");
    assert!(error.path().is_some(), "the error lacks its path: {error}");
}

/// Compares without printing megabytes when they differ.
#[track_caller]
fn assert_same<T: PartialEq + Debug>(found: &[T], expected: &[T]) {
    let first = found.iter().zip(expected).position(|(a, b)| a != b);
    assert_eq!((found.len(), first), (expected.len(), None), "(length, first difference)");
}
