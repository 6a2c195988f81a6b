//! What people do with a trash, in terms of [`History`](super::History).

use std::time::SystemTime;

use futures_util::TryStreamExt;

use super::{Erased, names};
use crate::{ErrorKind, Existing, Links, Result, Vfs, VfsExt, VfsPath};

/// How many items are erased at once.
const BATCH_ITEMS: usize = 20_000;
/// How many names are tried for an item whose own is taken.
const MOST_NAMES: u32 = 1000;

/// Restores an item of the trash to where it belongs, and gives that path. It makes the missing
/// folders on the way, and replaces nothing: if the name is taken, the item gets one like
/// `report (restored).docx`.
pub async fn put_back(fs: &dyn Vfs, item: &VfsPath) -> Result<VfsPath> {
    let found = fs.history().trash_item(item).await?;
    let (name, folder) =
        (found.belongs_at.name(), found.belongs_at.parent().unwrap_or_else(VfsPath::root));
    for parent in (1..=folder.depth()).map(|depth| folder.take(depth)) {
        if fs.find(&parent, Links::Keep).await?.is_none() {
            match fs.create_dir(&parent).await {
                Err(error) if error.kind() == ErrorKind::AlreadyExists => {}
                made => made?,
            }
        }
    }
    for number in 0..MOST_NAMES {
        let labelled =
            |label: &str| folder.join(&names::labelled(name, found.entry.is_dir(), label));
        let to = match number {
            0 => found.belongs_at.clone(),
            1 => labelled("restored")?,
            _ => labelled(&format!("restored {number}"))?,
        };
        if fs.find(&to, Links::Keep).await?.is_none() {
            match fs.history().restore_item(item, &to, Existing::Keep).await {
                Err(error) if error.kind() == ErrorKind::AlreadyExists => {}
                restored => return restored.map(|_| to),
            }
        }
    }
    Err(found.belongs_at.error(ErrorKind::AlreadyExists, "too many restored copies are beside it"))
}

/// Erases for good every item in the trash of `folder` that the caller may erase, if it was deleted by
/// the time `until`. So nothing goes that the caller cannot have seen.
pub async fn empty_trash(fs: &dyn Vfs, folder: &VfsPath, until: SystemTime) -> Result<Erased> {
    let (mut pages, mut batch) = (fs.history().trash(folder).await?, Vec::new());
    let mut erased = Erased::default();
    while let Some(page) = pages.try_next().await? {
        let meant = page.into_iter().filter(|item| item.is_writable && item.deleted <= until);
        batch.extend(meant.map(|item| item.path));
        if batch.len() >= BATCH_ITEMS {
            erased.add(fs.history().erase(&std::mem::take(&mut batch)).await?);
        }
    }
    erased.add(fs.history().erase(&batch).await?);
    Ok(erased)
}
