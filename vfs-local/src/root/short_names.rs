//! The second names, like `TAXRET~1.PDF`, that FAT, NTFS and SMB give to entries with long ones.
//! Rules, locks and the private folder all go by the long name, so the short one must lead nowhere.

use std::io;
use std::os::fd::AsFd;

use vfs_core::fold_case;

use crate::sys::{Directory, os};

fn has_short_form(name: &str) -> bool {
    let (stem, extension) = name.rsplit_once('.').unwrap_or((name, ""));
    stem.rfind('~').is_some_and(|at| at > 0)
        && stem.chars().count() <= 8
        && extension.chars().count() <= 3
}

/// Whether `name`, which exists, is only the short name of another entry.
pub(super) fn is_alias(directory: &Directory, name: &str) -> io::Result<bool> {
    let trimmed = name.trim_end_matches(['.', ' ']);
    // The filesystems that have a trusted cache have no short names.
    if !has_short_form(trimmed) || os::has_trusted_cache(directory.as_fd()) {
        return Ok(false);
    }
    let wanted = fold_case(trimmed);
    for member in directory.members()? {
        if fold_case(member?.0.trim_end_matches(['.', ' '])) == wanted {
            return Ok(false);
        }
    }
    Ok(true)
}
