//! An upload's content while it is built, and the earlier content that a partial write builds on.

use std::sync::Arc;

use vfs_core::{Links, Position, Result, VfsPath, WriteOptions};

use super::builder::{Builder, Built};
use crate::catalog::damaged;
use crate::content::read::Source;
use crate::store::Store;
use crate::tree::{Moment, Tree, stages};

/// An upload's content so far. A partial write lies over the file as that was when the write began,
/// and a staged write continues its stage.
pub(super) struct Draft {
    pub builder: Builder,
    pub patch: Option<Patch>,
}

/// The content that a partial or staged write builds on, and the range that it writes.
pub(super) struct Patch {
    pub base: Option<Source>,
    /// The bytes that the client wrote.
    pub range: std::ops::Range<u64>,
}

impl Draft {
    pub fn new(builder: Builder, patch: Option<Patch>) -> Self {
        Self { builder, patch }
    }

    pub fn begin(store: &Arc<Store>, path: &VfsPath, options: &WriteOptions) -> Result<Self> {
        for _ in 0..100 {
            let view = store.catalog.view()?;
            let at = Tree::at(&*view, Moment::Now).locate(path, Links::Follow)?;
            let old = at.writable_file()?;
            let (content, size) = match options.stage {
                Some(stage) => (stages::content(&*view, &at.path, stage)?, stage.offset),
                None => old.map_or((None, 0), |old| (old.content, old.size)),
            };
            drop(view);
            let position = options.stage.map_or(options.position, |_| Position::Append);
            let Some(offset) = position.offset(size)? else {
                return Ok(Self::new(Builder::new(store), None));
            };
            let (builder, base) =
                match content.map(|content| Source::pin(store, content, size)).transpose()? {
                    None => (Builder::new(store), None),
                    Some(Some(mut base)) => {
                        (Builder::continuing(store, &mut base, offset)?, Some(base))
                    }
                    Some(None) => continue,
                };
            return Ok(Self::new(builder, Some(Patch { base, range: offset..offset })));
        }
        Err(damaged("the file's content is not in the catalog"))
    }

    /// Records how many bytes the client wrote.
    pub fn count(&mut self, written: u64) {
        if let Some(patch) = &mut self.patch {
            patch.range.end = patch.range.start + written;
        }
    }

    pub fn finish(mut self) -> Result<(Built, Option<Patch>)> {
        if let Some(Patch { base: Some(base), range }) = &mut self.patch {
            base.stream(range.end..base.size, |piece| self.builder.feed(piece))?;
        }
        Ok((self.builder.finish()?, self.patch))
    }

    /// Lays the client's bytes, read back from `built`, over the file as it is now.
    pub fn redo(
        store: &Arc<Store>,
        path: &VfsPath,
        options: &WriteOptions,
        built: Built,
        patch: Patch,
    ) -> Result<Self> {
        built.batch.clone().enter_alone(store, built.batch.purpose()).wait()?;
        let mut draft = Self::begin(store, path, options)?;
        draft.count(patch.range.end - patch.range.start);
        if let Some(content) = built.content {
            let mut stale =
                Source::pinned(store, content, built.size, store.pins.pin(content.hash));
            stale.stream(patch.range, |piece| draft.builder.feed(piece))?;
        }
        Ok(draft)
    }
}
