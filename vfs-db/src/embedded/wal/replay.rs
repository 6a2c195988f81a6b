//! Applies the journal to the catalog's file after a crash, and salvages what a damaged journal
//! still holds.

use vfs_core::Result;

use super::instance::Instance;
use super::journal::{self, Change, Epoch, Record, Start, each_change, records};
use super::start::{read_start, set_start};
use crate::catalog::rows::{EndReason, Past};
use crate::catalog::{CatalogTable, Transaction, unseal};
use crate::embedded::catalog::tables::{contain, failure};
use crate::embedded::chunk_log::ChunkLog;
use crate::ourdb::Disk;
use crate::ourdb::disk::read_whole;

/// What a replay does at a damaged record.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Replay {
    /// It fails.
    Whole,
    /// It goes on where that is safe. This is for a repair, which then counts everything again.
    PastDamage,
}

impl Instance {
    /// Writes the commits that only the journal holds into the catalog's file.
    pub fn replay_journal(self, disk: &dyn Disk, log: &ChunkLog, replay: Replay) -> Result<Self> {
        contain(|| {
            let Some(start) = read_start(&self.database)? else { return Ok(()) };
            let transaction = self.write_unserved(|writing| {
                let apply = |change: Change| match change {
                    Change::Row(table, key, value) => writing.set_raw(table, key, value),
                    Change::Chunk(id, bytes) => {
                        log.restore(id, bytes);
                        Ok(())
                    }
                };
                match replay {
                    Replay::Whole if replay_whole(disk, start, apply)? => Ok(()),
                    Replay::Whole => Err(journal::damage()),
                    Replay::PastDamage => replay_remains(disk, start, apply)
                        .and_then(|()| salvage(disk, Some(start.epoch), log)),
                }
            })?;
            if !self.is_read_only {
                log.sync()?;
            }
            set_start(&transaction, None)?;
            self.save_all(|| transaction.commit().map_err(failure))
        })?;
        Ok(self)
    }
}

/// Visits the changes in order, up to the first flaw. False if that is damage: each record is
/// synced before the next is written, so only the last can be torn.
pub(super) fn replay_whole(
    disk: &dyn Disk,
    Start { epoch, mut number }: Start,
    mut apply: impl FnMut(Change) -> Result<()>,
) -> Result<bool> {
    let Some(journal) = read_whole(disk, journal::FILE)? else { return Ok(false) };
    let records = records(&journal, epoch);
    while let Some(Record { changes, next }) = records.get(&number) {
        each_change(changes, &mut apply)?;
        number = *next;
    }
    Ok(records.range(number..).next().is_none())
}

/// Like [`replay_whole`], but goes on past a flaw, up to the first record that moves or changes a folder.
/// Without the lost records, that one could leave a folder inside itself.
fn replay_remains(
    disk: &dyn Disk,
    Start { epoch, number: first }: Start,
    mut apply: impl FnMut(Change) -> Result<()>,
) -> Result<()> {
    let journal = read_whole(disk, journal::FILE)?.unwrap_or_default();
    let (mut expected, mut is_past_flaw) = (first, false);
    for (number, Record { changes, next }) in records(&journal, epoch).split_off(&first) {
        is_past_flaw |= number != expected;
        if is_past_flaw && files_a_folder_anew(changes)? {
            break;
        }
        each_change(changes, &mut apply)?;
        expected = next;
    }
    Ok(())
}

fn files_a_folder_anew(changes: &[u8]) -> Result<bool> {
    let mut is_found = false;
    each_change(changes, |change| {
        if let Change::Row(CatalogTable::Past, key, Some(value)) = change {
            let Past { row, end_reason, .. } = unseal(key, value)?;
            is_found |= row.is_dir() && matches!(end_reason, EndReason::Moved | EndReason::Updated);
        }
        Ok(())
    })?;
    Ok(is_found)
}

/// Puts the chunks of every whole record into the log, where a repair finds them. If the catalog
/// is lost, the first record tells the epoch.
pub(crate) fn salvage(disk: &dyn Disk, epoch: Option<Epoch>, log: &ChunkLog) -> Result<()> {
    let journal = read_whole(disk, journal::FILE)?.unwrap_or_default();

    let Some(epoch) = epoch.or_else(|| journal::first_epoch(&journal)) else { return Ok(()) };
    for Record { changes, .. } in records(&journal, epoch).into_values() {
        each_change(changes, |change| {
            if let Change::Chunk(id, bytes) = change {
                log.restore(id, bytes);
            }
            Ok(())
        })?;
    }
    Ok(log.sync()?)
}
