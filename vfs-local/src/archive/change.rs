//! Makes one change so that the journal has it, and the archive has what it replaces or deletes.

use std::io::{self, Write};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::SystemTime;

use vfs_core::backend::{Located, encode_properties};
use vfs_core::history::Actor;
use vfs_core::{Extent, Kind, Properties, VfsPath};

use crate::archive::event::{Departure, Event, Kept, Metadata, Old, What};
use crate::archive::folder::{Appender, Archive};
use crate::archive::journal::State;
use crate::archive::limits::Budget;
use crate::archive::measure::{ENTRY_BYTES, Measure};
use crate::archive::recovery;
use crate::archive::registry::{Archives, is_lasting};
use crate::archive::settings::Rules;
use crate::copier::Copier;
use crate::meta::record_store;
use crate::root::{Node, place};
use crate::sys::{Directory, Place, Status, TempName, erase, os, refusal};

/// Begins changes in the name of one actor.
#[derive(Clone)]
pub(crate) struct Recorder {
    pub archives: Arc<Archives>,
    pub actor: Option<Actor>,
    /// Its changes are steps of a restore.
    pub is_part: bool,
}

/// One change that is about to be made. Where no history is kept, it only runs what it is given.
pub(crate) struct Change<'a> {
    archives: &'a Archives,
    archive: Option<Archive>,
    pub event: Event,
    /// Whether the change may replace or delete something, and whether that is then the same file.
    displaces: Option<bool>,
    /// The status of the entry that was there.
    old: Option<Status>,
    /// The folder in the archive for what is to be kept.
    day: Option<Directory>,
    /// A copy that is kept in place of the old entry itself.
    copy: Option<TempName>,
    /// The old entry is a tree in which files have other hard links.
    has_links: bool,
    /// Why the old entry cannot be kept.
    obstacle: Option<String>,
}

impl Recorder {
    /// Begins a change to the entry `at`, whose path the caller has locked.
    pub fn begin(&self, at: &Located<Node>, what: What, kind: Kind) -> io::Result<Change<'_>> {
        let is_within = kind == Kind::Directory && matches!(what, What::Updated | What::Restored);
        Ok(self.begin_in(self.archives.for_change(at, is_within)?, &at.path, what, kind))
    }

    pub fn begin_in(
        &self,
        archive: Option<Archive>,
        path: &VfsPath,
        what: What,
        kind: Kind,
    ) -> Change<'_> {
        let mut event = Event::new(what, kind, path.clone());
        event.user = self.actor.as_ref().map(|actor| actor.user.clone());
        event.is_guest = self.actor.as_ref().is_some_and(|actor| actor.is_guest);
        event.is_part = self.is_part;
        if what == What::Deleted {
            let outer = self.archives.departures.lock().remove(path);
            event.went = outer.map(|path| Departure { path, has_left_mount: true });
        }
        let (archives, (displaces, old, day, copy, has_links, obstacle)) =
            (&*self.archives, Default::default());
        Change { archives, archive, event, displaces, old, day, copy, has_links, obstacle }
    }

    /// Notes that the entry at `path` will be deleted because it has been copied to the path `outer`
    /// among the mounts. A second call with its own outer path takes that back.
    pub fn announce_departure(&self, path: &VfsPath, outer: &VfsPath) {
        let mut departures = self.archives.departures.lock();
        if departures.remove(path).is_none() || !outer.as_str().ends_with(path.as_str()) {
            departures.insert(path.clone(), outer.clone());
        }
    }

    /// Whether the entry `at` would be kept if it were deleted now.
    pub fn would_keep(&self, at: &Located<Node>) -> vfs_core::Result<bool> {
        let (status, place) = (&at.existing()?.status, place(at)?);
        let Some(archive) = self.archives.foresee(at) else { return Ok(false) };
        let held = || archive.map_or(Ok(0), |archive| Ok(archive.tally()?.cost));
        let budget = Budget::of(place.directory, &self.archives.rules())?;
        Ok(budget.admits(Measure::of(place, status)?.cost, held)?)
    }
}

impl Change<'_> {
    pub fn is_recorded(&self) -> bool {
        self.archive.is_some()
    }

    /// The folder of the archive that records it.
    pub fn archive_folder(&self) -> Option<&VfsPath> {
        self.archive.as_ref().map(|archive| &archive.path)
    }

    /// Prepares to keep whatever is at `place`. It must come before that entry's sidecar is replaced.
    pub fn displace(&mut self, place: Place, is_same_file: bool) -> io::Result<()> {
        self.displaces = Some(is_same_file);
        self.keep_nothing();
        (self.event.old, self.obstacle) = (None, None);
        let Some(archive) = self.archive.clone() else { return Ok(()) };
        self.old = place.status()?;
        let Some(status) = self.old else { return Ok(()) };
        let (measure, kind) = (Measure::of(place, &status)?, status.kind());
        let is_dir = kind == Kind::Directory;
        self.event.old = Some(Old {
            kind,
            size: measure.size,
            seal: if is_dir { measure.changed } else { status.modified },
            is_same_file: is_same_file && (kind, self.event.kind) == (Kind::File, Kind::File),
            is_empty: is_dir && measure.entries == 1,
        });
        let budget = archive.budget(&self.archives.rules_of(&archive))?;
        if !budget.admits(measure.cost, || Ok(archive.tally()?.cost))? {
            self.obstacle = Some("it is too large for the room that history has".into());
            return Ok(());
        }
        let prepared = archive.vacancy(place.name, is_dir).and_then(|(day, path)| {
            let mut cost = measure.cost;
            if kind == Kind::File {
                let kept = day.at(path.name());
                cost += record_store::keep_sidecar(&archive.root, place, kept)?;
            }
            (self.event.kept, self.day) =
                (Some(Kept { path, cost, since: measure.since }), Some(day));
            Ok(())
        });
        self.tolerate(prepared)?;
        self.has_links = measure.has_links && is_dir;
        if measure.has_links && !is_dir && budget.has_room_for(measure.cost) {
            // A write through the other link would alter what is kept. Without room for a copy,
            // the file itself is still better than nothing.
            let _ = self.copy_old(place);
        }
        Ok(())
    }

    /// Prepares to record what an entry is like before an update, with its `properties` if they change.
    pub fn remember(&mut self, status: &Status, properties: Option<&Properties>) {
        let Some(archive) = &self.archive else { return };
        let mut had_other_properties = properties.is_some();
        if let Some(bytes) = properties.filter(|it| !it.is_empty()).map(encode_properties) {
            let name = format!("{}.properties", self.event.path.name());
            let saved = archive.vacancy(&name, false).and_then(|(day, path)| {
                let cost = (bytes.len() as u64).next_multiple_of(ENTRY_BYTES);
                let mut file = day.at(path.name()).create(0o600)?;
                archive.give_to_owner(&file);
                self.event.kept = Some(Kept { path, cost, since: status.changed });
                self.day = Some(day);
                file.write_all(&bytes)
            });
            if saved.is_err() {
                had_other_properties = false;
                self.erase_properties();
            }
        }
        let (size, mode, modified) = (status.size, status.mode & 0o7777, status.modified);
        self.event.before = Some(Metadata { size, mode, modified, had_other_properties });
    }

    /// Records a change that has been made, and that has neither moved nor displaced anything. The
    /// change stands even if this fails.
    pub fn record(mut self) {
        let Some(archive) = self.archive.clone() else { return };
        match archive.appender().and_then(|it| it.append(&mut self.event, State::Done)) {
            Ok(()) => self.count(&archive),
            Err(error) => self.report_gap(&error),
        }
    }

    /// Records the change and makes it through `act`, which learns whether the old entry has left
    /// `place` for the archive. It stays there if `act` `can_replace` it in one step. Gives the event
    /// if something was kept. The caller syncs the folder of `place`.
    pub fn carry_out<E: From<io::Error>>(
        mut self,
        place: Place,
        can_replace: bool,
        act: impl FnOnce(bool) -> Result<(), E>,
    ) -> Result<Option<Event>, E> {
        let Some(archive) = self.archive.clone() else {
            self.check_reversible(place)?;
            return act(false).map(|()| None);
        };
        // Another program may have got in since the change began.
        if let Some(is_same_file) = self.displaces
            && place.status()?.map(|now| now.etag()) != self.old.map(|old| old.etag())
        {
            self.displace(place, is_same_file)?;
        }
        if self.old.is_none() && !self.event.is_move() {
            return act(false).map(|()| self.record()).map(|()| None);
        }
        self.check_reversible(place)?;
        let mut gap = None;
        let mut attempt = |this: &mut Self| {
            let open_gap = || gap = gap.take().or_else(|| archive.root.open_gap());
            this.write_ahead(&archive, place, can_replace, open_gap)
        };
        let mut begun = attempt(&mut self);
        // overlayfs cannot rename the folders of its lower layers, nor anyone a folder that is read-only.
        if begun.as_ref().is_err_and(is_lasting) && self.copy_old(place).is_ok_and(|made| made) {
            begun = attempt(&mut self);
        }
        let begun = match self.tolerate(begun)? {
            Some(begun) => Some(begun),
            None => {
                self.check_reversible(place)?;
                attempt(&mut self).inspect_err(|error| self.report_gap(error)).ok()
            }
        };
        let Some((appender, is_vacated)) = begun else {
            return act(false).map(|()| self.report_loss()).map(|()| None);
        };
        let acted = act(is_vacated);
        let state = if acted.is_ok() { State::Done } else { self.roll_back(&archive, place) };
        // If this fails, the next change settles the event.
        let _ = appender.journal.mark(self.event.offset, state);
        let journal = appender.journal.clone();
        drop((appender, gap));
        acted?;

        self.report_loss();
        let day = self.day.clone();
        self.count(&archive);
        let Some((day, kept)) = day.zip(self.event.kept.as_ref()) else { return Ok(None) };
        if self.has_links && is_vacated {
            unshare(&archive, &self.archives.rules(), day.at(kept.path.name()));
        }
        // An overwrite adds no sync: its version may be missing after a power loss, but nothing else.
        if is_vacated || self.event.is_trash() {
            archive.root.sync_directory(&day)?;
            archive.root.sync(&journal.file)?;
        }
        if let Some(old) = self.event.old.filter(|old| old.kind == Kind::Directory && !old.is_empty)
        {
            // Only then does any write to one of its files show as later than the seal.
            os::wait_for_tick_after(old.seal.min(SystemTime::now()));
        }
        Ok(Some(self.event.clone()))
    }

    /// Refuses a step of a restore that would end the entry at `place` without keeping it. The plan
    /// cannot foresee every obstacle, since the earlier steps take room.
    fn check_reversible(&self, place: Place) -> io::Result<()> {
        let Event { is_part, kept, went, .. } = &self.event;
        let is_unkept = self.displaces.is_some() && kept.is_none() && went.is_none();
        match *is_part && is_unkept && place.status()?.is_some() {
            true => Err(refusal("history cannot keep it, so the restore could not be undone")),
            false => Ok(()),
        }
    }

    /// Appends the event as pending, and puts the old entry in the archive. Tells whether that has
    /// vacated `place`; if something is to follow there, `before_gap` runs first.
    fn write_ahead(
        &mut self,
        archive: &Archive,
        place: Place,
        can_replace: bool,
        before_gap: impl FnOnce(),
    ) -> io::Result<(Appender, bool)> {
        let appender = archive.appender()?;
        appender.append(&mut self.event, State::Pending)?;
        let secure = || {
            let Some(kept) = self.kept_place() else { return Ok(false) };
            if let Some(copy) = &self.copy {
                return copy.place().rename_new(kept).map(|()| false);
            }
            if can_replace && place.link(kept).is_ok() {
                return Ok(false);
            }
            if self.event.what != What::Deleted {
                // After a crash between the two renames, only the event tells what to put back.
                archive.root.sync(&appender.journal.file)?;
                before_gap();
            }
            place.rename_new(kept).map(|()| true)
        };
        match secure() {
            Ok(is_vacated) => Ok((appender, is_vacated)),
            Err(error) => appender.journal.mark(self.event.offset, State::Void).and(Err(error)),
        }
    }

    /// Takes the old entry out of the archive after the change has failed.
    fn roll_back(&mut self, archive: &Archive, place: Place) -> State {
        let Some(kept) = self.kept_place() else { return State::Void };
        let old = self.old.map(|old| old.identity());
        let undone = place.status().and_then(|now| match now {
            None => recovery::put_back(archive, kept, place),
            Some(now) if Some(now.identity()) == old => erase(kept),
            Some(_) => Err(io::ErrorKind::AlreadyExists.into()),
        });
        if undone.is_ok() {
            return State::Void;
        }
        // The archive has the only copy, so history must show it.
        self.count(archive);
        State::Done
    }

    /// Has a copy kept in place of the old entry. Returns false if there is one already, or no need.
    fn copy_old(&mut self, place: Place) -> vfs_core::Result<bool> {
        let (Some(archive), Some(status), None) = (&self.archive, &self.old, &self.copy) else {
            return Ok(false);
        };
        let Some(kept) = self.kept_place() else { return Ok(false) };
        let copy = TempName::new(&archive.directory);
        let made = Copier::faithful(&archive.root, Extent::Tree);
        let made = made.entry(place, status, copy.place(), kept, 0)?;
        if let Some(top) = made.filter(|_| status.kind() == Kind::Directory && archive.root.syncs) {
            os::sync_tree(&top.file).map_err(io::Error::from)?;
        }
        if let Some((old, now)) = self.event.old.as_mut().zip(copy.place().status()?) {
            old.seal = if old.kind == Kind::Directory { old.seal } else { now.modified };
        }
        self.copy = Some(copy);
        Ok(true)
    }

    /// Goes on without keeping anything after a failure that would only recur. Any other fails the
    /// change, for the caller expects a way back.
    fn tolerate<T>(&mut self, outcome: io::Result<T>) -> io::Result<Option<T>> {
        match outcome {
            Err(error) if is_lasting(&error) => {
                self.keep_nothing();
                self.obstacle.get_or_insert(error.to_string());
                Ok(None)
            }
            outcome => outcome.map(Some),
        }
    }

    fn kept_place(&self) -> Option<Place<'_>> {
        Some(self.day.as_ref()?.at(self.event.kept.as_ref()?.path.name()))
    }

    fn keep_nothing(&mut self) {
        self.kept_place().inspect(|&kept| record_store::drop_sidecar(kept));
        (self.event.kept, self.day, self.copy) = (None, None, None);
    }

    fn erase_properties(&mut self) {
        self.kept_place().inspect(|kept| drop(kept.unlink()));
        self.keep_nothing();
    }

    /// Books the recorded event. What it kept is no longer this change's to clean up.
    fn count(&mut self, archive: &Archive) {
        self.day = None;
        archive.usage.is_unsynced.store(true, Relaxed);
        archive.usage.add(self.event.kept.as_ref().map_or(0, |kept| kept.cost));
    }

    fn report_gap(&self, error: &io::Error) {
        tracing::warn!(path = ?self.event.path, %error, "a change is missing from history");
    }

    fn report_loss(&self) {
        if let Some((cause, old)) = self.obstacle.as_ref().zip(self.event.old) {
            let (path, bytes) = (&self.event.path, old.size);
            tracing::warn!(?path, bytes, "history does not keep what was here: {cause}");
        }
    }
}

impl Drop for Change<'_> {
    fn drop(&mut self) {
        if self.event.before.is_some() { self.erase_properties() } else { self.keep_nothing() }
    }
}

/// Replaces the files in a kept tree that have other hard links with copies, as far as there is room.
fn unshare(archive: &Archive, rules: &Rules, place: Place) {
    let Ok(Some(status)) = place.status() else { return };
    if status.kind() == Kind::Directory {
        let Ok(directory) = place.enter() else { return };
        for (name, _) in directory.members().into_iter().flatten().map_while(Result::ok) {
            unshare(archive, rules, directory.at(&name));
        }
    } else if status.kind() == Kind::File
        && status.links > 1
        && archive.budget(rules).is_ok_and(|budget| budget.has_room_for(status.size))
    {
        let (copy, copier) =
            (TempName::new(&archive.directory), Copier::faithful(&archive.root, Extent::Tree));
        if copier.entry(place, &status, copy.place(), place, 0).is_ok() {
            let _ = copy.place().replace(place);
        }
    }
}
