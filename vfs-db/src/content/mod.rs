//! File content: a tree of content-defined chunks, each stored once.

pub(crate) mod chunk;
pub(crate) mod index;
mod read;
mod write;

pub(crate) use self::read::{DbReader, Source, WholeReader};
pub(crate) use self::write::DbWriter;
