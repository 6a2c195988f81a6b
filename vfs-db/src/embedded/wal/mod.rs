//! The write-ahead log, and what lies between it and the catalog's file.
//!
//! A commit is appended to the write-ahead log (the file `journal`) and added to the memtable. A
//! reader sees the memtable over the catalog's file. A checkpoint writes the memtable into that
//! file, which frees the journal's records. After a crash, a replay applies the records that no
//! checkpoint had reached.

pub(super) mod changed_rows;
pub(super) mod checkpoint;
pub(super) mod instance;
pub(crate) mod journal;
pub(super) mod last_commit;
mod memtable;
pub(super) mod read_txn;
pub(super) mod replay;
pub(super) mod start;
pub(super) mod write_txn;
