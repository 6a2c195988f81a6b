//! The error for settings that cannot be used.

use vfs_core::{Error, ErrorKind};

pub(super) fn malformed(cause: impl Into<String>) -> Error {
    Error::from(ErrorKind::InvalidPath).because(cause)
}
