//! The file that marks a folder as a store, and gives its format.

use std::io;

use vfs_core::{Error, ErrorKind, Result};

use super::Opening;
use crate::ourdb::Disk;
use crate::ourdb::disk::{read_whole, replace_whole};

const FILE: &str = "FORMAT";
const PREFIX: &str = "ourdav store, format ";
/// Format 1 has no journal, that of format 2 no chunks, and that of format 3 is no ring. They are
/// otherwise the same.
const NEWEST: u64 = 4;

pub(super) fn check(disk: &dyn Disk, names: &[String], opening: Opening) -> Result<()> {
    let refusal = |kind, cause: &str| Err(Error::from(kind).because(cause));
    let Some(text) = read_whole(disk, FILE)? else {
        let is_harmless = |name: &String| {
            ["state", "lost+found", "FORMAT.new"].contains(&name.as_str()) || name.starts_with('.')
        };
        return match opening {
            Opening::OrCreate if names.iter().all(is_harmless) => Ok(upgrade(disk)?),
            Opening::OrCreate => {
                refusal(ErrorKind::AlreadyExists, "the folder is neither empty nor a store")
            }
            _ => refusal(ErrorKind::NotFound, "the folder holds no store"),
        };
    };
    match String::from_utf8_lossy(&text)
        .trim()
        .strip_prefix(PREFIX)
        .and_then(|number| number.parse().ok())
    {
        Some(format) => check_format_number(format, NEWEST),
        None => refusal(ErrorKind::Corrupt, "the file FORMAT is unreadable"),
    }
}

/// Keeps out the releases that would overlook a journal, or misread it.
pub(super) fn upgrade(disk: &dyn Disk) -> io::Result<()> {
    let text = format!("{PREFIX}{NEWEST}\n").into_bytes();
    if read_whole(disk, FILE)?.as_ref() == Some(&text) {
        Ok(())
    } else {
        replace_whole(disk, FILE, &text)
    }
}

pub(crate) fn check_format_number(format: u64, newest: u64) -> Result<()> {
    if (1..=newest).contains(&format) {
        return Ok(());
    }
    Err(Error::from(ErrorKind::Unsupported).because(format!(
        "the store has the newer format {format}, and this release reads {newest}; upgrade ourdav"
    )))
}
