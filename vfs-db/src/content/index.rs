//! An index chunk: a mark, its level in one byte, then the hash and the size of each child.

use vfs_core::Result;

use crate::catalog::codec::{Field, fields};
use crate::catalog::damaged;
use crate::catalog::rows::Hash;

/// The most children of one index, which makes 80 MiB of data on average.
pub(crate) const FAN_OUT: usize = 1024;

/// Lets a repair tell indexes from data when the catalog is lost.
const MARK: &[u8] = b"\x89ourdav index";

/// A chunk, and how many bytes of the file lie in or beneath it.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Span {
    pub hash: Hash,
    pub size: u64,
}
fields!(Span { hash, size });

pub(crate) fn to_bytes(level: u32, children: impl Iterator<Item = Span>) -> Vec<u8> {
    let mut bytes = [MARK, &[level as u8]].concat();
    children.for_each(|child| child.put(&mut bytes));
    bytes
}

pub(crate) fn parse(bytes: &[u8]) -> Result<Vec<Span>> {
    let (mut rest, mut children) = (bytes.get(MARK.len() + 1..).unwrap_or_default(), Vec::new());
    while !rest.is_empty() {
        children.push(
            Span::take(&mut rest).ok_or_else(|| damaged("an index of chunks is unreadable"))?,
        );
    }
    Ok(children)
}

/// The level of what looks like an index.
pub(crate) fn level_of(bytes: &[u8]) -> Option<u32> {
    parse(bytes).ok().and(bytes.strip_prefix(MARK)?.first().map(|&level| level.into()))
}
