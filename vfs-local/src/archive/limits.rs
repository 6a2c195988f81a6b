//! How much an archive holds, and how much it may.

use std::io;
use std::os::fd::AsFd;
use std::sync::atomic::{AtomicBool, AtomicI64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use vfs_core::VfsPath;

use crate::archive::folder::{Archive, Upkeep};
use crate::archive::measure::ENTRY_BYTES;
use crate::archive::registry::Archives;
use crate::archive::settings::Rules;
use crate::archive::thinning;
use crate::sys::{Directory, os};

/// Without a rule on size, history takes this part of its disk.
const DISK_PART: u64 = 10;
/// This part of that is for the journal, within the bounds that keep reading it through bearable.
const JOURNAL_PART: u64 = 16;
const LEAST_JOURNAL_BYTES: u64 = 256 << 10;
const MOST_JOURNAL_BYTES: u64 = 256 << 20;
/// History gives way once less than this part of the disk is free, or on a large disk so many bytes.
const RESERVE_PART: u64 = 20;
const MOST_RESERVE_BYTES: u64 = 2 << 30;
const MOST_RESERVE_INODES: u64 = 10_000;
/// For so long, the bytes that undo a restore are not counted again.
const EXEMPTION_LIFE: Duration = Duration::from_secs(15);
/// The size assumed of a disk that tells none.
const UNKNOWN_DISK_BYTES: u64 = 10 << 30;

/// The totals of what an archive holds, as far as its journal has been read.
#[derive(Clone, Copy, Default)]
pub(crate) struct Tally {
    journal: u64,
    pub journal_bytes: u64,
    /// The bytes that kept entries take on the disk.
    pub cost: u64,
    /// The sizes of the kept files.
    pub size: u64,
}

/// This process's counts of one archive.
#[derive(Default)]
pub(crate) struct Usage {
    tally: Mutex<Tally>,
    is_doubted: AtomicBool,
    /// How many more bytes can be kept before the limit needs a look.
    room: AtomicI64,
    /// The bytes that last did not count against the limit on size, and when that was.
    exempt: Mutex<Option<(u64, Instant)>>,
    /// Whether anything has changed since the upkeep last looked.
    has_news: AtomicBool,
    /// Whether an event may not have reached the disk.
    pub(super) is_unsynced: AtomicBool,
    /// Held while the settings are rewritten.
    pub(super) settings: Mutex<()>,
}

impl Usage {
    /// Has the next look count anew.
    pub fn doubt(&self) {
        self.is_doubted.store(true, Relaxed);
        self.has_news.store(true, Relaxed);
    }

    pub fn take_news(&self) -> bool {
        self.has_news.swap(false, Relaxed)
    }

    pub(super) fn add(&self, cost: u64) {
        self.room.fetch_sub(cost.min(1 << 50) as i64, Relaxed);
        self.has_news.store(true, Relaxed);
    }
}

/// What a disk allows history now, in bytes.
#[derive(Clone, Copy)]
pub(crate) struct Budget {
    /// The most that kept entries may take.
    pub most: u64,
    pub most_journal: u64,
    pub(super) available: u64,
    pub(super) reserve: u64,
}

impl Budget {
    pub fn of(directory: &Directory, rules: &Rules) -> io::Result<Self> {
        let disk = rustix::fs::fstatvfs(directory)?;
        let (size, mut available) = match disk.f_blocks {
            0 => (UNKNOWN_DISK_BYTES, u64::MAX),
            all => (all.saturating_mul(disk.f_frsize), disk.f_bavail.saturating_mul(disk.f_frsize)),
        };
        let (share, reserve) = (size / DISK_PART, (size / RESERVE_PART).min(MOST_RESERVE_BYTES));
        // A lack of inodes counts as one of space. Only local filesystems are sure to count them.
        let lacking =
            (disk.f_files / RESERVE_PART).min(MOST_RESERVE_INODES).saturating_sub(disk.f_favail);
        if lacking > 0 && os::has_trusted_cache(directory.as_fd()) {
            available = available.min(reserve.saturating_sub(lacking * ENTRY_BYTES));
        }
        let journal = (share / JOURNAL_PART).min(MOST_JOURNAL_BYTES);
        let most = rules.bytes.unwrap_or(share - journal);
        Ok(Self { most, most_journal: journal.max(LEAST_JOURNAL_BYTES), available, reserve })
    }

    /// The most that the disk has room to keep if `held` bytes are now, and a write needs so many more.
    fn spare(self, held: u64, needed: u64) -> u64 {
        held.saturating_add(self.available).saturating_sub(self.reserve).saturating_sub(needed)
    }

    /// Whether a copy of so many bytes would leave the disk its reserve.
    pub(super) fn has_room_for(self, bytes: u64) -> bool {
        self.available >= self.reserve.saturating_add(bytes)
    }

    /// Whether an entry of this cost would stay. `held` is asked only on a disk that is nearly full.
    pub fn admits(self, cost: u64, held: impl FnOnce() -> io::Result<u64>) -> io::Result<bool> {
        Ok(cost <= thinning::target(self.most)
            && (self.available >= self.reserve || self.spare(held()?, 0) > 0))
    }
}

impl Archive {
    pub fn budget(&self, rules: &Rules) -> io::Result<Budget> {
        Budget::of(&self.directory, rules)
    }

    /// Reads only the events that are new since the last call, unless something has been erased.
    pub fn tally(&self) -> io::Result<Tally> {
        let mut known = self.usage.tally.lock();
        let is_doubted = self.usage.is_doubted.swap(false, Relaxed);
        let earlier = std::mem::take(&mut *known);
        let journal = self.journal()?;
        let is_valid = !is_doubted && earlier.journal == journal.header.id;
        let mut tally = if is_valid { earlier } else { Tally::default() };
        for event in journal.backward() {
            let event = event?;
            if event.offset < tally.journal_bytes {
                break;
            }
            if let Some(kept) = event.held() {
                tally.cost = tally.cost.saturating_add(kept.cost);
                tally.size = tally.size.saturating_add(event.old.map_or(0, |old| old.size));
            }
        }
        *known = Tally { journal: journal.header.id, journal_bytes: journal.end, ..tally };
        Ok(*known)
    }

    /// Syncs the events of overwrites, which do not wait for that themselves.
    pub fn sync_journal(&self) -> io::Result<()> {
        match self.root.syncs && self.usage.is_unsynced.swap(false, Relaxed) {
            true => self.journal()?.file.sync_all(),
            false => Ok(()),
        }
    }

    /// Brings what is kept within its limit, with room on the disk for `needed` more bytes. Returns
    /// whether anything was erased.
    pub fn fit(&self, rules: &Rules, needed: u64, upkeep: Upkeep) -> io::Result<bool> {
        let has_erased = self.fit_size(rules, upkeep)?;
        let (budget, held) = (self.budget(rules)?, self.tally()?.cost);
        if held <= budget.spare(held, needed) {
            return Ok(has_erased);
        }
        let Some(eraser) = self.eraser(upkeep)? else { return Ok(has_erased) };
        // Whoever had the right to erase before may have made room.
        let (budget, cause) = (self.budget(rules)?, "the disk is nearly full");
        Ok(thinning::fit(eraser, rules, cause, |held| budget.spare(held, needed))? || has_erased)
    }

    /// Applies the limit on size. Returns whether anything was erased.
    fn fit_size(&self, rules: &Rules, upkeep: Upkeep) -> io::Result<bool> {
        let is_fresh =
            |(_, at): &(u64, Instant)| upkeep == Upkeep::IfIdle && at.elapsed() < EXEMPTION_LIFE;
        let exempt = self.usage.exempt.lock().filter(is_fresh).map_or(0, |(bytes, _)| bytes);
        let (most, held) = (self.budget(rules)?.most, self.tally()?.cost.saturating_sub(exempt));
        // With a least step, saves beside a limit that others' trash fills do not each read the journal.
        let room = most.saturating_sub(held).max(most / 100);
        self.usage.room.store(room.min(1 << 60) as i64, Relaxed);
        if held <= most {
            return Ok(false);
        }
        let Some(eraser) = self.eraser(upkeep)? else { return Ok(false) };
        let (has_erased, exempt) = thinning::fit_size(eraser, rules, most)?;
        *self.usage.exempt.lock() = Some((exempt, Instant::now()));
        Ok(has_erased)
    }
}

/// None of these may be called under a path lock, for a restore waits for those while it pins an archive.
impl Archives {
    /// The most that history may take on the disk of a resolved path.
    pub fn limit_at(&self, path: &VfsPath) -> io::Result<u64> {
        let archive = self.holding(path)?;
        let directory = archive.as_ref().map_or(&self.root.directory, |it| &it.directory);
        Ok(Budget::of(directory, &self.rules())?.most)
    }

    /// Applies the limit on size once enough has been kept. Otherwise it costs no system call.
    pub fn after_change(&self, path: &VfsPath) {
        if self.usage_at(path).is_some_and(|usage| usage.room.load(Relaxed) < 0)
            && let Ok(Some(archive)) = self.holding(path)
        {
            warn_of(archive.fit(&self.rules_of(&archive), 0, Upkeep::IfIdle));
        }
    }
}

pub(super) fn warn_of(outcome: io::Result<bool>) -> bool {
    outcome.inspect_err(|error| tracing::warn!(%error, "cannot thin history")).unwrap_or(false)
}
