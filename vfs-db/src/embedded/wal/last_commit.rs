//! A note of the last durable commit, kept outside the catalog and the journal.
//!
//! A journal that has lost its end, or a catalog that has gone back, looks whole by itself. Only
//! this note tells that acknowledged commits are missing. It is written after their sync, so it is
//! never ahead of the truth. It needs no sync of its own: a stale or damaged note merely tells less.

use std::io;
use std::sync::Arc;

use parking_lot::Mutex;
use vfs_core::Result;

use crate::catalog::codec::{Field, fields};
use crate::catalog::rows::Identity;
use crate::catalog::{View, intact, seal};
use crate::ourdb::disk::read_whole;
use crate::ourdb::guarded::GuardedDisk;
use crate::ourdb::{Disk, DiskFile};

pub(crate) const FILE: &str = "last-commit";
const VERSION: u32 = 1;

/// The content of the file `last-commit`.
struct Note {
    version: u32,
    /// A backup gets a new id with each catalog, which makes the note of the one before void.
    store: [u8; 16],
    /// The commit's number. It has a fixed length, so that each note wholly overwrites the one
    /// before.
    sequence: [u8; 8],
}
fields!(Note { version, store, sequence });

fn store_id(view: &dyn View) -> Option<[u8; 16]> {
    view.single::<Identity>().ok().map(|identity| identity.id)
}

/// The number of the last commit that this catalog is known to have had, if it lacks that now.
pub(crate) fn missing_from(view: &dyn View, disk: &dyn Disk) -> Result<Option<u64>> {
    let bytes = read_whole(disk, FILE)?.unwrap_or_default();
    let note = intact(FILE.as_bytes(), &bytes).and_then(|mut fields| Note::take(&mut fields));
    match note.filter(|note| note.version == VERSION && Some(note.store) == store_id(view)) {
        Some(Note { sequence, .. }) => {
            let known = u64::from_le_bytes(sequence);
            Ok((view.settled()? < known).then_some(known))
        }
        None => Ok(None),
    }
}

/// The writer of the note.
pub(crate) struct LastCommit {
    disk: GuardedDisk,
    store: Option<[u8; 16]>,
    file: Mutex<Option<Arc<dyn DiskFile>>>,
}

impl LastCommit {
    pub fn new(disk: GuardedDisk, view: &dyn View) -> Self {
        Self { disk, store: store_id(view), file: None.into() }
    }

    /// Records a commit's number. The commit must be durable already.
    pub fn note(&self, sequence: u64) -> io::Result<()> {
        let (Some(store), mut file) = (self.store, self.file.lock()) else { return Ok(()) };
        let file = match &mut *file {
            Some(file) => file,
            none => none.insert(self.disk.create(FILE)?),
        };
        let note = Note { version: VERSION, store, sequence: sequence.to_le_bytes() };
        file.write_at(0, &seal(FILE.as_bytes(), &note))
    }
}
