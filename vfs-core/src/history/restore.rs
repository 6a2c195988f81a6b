//! The request to return a path to an earlier state, and its report.

use std::sync::Arc;
use std::time::SystemTime;

use crate::{Entry, Extent, VfsPath};

/// A state of the tree to go back to.
#[derive(Clone, Debug)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
#[non_exhaustive]
pub enum When {
    /// As it was at this time.
    At(SystemTime),
    /// As the snapshot of this name holds it.
    Snapshot(String),
}

/// The limits that a wrapper sets to a restore. What they forbid is left alone, and reported as
/// [`RestoreStep::Refused`]. Its methods must not block.
pub trait RestoreGuard: Send + Sync {
    /// Whether the entry at `path` may be made or changed. With [`Extent::Tree`], whether it may be
    /// removed or replaced with all beneath it.
    fn may_change(&self, path: &VfsPath, extent: Extent) -> bool;

    /// Whether an entry of the past may come back, judged by its kind, `origin` and `moved_to`. It is
    /// asked for each member of a folder too.
    fn may_bring_back(&self, entry: &Entry) -> bool;
}

/// How to restore.
#[derive(Clone)]
#[non_exhaustive]
pub struct Restore {
    /// The state to go back to.
    pub when: When,
    /// Nothing is changed, and the report says what would be.
    pub is_dry_run: bool,
    /// All of them must allow a step. A wrapper adds its own.
    pub guards: Vec<Arc<dyn RestoreGuard>>,
}

impl Restore {
    /// A restore to the state `when`.
    pub fn to(when: When) -> Self {
        Self { when, is_dry_run: false, guards: Vec::new() }
    }

    /// The same as a dry run.
    pub fn dry_run(self) -> Self {
        Self { is_dry_run: true, ..self }
    }

    /// Whether every guard [allows](RestoreGuard::may_change) this.
    pub fn may_change(&self, path: &VfsPath, extent: Extent) -> bool {
        self.guards.iter().all(|guard| guard.may_change(path, extent))
    }

    /// Whether every guard [allows](RestoreGuard::may_bring_back) this.
    pub fn may_bring_back(&self, entry: &Entry) -> bool {
        self.guards.iter().all(|guard| guard.may_bring_back(entry))
    }
}

/// What a restore does to one path, with all beneath it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
#[cfg_attr(feature = "serde", serde(rename_all = "snake_case"))]
#[non_exhaustive]
pub enum RestoreStep {
    /// It is brought back.
    Create,
    /// It gets its earlier content or properties.
    Replace,
    /// It did not exist then, and goes to the trash.
    Remove,
    /// It stays as it is, for history no longer holds its earlier content.
    Skip,
    /// It stays as it is, for another program has changed it, or no history is kept there.
    Unknown,
    /// It stays as it is, for the caller may not change it or read its earlier state.
    Refused,
}

impl RestoreStep {
    /// Whether the path stays as it is.
    pub fn is_left_alone(self) -> bool {
        matches!(self, Self::Skip | Self::Unknown | Self::Refused)
    }
}

/// What a restore did, or would do.
#[derive(Clone, Debug, Default)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize), serde(default))]
#[non_exhaustive]
pub struct RestoreReport {
    /// The first 10,000 steps that change something, and the first 10,000 that do not.
    pub steps: Vec<(VfsPath, RestoreStep)>,
    /// How many steps there are.
    pub count: u64,
    /// How many of those [leave their path alone](RestoreStep::is_left_alone).
    pub left_alone: u64,
    /// The sizes of the files that come back, added up.
    pub added_bytes: u64,
    /// The sizes of the files that are replaced or removed, added up.
    pub removed_bytes: u64,
    /// How many files, folders and links come back where nothing is now.
    pub added_entries: u64,
    /// Restoring the same path to this time undoes it. None if nothing was changed.
    pub undo: Option<SystemTime>,
}

impl RestoreReport {
    const LISTED_STEPS: u64 = 10_000;

    /// Counts a step, and lists it unless there are too many.
    pub fn add(&mut self, path: &VfsPath, step: RestoreStep) {
        let alike = if step.is_left_alone() { self.left_alone } else { self.changes() };
        if alike < Self::LISTED_STEPS {
            self.steps.push((path.clone(), step));
        }
        self.count += 1;
        self.left_alone += u64::from(step.is_left_alone());
    }

    /// How many steps change something.
    pub fn changes(&self) -> u64 {
        self.count - self.left_alone
    }
}
