//! Makes past rows give up their bytes.

use vfs_core::Result;

use crate::catalog::Purpose;
use crate::catalog::rows::Past;
use crate::history::snapshots::Pinned;
use crate::store::Store;
use crate::tree::Edit;

/// How many rows one transaction handles, so that writers never wait long.
const BATCH_ROWS: usize = 1000;

/// What a past row gives up.
#[derive(Clone, Copy)]
pub(super) enum Loss {
    Properties,
    /// The row stays only to say that something was there, so that a restore leaves that path alone.
    Everything,
}

/// A loss for the past row under `key`, which ended with the commit `died`.
#[derive(Clone)]
pub(super) struct Step {
    pub key: Vec<u8>,
    pub died: u64,
    pub loss: Loss,
}

pub(super) fn apply(store: &Store, steps: &[Step]) -> Result<()> {
    for batch in steps.chunks(BATCH_ROWS).map(<[Step]>::to_vec) {
        store.check_open()?;
        store.edit_blocking(Purpose::Removal, move |edit| {
            edit.lock_history(false)?;
            let pinned = Pinned::read(edit.view())?;
            batch.iter().try_for_each(|step| take(edit, step, &pinned))
        })?;
    }
    Ok(())
}

fn take(edit: &mut Edit, Step { key, loss, .. }: &Step, pinned: &Pinned) -> Result<()> {
    // Expiry, a purge or another node may have come first.
    let Some(mut past) = edit.view().get::<Past>(key)? else { return Ok(()) };
    if past.is_dropped || pinned.holds(past.row.born, past.died.sequence) {
        return Ok(());
    }
    match loss {
        Loss::Properties => {
            past.row.properties.take().inspect(|&hash| edit.refer_to_chunk(hash, -1));
            edit.transaction.put(key, &past)
        }
        Loss::Everything => edit.drop_row(key, past),
    }
}
