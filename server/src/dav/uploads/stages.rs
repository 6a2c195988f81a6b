//! Where the pieces of an upload wait: in the storage's own stages, or for a backend that has none,
//! in a writer that stays open until the next piece comes.

use std::collections::{HashMap, HashSet};
use std::time::{Duration, SystemTime};

use parking_lot::Mutex;
use vfs_core::{
    ErrorKind, Result, Stage, StageId, StageOffset, Vfs, VfsPath, WriteOptions, Writer,
};

use crate::dav::limits;

/// The staged uploads of a tree. It holds the open writers; the storage holds the rest.
#[derive(Default)]
pub(crate) struct Stages(Mutex<HashMap<StageId, OpenStage>>);

/// A stage whose bytes are in a writer that is still open.
type OpenStage = (Stage, Box<dyn Writer>);

/// The writer of one piece.
pub(super) struct StageWriter {
    pub writer: Box<dyn Writer>,
    /// The storage cannot suspend it, so it has to stay open.
    pub is_kept_open: bool,
}

/// A time in the future counts too: the clock was wrong then, or is now.
fn has_expired(stage: &Stage, life: Duration) -> bool {
    stage.modified.elapsed().unwrap_or_else(|ahead| ahead.duration()) > life
}

async fn stored(fs: &dyn Vfs, within: &VfsPath) -> Result<Option<Vec<Stage>>> {
    match fs.stages(within).await {
        Err(error) if error.kind() == ErrorKind::Unsupported => Ok(None),
        stages => stages.map(Some),
    }
}

impl Stages {
    /// The bytes that a stage holds: 0 if it is gone or has expired.
    pub(super) async fn size(
        &self,
        fs: &dyn Vfs,
        target: &VfsPath,
        id: StageId,
        life: Duration,
    ) -> Result<u64> {
        let stage = match stored(fs, target).await? {
            Some(stages) => stages.into_iter().find(|stage| stage.id == id),
            None => self.0.lock().get(&id).map(|(stage, _)| stage.clone()),
        };
        Ok(stage.filter(|stage| !has_expired(stage, life)).map_or(0, |stage| stage.size))
    }

    /// A writer for the bytes from `at` on, of a file that will have `total` bytes.
    pub(super) async fn writer(
        &self,
        fs: &dyn Vfs,
        target: &VfsPath,
        at: StageOffset,
        total: u64,
        mut options: WriteOptions,
    ) -> Result<StageWriter> {
        let is_kept_open = stored(fs, target).await?.is_none();
        let writer = match (is_kept_open, at.offset) {
            (false, _) => {
                options.stage = Some(at);
                fs.write(target, options).await?
            }
            (true, 0) => {
                options.length = Some(total);
                fs.write(target, options).await?
            }
            (true, _) => {
                let mut open = self.0.lock();
                at.check(open.get(&at.id).map(|(stage, _)| stage), target)?;
                open.remove(&at.id).ok_or(ErrorKind::InvalidOffset)?.1
            }
        };
        Ok(StageWriter { writer, is_kept_open })
    }

    /// Puts a writer aside whose stage now holds `size` bytes.
    pub(super) async fn suspend(
        &self,
        StageWriter { writer, is_kept_open }: StageWriter,
        target: &VfsPath,
        id: StageId,
        size: u64,
    ) -> Result<()> {
        if !is_kept_open {
            return writer.suspend().await;
        }
        let mut open = self.0.lock();
        let stalest = open.values().map(|(stage, _)| stage).min_by_key(|stage| stage.modified);
        if let Some(id) = stalest.map(|it| it.id).filter(|_| open.len() >= limits::OPEN_UPLOADS) {
            open.remove(&id);
        }
        open.insert(id, (Stage::new(id, target.clone(), size, SystemTime::now()), writer));
        Ok(())
    }

    pub(super) async fn discard(&self, fs: &dyn Vfs, target: &VfsPath, id: StageId) -> Result<()> {
        self.0.lock().remove(&id);
        match fs.discard_stage(target, id).await {
            Err(error) if error.kind() != ErrorKind::Unsupported => Err(error),
            _ => Ok(()),
        }
    }

    /// Discards the stages of the files that have had no piece for `life`. An upload in chunks has a
    /// stage for each, and its first ones must wait for the last.
    pub async fn expire(&self, fs: &dyn Vfs, life: Duration) -> Result<()> {
        self.0.lock().retain(|_, (stage, _)| !has_expired(stage, life));
        let stages = stored(fs, &VfsPath::root()).await?.unwrap_or_default();
        let active: HashSet<_> =
            stages.iter().filter(|it| !has_expired(it, life)).map(|it| &it.target).collect();
        for Stage { id, target, size, .. } in
            stages.iter().filter(|it| !active.contains(&it.target))
        {
            match fs.discard_stage(target, *id).await {
                Ok(_) => tracing::info!(path = ?target, size, "an unfinished upload has expired"),
                Err(error) => {
                    tracing::warn!(cause = ?error.to_string(), "cannot discard an upload")
                }
            }
        }
        Ok(())
    }
}
