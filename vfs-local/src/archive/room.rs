//! Has history give way to a write that lacks room, but not to one that may fail all the same.

use vfs_core::backend::locate;
use vfs_core::{Error, ErrorKind, Links, Result, VfsPath};

use crate::archive::folder::{Archive, Upkeep};
use crate::archive::limits::{Budget, warn_of};
use crate::archive::measure::ENTRY_BYTES;
use crate::archive::registry::Archives;
use crate::archive::thinning;

/// An upload that may not fit stops this part of the reserve short of it. Once the reserve is touched,
/// the upkeep would thin everybody's history.
const MARGIN_PART: u64 = 8;

/// The room that the next step of a write needs.
#[derive(Clone, Copy)]
pub(crate) struct Need<'a> {
    /// The bytes of this step.
    pub bytes: u64,
    /// The bytes of this step and all later ones, if they are known.
    pub rest: Option<u64>,
    /// Who writes.
    pub user: Option<&'a str>,
}

impl Need<'_> {
    /// The need of a write that has only one step.
    pub fn exactly(bytes: u64) -> Self {
        Self { bytes, rest: Some(bytes), user: None }
    }
}

/// None of these may be called under a path lock, for a restore waits for those while it pins an archive.
impl Archives {
    /// The archive on the disk to which `path` leads, and the resolved path.
    fn on_disk_of(&self, path: &VfsPath) -> Option<(Archive, VfsPath)> {
        if !self.is_active() {
            return None;
        }
        let at = locate(&*self.root, path, Links::Follow).ok()?;
        Some((self.foresee(&at)??, at.path))
    }

    /// Erases history if writing so many bytes at `path` would leave its disk nearly full. Returns
    /// whether it did. A failure is left for the write to meet.
    pub fn make_room(&self, path: &VfsPath, bytes: u64) -> bool {
        self.on_disk_of(path).is_some_and(|(archive, _)| self.make_room_in(&archive, bytes))
    }

    fn make_room_in(&self, archive: &Archive, bytes: u64) -> bool {
        let rules = self.rules_of(archive);
        let fit = || {
            let Budget { available, reserve, .. } = archive.budget(&rules)?;
            // History is not given up for a write that would fail all the same.
            if available >= reserve.saturating_add(bytes)
                || available.saturating_add(archive.tally()?.cost) < bytes
            {
                return Ok(false);
            }
            let is_urgent = available < bytes.saturating_add(reserve / 2);
            archive.fit(&rules, bytes, if is_urgent { Upkeep::Wait } else { Upkeep::IfIdle })
        };
        warn_of(fit())
    }

    /// Makes room for the next step of an upload. One that is not known to fit takes only its sender's
    /// recent history, and is refused if it would need more.
    pub fn admit(&self, path: &VfsPath, need: Need) -> Result<()> {
        let Some((archive, resolved)) = self.on_disk_of(path) else { return Ok(()) };
        let rules = self.rules_of(&archive);
        let lacking = |Budget { available, reserve, .. }| {
            (reserve + reserve / MARGIN_PART).saturating_add(need.bytes).saturating_sub(available)
        };
        let Ok(budget) = archive.budget(&rules) else { return Ok(()) };
        if lacking(budget) == 0 {
            return Ok(());
        }
        let held = || archive.tally().map_or(0, |tally| tally.cost);
        if need.rest.is_some_and(|rest| rest <= budget.available.saturating_add(held())) {
            self.make_room_in(&archive, need.bytes);
        } else if held() > 0 {
            warn_of(archive.take_own(&rules, (&resolved, need.user), lacking(budget)));
            if held() > 0 && lacking(archive.budget(&rules)?) > 0 {
                let cause = "the disk is nearly full, and history gives way only to an upload \
                             whose announced length fits";
                return Err(path.error(ErrorKind::NoSpace, cause));
            }
        }
        Ok(())
    }

    /// Refuses a write of so many bytes that would push out all history and still not fit.
    pub fn check_fits(&self, path: &VfsPath, bytes: u64) -> Result<()> {
        let Some((archive, _)) = self.on_disk_of(path) else { return Ok(()) };
        let available = archive.budget(&self.rules())?.available;
        let held = || archive.tally().map_or(0, |tally| tally.cost);
        // The zeros of an upload over a sparse file take no room.
        let is_sparse = || {
            let at = locate(&*self.root, path, Links::Follow);
            at.is_ok_and(|at| at.node().is_some_and(|old| old.status.is_sparse()))
        };
        match available < bytes && (1..bytes - available).contains(&held()) && !is_sparse() {
            true => Err(path.error(ErrorKind::NoSpace, "the disk has no room for so large a file")),
            false => Ok(()),
        }
    }

    /// Erases history after a step of a write at `path` has failed for lack of room. Returns whether
    /// trying again is worthwhile.
    pub fn give_way(&self, path: &VfsPath, error: &Error, need: Need) -> bool {
        let is_for_room = error.kind() == ErrorKind::NoSpace;
        let found = is_for_room.then(|| self.on_disk_of(path)).flatten();
        let Some((archive, resolved)) = found else { return false };
        let rules = self.rules_of(&archive);
        let free_some = || {
            // The system does not tell how much of an account's disk quota is left.
            let free = if error.is_over_quota() { 0 } else { archive.budget(&rules)?.available };
            match need.rest.map(|rest| rest.max(ENTRY_BYTES)) {
                None => archive.take_own(&rules, (&resolved, need.user), need.bytes),
                Some(rest) if rest > free.saturating_add(archive.tally()?.cost) => Ok(false),
                Some(rest) if error.is_over_quota() => {
                    let Some(eraser) = archive.eraser(Upkeep::Wait)? else { return Ok(false) };
                    let cause = "the disk quota of the server's account is used up";
                    thinning::fit(eraser, &rules, cause, |held| held.saturating_sub(rest))
                }
                Some(_) => Ok(self.make_room_in(&archive, need.bytes)),
            }
        };
        warn_of(free_some())
    }

    /// Makes a `change` at `path` that writes so many `bytes`, and that has no effect if it fails. If
    /// it fails for lack of room, history gives way and it is tried again.
    pub fn with_room<T>(
        &self,
        path: &VfsPath,
        bytes: impl Fn() -> u64,
        change: impl Fn() -> Result<T>,
    ) -> Result<T> {
        let mut retries = Retries::default();
        loop {
            match change() {
                Err(error)
                    if retries.allow(&error)
                        && self.give_way(path, &error, Need::exactly(bytes())) => {}
                outcome => return outcome.inspect(|_| self.after_change(path)),
            }
        }
    }
}

/// Tells which failures of one step history may give way to.
#[derive(Default)]
pub(crate) struct Retries {
    has_met_quota: bool,
}

impl Retries {
    /// Under a disk quota there is one try. If that fails too, what history keeps may count against
    /// other accounts, and erasing all of it would not help.
    pub fn allow(&mut self, error: &Error) -> bool {
        error.kind() == ErrorKind::NoSpace
            && !(error.is_over_quota() && std::mem::replace(&mut self.has_met_quota, true))
    }
}
