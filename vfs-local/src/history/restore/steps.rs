//! Carries out the steps of a restore.

use std::sync::Arc;
use std::time::SystemTime;

use vfs_core::history::{RestoreReport, RestoreStep, names};
use vfs_core::{Error, ErrorKind, Existing, Links, Result, VfsPath};

use super::claims::PathMap;
use super::plan::{Action, Plan, Step};
use super::revivals::Revivals;
use crate::archive::Recorder;
use crate::copier::Copier;
use crate::history::former::Former;
use crate::history::trail::{Content, Node};
use crate::history::{is_same, parent_of, views};
use crate::tree::{entries, removal, transfer};

/// A restore under way. The plan names each live entry by the path that it had at the start.
struct Run<'a> {
    by: &'a Recorder,
    revivals: &'a Revivals,
    /// Where the entries are that have been moved.
    moved: PathMap<VfsPath>,
    /// The entries that must not go to the trash with a folder: those still to be moved, and the spared.
    needed: PathMap<()>,
    /// Entries that were in the way, and go once what is needed has left them.
    set_aside: Vec<VfsPath>,
}

/// Whether a failure concerns one path alone, so that the restore can go on.
fn is_local(error: &Error) -> bool {
    use ErrorKind::*;
    matches!(
        error.kind(),
        Forbidden | NotFound | ParentMissing | AlreadyExists | Conflict | Corrupt | TooLong
    )
}

pub(super) fn run(
    by: &Recorder,
    plan: Plan,
    revivals: &Revivals,
    undo: SystemTime,
) -> Result<RestoreReport> {
    let Plan { steps, claims, mut report } = plan;
    let mut run = Run {
        by,
        revivals,
        moved: PathMap::default(),
        needed: claims.spared,
        set_aside: Vec::new(),
    };
    for step in &steps {
        if let Action::Move(from) = &step.action {
            run.needed.insert(from, ());
        }
    }
    let (removals, others): (Vec<_>, Vec<_>) =
        steps.iter().partition(|step| matches!(step.action, Action::Remove));
    let mut failures = PathMap::default();
    for step in others.into_iter().chain(removals) {
        // Whatever has that path instead is not the folder that the plan had in mind.
        if (1..=step.path.depth()).any(|depth| failures.get(&step.path.take(depth)).is_some()) {
            continue;
        }
        match run.step(step) {
            Ok(true) => step.tell(&mut report),
            Ok(false) => report.add(&step.path, RestoreStep::Skip),
            Err(error) if is_local(&error) => {
                tracing::warn!(cause = ?error.to_string(), "a restore leaves a path as it is");
                report.add(&step.path, RestoreStep::Refused);
                if !matches!(step.action, Action::Update(_)) {
                    failures.insert(&step.path, ());
                }
            }
            Err(error) => {
                let cause = format!(
                    "the restore is unfinished ({error}); run it again, or undo it by restoring to {}",
                    names::exact_moment(undo)
                );
                return Err(step.path.error(error.kind(), cause));
            }
        }
    }
    for entry in std::mem::take(&mut run.set_aside) {
        if !run.remove(&entry).unwrap_or(false) {
            report.add(&run.current(&entry)?, RestoreStep::Skip);
        }
    }
    Ok(report)
}

impl Run<'_> {
    /// Where the entry is by now that had this path at the start.
    fn current(&self, path: &VfsPath) -> Result<VfsPath> {
        let moved = (1..=path.depth())
            .rev()
            .find_map(|depth| Some((depth, self.moved.get(&path.take(depth))?)));
        Ok(moved.map_or(Ok(path.clone()), |(depth, now)| now.concat(&path.skip(depth)))?.pinned())
    }

    /// Renews the paths at which a node's content lies. An archive moves with a folder above its disk.
    fn follow_moves(&self, node: &mut Arc<Node>) -> Result<()> {
        let Node { trace, members, .. } = Arc::make_mut(node);
        let content = match &mut trace.content {
            Content::Live(path) | Content::Kept(path, _) => Some(path),
            Content::Absent | Content::Lost => None,
        };
        let properties = trace.amendment.as_mut().and_then(|it| it.properties.as_mut()?.as_mut());
        for path in content.into_iter().chain(properties) {
            *path = self.current(path)?;
        }
        members.values_mut().try_for_each(|member| self.follow_moves(member))
    }

    /// Returns false if it leaves the path alone.
    fn step(&mut self, step: &Step) -> Result<bool> {
        let (by, root, path) = (self.by, &self.by.archives.root, step.path.clone().pinned());
        if let Some(occupant) = &step.occupant {
            if matches!(step.action, Action::Remove) {
                return self.remove(occupant);
            }
            self.clear(occupant, &path)?;
        }
        match &step.action {
            Action::Remove => {}
            Action::MakeParent => entries::create_dir(by, &path)?,
            Action::Update(update) => entries::update(by, &path, update)?,
            Action::Move(from) => {
                transfer::rename(by, &self.current(from)?, &path, Existing::Keep)?;
                self.moved.insert(from, step.path.clone());
                self.needed.remove(from);
            }
            Action::Copy(node, origin, extent) => {
                let mut node = node.clone();
                self.follow_moves(&mut node)?;
                let (at, _lock) = root.lock(&path, Links::Keep)?;
                let former = Former::find(root, node, origin.clone(), None)?.entry();
                let former = former.ok_or_else(|| Error::new(ErrorKind::NotFound, origin))?;
                views::copy_to(by, &former, &at, Copier::faithful(root, *extent))?;
                if let Err(error) = self.revivals.record(by, &former, &at.path, *extent) {
                    tracing::warn!(?path, %error, "what was restored may lack its versions");
                }
            }
        }
        Ok(true)
    }

    /// Takes the `occupant` away from `path`, unless it has left already.
    fn clear(&mut self, occupant: &VfsPath, path: &VfsPath) -> Result<()> {
        if !is_same(&self.current(occupant)?, path) || self.remove(occupant)? {
            return Ok(());
        }
        // A name that is listed and explains itself, since a crash would leave it.
        let label = format!("before restore {:08x}", fastrand::u32(..));
        let aside = parent_of(path).join(&names::labelled(path.name(), false, &label))?;
        transfer::rename(self.by, path, &aside, Existing::Keep)?;
        self.moved.insert(occupant, aside);
        if self.needed.get(occupant).is_none() {
            self.set_aside.push(occupant.clone());
        }
        Ok(())
    }

    /// Puts an entry in the trash. Returns false if it is needed, or holds something that is.
    fn remove(&self, entry: &VfsPath) -> Result<bool> {
        if self.needed.has_within(entry) {
            return Ok(false);
        }
        removal::delete(self.by, &self.current(entry)?, true).map(|_| true)
    }
}
