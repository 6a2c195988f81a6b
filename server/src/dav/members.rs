//! The members of a collection as clients see them: links stand for their targets, and what
//! cannot be served is left out.

use std::sync::Arc;

use futures_util::TryStreamExt;
use vfs_core::{Detail, Entry, ErrorKind, Kind, Links, Listing, Result, Vfs, VfsPath, Walk};

use super::DavRequest;
use crate::config::Switches;

/// A directory that is being listed.
pub(crate) struct Folder {
    /// Relative to the top of the walk.
    pub relative: VfsPath,
    /// Free of links.
    pub resolved: VfsPath,
}

impl Folder {
    /// The resolved path of one of its members.
    pub fn resolve(&self, member: &Entry) -> Result<VfsPath> {
        member.target.as_deref().map_or_else(|| self.resolved.join(&member.name), VfsPath::new)
    }
}

/// One open folder of a walk.
struct Level {
    folder: Arc<Folder>,
    listing: Listing,
    /// Subdirectories from the last page, still to be entered.
    to_enter: Vec<Folder>,
}

/// A walk over a collection's members, a page at a time.
pub(crate) struct Members {
    fs: Arc<dyn Vfs>,
    switches: Switches,
    detail: Detail,
    is_deep: bool,
    /// A request for a pinned path follows none, so it is shown none.
    follows_links: bool,
    levels: Vec<Level>,
    /// Whether it is an error that a folder is gone by the time it is entered.
    pub reports_vanished: bool,
}

impl Members {
    /// The members of the directory at the `resolved` path; if `is_deep`, theirs too.
    pub async fn of(
        request: &DavRequest,
        resolved: &VfsPath,
        detail: Detail,
        is_deep: bool,
    ) -> Result<Self> {
        let (fs, switches) = (request.fs.clone(), request.settings.switches);
        let mut members = Self {
            fs,
            switches,
            detail,
            is_deep,
            follows_links: !request.path.is_pinned(),
            levels: Vec::new(),
            reports_vanished: false,
        };
        members.enter(Folder { relative: VfsPath::root(), resolved: resolved.clone() }).await?;
        Ok(members)
    }

    async fn enter(&mut self, folder: Folder) -> Result<()> {
        let listing = self.fs.list(&folder.resolved, self.detail).await?;
        self.levels.push(Level { folder: Arc::new(folder), listing, to_enter: Vec::new() });
        Ok(())
    }

    /// Some files and directories of one folder. One that is a link has its resolved path as
    /// `target`. A folder comes before its members.
    pub async fn next_page(&mut self) -> Result<Option<(Arc<Folder>, Vec<Entry>)>> {
        while let Some(level) = self.levels.last_mut() {
            if let Some(folder) = level.to_enter.pop() {
                // A link back up is listed, but entering it would never end.
                let is_cycle =
                    self.levels.iter().any(|l| l.folder.resolved.starts_with(&folder.resolved));
                match if is_cycle { Ok(()) } else { self.enter(folder).await } {
                    Err(error) if error.kind() == ErrorKind::NotFound && !self.reports_vanished => {
                    }
                    entered => entered?,
                }
                continue;
            }
            let Some(mut page) = level.listing.try_next().await? else {
                self.levels.pop();
                continue;
            };
            let folder = level.folder.clone();
            for link in page.iter_mut().filter(|it| self.follows_links && it.kind == Kind::Symlink)
            {
                follow(&*self.fs, &folder.resolved, link, self.detail).await?;
            }
            page.retain(|member| is_listed(member, self.switches));
            for directory in page.iter().rev().filter(|entry| self.is_deep && entry.is_dir()) {
                let relative = folder.relative.join(&directory.name)?;
                level.to_enter.push(Folder { relative, resolved: folder.resolve(directory)? });
            }
            return Ok(Some((folder, page)));
        }
        Ok(None)
    }
}

/// For a member whose link, if it is one, has been [followed](follow).
fn is_listed(member: &Entry, switches: Switches) -> bool {
    matches!(member.kind, Kind::File | Kind::Directory) && !switches.hides(&member.name)
}

/// Something that listings leave out beneath the `resolved` folder, if they show no file there.
pub(crate) async fn unlisted_in_empty_tree(
    request: &DavRequest,
    resolved: &VfsPath,
) -> Result<Option<VfsPath>> {
    let (mut walk, mut unlisted) = (Walk::new(&*request.fs, resolved, Detail::Basic), None);
    // The folder itself comes first.
    walk.next().await?;
    while let Some((path, mut member)) = walk.next().await? {
        if member.kind == Kind::Symlink {
            follow(&*request.fs, &path.take(path.depth() - 1), &mut member, Detail::Basic).await?;
        }
        // Finder's window settings are nobody's data, and Finder could not delete what it cannot see.
        let is_disposable =
            member.kind == Kind::File && matches!(&*member.name, ".DS_Store" | "._.DS_Store");
        match is_listed(&member, request.settings.switches) {
            true if member.kind == Kind::File => return Ok(None),
            false if !is_disposable => {
                walk.prune();
                unlisted.get_or_insert(path);
            }
            _ => {}
        }
    }
    Ok(unlisted)
}

/// Puts the target in the link's place. A link that leads nowhere stays a link.
pub(crate) async fn follow(
    fs: &dyn Vfs,
    folder: &VfsPath,
    link: &mut Entry,
    detail: Detail,
) -> Result<()> {
    use ErrorKind::{Forbidden, LinkLoop, NotFound, TooLong};
    let followed = async {
        let resolved = fs.resolve(&folder.join(&link.name)?, Links::Follow).await?;
        Ok::<_, vfs_core::Error>((fs.stat(&resolved, Links::Follow, detail).await?, resolved))
    };
    match followed.await {
        Ok((mut target, resolved)) => {
            (target.name, target.target) =
                (std::mem::take(&mut link.name), Some(resolved.to_string()));
            *link = target;
            Ok(())
        }
        Err(error) if matches!(error.kind(), NotFound | Forbidden | LinkLoop | TooLong) => Ok(()),
        Err(error) => Err(error),
    }
}
