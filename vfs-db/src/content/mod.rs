//! File content: a tree of content-defined chunks, each stored once.

mod batch;
mod boundary;
mod buffers;
mod builder;
mod cutter;
mod detour;
pub(crate) mod index;
mod reader;
mod relay;
mod route;
mod sharing;
mod small;
mod source;
mod verifier;
mod writer;

pub(crate) use self::buffers::Buffers;
pub(crate) use self::reader::{DbReader, WholeReader};
pub(crate) use self::source::Source;
pub(crate) use self::verifier::Verifier;
pub(crate) use self::writer::DbWriter;
