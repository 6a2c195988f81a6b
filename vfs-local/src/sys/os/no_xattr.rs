//! The calls of `xattr.rs` where rustix has none, as on the BSDs. Every filesystem then counts as one
//! without extended attributes, so records go into sidecar files.

use std::fs::File;

use rustix::io::{Errno, Result};
use rustix::path::Arg;

pub(crate) fn get(_: &File, _: impl Arg, _: &mut [u8]) -> Result<usize> {
    Err(Errno::OPNOTSUPP)
}

pub(crate) fn set(_: &File, _: impl Arg, _: &[u8]) -> Result<()> {
    Err(Errno::OPNOTSUPP)
}

pub(crate) fn remove(_: &File, _: impl Arg) -> Result<()> {
    Err(Errno::OPNOTSUPP)
}

pub(crate) fn names(_: &File) -> Result<Vec<u8>> {
    Err(Errno::OPNOTSUPP)
}
