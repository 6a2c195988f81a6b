//! Compares the present tree with an earlier one, and notes what a restore has to do.

use std::collections::HashSet;

use vfs_core::backend::check_changeable;
use vfs_core::history::{Restore, RestoreReport, RestoreStep, When};
use vfs_core::{Entry, ErrorKind, Extent, Links, MAX_DEPTH, Result, VfsPath};

use super::{Difference, Plan, join_renames};
use crate::catalog::View;
use crate::catalog::rows::{Folder, Past, Row};
use crate::history::lineage::folder_then;
use crate::tree::{Finder, Moment, Slot, Tree};

/// The most differences that a plan holds in memory. With more, the restore compares again.
const PLANNED_DIFFERENCES: usize = 50_000;

/// An entry of the earlier tree.
struct Earlier {
    row: Row,
    /// False if its content has been dropped.
    is_whole: bool,
    /// The path that it had.
    origin: VfsPath,
}

/// A walk over both trees.
struct Comparison<'a> {
    now: Tree<'a>,
    then: Tree<'a>,
    restore: &'a Restore,
    finder: Finder<'a>,
    /// The live entries whose earlier content is lost, and the folders above them. They must stay.
    spared: &'a HashSet<VfsPath>,
    lost: HashSet<u64>,
    omitted: HashSet<u64>,
    plan: Plan,
}

/// What it takes to return `path` to its state after the commit `state`.
pub(crate) fn plan(view: &dyn View, path: &VfsPath, restore: &Restore, state: u64) -> Result<Plan> {
    let mut spared = HashSet::new();
    let (mut plan, lost) = Comparison::new(view, restore, state, &spared)?.run(path)?;
    // A file whose content is lost may have another name now, under which it looks like a new one.
    let mut finder = Finder::new(view);
    for id in lost {
        if let Some((path, _)) = finder.live(id)? {
            spared.extend((0..=path.depth()).map(|depth| path.take(depth)));
        }
    }
    let takes_spared = |it: &Difference| !it.is_in_metadata() && spared.contains(&it.slot.path);
    if !spared.is_empty()
        && (!plan.has_all_differences || plan.differences.iter().any(takes_spared))
    {
        plan = Comparison::new(view, restore, state, &spared)?.run(path)?.0;
    }
    Ok(Plan { differences: join_renames(plan.differences), ..plan })
}

impl<'a> Comparison<'a> {
    fn new(
        view: &'a dyn View,
        restore: &'a Restore,
        state: u64,
        spared: &'a HashSet<VfsPath>,
    ) -> Result<Self> {
        let plan = Plan {
            state,
            // Commits that are still under way do not show, and so count as later ones.
            sequence: view.settled()?,
            report: RestoreReport::default(),
            differences: Vec::new(),
            has_all_differences: true,
            omitted: Default::default(),
            missing_parent: None,
        };
        let (now, then) = (Tree::at(view, Moment::Now), Tree::at(view, Moment::After(state)));
        let (finder, (lost, omitted)) = (Finder::new(view), Default::default());
        Ok(Self { now, then, restore, finder, spared, lost, omitted, plan })
    }

    /// Gives the plan, and the ids of the entries whose earlier content is lost.
    fn run(mut self, path: &VfsPath) -> Result<(Plan, HashSet<u64>)> {
        if !path.is_root() {
            check_changeable(path)?;
        }
        let path = self.now.locate(path, Links::Keep)?.path;
        if self.then.has_dropped(&path)? {
            self.plan.report.add(&path, RestoreStep::Skip);
            return Ok((self.plan, self.lost));
        }
        let (mut slot, mut current) = (Slot::root(), self.now.member(0, "")?);
        let mut may_make_parents = true;
        for name in path.segments() {
            let parent = match current {
                Some(row) if row.is_dir() => row.id,
                Some(_) => return Err(slot.path.error(ErrorKind::NotADirectory, "restore it too")),
                None => {
                    self.plan.missing_parent = Some(slot.path.clone());
                    may_make_parents &= self.restore.may_change(&slot.path, Extent::Alone);
                    u64::MAX
                }
            };
            (slot, current) = (slot.child(parent, name)?, self.now.member(parent, name)?);
        }
        match (self.earlier_at(&path, current.as_ref())?, current) {
            (None, None) => {
                return Err(path.error(ErrorKind::NotFound, "it exists neither now nor then"));
            }
            _ if !may_make_parents => self.plan.report.add(&path, RestoreStep::Refused),
            (earlier, current) => self.entry(&slot, earlier, current)?,
        }
        Ok((Plan { omitted: self.omitted.into(), ..self.plan }, self.lost))
    }

    /// What was at `path`, or else the folder that is there now under the path that it had.
    fn earlier_at(&self, path: &VfsPath, current: Option<&Row>) -> Result<Option<Earlier>> {
        let (view, state) = (self.now.view, self.plan.state);
        let parent = path.parent().map_or(Ok(None), |parent| folder_then(view, state, &parent))?;
        if let Some(parent) = parent
            && let Some((row, is_whole)) =
                self.then.member_or_dropped(parent.row.id, path.name())?
        {
            return Ok(Some(Earlier { origin: parent.path.join(&row.name)?, row, is_whole }));
        }
        let folder = match current.is_some_and(Row::is_dir) {
            true => folder_then(view, state, path)?,
            false => None,
        };
        Ok(folder.map(|it| Earlier { row: it.row, is_whole: true, origin: it.path }))
    }

    fn may_bring_back(&mut self, Earlier { row, origin, .. }: &Earlier) -> Result<bool> {
        if self.restore.guards.is_empty() {
            return Ok(true);
        }
        let mut entry = Entry::new(&row.name, row.kind);
        (entry.id, entry.origin) = (row.id, Some(origin.clone()));
        self.finder.trace(&mut entry).map(|()| self.restore.may_bring_back(&entry))
    }

    fn entry(&mut self, slot: &Slot, earlier: Option<Earlier>, current: Option<Row>) -> Result<()> {
        let looks = |row: &Row| {
            (row.kind, row.content, row.properties, row.target.clone(), row.mode, row.modified)
        };
        match (earlier, current) {
            (Some(then), Some(now)) if then.row.is_dir() && now.is_dir() => {
                let (earlier, origin, current) = (then.row.id, then.origin.clone(), now.id);
                if (then.row.properties, then.row.mode) != (now.properties, now.mode) {
                    self.differs(slot, Some(then), Some(now))?;
                }
                self.members(slot, (earlier, &origin), current)
            }
            (Some(then), Some(now)) if then.is_whole && looks(&then.row) == looks(&now) => Ok(()),
            (earlier, current) => self.differs(slot, earlier, current),
        }
    }

    fn members(
        &mut self,
        slot: &Slot,
        (earlier, origin): (u64, &VfsPath),
        current: u64,
    ) -> Result<()> {
        let (now, then) = (self.now, self.then);
        let is_erased = earlier != current && self.is_erased(earlier)?;
        now.each_member(current, |row, _| match then.member_or_dropped(earlier, &row.name)? {
            None if is_erased && !row.is_dir() => {
                self.plan.report.add(&slot.path.join(&row.name)?, RestoreStep::Skip);
                Ok(())
            }
            None => self.entry(&slot.child(current, &row.name)?, None, Some(row)),
            Some(_) => Ok(()),
        })?;
        then.each_member(earlier, |row, is_whole| {
            let (slot, present) =
                (slot.child(current, &row.name)?, now.member(current, &row.name)?);
            self.entry(
                &slot,
                Some(Earlier { origin: origin.join(&row.name)?, row, is_whole }),
                present,
            )
        })
    }

    /// Whether a folder of the earlier tree has been erased from the trash, and stays only for a
    /// snapshot or for other entries' history. It then no longer tells which files it held.
    fn is_erased(&mut self, mut folder: u64) -> Result<bool> {
        // Erasing leaves all that a snapshot shows.
        if matches!(self.restore.when, When::Snapshot(_)) {
            return Ok(false);
        }
        for _ in 0..MAX_DEPTH {
            let Some(place) = self.finder.place(folder)? else { break };
            if let Some(ended) = place.ended {
                let key = Past::key(&Row::key(place.parent, &place.name), ended);
                return Ok(self.now.view.get::<Past>(&key)?.is_some_and(|past| past.is_hidden));
            }
            folder = place.parent;
        }
        Ok(false)
    }

    /// Whether `earlier` can come back to `path`. If not, the report says why, unless the caller may
    /// not even know of it.
    fn can_return(&mut self, path: &VfsPath, earlier: &Earlier, is_taken: bool) -> Result<bool> {
        let step = if !self.may_bring_back(earlier)? {
            is_taken.then_some(RestoreStep::Refused)
        } else if !earlier.is_whole {
            self.lost.insert(earlier.row.id);
            Some(RestoreStep::Skip)
        } else if !self.restore.may_change(path, Extent::Alone) {
            Some(RestoreStep::Refused)
        } else {
            return Ok(true);
        };
        step.inspect(|step| self.plan.report.add(path, *step));
        Ok(false)
    }

    fn differs(
        &mut self,
        slot: &Slot,
        earlier: Option<Earlier>,
        current: Option<Row>,
    ) -> Result<()> {
        let path = &slot.path;
        if let Some(earlier) = &earlier
            && !self.can_return(path, earlier, current.is_some())?
        {
            return Ok(());
        }
        let row = earlier.as_ref().map(|it| it.row.clone());
        let difference = Difference { slot: slot.clone(), earlier: row, current, renamed: None };
        let extent = difference.leaving_folder().map_or(Extent::Alone, |_| Extent::Tree);
        let step = match (&difference.earlier, &difference.current) {
            _ if !self.restore.may_change(path, extent) => RestoreStep::Refused,
            _ if !difference.is_in_metadata() && self.spared.contains(path) => RestoreStep::Skip,
            (None, _) => RestoreStep::Remove,
            (_, None) => RestoreStep::Create,
            _ => RestoreStep::Replace,
        };
        self.plan.report.add(path, step);
        if step.is_left_alone() {
            return Ok(());
        }
        if !difference.is_in_metadata() {
            self.plan.report.added_entries += u64::from(step == RestoreStep::Create);
            earlier.map_or(Ok(()), |earlier| self.count_returning(path, earlier))?;
            difference.current.as_ref().map_or(Ok(()), |row| self.count_leaving(row))?;
        }
        match self.plan.differences.len() < PLANNED_DIFFERENCES {
            true => self.plan.differences.push(difference),
            false => self.plan.has_all_differences = false,
        }
        Ok(())
    }

    fn count_leaving(&mut self, row: &Row) -> Result<()> {
        let bytes = match row.is_dir() {
            true => {
                self.now.view.get::<Folder>(&row.id.to_be_bytes())?.map_or(0, |it| it.beneath.bytes)
            }
            false => row.size,
        };
        self.plan.report.removed_bytes = self.plan.report.removed_bytes.saturating_add(bytes);
        Ok(())
    }

    /// Counts what comes back to `path`, and notes the members that cannot.
    fn count_returning(&mut self, path: &VfsPath, top: Earlier) -> Result<()> {
        let (then, mut bytes) = (self.then, top.row.size);
        let mut folders = Vec::from_iter(top.row.is_dir().then(|| (path.clone(), top)));
        while let Some((path, folder)) = folders.pop() {
            then.each_member(folder.row.id, |row, is_whole| {
                // Moves can nest an entry deeper than any path. Its folder's path then stands for it.
                let [path, origin] =
                    [&path, &folder.origin].map(|it| it.join(&row.name).unwrap_or(it.clone()));
                let member = Earlier { row, is_whole, origin };
                if !self.can_return(&path, &member, false)? {
                    self.omitted.insert(member.row.id);
                    return Ok(());
                }
                bytes = bytes.saturating_add(member.row.size);
                self.plan.report.added_entries += 1;
                folders.extend(member.row.is_dir().then_some((path, member)));
                Ok(())
            })?;
        }
        self.plan.report.added_bytes = self.plan.report.added_bytes.saturating_add(bytes);
        Ok(())
    }
}
