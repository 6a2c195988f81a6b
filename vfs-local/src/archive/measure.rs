//! What keeping a file or tree would take.

use std::fs::File;
use std::io;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use rustix::fs::OFlags;
use vfs_core::{Kind, RESERVED_NAME};

use crate::sys::attributes::{self, SINCE};
use crate::sys::os::xattr;
use crate::sys::{Place, Status, check_nesting, is_temporary};

/// What any entry counts for at least, so that a limit on bytes also bounds their number.
pub(super) const ENTRY_BYTES: u64 = 4096;

/// The totals of a file or tree.
#[derive(Clone, Copy)]
pub(crate) struct Measure {
    /// The bytes of the files that clients see.
    pub size: u64,
    /// The bytes that it takes on the disk.
    pub cost: u64,
    /// How many entries clients see, the top included.
    pub entries: u64,
    /// When its oldest entry came to be.
    pub since: SystemTime,
    /// The latest time at which any of its entries changed.
    pub changed: SystemTime,
    /// Whether one of its files has other hard links.
    pub has_links: bool,
}

/// A client can set the modification time, so that does not count.
fn birth(status: &Status) -> SystemTime {
    if status.has_birth { status.created } else { status.changed }
}

/// Since when a file has had its content.
fn content_since(file: &File, status: &Status) -> SystemTime {
    let noted =
        attributes::read(file, SINCE.as_bytes()).ok().and_then(|bytes| bytes.try_into().ok());
    let noted = noted.map(|bytes| UNIX_EPOCH + Duration::from_nanos(u64::from_le_bytes(bytes)));
    noted.map_or(birth(status), |noted| noted.min(birth(status)))
}

/// Notes that the `new` file has the content of the `old` one. Otherwise, uploading a file again would
/// make its content count as short-lived, and so be the first to go.
pub(crate) fn pass_on_age(old: &File, status: &Status, new: &File) {
    let since = content_since(old, status).duration_since(UNIX_EPOCH).unwrap_or_default();
    let _ = xattr::set(new, SINCE, &(since.as_nanos() as u64).to_le_bytes());
}

impl Measure {
    /// Measures the entry at `place`, which has this `status`.
    pub fn of(place: Place, status: &Status) -> io::Result<Self> {
        let file = (status.kind() == Kind::File).then(|| place.open(OFlags::RDONLY).ok()).flatten();
        let (since, changed) =
            (file.map_or(status.changed, |it| content_since(&it, status)), status.changed);
        let mut measure = Self { size: 0, cost: 0, entries: 0, since, changed, has_links: false };
        measure.add(place, status, true, 0).map(|()| measure)
    }

    fn add(
        &mut self,
        place: Place,
        status: &Status,
        is_listed: bool,
        depth: usize,
    ) -> io::Result<()> {
        let is_file = status.kind() == Kind::File;
        // Some filesystems count no blocks.
        let cost = if status.blocks == 0 { status.size } else { status.blocks.saturating_mul(512) };
        self.cost = self.cost.saturating_add(cost.max(ENTRY_BYTES));
        self.size = self.size.saturating_add(if is_listed && is_file { status.size } else { 0 });
        self.entries += u64::from(is_listed);
        self.since = self.since.min(birth(status));
        self.changed =
            self.changed.max(status.changed).max(status.written().unwrap_or(status.changed));
        self.has_links |= is_file && status.links > 1;
        if status.kind() != Kind::Directory {
            return Ok(());
        }
        check_nesting(depth)?;
        let directory = place.enter()?;
        for member in directory.members()? {
            let name = member?.0;
            if !is_temporary(&name)
                && let Some(status) = directory.at(&name).status()?
            {
                let is_listed = is_listed && name != RESERVED_NAME;
                self.add(directory.at(&name), &status, is_listed, depth + 1)?;
            }
        }
        Ok(())
    }
}
