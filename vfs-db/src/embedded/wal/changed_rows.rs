//! Notes which rows commits write while the catalog is being copied, so that the copy can catch up.

use std::collections::BTreeSet;

use parking_lot::Mutex;

use crate::catalog::CatalogTable;

/// Beyond this many rows it gives up, which bounds its memory.
const MOST_ROWS: usize = 500_000;

type RowKeys = BTreeSet<(CatalogTable, Vec<u8>)>;

/// The keys of the rows written since it was started or last taken.
#[derive(Default)]
pub(crate) struct ChangedRows(Mutex<Option<RowKeys>>);

impl ChangedRows {
    pub fn start(&self) {
        *self.0.lock() = Some(RowKeys::new());
    }

    pub fn stop(&self) {
        *self.0.lock() = None;
    }

    pub fn note(&self, table: CatalogTable, key: &[u8]) {
        let mut noted = self.0.lock();
        noted.take_if(|keys| keys.insert((table, key.to_vec())) && keys.len() > MOST_ROWS);
    }

    /// None if it has given up.
    pub fn take(&self) -> Option<RowKeys> {
        self.0.lock().as_mut().map(std::mem::take)
    }
}
