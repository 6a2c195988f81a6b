//! How many bytes of history belong in each folder.

use vfs_core::history::HistorySize;
use vfs_core::{Result, VfsPath};

use super::each_page;
use crate::catalog::Keys;
use crate::catalog::rows::{Past, leading_number};
use crate::store::Store;
use crate::tree::Finder;

/// Reads through all past rows for those that belong beneath the resolved path `top`.
pub(crate) fn beneath(store: &Store, top: &VfsPath) -> Result<HistorySize> {
    let (mut size, folded) = (HistorySize::default(), top.folded());
    each_page(store, Keys::all(), |view, mut page: Vec<(Vec<u8>, Past)>| {
        page.retain(|(_, past)| past.cost > 0);
        let mut finder = Finder::new(view);
        finder.prefetch(page.iter().map(|(key, _)| leading_number(key)))?;
        for (key, past) in page {
            let folder = finder.last_path(leading_number(&key))?.or_else(|| past.path.parent());
            let Some(mut folder) = folder else { continue };
            if past.row.is_dir() {
                folder = folder.join(&past.row.name).unwrap_or(folder);
            }
            if folder.folded().starts_with(&folded) {
                size.add(top, &folder, past.cost);
            }
        }
        Ok(())
    })?;
    Ok(size)
}
