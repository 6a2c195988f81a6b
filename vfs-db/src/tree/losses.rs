//! A short log of which past states have lost rows, to a purge, a limit or expiry. Work that reads
//! one state over several transactions learns from it that the state is no longer the same.

use vfs_core::{ErrorKind, Result};

use super::Moment;
use crate::catalog::codec::fields;
use crate::catalog::rows::Single;
use crate::catalog::{CatalogTable, Record, Transaction, View};

/// Beyond this many entries the oldest are merged, so the log can only overstate what was lost.
const MOST_ENTRIES: usize = 32;

/// Rows that were live from `born` until just before `died`, and were gone by `commit`.
#[derive(Clone, Copy)]
pub(super) struct Loss {
    pub commit: u64,
    pub born: u64,
    pub died: u64,
}
fields!(Loss { commit, born, died });

impl Loss {
    /// A loss that covers this one and a `later` one.
    pub fn and(self, later: Self) -> Self {
        Self { born: self.born.min(later.born), died: self.died.max(later.died), ..later }
    }
}

/// The catalog's row with the latest losses, oldest first.
struct Losses {
    entries: Vec<Loss>,
}
fields!(Losses { entries });

impl Record for Losses {
    const TABLE: CatalogTable = CatalogTable::Meta;
}

impl Single for Losses {
    const KEY: &'static [u8] = b"losses";
}

/// A damaged log says that all was lost just now, so that it stops no change.
fn entries(view: &dyn View) -> Result<Vec<Loss>> {
    match view.get::<Losses>(Losses::KEY) {
        Err(error) if error.kind() == ErrorKind::Corrupt => {
            Ok(vec![Loss { commit: view.last_stamp()?.sequence, born: 0, died: u64::MAX }])
        }
        log => Ok(log?.map(|log| log.entries).unwrap_or_default()),
    }
}

pub(super) fn record(transaction: &dyn Transaction, loss: Loss) -> Result<()> {
    let mut entries = entries(transaction)?;
    entries.push(loss);
    if entries.len() > MOST_ENTRIES {
        let oldest = entries.remove(0);
        entries[0] = oldest.and(entries[0]);
    }
    transaction.put_single(&Losses { entries })
}

/// Whether a commit after `sequence` may have taken rows from the tree as it was at `moment`.
pub(crate) fn has_lost(view: &dyn View, moment: Moment, sequence: u64) -> Result<bool> {
    let (first, last) = match moment {
        Moment::Now => return Ok(false),
        Moment::After(then) => (then, then),
        Moment::Swept { after, since } => (since - 1, after),
    };
    let concerns = |loss: &Loss| loss.commit > sequence && loss.born <= last && first < loss.died;
    Ok(entries(view)?.iter().any(concerns))
}
