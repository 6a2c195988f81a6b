//! Refusals that both kinds of store make before they open.

use std::path::Path;

use vfs_core::{Error, ErrorKind, Result};

/// Refuses a new store whose parent is missing, which is how a disk looks before it is mounted.
pub(crate) fn check_parent(folder: &Path) -> Result<()> {
    match std::path::absolute(folder)?.parent() {
        Some(parent) if !parent.try_exists()? => {
            Err(Error::from(ErrorKind::NotFound).because(format!(
                "there is no folder {}; mount its disk, or make it if a new store belongs there",
                parent.display()
            )))
        }
        _ => Ok(()),
    }
}

pub(crate) fn check_format_number(format: u64, newest: u64) -> Result<()> {
    if (1..=newest).contains(&format) {
        return Ok(());
    }
    Err(Error::from(ErrorKind::Unsupported).because(newer(format, newest)))
}

pub(crate) fn newer(format: u64, newest: u64) -> String {
    format!(
        "the store has the newer format {format}, and this release reads {newest}; upgrade ourdav"
    )
}
