//! The metadata of an entry: who may use it, its times, its ETag, its identity and its properties.

pub(crate) mod access;
pub(crate) mod access_list;
pub(crate) mod describe;
mod inode;
pub(crate) mod mark;
mod record;
pub(crate) mod record_store;
pub(crate) mod update;

pub(crate) use inode::{date_now, set_inode_fields, times};
pub(crate) use record::Record;
