//! One open archive: its locks, its journal, and the folders of what it keeps.
//!
//! An archive is opened for each operation and holds no descriptor in between. So its disk can be
//! unmounted, and any number of processes can share it.

use std::collections::BTreeSet;
use std::fs::File;
use std::io::{self, BufWriter, Seek, SeekFrom, Write};
use std::sync::Arc;
use std::time::SystemTime;

use rustix::fs::{OFlags, StatVfsMountFlags};
use vfs_core::history::names;
use vfs_core::{Kind, RESERVED_NAME, VfsPath};

use crate::archive::event::Event;
use crate::archive::journal::{Header, Journal, State, Tail};
use crate::archive::limits::Usage;
use crate::archive::recovery;
use crate::meta::{access, record_store};
use crate::root::Root;
use crate::root::private_folder::HISTORY;
use crate::sys::{Directory, Place, Status, TempName, erase, fstat};

const JOURNAL: &str = "journal";
/// Locked from the append of an event until its change is made.
const JOURNAL_LOCK: &str = "journal.lock";
/// Locked exclusively while anything is erased, and shared while anything is restored.
const UPKEEP_LOCK: &str = "upkeep.lock";
/// An empty file that each purge replaces.
const PURGED: &str = "purged";

/// The archive of one disk, open.
#[derive(Clone)]
pub(crate) struct Archive {
    pub root: Arc<Root>,
    /// The folder whose history it keeps.
    pub path: VfsPath,
    pub(super) directory: Directory,
    pub(super) status: Status,
    pub usage: Arc<Usage>,
}

/// The sole right to append to a journal, until it is dropped.
pub(super) struct Appender {
    pub journal: Journal,
    tail: Tail,
    _lock: File,
}

impl Appender {
    /// Appends the one event that the lock was taken for.
    pub fn append(&self, event: &mut Event, state: State) -> io::Result<()> {
        self.journal.append(&self.tail, event, state)
    }
}

/// How to take an archive's lock on upkeep.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Upkeep {
    /// Waits until nothing is erased or restored.
    Wait,
    /// Gives up if anything is.
    IfIdle,
}

/// The directory at a path that passes no link. It may lead into an archive.
pub(crate) fn directory_at(root: &Root, path: &VfsPath) -> io::Result<Directory> {
    path.segments().try_fold(root.directory.clone(), |directory, name| directory.at(name).enter())
}

/// The name of the folder for what is kept at `time`.
fn day_of(time: SystemTime) -> String {
    names::moment(time).split('T').next().unwrap_or_default().to_owned()
}

impl Archive {
    /// A number that differs after each purge; none before the first.
    pub fn purge_mark(&self) -> io::Result<Option<u64>> {
        Ok(self.directory.at(PURGED).status()?.map(|status| status.content_hint().0 as u64))
    }

    pub fn note_purge(&self) -> io::Result<()> {
        let mut draft = TempName::new(&self.directory);
        draft.create_file(0o600)?.set_modified(SystemTime::now())?;
        draft.place().replace(self.directory.at(PURGED))?;
        draft.is_vacated = true;
        self.root.sync_directory(&self.directory)
    }

    /// The path from the served folder to what lies at `kept` in the archive of `folder`.
    pub fn location(folder: &VfsPath, kept: &VfsPath) -> Option<VfsPath> {
        folder.join(RESERVED_NAME).and_then(|it| it.join(HISTORY)?.concat(kept)).ok()
    }

    /// The folder of the day in which `kept` lies.
    pub fn day(&self, kept: &VfsPath) -> io::Result<Directory> {
        self.directory.at(kept.take(1).name()).enter()
    }

    /// A free path in the archive for an entry of this name, with the folder that it is in.
    pub(super) fn vacancy(&self, name: &str, is_dir: bool) -> io::Result<(Directory, VfsPath)> {
        let now = SystemTime::now();
        let label = format!("{} {:08x}", names::moment(now), fastrand::u32(..));
        let path = format!("/{}/{}", day_of(now), names::labelled(name, is_dir, &label));
        let path = VfsPath::new(&path).map_err(io::Error::other)?;
        let day = match self.day(&path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                match self.directory.at(&day_of(now)).create_directory(0o700) {
                    Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {}
                    made => made?,
                }
                self.root.sync_directory(&self.directory)?;
                let day = self.day(&path)?;
                self.give_to_owner(&day.open()?);
                day
            }
            day => day?,
        };
        Ok((day, path))
    }

    /// A command that root runs beside a server must leave nothing that the server cannot use.
    pub(super) fn give_to_owner(&self, file: &File) {
        if rustix::process::geteuid().is_root() && self.status.owner != 0 {
            access::set_owner(file, self.status.owner, self.status.group);
        }
    }

    /// Replaces one of the archive's own files, durably.
    pub(super) fn write_file(&self, name: &str, bytes: &[u8]) -> io::Result<()> {
        let temp_name = TempName::new(&self.directory);
        let mut file = temp_name.create_file(0o600)?;
        file.write_all(bytes)?;
        self.publish(&temp_name, &file, name)
    }

    fn publish(&self, temp_name: &TempName, file: &File, name: &str) -> io::Result<()> {
        self.give_to_owner(file);
        self.root.sync(file)?;
        temp_name.place().replace(self.directory.at(name))?;
        self.root.sync_directory(&self.directory)
    }

    /// Opens for writing, or on a disk that is mounted read-only, for reading.
    fn open_file(&self, name: &str) -> io::Result<File> {
        match self.directory.at(name).open(OFlags::RDWR) {
            Err(error) if error.kind() == io::ErrorKind::ReadOnlyFilesystem => {
                self.directory.at(name).open(OFlags::RDONLY)
            }
            file => file,
        }
    }

    /// Opens a lock file, and makes it if it is missing.
    fn lock_file(&self, name: &str) -> io::Result<File> {
        match self.open_file(name) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                match self.directory.at(name).create(0o600) {
                    Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {
                        self.open_file(name)
                    }
                    made => made.inspect(|file| self.give_to_owner(file)),
                }
            }
            file => file,
        }
    }

    pub fn is_read_only(&self) -> io::Result<bool> {
        Ok(rustix::fs::fstatvfs(&self.directory)?.f_flag.contains(StatVfsMountFlags::RDONLY))
    }

    /// An empty one does not count. Without syncs, a power loss can leave that.
    pub(super) fn has_journal(&self) -> bool {
        matches!(self.directory.at(JOURNAL).status(), Ok(Some(status)) if status.size > 0)
    }

    /// Makes the files of a new archive, which has every change after `since`.
    pub(super) fn initialize(&self, since: SystemTime) -> io::Result<()> {
        self.lock_file(UPKEEP_LOCK)?;
        let lock = self.lock_file(JOURNAL_LOCK)?;
        lock.lock()?;
        match self.directory.at(JOURNAL).status()? {
            Some(status) if status.size > 0 => Ok(()),
            _ => self.write_file(JOURNAL, &Header::line(1, since)?),
        }
    }

    /// Locks the journal, and settles the change that a process was making when it ended.
    pub(super) fn appender(&self) -> io::Result<Appender> {
        let lock = self.lock_file(JOURNAL_LOCK)?;
        lock.lock()?;
        let journal = Journal::new(self.open_file(JOURNAL)?, &self.path)?;
        let tail = journal.tail()?;
        if let Some((event, true)) = &tail.last {
            let settled = recovery::settle(self, event);
            if let Err(error) = settled.and_then(|state| journal.mark(event.offset, state)) {
                let path = &event.path;
                tracing::warn!(?path, %error, "cannot settle a change that was interrupted");
            }
        }
        Ok(Appender { journal, tail, _lock: lock })
    }

    /// The journal, with every change that has been made so far.
    pub fn journal(&self) -> io::Result<Journal> {
        Ok(self.appender()?.journal)
    }

    /// Keeps anything from being erased, and the journal's offsets true, until the result is dropped.
    pub fn pin(&self) -> io::Result<File> {
        let lock = self.lock_file(UPKEEP_LOCK)?;
        lock.lock_shared().map(|()| lock)
    }

    /// Notes that what an event kept has been renamed out of the archive. The caller has a pin.
    pub fn note_return(&self, journal: &Journal, offset: u64) {
        // Readers also notice that it is missing.
        let _ = journal.mark(offset, State::Released);
        self.usage.doubt();
    }

    /// The right to erase; none if it is taken and the caller does not wait.
    pub fn eraser(&self, upkeep: Upkeep) -> io::Result<Option<Eraser<'_>>> {
        let lock = self.lock_file(UPKEEP_LOCK)?;
        match (upkeep, lock.try_lock()) {
            (Upkeep::IfIdle, Err(_)) => return Ok(None),
            _ => lock.lock()?,
        }
        let (journal, days) = (self.journal()?, BTreeSet::new());
        Ok(Some(Eraser { archive: self, journal, days, _lock: lock }))
    }

    /// Erases a file or tree. A tree is first taken out of sight, so that it never shows in part.
    fn erase(&self, place: Place) -> io::Result<()> {
        if place.status()?.is_some_and(|status| status.kind() == Kind::Directory) {
            let doomed = TempName::new(&self.directory);
            // On a full disk the rename can fail.
            return erase(place.rename_new(doomed.place()).map_or(place, |()| doomed.place()));
        }
        record_store::drop_sidecar(place);
        erase(place)
    }
}

/// The sole right to erase from an archive and to rewrite its journal, until it is dropped.
pub(crate) struct Eraser<'a> {
    pub archive: &'a Archive,
    /// The journal as it was when the right was taken.
    pub journal: Journal,
    /// The folders of the days from which something was erased.
    days: BTreeSet<VfsPath>,
    _lock: File,
}

impl Eraser<'_> {
    /// Erases what `event` kept. It needs no free space.
    pub fn release(&mut self, event: &Event) -> io::Result<()> {
        let Some(kept) = event.held() else { return Ok(()) };
        self.archive.usage.doubt();
        match self.archive.day(&kept.path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {}
            day => {
                self.archive.erase(day?.at(kept.path.name()))?;
                self.days.insert(kept.path.take(1));
            }
        }
        // Readers also notice that it is missing, so a full disk may refuse this.
        let _ = self.journal.mark(event.offset, State::Released);
        Ok(())
    }

    /// Like [`release`](Self::release). One entry that cannot be erased must not keep all others.
    pub fn release_or_warn(&mut self, event: &Event) -> bool {
        let warn = |error: &io::Error| tracing::warn!(path = ?event.path, %error, "cannot erase what was kept");
        self.release(event).inspect_err(warn).is_ok()
    }

    /// Erases a member of a kept tree.
    pub fn erase_member(&mut self, member: Place) -> io::Result<()> {
        self.archive.erase(member)?;
        self.archive.root.sync_directory(member.directory)
    }

    /// Makes durable that things are gone.
    pub fn sync(&mut self) -> io::Result<()> {
        let (archive, days) = (self.archive, std::mem::take(&mut self.days));
        days.iter().try_for_each(|day| archive.root.sync_directory(&archive.day(day)?))
    }

    /// Replaces the journal with one that has only the `wanted` of its events, and all that have been
    /// appended meanwhile. Changes wait only while those last are copied.
    ///
    /// Also erases the folders of the days before `expired` that no event refers to, and with them
    /// any files whose events a power loss has taken.
    pub fn rewrite(
        mut self,
        since: SystemTime,
        expired: Option<SystemTime>,
        mut wanted: impl FnMut(&Event) -> bool,
    ) -> io::Result<()> {
        self.sync()?;
        let (archive, old) = (self.archive, &self.journal);
        let temp_name = TempName::new(&archive.directory);
        let (file, mut days) = (temp_name.create_file(0o600)?, BTreeSet::new());
        let mut out = BufWriter::new(&file);
        out.write_all(&Header::line(old.next_number(&old.tail()?), since.max(old.header.since))?)?;
        old.forward(|line, event| {
            if let Some(event) = event.filter(&mut wanted) {
                days.extend(event.held().map(|kept| kept.path.take(1).name().to_owned()));
                out.write_all(line.bytes)?;
            }
            Ok(true)
        })?;
        out.flush()?;
        archive.root.sync(&file)?;

        let appender = archive.appender()?;
        let mut latest = &*appender.journal.file;
        latest.seek(SeekFrom::Start(old.end))?;
        io::copy(&mut latest, &mut out)?;
        out.flush()?;
        archive.publish(&temp_name, &file, JOURNAL)?;
        drop(appender);

        // A change that is under way may have chosen yesterday's folder.
        let yesterday = SystemTime::now() - std::time::Duration::from_secs(24 * 3600);
        let Some(first) = expired.map(|time| day_of(time.min(yesterday))) else { return Ok(()) };
        for member in archive.directory.members()? {
            let name = member?.0;
            let is_day = names::parse_moment(&format!("{name}T00-00-00Z")).is_some();
            if is_day && name < first && !days.contains(&name) {
                archive.erase(archive.directory.at(&name))?;
            }
        }
        Ok(())
    }

    /// Erases the whole archive.
    pub fn erase_all(self) -> io::Result<()> {
        let Archive { root, path, directory, .. } = self.archive;
        let private = directory_at(root, path)?.at(RESERVED_NAME).enter()?;
        if private.at(HISTORY).status()?.map(|it| it.identity())
            == Some(fstat(directory)?.identity())
        {
            let doomed = TempName::new(&private);
            let place = private.at(HISTORY);
            erase(place.rename_new(doomed.place()).map_or(place, |()| doomed.place()))?;
        }
        Ok(())
    }
}
