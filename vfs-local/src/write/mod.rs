//! Uploads, from their first byte to their commit.

pub(crate) mod append;
pub(crate) mod commit;
mod replacement;
pub(crate) mod spool;
pub(crate) mod stages;
mod temp_file;
mod write_behind;
pub(crate) mod writer;
