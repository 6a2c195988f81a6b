//! Large copies and restores. An embedded store has one writer, so one long transaction would hold
//! up all others. A tree is therefore built out of sight in short ones, and only the last shows it.

mod copy;
mod restore;

pub(crate) use self::copy::copy;
pub(crate) use self::restore::restore;

/// How many rows one transaction copies: few enough to fit into the memtable.
const STEP_ROWS: usize = 1500;
