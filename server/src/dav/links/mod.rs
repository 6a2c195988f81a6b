//! COPY and MOVE of trees that hold symbolic links.
//!
//! A client sees a link as its target. So a copy must share no content with its original, and a
//! moved link must go on showing what it showed. `Vfs::copy` and `Vfs::rename` keep each link's
//! text; this module mends the links whose text means something else at the new place.

mod copy;
mod target;

use vfs_core::{
    Detail, Error, ErrorKind, Existing, Links, Outcome, Result, Transfer, Update, Vfs, VfsPath,
    Walk,
};

use self::copy::{IndependentCopy, Purpose};

/// The most links that one request mends. They are held in memory.
const MAX_LINKS: usize = 100_000;

/// A link whose content does not show at the destination, and why.
pub(super) struct Omission {
    pub link: VfsPath,
    pub cause: Error,
}

/// A link whose meaning depends on where its tree lies.
struct Link {
    path: VfsPath,
    target: String,
}

/// Copies the folder at the resolved path `from`, taking the content of the links that leave it.
pub(super) async fn copy(
    fs: &dyn Vfs,
    from: &VfsPath,
    to: &VfsPath,
    existing: Existing,
) -> Result<(Outcome, Vec<Omission>)> {
    let links = links_to_mend(fs, from).await?;
    IndependentCopy::run(fs, from, to, existing, links, Purpose::Copy).await
}

/// Moves the entry at the resolved path `from`, and retargets the links that leave it. No link
/// can lead to another mount, so a move between mounts takes their content, as a copy does.
pub(super) async fn rename(
    fs: &dyn Vfs,
    from: &VfsPath,
    to: &VfsPath,
    existing: Existing,
) -> Result<(Outcome, Vec<Omission>)> {
    let links = links_to_mend(fs, from).await?;
    if !links.is_empty() && fs.mount_point(from).folded() != fs.mount_point(to).folded() {
        // Moving it onto itself changes nothing, but tells whether it may be taken away.
        match fs.rename(from, from, Existing::Keep).await {
            Err(error) if error.kind() != ErrorKind::Overlap => return Err(error),
            _ => {}
        }
        let copy = IndependentCopy::run(fs, from, to, existing, links, Purpose::Move);
        let transfer = Transfer::new(fs, fs);
        return transfer.between_mounts(from, to, transfer.rename_by(from, copy)).await;
    }
    let mut retargeted = Vec::new();
    for link in links {
        let resolved = match fs.resolve(&link.path, Links::Follow).await {
            Err(error) if is_dead_end(&error) => None,
            resolved => Some(resolved?),
        };
        let path = target::rebased(&link.path, from, to)?;
        let target = target::after_move(&link, resolved.as_ref(), from, to)?;
        retargeted.extend((target != link.target).then_some(Link { path, target }));
    }
    let (outcome, mut omissions) = (fs.rename(from, to, existing).await?, Vec::new());
    for Link { path, target } in retargeted {
        if let Err(cause) = within_folder_of(fs, &path, retarget(fs, &path, &target)).await {
            omissions.push(Omission { link: path, cause });
        }
    }
    Ok((outcome, omissions))
}

/// Whether following a link failed because of where it leads, and not because of the storage.
fn is_dead_end(error: &Error) -> bool {
    use ErrorKind::{Forbidden, LinkLoop, NotFound, TooLong};
    matches!(error.kind(), Forbidden | LinkLoop | NotFound | TooLong)
}

async fn links_to_mend(fs: &dyn Vfs, top: &VfsPath) -> Result<Vec<Link>> {
    let (mut walk, mut links) = (Walk::new(fs, top, Detail::Basic), Vec::new());
    loop {
        match walk.next().await {
            Ok(None) => return Ok(links),
            Ok(Some((path, entry))) => {
                let depth = path.depth() - top.depth();
                let target = entry.target.filter(|target| !target::stays_within(target, depth));
                links.extend(target.map(|target| Link { path, target }));
            }
            // No client sees the links in a folder that cannot be listed.
            Err(error) if is_dead_end(&error) => {}
            Err(error) => return Err(error),
        }
        if links.len() > MAX_LINKS {
            let cause = format!("more than {MAX_LINKS} links lead out of it; take it in parts");
            return Err(top.error(ErrorKind::Forbidden, cause));
        }
    }
}

/// Gives a link another target, in one step.
async fn retarget(fs: &dyn Vfs, link: &VfsPath, target: &str) -> Result<()> {
    let staging = Transfer::staging_path(link)?;
    fs.symlink(&staging, target).await?;
    let renamed = fs.rename(&staging, link, Existing::Replace).await;
    if renamed.is_err() {
        let _ = fs.discard(&staging).await;
    }
    renamed.map(drop)
}

/// Runs a `change` to `member`, even in a folder whose mode is read-only, and gives that folder
/// its time and mode back. Only its owner may set those, and the change stands without them.
async fn within_folder_of<T>(
    fs: &dyn Vfs,
    member: &VfsPath,
    change: impl Future<Output = Result<T>>,
) -> Result<T> {
    const OWNER_WRITES: u32 = 0o200;
    let folder = member.parent().unwrap_or_else(VfsPath::root);
    let before = fs.stat(&folder, Links::Keep, Detail::Basic).await?;
    let mut restore = Update::modified(before.modified);
    if before.mode & OWNER_WRITES == 0 {
        let mut open = Update::default();
        (open.mode, restore.mode) = (Some(before.mode | OWNER_WRITES), Some(before.mode));
        let _ = fs.update(&folder, open).await;
    }
    let changed = change.await;
    let _ = fs.update(&folder, restore).await;
    changed
}
