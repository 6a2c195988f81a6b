//! Empties packs that are sparse or small, dooms them, and deletes them when they have waited.
//! Each step can be cut off and done again.

use std::collections::HashSet;

use vfs_core::Result;

use super::inventory::Pack;
use super::{PACK_BYTES, Packs, pin_name};
use crate::catalog::rows::{Chunk, Hash};
use crate::catalog::{Keys, Purpose};
use crate::postgres::database::Use;
use crate::postgres::session::LIMIT_IDLING;
use crate::store::Store;
use crate::store::chunk_store::{ChunkStore, Effort};

/// Small packs are merged once there are this many.
const SMALL_PACKS: usize = 64;
/// The most merges in one round of the collector. Uploads may never stop making small packs, and it
/// has other work.
const MERGE_ROUNDS: usize = 16;

const SPARSE: &str = "
    SELECT id, header, bytes, live FROM ourdav.packs WHERE live * 100 / bytes < $1 AND id <> ALL($2)
    AND NOT is_doomed ORDER BY live * 100 / bytes LIMIT 256";
const SMALL: &str = "
    SELECT id, header, bytes, live FROM ourdav.packs WHERE bytes < 1048576 AND live > 0 AND id <> ALL($1)
    AND NOT is_doomed ORDER BY bytes LIMIT 256";
const DUE: &str = "
    SELECT id FROM ourdav.packs WHERE is_doomed AND doomed_at <= now() - make_interval(secs => $1)
    ORDER BY doomed_at LIMIT 1000";

fn signed(ids: impl IntoIterator<Item = u64>) -> Vec<i64> {
    ids.into_iter().map(|id| id as i64).collect()
}

/// Those of the chunks that the catalog places in one of the packs.
fn residents(store: &Store, hashes: &[Hash], packs: &[u64]) -> Result<Vec<(Hash, Chunk)>> {
    let rows = hashes.iter().zip(store.catalog.view()?.get_all::<Chunk>(hashes)?);
    let is_inside = |chunk: &Chunk| chunk.address.is_some_and(|at| packs.contains(&at.container));
    Ok(rows.filter_map(|(hash, row)| Some((*hash, row.filter(is_inside)?))).collect())
}

impl Packs {
    pub(super) fn empty_sparse_packs(&self, store: &Store, effort: Effort) -> Result<()> {
        let live_percent: i64 = match effort {
            Effort::Routine => 67,
            Effort::Thorough => 95,
            Effort::Erase => 100,
        };
        let mut passed = signed(self.stuck.lock().iter().copied());
        while store.is_open() {
            let packs = self.select(SPARSE, &[&live_percent, &passed])?;
            let kept = self.empty_unpinned(store, &packs)?;
            if packs.len() < 256 {
                break;
            }
            passed.extend(signed(kept));
        }
        Ok(())
    }

    pub(super) fn merge_small_packs(&self, store: &Store) -> Result<()> {
        for _ in 0..MERGE_ROUNDS {
            let stuck = signed(self.stuck.lock().iter().copied());
            let packs = self.select(SMALL, &[&stuck])?;
            if packs.len() < SMALL_PACKS || self.empty_unpinned(store, &packs)?.len() == packs.len()
            {
                break;
            }
        }
        Ok(())
    }

    /// Returns the packs that it could not doom.
    fn empty_unpinned(&self, store: &Store, packs: &[Pack]) -> Result<Vec<u64>> {
        if packs.is_empty() {
            return Ok(Vec::new());
        }
        let pinned = store.pinned_anywhere()?;
        let (busy, idle): (Vec<Pack>, Vec<Pack>) =
            packs.iter().partition(|pack| pinned.contains(&pin_name(pack.id)));
        let (mut kept, mut bytes) = (Vec::from_iter(busy.iter().map(|pack| pack.id)), 0);
        let fills_a_pack = |pack: &Pack| {
            bytes = bytes % PACK_BYTES as u64 + pack.live.max(0) as u64 + pack.bytes / 32;
            bytes >= PACK_BYTES as u64
        };
        for group in idle.split_inclusive(fills_a_pack) {
            store.check_open()?;
            let (mut ids, mut hashes) = (Vec::new(), HashSet::new());
            for (pack, members) in group.iter().zip(self.members(group)?) {
                // With nothing in use and no header, its upload never wrote it.
                ids.extend((members.is_some() || pack.live == 0).then_some(pack.id));
                hashes.extend(members.into_iter().flatten());
            }
            let doomed = self.empty(store, &ids, &Vec::from_iter(hashes))?;
            let stuck = group.iter().map(|pack| pack.id).filter(|id| !doomed.contains(id));
            self.stuck.lock().extend(stuck.clone());
            kept.extend(stuck);
        }
        Ok(kept)
    }

    /// For a pack that has lost its header: only the catalog can tell what it holds.
    pub(super) fn empty_unlisted(&self, store: &Store, pack: u64) -> Result<()> {
        let (mut hashes, mut live) = (Vec::new(), 0);
        store.catalog.view()?.each(Keys::all(), |hash, chunk: Chunk| {
            if chunk.address.is_some_and(|address| address.container == pack) {
                hashes.extend(Hash::try_from(hash));
                live += i64::from(chunk.length);
            }
            Ok(())
        })?;
        let (correct, id) = ("UPDATE ourdav.packs SET live = $2 WHERE id = $1", pack as i64);
        self.database.wait(self.database.query(correct, &[&id, &live]))?;
        self.empty(store, &[pack], &hashes).map(drop)
    }

    /// Moves what is in use out of packs that hold only these chunks. Returns those it doomed.
    fn empty(&self, store: &Store, packs: &[u64], hashes: &[Hash]) -> Result<Vec<u64>> {
        let mut used = residents(store, hashes, packs)?;
        used.sort_by_key(|(_, chunk)| chunk.address);
        let read = store.read_at(&used)?;
        let (old, whole): (Vec<_>, Vec<_>) = (used.iter().zip(read))
            .filter_map(|((hash, chunk), bytes)| Some(((*hash, chunk.address?), (*hash, bytes?))))
            .unzip();
        if !whole.is_empty() {
            let stored = self.put(&whole)?;
            let moves: Vec<_> = old
                .into_iter()
                .zip(stored.addresses)
                .map(|((hash, from), to)| (hash, from, to))
                .collect();
            store.edit_blocking(Purpose::Upkeep, move |edit| edit.move_chunks(&moves))?;
        }
        self.doom(store, packs, hashes)
    }

    /// Deletes the doomed packs that have waited long enough, unless the fence forbids it.
    pub(super) fn delete_doomed(&self, store: &Store) -> Result<()> {
        let (database, seconds) = (&self.database, self.fence.delete_after.as_secs_f64());
        database.wait(async {
            while store.is_open() {
                let due = database.query(DUE, &[&seconds]).await?;
                let ids: Vec<i64> = due.iter().map(|row| row.get(0)).collect();
                if ids.is_empty() || !self.fence.allows_deletion().await? {
                    break;
                }
                self.bucket.delete(ids.iter().map(|&id| id as u64)).await?;
                database.query("DELETE FROM ourdav.packs WHERE id = ANY($1)", &[&ids]).await?;
            }
            Ok(())
        })
    }

    /// Dooms the packs that nothing refers to. A commit that refers to a pack changes its row, so it
    /// either comes before the lock and is seen here, or finds it doomed and fails.
    fn doom(&self, store: &Store, packs: &[u64], hashes: &[Hash]) -> Result<Vec<u64>> {
        let (database, ids) = (&self.database, signed(packs.iter().copied()));
        let session = database.wait(database.session(Use::Writing))?;
        let lock = "SELECT id, live FROM ourdav.packs WHERE id = ANY($1) ORDER BY id FOR UPDATE";
        let rows =
            database.wait(session.pipeline(&[("BEGIN", &[]), LIMIT_IDLING, (lock, &[&ids])]))?;
        let used: HashSet<u64> = residents(store, hashes, packs)?
            .iter()
            .filter_map(|(_, c)| Some(c.address?.container))
            .collect();
        let unused = rows
            .iter()
            .filter(|row| row.get::<_, i64>(1) <= 0)
            .map(|row| row.get::<_, i64>(0) as u64);
        let doomed: Vec<u64> = unused.filter(|id| !used.contains(id)).collect();
        let mark = "UPDATE ourdav.packs SET is_doomed = true, doomed_at = now(), live = 0 WHERE id = ANY($1)";
        database.wait(
            session.pipeline(&[(mark, &[&signed(doomed.iter().copied())]), ("COMMIT", &[])]),
        )?;
        Ok(doomed)
    }
}
