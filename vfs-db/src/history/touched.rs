//! Tells work that spans several transactions whether its folders have changed meanwhile.

use std::collections::HashSet;

use vfs_core::{Result, VfsPath};

use crate::catalog::View;
use crate::catalog::rows::Event;

/// `path` and the folders above it.
fn lineage(path: &VfsPath) -> impl Iterator<Item = VfsPath> {
    (0..=path.depth()).map(|depth| path.take(depth))
}

/// Whether a commit after `sequence` may have changed anything at or beneath one of `tops`.
pub(crate) fn has_changed<'a>(
    view: &dyn View,
    tops: impl IntoIterator<Item = &'a VfsPath>,
    sequence: u64,
) -> Result<bool> {
    let tops: HashSet<_> = tops.into_iter().map(VfsPath::folded).collect();
    let (above, mut has_changed) = (tops.iter().flat_map(lineage).collect::<HashSet<_>>(), false);
    view.each_while(Event::keys_after(sequence), |_, event: Event| {
        // A folder above may have been moved away and back, and changed under its other name.
        has_changed = event.path.map(|path| path.folded()).is_none_or(|path| {
            lineage(&path).any(|folder| tops.contains(&folder))
                || (event.folder_left && above.contains(&path))
        });
        Ok(!has_changed)
    })?;
    Ok(has_changed)
}
