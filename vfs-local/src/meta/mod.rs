//! The metadata of an entry: who may use it, its times, its ETag and its properties.

pub(crate) mod access;
pub(crate) mod describe;
pub(crate) mod inode;
pub(crate) mod record;
pub(crate) mod record_store;
pub(crate) mod update;
