//! The counts that transactions share. Changes to them are gathered, and applied last.

use std::collections::BTreeMap;
use std::time::SystemTime;

use vfs_core::{Error, ErrorKind, Result};

use crate::catalog::rows::{
    Address, Chunk, Doomed, Folder, FolderChange, Garbage, Hash, Tally, Totals,
};
use crate::catalog::{Counters, Transaction};

/// The gathered changes to one chunk's row.
#[derive(Default)]
pub(super) struct ChunkChange {
    pub references: i64,
    /// A copy that was just stored. It replaces any older one, which may be damaged.
    pub fresh: Option<Chunk>,
}

/// The changes to shared counts that an edit has gathered and not yet applied.
#[derive(Default)]
pub(super) struct Ledger {
    pub chunks: BTreeMap<Hash, ChunkChange>,
    pub folders: BTreeMap<u64, FolderChange>,
    pub totals: Totals,
    /// Stored chunks that the catalog no longer refers to.
    pub released: Vec<(Hash, Address)>,
    /// By how many bytes the use of each container changes.
    containers: BTreeMap<u64, i64>,
}

pub(super) fn subtract(total: &mut u64, amount: u64) {
    *total = total.wrapping_sub(amount);
}

pub(super) fn add(total: &mut u64, amount: u64) {
    *total = total.wrapping_add(amount);
}

impl Ledger {
    pub fn is_empty(&self) -> bool {
        self.chunks.is_empty() && self.folders.is_empty() && self.totals == Totals::default()
    }

    pub fn release(&mut self, hash: Hash, chunk: &Chunk) {
        self.released.extend(chunk.address.map(|address| (hash, address)));
        self.count_use(chunk, -1);
    }

    fn count_use(&mut self, chunk: &Chunk, sign: i64) {
        if let Some(address) = chunk.address {
            *self.containers.entry(address.container).or_default() +=
                sign * i64::from(chunk.length);
        }
    }

    pub fn apply_chunks(&mut self, transaction: &dyn Transaction, sequence: u64) -> Result<()> {
        let mut changes = std::mem::take(&mut self.chunks);
        changes.retain(|_, change| change.references != 0 || change.fresh.is_some());
        let rows = transaction.claim_all::<Chunk>(&changes.keys().collect::<Vec<_>>())?;
        for ((hash, change), old) in changes.into_iter().zip(rows) {
            let before = old.as_ref().map(|old| old.references);
            change.fresh.iter().for_each(|fresh| self.count_use(fresh, 1));
            let mut chunk = match (old, change.fresh) {
                (Some(old), None) => old,
                (Some(old), Some(fresh)) => {
                    self.release(hash, &old);
                    fresh
                }
                (None, Some(fresh)) => {
                    add(&mut self.totals.chunks, 1);
                    add(&mut self.totals.chunk_bytes, fresh.length.into());
                    fresh
                }
                (None, None) if change.references < 0 => continue,
                // Pins should make this impossible, but a node can stall for longer than its lease.
                (None, None) => {
                    return Err(Error::from(ErrorKind::Unavailable)
                        .because("a chunk that it shares is gone; try again"));
                }
            };
            chunk.references = before.unwrap_or(0).saturating_add_signed(change.references);
            let container = chunk.address.map_or(0, |address| address.container);
            self.totals.last_container = self.totals.last_container.max(container);
            transaction.put(&hash, &chunk)?;
            if chunk.references == 0 {
                transaction.put(&hash, &Garbage { since: sequence })?;
            } else if before == Some(0) {
                transaction.delete::<Garbage>(&hash)?;
            }
        }
        let containers = std::mem::take(&mut self.containers);
        if containers.is_empty() { Ok(()) } else { transaction.account(&containers) }
    }

    /// Applies the changes to the given folders.
    pub fn apply_folders(
        transaction: &dyn Transaction,
        changes: BTreeMap<u64, FolderChange>,
        sequence: u64,
    ) -> Result<()> {
        let (new, old): (Vec<_>, Vec<_>) =
            changes.into_iter().partition(|(_, change)| change.is_new);
        let apply = |id: u64, mut folder: Folder, change: &FolderChange| {
            folder.references = folder.references.saturating_add_signed(change.references);
            folder.beneath = folder.beneath.plus(change.beneath);
            folder.revision = folder.revision.wrapping_add(change.revision);
            folder.modified = change.modified.unwrap_or(folder.modified);
            folder.changed = if change.members_changed { sequence } else { folder.changed };
            if folder.references == 0 {
                transaction.put(&id.to_be_bytes(), &Doomed { since: sequence })?;
            }
            transaction.put(&id.to_be_bytes(), &folder)
        };
        for (id, change) in &new {
            let empty = Folder {
                references: 0,
                beneath: Tally::default(),
                modified: SystemTime::now(),
                changed: sequence,
                revision: 0,
            };
            apply(*id, empty, change)?;
        }
        if let Some(counters) = transaction.counters() {
            return Self::add_to_folders(transaction, counters, &old, sequence);
        }
        let keys: Vec<_> = old.iter().map(|(id, _)| id.to_be_bytes()).collect();
        for ((id, change), folder) in old.iter().zip(transaction.claim_all(&keys)?) {
            folder.map_or(Ok(()), |folder| apply(*id, folder, change))?;
        }
        Ok(())
    }

    /// Claims only the folders that lose references, since one commit must see the last go.
    fn add_to_folders(
        transaction: &dyn Transaction,
        counters: &dyn Counters,
        changes: &[(u64, FolderChange)],
        sequence: u64,
    ) -> Result<()> {
        let losing = changes.iter().filter(|(_, change)| change.references < 0);
        let keys: Vec<_> = losing.clone().map(|(id, _)| id.to_be_bytes()).collect();
        for ((id, change), folder) in losing.zip(transaction.claim_all::<Folder>(&keys)?) {
            if folder.is_some_and(|it| it.references <= change.references.unsigned_abs()) {
                transaction.put(&id.to_be_bytes(), &Doomed { since: sequence })?;
            }
        }
        changes.iter().for_each(|(id, change)| counters.add_to_folder(*id, change, sequence));
        Ok(())
    }

    pub fn apply_totals(&self, transaction: &dyn Transaction) -> Result<()> {
        if self.totals == Totals::default() {
            return Ok(());
        }
        match transaction.counters() {
            Some(counters) => counters.add_to_totals(&self.totals),
            None => {
                transaction.put_single(&transaction.claim_single::<Totals>()?.plus(self.totals))?
            }
        }
        Ok(())
    }
}
