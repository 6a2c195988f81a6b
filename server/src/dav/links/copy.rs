//! A copy that shares no content with its original.

use std::collections::HashMap;

use futures_util::TryStreamExt;
use vfs_core::{
    Detail, Error, ErrorKind, Existing, Extent, Kind, Links, Outcome, Result, Transfer, Vfs,
    VfsExt, VfsPath,
};

use super::{Link, MAX_LINKS, Omission, is_dead_end, links_to_mend, target, within_folder_of};

/// What the copy is for, which decides the fate of a link that cannot be followed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Purpose {
    /// The link is left out, or a write to it might reach the original's surroundings.
    Copy,
    /// The source will be removed, so nothing may be left out.
    Move,
}

/// A copy that is built beside its destination, and takes its place once no link leaves it.
pub(super) struct IndependentCopy<'a> {
    fs: &'a dyn Vfs,
    purpose: Purpose,
    from: &'a VfsPath,
    staging: &'a VfsPath,
    /// The copies of folders made so far, each with its original. A link that leads into a folder
    /// that it lies in itself stays a link, which also ends every cycle.
    folders: HashMap<VfsPath, VfsPath>,
    /// The links still to be replaced, each with the place of its copy.
    pending: Vec<(Link, VfsPath)>,
    omissions: Vec<Omission>,
}

impl<'a> IndependentCopy<'a> {
    /// `links` are those in `from` that need mending.
    pub async fn run(
        fs: &'a dyn Vfs,
        from: &'a VfsPath,
        to: &VfsPath,
        existing: Existing,
        links: Vec<Link>,
        purpose: Purpose,
    ) -> Result<(Outcome, Vec<Omission>)> {
        let is_overlap = from.reserved_at().is_none() && from.folded().overlaps(&to.folded());
        if links.is_empty() || is_overlap {
            return Ok((fs.copy(from, to, existing, Extent::Tree).await?, Vec::new()));
        }
        if existing == Existing::Keep && fs.find(to, Links::Keep).await?.is_some() {
            return Err(Error::new(ErrorKind::AlreadyExists, to));
        }
        let beside = Transfer::staging_path(to)?;
        // A rule may open the destination and nothing beside it. The copy is then mended in place.
        let staging = if fs.is_writable(&beside) { &beside } else { to };
        let mut copy = IndependentCopy {
            fs,
            purpose,
            from,
            staging,
            folders: HashMap::new(),
            pending: Vec::new(),
            omissions: Vec::new(),
        };
        let built = async {
            let outcome = fs.copy(from, staging, existing, Extent::Tree).await?;
            copy.note_copied(from, staging, links).await?;
            copy.replace_links().await?;
            if staging == to { Ok(outcome) } else { fs.rename(staging, to, existing).await }
        };
        match built.await {
            Ok(outcome) => Ok((outcome, copy.omissions)),
            Err(error) if staging == to => Err(error),
            Err(error) => {
                let _ = fs.discard(staging).await;
                let path = error.path().filter(|path| path.starts_with(staging));
                Err(match path.map(|path| target::rebased(path, staging, to)) {
                    Some(path) => error.at(&path?),
                    None => error,
                })
            }
        }
    }

    /// Takes the copies of `links` out at once, so that none is left if a later step fails.
    async fn note_copied(&mut self, top: &VfsPath, copy: &VfsPath, links: Vec<Link>) -> Result<()> {
        if links.first().is_none_or(|link| link.path != *top) {
            self.folders.insert(copy.clone(), top.clone());
        }
        for link in links {
            let place = target::rebased(&link.path, top, copy)?;
            match within_folder_of(self.fs, &place, self.fs.discard(&place)).await {
                // Another program made the link after the folder was copied.
                Err(error) if error.kind() == ErrorKind::NotFound => {}
                discarded => discarded.map(|()| self.pending.push((link, place)))?,
            }
        }
        Ok(())
    }

    async fn replace_links(&mut self) -> Result<()> {
        let (fs, mut count) = (self.fs, 0);
        while let Some((link, place)) = self.pending.pop() {
            count += 1;
            if count + self.pending.len() > MAX_LINKS {
                let cause = format!("it leads to more than {MAX_LINKS} links; take it in parts");
                return Err(self.from.error(ErrorKind::Forbidden, cause));
            }
            within_folder_of(fs, &place, self.replace(&link, &place)).await?;
        }
        Ok(())
    }

    /// Puts what `link` stands for at the free `place`.
    async fn replace(&mut self, link: &Link, place: &VfsPath) -> Result<()> {
        let fs = self.fs;
        let followed = async {
            let goal = fs.resolve(&link.path, Links::Follow).await?;
            Ok::<_, Error>((fs.stat(&goal, Links::Keep, Detail::Basic).await?.kind, goal))
        };
        let (is_followed, taken) = match followed.await {
            Ok((kind, goal)) => (true, self.take(&goal, kind, place).await),
            Err(error) => (false, Err(error)),
        };
        let error = match taken {
            Err(error) if is_dead_end(&error) => error,
            taken => return taken,
        };
        let is_dangling = !is_followed && error.kind() != ErrorKind::Forbidden;
        // The target's own error would name a path that may be a secret.
        let cause = match error.kind() {
            ErrorKind::LinkLoop => "it is a link to a folder that holds it",
            _ => "it is a link to something that cannot be read",
        };
        let cause = link.path.error(error.kind(), cause);
        match self.purpose {
            Purpose::Copy if is_dangling => {}
            Purpose::Copy => self.omissions.push(Omission { link: link.path.clone(), cause }),
            // Such a link shows nothing here, and to other programs it means what it meant.
            Purpose::Move if is_dangling || (!is_followed && link.target.starts_with('/')) => {
                fs.symlink(place, &link.target).await?
            }
            Purpose::Move => {
                let cause = "it is a link whose target cannot be taken to another mount";
                return Err(link.path.error(ErrorKind::Forbidden, cause));
            }
        }
        Ok(())
    }

    /// Copies the resolved path `goal` to `place`, or links to its copy in a folder above `place`.
    async fn take(&mut self, goal: &VfsPath, kind: Kind, place: &VfsPath) -> Result<()> {
        let fs = self.fs;
        let above = (0..place.depth()).rev().map(|depth| place.take(depth));
        let mut copies = above.filter_map(|copy| self.folders.get_key_value(&copy));
        if let Some((copy, folder)) = copies.find(|(_, folder)| goal.starts_with(folder)) {
            let goal = target::rebased(goal, folder, copy)?;
            return fs.symlink(place, &target::relative(place, &goal)).await;
        }
        if kind != Kind::Directory {
            return fs.copy(goal, place, Existing::Keep, Extent::Alone).await.map(drop);
        }
        if self.from.starts_with(goal) {
            return Err(Error::new(ErrorKind::LinkLoop, goal));
        }
        let mut links = links_to_mend(fs, goal).await?;
        links.retain(|link| !link.path.starts_with(self.staging));
        if let Err(error) = self.copy_around_staging(goal, place).await {
            let _ = fs.discard(place).await;
            return Err(error);
        }
        self.note_copied(goal, place, links).await
    }

    /// Copies a tree, without the copy under way, which may lie in it.
    async fn copy_around_staging(&self, top: &VfsPath, place: &VfsPath) -> Result<()> {
        let fs = self.fs;
        if !self.staging.starts_with(top) {
            return fs.copy(top, place, Existing::Keep, Extent::Tree).await.map(drop);
        }
        let folder = fs.stat(top, Links::Keep, Detail::Properties).await?;
        let transfer = Transfer::new(fs, fs);
        transfer.copy_entry(top, &folder, place).await?;
        let mut listing = fs.list(top, Detail::Basic).await?;
        while let Some(page) = listing.try_next().await? {
            for entry in page.iter().filter(|entry| entry.kind != Kind::Other) {
                let member = top.join(&entry.name)?;
                if member != *self.staging {
                    Box::pin(self.copy_around_staging(&member, &place.join(&entry.name)?)).await?;
                }
            }
        }
        fs.update(place, transfer.metadata_for_copy(top, &folder).await?).await
    }
}
