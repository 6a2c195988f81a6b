//! The rows that a transaction has just read. Its jobs ask for the same ones again and again.

use vfs_core::Result;

use crate::catalog::{Table, Visit};

const SLOTS: usize = 32;
const LONGEST_VALUE: usize = 1024;

/// Each key has one place, which it shares with others.
#[derive(Default)]
pub(super) struct Seen([Slot; SLOTS]);

/// Its buffers serve one row after another.
#[derive(Default)]
struct Slot {
    /// None while it holds nothing.
    table: Option<Table>,
    key: Vec<u8>,
    is_present: bool,
    value: Vec<u8>,
}

impl Seen {
    fn slot(&mut self, key: &[u8]) -> &mut Slot {
        &mut self.0[twox_hash::XxHash3_64::oneshot(key) as usize % SLOTS]
    }

    /// Visits the row, if there is one, as `read` would.
    pub fn get(
        &mut self,
        table: Table,
        key: &[u8],
        visit: Visit,
        read: impl FnOnce(Visit) -> Result<()>,
    ) -> Result<()> {
        let slot = self.slot(key);
        if slot.table == Some(table) && slot.key == key {
            return if slot.is_present { visit(key, &slot.value) } else { Ok(()) };
        }
        let mut is_kept = true;
        (slot.table, slot.is_present) = (None, false);
        read(&mut |key, value| {
            is_kept = value.len() <= LONGEST_VALUE;
            if is_kept {
                value.clone_into(&mut slot.value);
                slot.is_present = true;
            }
            visit(key, value)
        })?;
        key.clone_into(&mut slot.key);
        slot.table = is_kept.then_some(table);
        Ok(())
    }

    /// The row changes.
    pub fn forget(&mut self, key: &[u8]) {
        self.slot(key).table = None;
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashMap;

    use vfs_core::ErrorKind;

    use super::*;

    #[test]
    fn it_answers_like_the_tables_and_spares_them_most_reads() {
        let (mut seen, mut rows, mut reads) = (Seen::default(), HashMap::<_, Vec<u8>>::new(), 0);
        let mut rng = fastrand::Rng::with_seed(1);
        for turn in 0..20_000 {
            let is_rare = rng.u8(..8) == 0;
            let table = if is_rare && rng.bool() { Table::Garbage } else { Table::Chunks };
            let key = [if is_rare { rng.u8(..) } else { rng.u8(..4) }];
            if rng.u8(..20) == 0 {
                seen.forget(&key);
                match rng.choice([None, Some(0), Some(9), Some(9), Some(LONGEST_VALUE + 1)]) {
                    Some(Some(length)) => rows.insert((table, key), vec![turn as u8; length]),
                    _ => rows.remove(&(table, key)),
                };
            }
            let (stored, mut found, fails) = (rows.get(&(table, key)), None, rng.u8(..20) == 0);
            let read = |visit: Visit| {
                reads += 1;
                let stored = if fails { Err(ErrorKind::Io) } else { Ok(stored) }?;
                stored.map_or(Ok(()), |value| visit(&key, value))
            };
            let mut visit = |_: &[u8], value: &[u8]| {
                found = Some(value.to_vec());
                Ok(())
            };
            match seen.get(table, &key, &mut visit, read) {
                Ok(()) => assert_eq!(found.as_ref(), stored, "turn {turn}"),
                Err(_) => assert!(fails),
            }
        }
        assert!(reads < 10_000, "{reads}");
    }
}
