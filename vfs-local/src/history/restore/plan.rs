//! Compares a moment with the present tree, and lists the steps that lead back to it.

use std::sync::Arc;

use rustix::fs::OFlags;
use vfs_core::backend::{Located, locate};
use vfs_core::history::{Restore, RestoreReport, RestoreStep};
use vfs_core::{
    Detail, Entry, ErrorKind, Extent, Kind, Links, RESERVED_NAME, Result, Update, VfsPath,
    fold_name,
};

use super::claims::{Claims, successor};
use crate::archive::{Measure, Recorder};
use crate::content_copy;
use crate::history::former::{Former, Was};
use crate::history::moment::Moment;
use crate::history::trail::{Content, Node};
use crate::history::{Past, is_same, is_within, parent_of};
use crate::meta::describe::describe;
use crate::root::{self, Root, place};
use crate::sys::{Place, check_nesting, is_temporary};

/// What a step does at its path.
pub(super) enum Action {
    /// Deletes what is there, once everything else is in place.
    Remove,
    /// Makes a folder above the restored path.
    MakeParent,
    /// Moves here the entry that has this path now.
    Move(VfsPath),
    /// Copies here the entry of the past that had this path.
    Copy(Arc<Node>, VfsPath, Extent),
    Update(Box<Update>),
}

/// One change of a restore. Those in a folder come after the one that puts the folder in place.
pub(super) struct Step {
    pub path: VfsPath,
    pub action: Action,
    /// The present path of another entry that is in the way.
    pub occupant: Option<VfsPath>,
    /// What the report says of it, unless another step at this path speaks for both.
    pub told: Option<RestoreStep>,
}

/// All that a restore would do.
pub(super) struct Plan {
    pub steps: Vec<Step>,
    pub claims: Claims,
    /// The sizes, and the paths that are left alone.
    pub report: RestoreReport,
}

impl Step {
    pub fn tell(&self, report: &mut RestoreReport) {
        if let Action::Move(from) = &self.action {
            report.add(from, RestoreStep::Remove);
        }
        self.told.into_iter().for_each(|told| report.add(&self.path, told));
    }
}

/// An entry of the present tree.
type Live = Located<root::Node>;

struct Planner<'a> {
    root: &'a Arc<Root>,
    by: &'a Recorder,
    restore: &'a Restore,
    moment: &'a Moment,
    /// The restored path.
    top: &'a VfsPath,
    plan: Plan,
}

impl Plan {
    pub fn make(
        past: &Past,
        by: &Recorder,
        restore: &Restore,
        moment: &Moment,
        top: &VfsPath,
    ) -> Result<Self> {
        let (steps, claims, report) = Default::default();
        let (root, plan) = (past.root(), Self { steps, claims, report });
        let (mut planner, mut claims) =
            (Planner { root, by, restore, moment, top, plan }, Claims::default());
        let can_return = |node: &Arc<Node>, origin: &VfsPath, path: &VfsPath| {
            let was = Former::find(root, node.clone(), origin.clone(), Some(moment.time))?;
            was.entry().map_or(Ok(false), |former| Ok(planner.obstacle(&former, path)?.is_none()))
        };
        claims.add((&moment.node, &moment.origin), (top, top), false, &can_return)?;
        planner.plan.claims = claims;

        let (was, live) = (moment.top(root)?, planner.live(top)?);
        if live.is_none() && matches!(was, Was::Nothing | Was::Unknown) {
            return Err(top.error(ErrorKind::NotFound, "it exists neither now nor then"));
        }
        if !matches!(was, Was::Entry(_)) || planner.make_parents()? {
            planner.entry(top, was, live)?;
        }
        Ok(planner.plan)
    }

    pub fn into_preview(mut self) -> RestoreReport {
        self.steps.iter().for_each(|step| step.tell(&mut self.report));
        self.report
    }
}

impl Planner<'_> {
    fn live(&self, path: &VfsPath) -> Result<Option<Live>> {
        let at = locate(&**self.root, path, Links::Keep)?;
        // What lies behind a link is not in the folder.
        Ok((at.node().is_some() && is_same(&at.path, path)).then_some(at))
    }

    fn leave(&mut self, path: &VfsPath, why: RestoreStep) -> Result<()> {
        let mut entry = Entry::new(path.name(), Kind::File);
        entry.origin = Some(path.clone());
        // A name that the caller may not read stays secret.
        if self.restore.may_bring_back(&entry) {
            self.plan.report.add(path, why);
        }
        Ok(())
    }

    fn push(
        &mut self,
        path: &VfsPath,
        action: Action,
        occupant: Option<&Live>,
        told: Option<RestoreStep>,
    ) {
        let occupant = occupant.map(|at| at.path.clone());
        self.plan.steps.push(Step { path: path.clone(), action, occupant, told });
    }

    /// Returns false if the caller may not make them.
    fn make_parents(&mut self) -> Result<bool> {
        for parent in (1..self.top.depth()).map(|depth| self.top.take(depth)) {
            match self.live(&parent)? {
                Some(at) if at.directory().is_err() => {
                    return Err(parent.error(ErrorKind::NotADirectory, "restore it too"));
                }
                Some(_) => {}
                None if !self.restore.may_change(&parent, Extent::Alone) => {
                    return self.leave(&parent, RestoreStep::Refused).map(|()| false);
                }
                None => {
                    self.plan.report.added_entries += 1;
                    self.push(&parent, Action::MakeParent, None, None);
                }
            }
        }
        Ok(true)
    }

    /// Why an entry of the past cannot be at `path` again, if it is not simply there still.
    fn obstacle(&self, former: &Former, path: &VfsPath) -> Result<Option<RestoreStep>> {
        let live = successor(&former.node.trace).filter(|live| is_within(live, self.top));
        let is_folder_in_place =
            former.kind() == Kind::Directory && live.is_some_and(|it| is_same(it, path));
        if is_folder_in_place {
            return Ok(None);
        }
        if former.is_altered() || (former.kind() == Kind::Other && live.is_none()) {
            return Ok(Some(RestoreStep::Unknown));
        }
        let is_allowed = self.restore.guards.is_empty()
            || (self.restore.may_change(path, Extent::Alone)
                && live.is_none_or(|live| {
                    [live, path]
                        .iter()
                        .all(|it| self.restore.may_change(it, extent_of(former.kind())))
                })
                && self.restore.may_bring_back(&former.entry(
                    self.root,
                    path.name(),
                    Detail::Basic,
                )?));
        Ok((!is_allowed).then_some(RestoreStep::Refused))
    }

    /// Whether another program has written the file since the server last changed it.
    fn is_foreign(&self, at: &Live) -> Result<bool> {
        let status = &at.existing()?.status;
        Ok(status.kind() == Kind::File
            && status.written() > Some(self.moment.last_change(&at.path)))
    }

    /// Whether another program has made or written any file in the live `folder`, which is at `path`.
    fn holds_foreign(&self, folder: Place, path: &VfsPath) -> Result<bool> {
        check_nesting(path.depth())?;
        let directory = folder.enter()?;
        for member in directory.members()? {
            let name = member?.0;
            if name == RESERVED_NAME || is_temporary(&name) {
                continue;
            }
            let (member, path) = (directory.at(&name), path.join(&name)?);
            let Some(status) = member.status()? else { continue };
            // Programs that copy or unpack a file often give it an earlier modification time.
            let latest = status.written().max(status.has_birth.then_some(status.created));
            let is_foreign = match status.kind() {
                Kind::Directory => self.holds_foreign(member, &path)?,
                Kind::File => latest > Some(self.moment.last_arrival(&path)),
                _ => false,
            };
            if is_foreign {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Why the entry `at`, which would be at `path` by then, cannot be replaced or removed.
    fn protection(&self, at: &Live, path: &VfsPath) -> Result<Option<RestoreStep>> {
        let extent = extent_of(at.existing()?.status.kind());
        Ok(if ![path, &at.path].iter().all(|path| self.restore.may_change(path, extent)) {
            Some(RestoreStep::Refused)
        } else if self.is_foreign(at)?
            || (extent == Extent::Tree && self.holds_foreign(place(at)?, &at.path).unwrap_or(true))
        {
            Some(RestoreStep::Unknown)
        } else if self.plan.claims.spared.has_within(&at.path)
            || !self.by.would_keep(at).unwrap_or(false)
        {
            // A restore that could not be undone would lose something.
            Some(RestoreStep::Skip)
        } else {
            None
        })
    }

    fn count_removal(&mut self, at: &Live) -> Result<()> {
        let size = Measure::of(place(at)?, &at.existing()?.status)?.size;
        self.plan.report.removed_bytes += size;
        Ok(())
    }

    /// Plans that `path` is what it `was`. The `occupant` would be there once its folder is in place.
    fn entry(&mut self, path: &VfsPath, was: Was, occupant: Option<Live>) -> Result<()> {
        check_nesting(path.depth())?;
        let is_leaving =
            |at: &Live| self.plan.claims.place_of(&at.path).is_some_and(|it| !is_same(it, path));
        let (is_leaving, is_occupied) =
            (occupant.as_ref().is_some_and(is_leaving), occupant.is_some());
        let former = match was {
            Was::Entry(former) => *former,
            Was::Lost => return self.leave(path, RestoreStep::Skip),
            Was::Unknown => return self.leave(path, RestoreStep::Unknown),
            Was::Nothing => {
                let Some(at) = occupant.filter(|_| !is_leaving) else { return Ok(()) };
                if let Some(why) = self.protection(&at, path)? {
                    return self.leave(path, why);
                }
                self.push(path, Action::Remove, Some(&at), Some(RestoreStep::Remove));
                return self.count_removal(&at);
            }
        };
        let trace = &former.node.trace;
        let is_in_place = |at: &Live| successor(trace).is_some_and(|live| is_same(live, &at.path));
        let is_in_place = !is_leaving && occupant.as_ref().is_some_and(is_in_place);
        // Most of a tree has not changed, and needs no look at rights.
        if is_in_place && matches!(trace.content, Content::Live(_)) {
            return occupant.map_or(Ok(()), |at| self.align(path, &former, &at, true));
        }
        if let Some(why) = self.obstacle(&former, path)? {
            return self.leave(path, why);
        }
        let mover = self.plan.claims.mover(trace, path).filter(|_| !is_in_place);
        let mover = mover.map_or(Ok(None), |live| self.live(live))?;
        let is_alike =
            |at: &Live| at.node().is_some_and(|node| node.status.kind() == former.kind());
        let mover = mover.filter(is_alike);
        if let Some(at) =
            occupant.as_ref().filter(|at| mover.is_none() && !is_leaving && is_alike(at))
        {
            return self.align(path, &former, at, true);
        }
        let occupant =
            occupant.filter(|at| !mover.as_ref().is_some_and(|it| is_other_spelling(it, at)));
        if let Some(at) = occupant.as_ref().filter(|_| !is_leaving) {
            if let Some(why) = self.protection(at, path)? {
                mover.inspect(|mover| self.plan.claims.spared.insert(&mover.path, ()));
                return self.leave(path, why);
            }
            self.count_removal(at)?;
        }
        let told = Some(if is_occupied && !is_leaving {
            RestoreStep::Replace
        } else {
            RestoreStep::Create
        });
        if let Some(at) = mover {
            self.push(path, Action::Move(at.path.clone()), occupant.as_ref(), told);
            return self.align(path, &former, &at, false);
        }
        let mut totals = (0, 0);
        let is_whole = self.can_copy_whole(path, &former, &mut totals)?;
        let (bytes, entries) = if is_whole { totals } else { (0, 1) };
        self.plan.report.added_bytes += bytes;
        self.plan.report.added_entries += entries;
        let extent = if is_whole { Extent::Tree } else { Extent::Alone };
        let copy = Action::Copy(former.node.clone(), former.origin.clone(), extent);
        self.push(path, copy, occupant.as_ref(), told);
        if is_whole { Ok(()) } else { self.members(path, &former, None) }
    }

    /// Whether all in a tree can come back as a copy. Adds its bytes and entries to `totals`.
    fn can_copy_whole(
        &self,
        path: &VfsPath,
        former: &Former,
        totals: &mut (u64, u64),
    ) -> Result<bool> {
        *totals = (totals.0 + former.size(), totals.1 + 1);
        if former.kind() != Kind::Directory {
            return Ok(true);
        }
        for member in former.members(self.root)? {
            let (name, was) = member?;
            let path = path.join(&name)?;
            let is_plain = match was {
                Was::Nothing => true,
                Was::Lost | Was::Unknown => false,
                Was::Entry(member) => {
                    self.plan.claims.mover(&member.node.trace, &path).is_none()
                        && self.obstacle(&member, &path)?.is_none()
                        && self.can_copy_whole(&path, &member, totals)?
                }
            };
            if !is_plain {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Plans that the entry `at`, which is of the same kind and will be at `path`, becomes like `former`.
    fn align(&mut self, path: &VfsPath, former: &Former, at: &Live, is_told: bool) -> Result<()> {
        let (trace, status) = (&former.node.trace, &at.existing()?.status);
        let is_itself = matches!(&trace.content, Content::Live(live) if is_same(live, &at.path));
        if self.is_foreign(at)? {
            return self.leave(path, RestoreStep::Unknown);
        }
        if !is_itself || trace.amendment.is_some() {
            let then = former.entry(self.root, path.name(), Detail::Properties)?;
            let now = describe(self.root, place(at)?, status, String::new(), Detail::Properties)?;
            let is_equal = (then.size, &then.target) == (now.size, &now.target)
                && (is_itself
                    || then.kind != Kind::File
                    || has_equal_content(former, at, then.size));
            let action = match is_equal {
                true => update_between(&now, &then).map(|update| Action::Update(update.into())),
                false => {
                    Some(Action::Copy(former.node.clone(), former.origin.clone(), Extent::Tree))
                }
            };
            let is_allowed =
                self.restore.may_change(path, Extent::Alone) && self.restore.may_bring_back(&then);
            let protection = if is_equal { None } else { self.protection(at, path)? };
            match (action, protection.or((!is_allowed).then_some(RestoreStep::Refused))) {
                (None, _) => {}
                (Some(_), Some(why)) => self.leave(path, why)?,
                (Some(action), None) => {
                    if !is_equal {
                        self.plan.report.added_bytes += then.size;
                        self.plan.report.removed_bytes += now.size;
                    }
                    self.push(path, action, None, is_told.then_some(RestoreStep::Replace));
                }
            }
        }
        match former.kind() {
            Kind::Directory => self.members(path, former, Some((at, is_itself))),
            _ => Ok(()),
        }
    }

    /// Whether the caller may know of the member that had this `name` in a `folder` of the past.
    fn is_visible(&self, folder: &Former, name: &str) -> Result<bool> {
        let mut entry = Entry::new(name, Kind::File);
        folder.node.member(name).0.trace.fate.describe(&folder.origin.join(name)?, &mut entry);
        Ok(self.restore.may_bring_back(&entry))
    }

    /// Plans the members of a folder. A live `folder` that will be at `path` may be the same one, or another.
    fn members(
        &mut self,
        path: &VfsPath,
        former: &Former,
        folder: Option<(&Live, bool)>,
    ) -> Result<()> {
        let members = match former.members(self.root) {
            // The server cannot have changed anything in it.
            Err(error)
                if error.kind() == std::io::ErrorKind::PermissionDenied
                    && former.node.members.is_empty() =>
            {
                return Ok(());
            }
            members => members?,
        };
        for member in members {
            let (name, was) = member?;
            let occupant = folder.map_or(Ok(None), |(at, _)| self.live(&at.path.join(&name)?))?;
            if occupant.is_some() || self.is_visible(former, &name)? {
                self.entry(&path.join(&name)?, was, occupant)?;
            }
        }
        let Some((at, false)) = folder else { return Ok(()) };
        for member in at.directory()?.handle()?.members()? {
            let name = member?.0;
            let is_seen = name == RESERVED_NAME
                || is_temporary(&name)
                || former.node.members.contains_key(&*fold_name(&name));
            if !is_seen && matches!(former.member(self.root, &name)?, Was::Nothing) {
                let occupant = self.live(&at.path.join(&name)?)?;
                self.entry(&path.join(&name)?, Was::Nothing, occupant)?;
            }
        }
        Ok(())
    }
}

fn extent_of(kind: Kind) -> Extent {
    if kind == Kind::Directory { Extent::Tree } else { Extent::Alone }
}

/// Whether two paths lead to one entry, as those that differ in letter case do on some filesystems.
fn is_other_spelling(one: &Live, other: &Live) -> bool {
    let is_listed = |at: &Live| {
        let members = place(at).ok().and_then(|place| place.directory.members().ok());
        members.into_iter().flatten().flatten().any(|(name, _)| name == at.path.name())
    };
    parent_of(&one.path) == parent_of(&other.path)
        && one.path.name().to_lowercase() == other.path.name().to_lowercase()
        && !(is_listed(one) && is_listed(other))
}

/// Times and sizes cannot tell, since a client can set both.
fn has_equal_content(former: &Former, at: &Live, size: u64) -> bool {
    let live = place(at).ok().and_then(|place| place.open(OFlags::RDONLY).ok());
    let both = live.zip(former.place().open(OFlags::RDONLY).ok());
    both.is_some_and(|(live, kept)| content_copy::are_equal(&live, &kept, size))
}

/// The update that gives an entry the metadata that it had `then`, if that differs.
fn update_between(now: &Entry, then: &Entry) -> Option<Update> {
    let mut update = Update::default();
    if now.properties != then.properties {
        (update.clear_properties, update.properties) = (true, Update::like(then).properties);
    }
    update.mode = (now.mode != then.mode).then_some(then.mode);
    update.modified =
        (then.kind == Kind::File && now.modified != then.modified).then_some(then.modified);
    let differs = update != Update::default() && then.kind != Kind::Symlink;
    update.times_are_optional = true;
    differs.then_some(update)
}
