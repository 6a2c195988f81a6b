//! The decoders, as `fuzz/` calls them.

use crate::catalog::codec::Field;
use crate::catalog::rows::*;
use crate::content::index;

fn survives_rewriting<R: Field>(mut bytes: &[u8]) {
    let encoded = |record: R| {
        let mut out = Vec::new();
        record.put(&mut out);
        out
    };
    if let Some(first) = R::take(&mut bytes).map(encoded) {
        assert_eq!(R::take(&mut &first[..]).map(encoded).as_ref(), Some(&first));
    }
}

/// Reads the bytes as every kind of row, index, header and journal record, with no checksum in the way.
pub fn rows(bytes: &[u8]) {
    macro_rules! each {
        ($($record:ty),+) => {$(survives_rewriting::<$record>(bytes);)+};
    }
    each!(Row, Past, Folder, Chunk, Garbage, Doomed, Event, Trashed, Held, Snapshot);
    each!(Identity, Totals, Horizons, Policy, Stamp, crate::clock::Timeline);
    let _ = (index::level_of(bytes), vfs_core::backend::decode_properties(bytes));
    let _ = crate::embedded::wal::journal::each_change(bytes, |_| Ok(()));
    #[cfg(feature = "postgres")]
    crate::postgres::pack_members(bytes);
}
