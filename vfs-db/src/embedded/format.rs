//! The file that marks a folder as a store, and gives its format.

use std::io;

use vfs_core::{Error, ErrorKind, Result};

use super::wal::{journal, last_commit};
use super::{Opening, catalog};
use crate::opening::{check_format_number, newer};
use crate::ourdb::disk::{LOCK, read_whole, replace_whole};
use crate::ourdb::{Disk, segment_number};

const FILE: &str = "FORMAT";
const PREFIX: &str = "ourdav store, format ";
/// The format that this release writes. Format 1 has no journal, the journal of format 2 has no
/// chunks, and that of format 3 is no ring. Format 4 has no index of identities.
pub(crate) const NEWEST: u64 = 5;

/// Whether a new store may be made beside what has this name.
pub(super) fn is_harmless(name: &str) -> bool {
    ["state", "lost+found", "FORMAT.new", LOCK].contains(&name) || name.starts_with('.')
}

/// Whether the file with this name holds data of a store, or is the draft of such a file.
pub(super) fn is_of_store(name: &str) -> bool {
    let fixed = [FILE, "catalog", catalog::FILE, "lookup", "checkpoint", "reserve"];
    let name = name.strip_suffix(".new").unwrap_or(name);
    fixed.contains(&name)
        || [journal::FILE, last_commit::FILE].contains(&name)
        || segment_number(name).is_some()
}

/// Refuses a folder that holds no store, unless it is empty and one may be made.
pub(super) fn check_names(names: &[String], opening: Opening) -> Result<()> {
    let (kind, cause) = match opening {
        _ if names.iter().any(|name| name == FILE || name == catalog::FILE) => return Ok(()),
        Opening::OrCreate if names.iter().all(|name| is_harmless(name)) => return Ok(()),
        Opening::OrCreate => (ErrorKind::AlreadyExists, "the folder is neither empty nor a store"),
        _ => (ErrorKind::NotFound, "the folder holds no store"),
    };
    Err(Error::from(kind).because(cause))
}

/// Reads the file, or writes it for a new store or in a repair. Tells whether it was mended.
pub(super) fn check(disk: &dyn Disk, names: &[String], opening: Opening) -> Result<bool> {
    check_names(names, opening)?;
    let has_data = names.iter().any(|name| name == catalog::FILE || segment_number(name).is_some());
    let text = read_whole(disk, FILE)?;
    let number = |text: &Vec<u8>| {
        String::from_utf8_lossy(text).trim().strip_prefix(PREFIX)?.parse().ok().filter(|&n| n > 0)
    };
    let remedy = "run `ourdav check --repair` to write it again";
    let cause = match (text.as_ref().and_then(number), text) {
        (Some(format), _) => {
            return check_format_number(format, NEWEST).map(|()| false).map_err(|error| {
                let doubt =
                    format!("If no newer one has opened it, delete the file FORMAT and {remedy}");
                Error::from(error.kind()).because(format!("{}. {doubt}", newer(format, NEWEST)))
            });
        }
        _ if has_data && opening == Opening::ToRepair => return Ok(upgrade(disk).map(|()| true)?),
        (_, None) if !has_data => return Ok(upgrade(disk).map(|()| false)?),
        (_, None) => format!("without FORMAT, the folder is neither empty nor a store; {remedy}"),
        _ if has_data => format!("the file FORMAT is unreadable; {remedy}"),
        _ => "the file FORMAT is unreadable, and the folder holds no data of a store".into(),
    };
    Err(Error::from(ErrorKind::Corrupt).because(cause))
}

/// Marks the store with the newest format, which keeps out releases that would misread its journal,
/// or change its tree without its index of identities.
pub(super) fn upgrade(disk: &dyn Disk) -> io::Result<()> {
    let text = format!("{PREFIX}{NEWEST}\n").into_bytes();
    if read_whole(disk, FILE)?.as_ref() == Some(&text) {
        Ok(())
    } else {
        replace_whole(disk, FILE, &text)
    }
}
