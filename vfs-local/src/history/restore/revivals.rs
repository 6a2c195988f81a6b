//! Hands the versions of a deleted file to the copy of it that a restore makes.
//!
//! Otherwise they would count as an earlier file's, and be erased with that file's item in the trash.

use std::collections::{HashMap, HashSet};
use std::time::SystemTime;

use vfs_core::{Extent, Kind, Result, VfsPath};

use crate::archive::{Archive, Ending, Recorder, What};
use crate::history::former::Former;
use crate::history::trail::{Content, Trail};

/// The files that have ended since a moment and have versions. No others need a line in the journal.
#[derive(Default)]
pub(super) struct Revivals {
    /// By the id of each archive's journal, since a restore may move the archive itself.
    endings: HashMap<u64, HashSet<Ending>>,
}

impl Revivals {
    pub fn read(archives: &[Archive], time: SystemTime) -> Result<Self> {
        let mut this = Self::default();
        for archive in archives {
            let (journal, mut trail) = (archive.journal()?, Trail::new(&archive.path));
            for event in journal.backward() {
                let event = event?;
                let is_ending = event.time > time && event.old.is_some_and(|old| !old.is_same_file);
                let former = trail.undo(&event, |_| is_ending).former;
                // What the ending itself kept is in the trash, and no version.
                if let Some(ending) = former.and_then(|(_, trace)| trace.fate.ending())
                    && ending.event != event.number
                    && event.held().is_some()
                    && !event.is_trash()
                {
                    this.endings.entry(journal.header.id).or_default().insert(ending);
                }
            }
        }
        Ok(this)
    }

    /// Records that the files in `former` live on in its copy at `path`.
    pub fn record(
        &self,
        by: &Recorder,
        former: &Former,
        path: &VfsPath,
        extent: Extent,
    ) -> Result<()> {
        if self.endings.is_empty() || (former.kind(), extent) == (Kind::Directory, Extent::Alone) {
            return Ok(());
        }
        let Some(archive) = by.archives.holding(path)? else { return Ok(()) };
        let endings = self.endings.get(&archive.journal()?.header.id);
        endings.map_or(Ok(()), |endings| record_in((by, &archive), endings, former, path))
    }
}

fn record_in(
    (by, archive): (&Recorder, &Archive),
    endings: &HashSet<Ending>,
    former: &Former,
    path: &VfsPath,
) -> Result<()> {
    if former.kind() == Kind::Directory {
        for member in former.members(&archive.root)? {
            let (name, was) = member?;
            if let Some(member) = was.entry() {
                record_in((by, archive), endings, &member, &path.join(&name)?)?;
            }
        }
        return Ok(());
    }
    // The number of an event means nothing in another archive.
    let (trace, top) = (&former.node.trace, Archive::location(&archive.path, &VfsPath::root()));
    if matches!((&trace.content, top), (Content::Kept(place, _), Some(top)) if place.starts_with(&top))
        && let Some(ending) = trace.fate.ending().filter(|ending| endings.contains(ending))
    {
        let mut change = by.begin_in(Some(archive.clone()), path, What::Revived, Kind::File);
        change.event.original = Some(ending);
        change.record();
    }
    Ok(())
}
