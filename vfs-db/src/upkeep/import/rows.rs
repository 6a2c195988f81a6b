//! Makes the rows of one catalog equal to those of another, in many short transactions.

use std::collections::{BTreeMap, HashSet};

use vfs_core::Result;

use crate::catalog::rows::{Chunk, Single, Stamp, Totals};
use crate::catalog::{CatalogTable, Keys, Purpose, View, damaged, intact, unseal};
use crate::store::Store;
use crate::tree::Edit;

const BATCH_ROWS: usize = 5000;
const BATCH_BYTES: usize = 4 << 20;

/// Keys with their values.
type Rows = Vec<(Vec<u8>, Vec<u8>)>;

fn each_batch(
    view: &dyn View,
    table: CatalogTable,
    mut visit: impl FnMut(Rows) -> Result<()>,
) -> Result<()> {
    let (mut rows, mut bytes) = (Rows::new(), 0);
    view.each_raw(table, Keys::all(), |key, value| {
        rows.push((key.to_vec(), value.to_vec()));
        bytes += value.len();
        if rows.len() >= BATCH_ROWS || bytes >= BATCH_BYTES {
            bytes = 0;
            visit(std::mem::take(&mut rows))?;
        }
        Ok(true)
    })?;
    if rows.is_empty() { Ok(()) } else { visit(rows) }
}

/// Removes what an earlier run has brought and the source no longer has.
pub(super) fn remove_surplus(source: &dyn View, target: &Store) -> Result<()> {
    for (table, _) in CatalogTable::ALL {
        each_batch(&*target.catalog.view()?, table, |mut rows| {
            let (keys, mut kept) = (rows.iter().map(|(key, _)| &key[..]), HashSet::new());
            source.get_raw(table, &keys.collect::<Vec<_>>(), &mut |key, _| {
                kept.insert(key.to_vec());
                Ok(())
            })?;
            rows.retain(|(key, _)| !kept.contains(key));
            let mut use_of_packs = BTreeMap::<u64, i64>::new();
            for (key, value) in rows.iter().filter(|_| table == CatalogTable::Chunks) {
                if let Chunk { address: Some(address), length, .. } = unseal(key, value)? {
                    *use_of_packs.entry(address.container).or_default() -= i64::from(length);
                }
            }
            target.edit_blocking(Purpose::Upkeep, move |edit: &mut Edit| {
                let transaction = edit.transaction;
                rows.iter().try_for_each(|(key, _)| transaction.set_raw(table, key, None))?;
                if use_of_packs.is_empty() { Ok(()) } else { transaction.account(&use_of_packs) }
            })
        })?;
    }
    Ok(())
}

/// Copies every row but those of the chunks that have a place in a pack.
pub(super) fn copy(source: &dyn View, target: &Store) -> Result<()> {
    for (table, _) in CatalogTable::ALL {
        each_batch(source, table, |batch| {
            let mut rows = Rows::new();
            for (key, value) in batch {
                let is_copied = match table {
                    CatalogTable::Quarantine => true,
                    _ if intact(&key, &value).is_none() => {
                        return Err(damaged("a row of the source's catalog fails its checksum"));
                    }
                    CatalogTable::Chunks => unseal::<Chunk>(&key, &value)?.address.is_none(),
                    // PostgreSQL has sequences for that.
                    CatalogTable::Meta => key != Stamp::KEY,
                    _ => true,
                };
                rows.extend(is_copied.then_some((key, value)));
            }
            target.edit_blocking(Purpose::Upkeep, move |edit: &mut Edit| {
                let transaction = edit.transaction;
                rows.iter()
                    .try_for_each(|(key, value)| transaction.set_raw(table, key, Some(value)))
            })
        })?;
    }
    Ok(())
}

/// Makes sure that no chunk is missing, and gives the totals the one figure that differs.
pub(super) fn settle_totals(source: &dyn View, target: &Store) -> Result<()> {
    let (mut totals, mut count) = (Totals { last_container: 0, ..source.single()? }, 0);
    target.catalog.view()?.each(Keys::all(), |_, chunk: Chunk| {
        let container = chunk.address.map_or(0, |address| address.container);
        (totals.last_container, count) = (totals.last_container.max(container), count + 1);
        Ok(())
    })?;
    if count != totals.chunks {
        return Err(damaged("the source's catalog has lost rows"));
    }
    target.edit_blocking(Purpose::Upkeep, move |edit| edit.transaction.put_single(&totals))
}
