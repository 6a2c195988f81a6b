//! The calls for extended attributes on Linux and macOS.

use std::fs::File;

use rustix::fs::{self, XattrFlags};
use rustix::io::{Errno, Result};
use rustix::path::Arg;

/// macOS has two codes for "not supported", which are one on Linux.
fn as_on_linux(error: Errno) -> Errno {
    if error == Errno::NOTSUP { Errno::OPNOTSUPP } else { error }
}

/// Gives the value's length.
pub(crate) fn get(file: &File, name: impl Arg, value: &mut [u8]) -> Result<usize> {
    fs::fgetxattr(file, name, value).map_err(as_on_linux)
}

pub(crate) fn set(file: &File, name: impl Arg, value: &[u8]) -> Result<()> {
    fs::fsetxattr(file, name, value, XattrFlags::empty()).map_err(as_on_linux)
}

pub(crate) fn remove(file: &File, name: impl Arg) -> Result<()> {
    fs::fremovexattr(file, name).map_err(as_on_linux)
}

/// Each name ends in a zero byte.
pub(crate) fn names(file: &File) -> Result<Vec<u8>> {
    let mut names = vec![0; fs::flistxattr_query(file)?];
    if !names.is_empty() {
        let length = fs::flistxattr(file, &mut names[..])?;
        names.truncate(length);
    }
    Ok(names)
}
