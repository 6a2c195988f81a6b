//! File content: a tree of content-defined chunks, each stored once.

mod boundary;
mod builder;
mod cutter;
pub(crate) mod index;
mod reader;
mod route;
mod small;
mod source;
mod verifier;
mod writer;

pub(crate) use self::reader::{DbReader, WholeReader};
pub(crate) use self::source::Source;
pub(crate) use self::verifier::Verifier;
pub(crate) use self::writer::DbWriter;
