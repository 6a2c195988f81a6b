//! Chooses what goes when history takes too much: what lived briefest first, then the oldest, and
//! each owner's own before anybody else's.

use std::collections::{BinaryHeap, HashMap, HashSet};
use std::io;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use vfs_core::{VfsPath, fold_name};

use crate::archive::event::{Event, Kept, What};
use crate::archive::folder::{Archive, Eraser, Upkeep};
use crate::archive::settings::Rules;

const DAY: Duration = Duration::from_secs(24 * 3600);
/// How many entries one reading of the journal chooses, which bounds its memory.
const BATCH_ENTRIES: usize = 100_000;

/// What the history of a folder still takes after [`LocalFs::thin_history`](crate::LocalFs::thin_history).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct HistoryUse {
    /// The bytes that no allowance may take. It is 0 if all history fits the allowance.
    pub protected_bytes: u64,
    /// About how many bytes the records of its changes take. They go only with age or a purge.
    pub record_bytes: u64,
    /// Whether the retention rules protect all history, and not only that of a day ago.
    pub is_forever: bool,
}

/// Thinning goes a tenth below the limit, so that it reads the journal once for many changes.
pub(super) fn target(limit: u64) -> u64 {
    limit - limit / 10
}

/// Thins a whole archive for lack of room, to the limit that follows from what it holds. Returns whether
/// anything went.
pub(super) fn fit(
    eraser: Eraser,
    rules: &Rules,
    cause: &str,
    limit: impl FnOnce(u64) -> u64,
) -> io::Result<bool> {
    let mut thinning = Thinning::new(eraser, VfsPath::root(), rules, None, |_, _| false)?;
    let limit = limit(thinning.total);
    thinning.run(limit, target(limit), cause)
}

/// Thins a whole archive to its `limit` on size. Returns whether anything went, and the bytes that do
/// not count since they undo a restore.
pub(super) fn fit_size(eraser: Eraser, rules: &Rules, limit: u64) -> io::Result<(bool, u64)> {
    let mut thinning =
        Thinning::new(eraser, VfsPath::root(), rules, Some(Undoable::new()), |_, _| false)?;
    let has_erased = thinning.run(limit, target(limit), "it has reached its limit on size")?;
    Ok((has_erased, thinning.exempt))
}

/// Tells the steps of each user's latest restore, for a day. What they kept is that restore's undo.
///
/// If it counted, it would either go first, being short-lived, or push out all other history. Only the
/// latest is exempt, so that restoring again and again cannot fill the disk.
struct Undoable {
    day_ago: SystemTime,
    /// Where in the journal each user's latest restore begins.
    starts: HashMap<Option<Arc<str>>, u64>,
}

impl Undoable {
    fn new() -> Self {
        Self { day_ago: SystemTime::now() - DAY, starts: HashMap::new() }
    }

    /// Takes in the next older event.
    fn note(&mut self, event: &Event) {
        if event.what == What::Restored {
            self.starts.entry(event.user.clone()).or_insert(event.offset);
        }
    }

    /// All later events must have been noted.
    fn has(&self, event: &Event) -> bool {
        event.is_part
            && event.time > self.day_ago
            && self.starts.get(&event.user).is_none_or(|&start| start < event.offset)
    }
}

impl Archive {
    /// Frees about so many `bytes` for an upload by `user` to a resolved path, from the history that
    /// belongs to the same owner and did not exist a day ago. Returns whether anything went.
    pub(super) fn take_own(
        &self,
        rules: &Rules,
        (path, user): (&VfsPath, Option<&str>),
        bytes: u64,
    ) -> io::Result<bool> {
        let Some(eraser) = self.eraser(Upkeep::Wait)? else { return Ok(false) };
        let homes = rules.homes.as_ref().map(VfsPath::folded);
        let (day_ago, sender) = (SystemTime::now() - DAY, owner_of(homes.as_ref(), path, user));
        let is_protected = |event: &Event, kept: &Kept| {
            kept.since <= day_ago
                || owner_of(homes.as_ref(), &event.path, event.user.as_deref()) != sender
        };
        let mut thinning =
            Thinning::new(eraser, VfsPath::root(), rules, Some(Undoable::new()), is_protected)?;
        let goal = thinning.protected
            + target((thinning.total - thinning.protected).saturating_sub(bytes));
        let pass = Pass { is_own: false, takes_trash: true, floor: 0, goal };
        thinning.run_passes(&[pass], &HashSet::new(), "an upload of unknown length needs the room")
    }

    /// Brings the history beneath `folder` within a quota's `allowance`, as far as that takes nothing
    /// protected, and adds to `left` what remains.
    pub fn fit_allowance(
        &self,
        rules: &Rules,
        folder: &VfsPath,
        allowance: u64,
        left: &mut HistoryUse,
    ) -> io::Result<()> {
        let tally = self.tally()?;
        if tally.cost.max(tally.journal_bytes) <= allowance {
            return Ok(());
        }
        let Some(eraser) = self.eraser(Upkeep::Wait)? else { return Ok(()) };
        let (day_ago, is_forever) = (SystemTime::now() - DAY, rules.retention().age.is_none());
        let is_protected = |event: &Event, kept: &Kept| {
            is_forever || (kept.since <= day_ago && day_ago < event.time)
        };
        let mut thinning =
            Thinning::new(eraser, folder.folded(), rules, Some(Undoable::new()), is_protected)?;
        thinning.run(allowance, allowance, "it has reached the allowance of a quota")?;
        left.protected_bytes += thinning.protected;
        left.record_bytes += thinning.record_bytes;
        left.is_forever = is_forever;
        Ok(())
    }
}

/// In a home, history belongs to that home. Elsewhere it belongs to the `user` who made the change.
fn owner_of(homes: Option<&VfsPath>, path: &VfsPath, user: Option<&str>) -> String {
    let homes = homes.filter(|homes| path.folded().starts_with(homes));
    let home = homes.and_then(|homes| path.segments().nth(homes.depth()));
    fold_name(home.or(user).unwrap_or_default()).into_owned()
}

/// The order in which kept entries go.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Rank {
    /// For how long it was live, counted up to a day.
    life: Duration,
    /// Its place in the journal, and so its age.
    offset: u64,
}

/// Whose entries one pass may take.
#[derive(Clone, Copy)]
struct Pass {
    /// Only those of the owners whose latest changes went over the limit.
    is_own: bool,
    takes_trash: bool,
    /// Nobody who has this much or less loses anything.
    floor: u64,
    /// It ends once history takes no more than this.
    goal: u64,
}

/// One run over the history beneath a folder.
struct Thinning<'a, F> {
    eraser: Eraser<'a>,
    folder: VfsPath,
    homes: Option<VfsPath>,
    is_protected: F,
    /// What neither counts nor goes, and its bytes.
    undoable: Option<Undoable>,
    exempt: u64,
    total: u64,
    protected: u64,
    record_bytes: u64,
    by_owner: HashMap<String, u64>,
}

impl<'a, F: Fn(&Event, &Kept) -> bool> Thinning<'a, F> {
    fn new(
        eraser: Eraser<'a>,
        folder: VfsPath,
        rules: &Rules,
        undoable: Option<Undoable>,
        is_protected: F,
    ) -> io::Result<Self> {
        let (homes, mut end) = (rules.homes.as_ref().map(VfsPath::folded), eraser.journal.end);
        let (exempt, total, protected, record_bytes, by_owner) = Default::default();
        let mut this = Self {
            eraser,
            folder,
            homes,
            is_protected,
            undoable,
            exempt,
            total,
            protected,
            record_bytes,
            by_owner,
        };
        for event in this.eraser.journal.backward() {
            let event = event?;
            let line_bytes = std::mem::replace(&mut end, event.offset) - event.offset;
            this.record_bytes += if this.is_concerned(&event) { line_bytes } else { 0 };
            this.undoable.iter_mut().for_each(|undoable| undoable.note(&event));
            if this.is_exempt(&event) {
                this.exempt += event.held().map_or(0, |kept| kept.cost);
            } else if let Some(kept) = this.held(&event) {
                this.total += kept.cost;
                this.protected += if (this.is_protected)(&event, kept) { kept.cost } else { 0 };
                let owner = this.owner(&event);
                *this.by_owner.entry(owner).or_default() += kept.cost;
            }
        }
        Ok(this)
    }

    /// History counts where it arose, so moving a folder away does not renew an allowance.
    fn is_concerned(&self, event: &Event) -> bool {
        self.folder.is_root() || event.path.folded().starts_with(&self.folder)
    }

    fn is_exempt(&self, event: &Event) -> bool {
        self.undoable.as_ref().is_some_and(|undoable| undoable.has(event))
    }

    fn held<'e>(&self, event: &'e Event) -> Option<&'e Kept> {
        event.held().filter(|_| self.is_concerned(event) && !self.is_exempt(event))
    }

    fn owner(&self, event: &Event) -> String {
        owner_of(self.homes.as_ref(), &event.path, event.user.as_deref())
    }

    /// Returns whether anything went.
    fn run(&mut self, limit: u64, target: u64, cause: &str) -> io::Result<bool> {
        let before = self.total;
        if before <= limit {
            // The counts that called for this run were too high.
            self.eraser.archive.usage.doubt();
            return Ok(false);
        }
        let (mut latest, mut excess) = (HashSet::new(), before - limit);
        let mut events = self.eraser.journal.backward();
        while excess > 0
            && let Some(event) = events.next().transpose()?
        {
            if let Some(kept) = self.held(&event) {
                excess = excess.saturating_sub(kept.cost);
                latest.insert(self.owner(&event));
            }
        }
        // A save adds only versions, so the third pass always makes up for it, and it never costs
        // another owner any trash.
        let share = target / self.by_owner.len().max(1) as u64;
        let passes = [
            Pass { is_own: true, takes_trash: true, floor: share, goal: target },
            Pass { is_own: false, takes_trash: false, floor: share, goal: limit },
            Pass { is_own: true, takes_trash: false, floor: 0, goal: limit },
            Pass { is_own: false, takes_trash: true, floor: share, goal: limit },
        ];
        self.run_passes(&passes, &latest, cause)
    }

    /// Returns whether anything went. The `latest` owners are those who went over the limit.
    fn run_passes(
        &mut self,
        passes: &[Pass],
        latest: &HashSet<String>,
        cause: &str,
    ) -> io::Result<bool> {
        let (before, mut count) = (self.total, 0);
        for &pass in passes {
            while self.total > pass.goal
                && let taken @ 1.. = self.take(pass, latest)?
            {
                count += taken;
            }
        }
        if count > 0 {
            let (folder, bytes) = (&self.eraser.archive.path, before - self.total);
            tracing::info!(?folder, count, bytes, "erased some history early, because {cause}");
        }
        Ok(count > 0)
    }

    /// Erases one batch, and gives its size.
    fn take(&mut self, pass: Pass, latest: &HashSet<String>) -> io::Result<u64> {
        let mut batch = BinaryHeap::new();
        for event in self.eraser.journal.backward() {
            let event = event?;
            let Some(kept) = self.held(&event) else { continue };
            let owner = self.owner(&event);
            if (pass.takes_trash || !event.is_trash())
                && (!pass.is_own || latest.contains(&owner))
                && self.by_owner.get(&owner).is_some_and(|&held| held > pass.floor)
                && !(self.is_protected)(&event, kept)
            {
                let life = event.time.duration_since(kept.since).unwrap_or_default().min(DAY);
                batch.push(Rank { life, offset: event.offset });
                if batch.len() > BATCH_ENTRIES {
                    batch.pop();
                }
            }
        }
        let mut count = 0;
        for Rank { offset, .. } in batch.into_sorted_vec() {
            let Some(event) = self.eraser.journal.event_at(offset)? else { continue };
            let (cost, owner) = (event.held().map_or(0, |kept| kept.cost), self.owner(&event));
            let held = self.by_owner.entry(owner).or_default();
            if *held <= pass.floor || !self.eraser.release_or_warn(&event) {
                continue;
            }
            (*held, self.total) = (held.saturating_sub(cost), self.total.saturating_sub(cost));
            count += 1;
            if self.total <= pass.goal {
                break;
            }
        }
        Ok(count)
    }
}
