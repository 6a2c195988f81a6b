//! Reads redb's file without redb, to verify it and to salvage its rows.
//!
//! redb trusts a file that was closed cleanly, and may panic over it or miss rows. After a crash it
//! refuses the whole file for one flipped bit. The layout is version 3 of redb's `docs/design.md`:
//! every page has its checksum in its parent, and the roots have theirs in the header.

mod header;
mod page;

use std::collections::HashMap;
use std::io;

use vfs_core::Result;

use self::header::{Header, PAGE_BYTES, REGION_PAGES, Slot};
use self::page::{Link, Page, Widths, correct_one_bit, field, length};
use crate::ourdb::DiskFile;

/// A page of this order has 64 MiB, far more than any row.
const HIGHEST_ORDER: u64 = 14;

/// A callback that is given a row's key and value, and whether its page has the right checksum.
pub(crate) type VisitRow<'a> = &'a mut dyn FnMut(&[u8], &[u8], bool) -> Result<()>;

/// The file's record of one table: its root page, its layout and its count of rows.
#[derive(Clone, Copy)]
pub(crate) struct Definition {
    root: Option<Link>,
    widths: Widths,
    pub rows: u64,
    is_verified: bool,
}

impl Definition {
    fn decode(name: &[u8], bytes: &[u8], is_verified: bool) -> Option<(String, Self)> {
        let width =
            |flag: usize| Some((*bytes.get(flag)? != 0).then_some(length(bytes, flag + 1)?));
        let widths = Widths { key: width(42)?, value: width(47)? };
        let rows = u64::from_le_bytes(field(bytes, 1)?);
        let table = Self { root: Link::to_root(bytes, 9, 10), widths, rows, is_verified };
        Some((String::from_utf8_lossy(name).into(), table))
    }
}

/// The tables of one commit, by name.
pub(crate) type Definitions = HashMap<String, Definition>;

/// A reader of the pages in redb's file, which counts the damaged ones.
pub(crate) struct RedbFile<'a> {
    file: &'a dyn DiskFile,
    header: Header,
    corrects: bool,
    /// How many of the pages read so far are damaged, and were not corrected.
    pub damaged_pages: u64,
}

impl<'a> RedbFile<'a> {
    pub fn new(file: &'a dyn DiskFile) -> io::Result<Self> {
        let header = Header([0; header::BYTES]);
        let mut this = Self { file, header, corrects: false, damaged_pages: 0 };
        let bytes = this.read(0, header::BYTES as u64)?;
        this.header.0[..bytes.len()].copy_from_slice(&bytes);
        Ok(this)
    }

    /// From now on, a single flipped bit in a page is corrected as the page is read.
    pub fn correcting(mut self) -> Self {
        self.header.correct_slots();
        Self { corrects: true, ..self }
    }

    /// Whether a flaw in the last commit may be a torn write. Earlier releases committed in one
    /// phase, which allows that.
    pub fn may_be_torn(&self) -> bool {
        self.header.is_sound() && !self.header.is_two_phase()
    }

    /// Makes the later of the two commits the primary, if it is whole. A crash between the phases
    /// leaves it secondary, and so does a flipped bit, after which redb would drop it in silence.
    pub fn promote_last_commit(&mut self) -> Result<()> {
        if let [Some(primary), Some(other)] = self.header.slots()
            && other.id > primary.id
            && self.are_sound([other.our_tables, other.system_tables])?
        {
            let flags = &mut self.header.0[header::FLAGS_AT];
            *flags ^= header::PRIMARY_FLAG;
            // After a mere kill, its pages may still be in the page cache only.
            self.file.sync()?;
            self.file.write_at(header::FLAGS_AT as u64, &[*flags])?;
            self.file.sync()?;
        }
        Ok(())
    }

    /// Whether the header and every page in use are as they were written.
    pub fn is_sound(&mut self) -> Result<bool> {
        match self.header.slots()[0].filter(|_| self.header.is_sound()) {
            Some(Slot { our_tables, system_tables, .. }) => {
                self.are_sound([our_tables, system_tables])
            }
            None => Ok(false),
        }
    }

    /// Like [`is_sound`](Self::is_sound), for a file in use. It leaves out redb's own tables, whose
    /// pages an open read transaction does not keep in place.
    pub fn has_sound_rows(&mut self) -> Result<bool> {
        self.header.slots()[0].map_or(Ok(false), |slot| self.are_sound([slot.our_tables]))
    }

    fn are_sound(&mut self, lists: impl IntoIterator<Item = Option<Link>>) -> Result<bool> {
        let before = self.damaged_pages;
        for list in lists {
            for table in self.definitions(list)?.into_values() {
                self.each_row(table, &mut |_, _, _| Ok(()))?;
            }
        }
        Ok(self.damaged_pages == before)
    }

    /// The tables of the last commit, as far as they can be read.
    pub fn tables(&mut self) -> Result<Definitions> {
        self.definitions(self.header.slots()[0].and_then(|slot| slot.our_tables))
    }

    /// Searches the whole file for lists of tables that have one called `name`. Each is of some
    /// commit, and the pages of an earlier one may have been used again.
    pub fn search_tables(&self, name: &str) -> Result<Vec<Definitions>> {
        let mut found = Vec::new();
        for offset in (0..self.file.size()?).step_by(PAGE_BYTES as usize) {
            let bytes = self.read(offset, PAGE_BYTES.into())?;
            let page = Page { bytes: &bytes, widths: Widths::default() };
            if page.rows().any(|(key, _)| key == name.as_bytes()) {
                let tables =
                    page.rows().filter_map(|(name, row)| Definition::decode(name, row, false));
                found.push(tables.collect());
            }
        }
        Ok(found)
    }

    fn definitions(&mut self, root: Option<Link>) -> Result<Definitions> {
        let mut tables = Definitions::new();
        let list = Definition { root, widths: Widths::default(), rows: 0, is_verified: true };
        self.each_row(list, &mut |name, bytes, is_verified| {
            tables.extend(Definition::decode(name, bytes, is_verified));
            Ok(())
        })?;
        Ok(tables)
    }

    pub fn each_row(&mut self, table: Definition, visit: VisitRow) -> Result<()> {
        table.root.map_or(Ok(()), |root| self.walk(root, table.is_verified, table.widths, visit))
    }

    /// A link from a damaged page may lead into any table, so it counts only if its checksum holds.
    fn walk(
        &mut self,
        link: Link,
        is_trusted: bool,
        widths: Widths,
        visit: VisitRow,
    ) -> Result<()> {
        let mut bytes = self.page(link.number)?;
        let is_right = |bytes: &[u8]| Page { bytes, widths }.checksum() == Some(link.checksum);
        let is_verified = is_right(&bytes)
            || (self.corrects && is_trusted && correct_one_bit(&mut bytes, is_right));
        self.damaged_pages += u64::from(!is_verified);
        if !is_verified && !is_trusted {
            return Ok(());
        }
        let page = Page { bytes: &bytes, widths };
        page.rows().try_for_each(|(key, value)| visit(key, value, is_verified))?;
        page.children().try_for_each(|child| self.walk(child, is_verified, widths, visit))
    }

    fn page(&self, number: u64) -> io::Result<Vec<u8>> {
        let (order, region_pages) = (number >> 59, u64::from(REGION_PAGES));
        if order > HIGHEST_ORDER {
            return Ok(Vec::new());
        }
        let (region, index) = ((number >> 20) % (1 << 20), number % (region_pages >> order));
        let first = 1 + region * region_pages + (index << order);
        self.read(first * u64::from(PAGE_BYTES), u64::from(PAGE_BYTES) << order)
    }

    /// As much as the file has of these bytes. A bad sector is damage like any other.
    fn read(&self, offset: u64, length: u64) -> io::Result<Vec<u8>> {
        let read = match self.file.read_new(offset, length as usize) {
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => {
                let rest = self.file.size()?.saturating_sub(offset).min(length) as usize;
                if rest == 0 { Ok(Vec::new()) } else { self.file.read_new(offset, rest) }
            }
            read => read,
        };
        match read {
            Err(error) if error.raw_os_error() == Some(rustix::io::Errno::IO.raw_os_error()) => {
                Ok(Vec::new())
            }
            read => read,
        }
    }
}
