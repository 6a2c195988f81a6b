//! The transaction that makes an upload's content the content of a file.

use std::sync::Arc;
use std::time::SystemTime;

use vfs_core::history::Actor;
use vfs_core::{
    Kind, Links, Outcome, Precondition, Result, StageOffset, VfsPath, WriteOptions, Written,
};

use super::batch::Batch;
use super::builder::Built;
use super::draft::Patch;
use crate::catalog::rows::{Content, EndReason, Row};
use crate::catalog::{Footprint, Purpose};
use crate::tree::{Edit, Slot, stages};

/// Removes the stage that a write went on from, unless another write has extended it meanwhile.
pub(super) fn take_stage(edit: &mut Edit, target: &VfsPath, stage: StageOffset) -> Result<()> {
    stages::content(edit.view(), target, stage)?;
    stages::remove(edit, target, stage.id).map(drop)
}

/// The file that an upload is for, and the conditions of writing it.
#[derive(Clone)]
pub(super) struct Target {
    pub path: VfsPath,
    pub options: WriteOptions,
    pub precondition: Precondition,
    pub actor: Option<Actor>,
}

impl Target {
    /// What publishing `built` touches, if that is one chunk at most and no stage.
    pub fn footprint(&self, built: &Built) -> Option<Footprint> {
        let is_small = built.content.is_none_or(|content| content.level == 0);
        (is_small && self.options.stage.is_none()).then(|| Footprint {
            path: self.path.folded(),
            chunks: Vec::from_iter(built.content.map(|content| content.hash)),
        })
    }
}

/// The change that gives a file its new content.
pub(super) struct Commit {
    pub target: Target,
    pub content: Option<Content>,
    pub size: u64,
    /// For a partial write, the content that it was laid over, and where.
    pub base: Option<(Option<Content>, u64)>,
}

/// The outcome of a [`Commit`]: `None` if a partial write must be laid over the file again.
pub(super) type Committed = Result<Option<(Written, Arc<Batch>)>>;

impl Commit {
    /// The transaction that publishes `built`.
    pub fn of(
        target: Target,
        built: &Built,
        patch: Option<&Patch>,
    ) -> (Purpose, impl FnMut(&mut Edit) -> Committed + use<>) {
        let patch = patch.filter(|_| target.options.stage.is_none());
        let base =
            patch.map(|patch| (patch.base.as_ref().map(|base| base.content), patch.range.start));
        let commit = Self { target, content: built.content, size: built.size, base };
        let batch = built.batch.clone();
        (batch.purpose(), move |edit: &mut Edit| {
            let Some(written) = commit.run(edit)? else { return Ok(None) };
            batch.enter(edit).map(|()| Some((written, batch.clone())))
        })
    }

    /// None if the file is no longer the one that a partial write was laid over.
    pub fn run(&self, edit: &mut Edit) -> Result<Option<Written>> {
        let Target { path, options, precondition, actor } = &self.target;
        edit.actor = actor.clone().or_else(|| options.author.as_deref().map(Actor::user));
        let at = edit.lock_one(path, Links::Follow)?;
        let old = at.writable_file()?;
        precondition.check(old.map(Row::etag))?;
        if self.base.is_some_and(|(base, _)| base != old.and_then(|old| old.content)) {
            return Ok(None);
        }
        options.stage.map_or(Ok(()), |stage| take_stage(edit, &at.path, stage))?;
        let end_reason = match old {
            Some(old) if old.content == self.content => EndReason::Updated,
            Some(old) if self.base.is_some_and(|(_, offset)| offset == old.size) => {
                EndReason::Extended
            }
            _ => EndReason::Replaced,
        };
        let mut row = old.cloned().map_or_else(|| edit.new_row(Kind::File), Ok)?;
        if end_reason != EndReason::Updated {
            (row.content, row.size) = (self.content, self.size);
            let in_person = actor.as_ref().filter(|actor| !actor.is_guest);
            row.author = options.author.clone().or_else(|| Some(in_person?.user.to_string()));
            row.stored = edit.stamp()?.time;
        }
        (row.name, row.modified) = (at.path.name().to_owned(), SystemTime::now());
        edit.apply(&mut row, &options.update)?;
        edit.set(&Slot::of(&at), old.map(|old| (old.clone(), end_reason)), Some(row.clone()))?;
        Ok(Some(Written::new(row.into_entry(), Outcome::of(old.is_some()))))
    }
}
