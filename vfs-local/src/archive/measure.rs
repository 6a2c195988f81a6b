//! What keeping a file or tree would take.

use std::io;
use std::time::SystemTime;

use vfs_core::{Kind, RESERVED_NAME};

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

impl Measure {
    /// Measures the entry at `place`, which has this `status`.
    pub fn of(place: Place, status: &Status) -> io::Result<Self> {
        let (since, changed) = (status.changed, status.changed);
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
        self.since = self.since.min(if status.has_birth { status.created } else { status.changed });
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
