//! Turns rows into entries, with one read of each table that this needs.

use std::vec::IntoIter;

use bytes::Bytes;
use vfs_core::backend::decode_properties;
use vfs_core::{Detail, ETag, Entry, Result};

use super::Moment;
use crate::catalog::rows::{Folder, Hash, Row};
use crate::catalog::{View, inline_bytes};

/// The folder rows and properties that some rows need to become entries, read in one go.
pub(crate) struct Describer {
    moment: Moment,
    detail: Detail,
    folders: IntoIter<Option<Folder>>,
    properties: IntoIter<Bytes>,
}

fn is_live_folder(row: &Row, moment: Moment) -> bool {
    moment == Moment::Now && row.is_dir()
}

pub(crate) fn wanted_properties(row: &Row, detail: Detail) -> Option<&Hash> {
    row.properties.as_ref().filter(|_| detail == Detail::Properties)
}

impl Describer {
    pub fn of<'a>(
        view: &dyn View,
        moment: Moment,
        rows: impl IntoIterator<Item = &'a Row>,
        detail: Detail,
    ) -> Result<Self> {
        let (mut ids, mut hashes) = (Vec::new(), Vec::<Hash>::new());
        for row in rows {
            ids.extend(is_live_folder(row, moment).then(|| row.id.to_be_bytes()));
            hashes.extend(wanted_properties(row, detail));
        }
        let folders = view.get_all::<Folder>(&ids)?.into_iter();
        Ok(Self { moment, detail, folders, properties: inline_bytes(view, &hashes)?.into_iter() })
    }

    /// Appends the entries. `rows` must be those given to [`of`](Self::of), in the same order.
    pub fn append(
        mut self,
        entries: &mut Vec<Entry>,
        rows: impl ExactSizeIterator<Item = Row>,
    ) -> Result<()> {
        entries.reserve(rows.len());
        for row in rows {
            let folder = is_live_folder(&row, self.moment).then(|| self.folders.next());
            let properties =
                wanted_properties(&row, self.detail).and_then(|_| self.properties.next());
            let entry = entries.push_mut(row.into_entry());
            if let Some(folder) = folder.flatten().flatten() {
                entry.modified = folder.modified;
                entry.etag = ETag(u128::from(entry.id) << 64 | u128::from(folder.changed));
            }
            if let Some(bytes) = properties {
                entry.properties = decode_properties(&bytes)?;
            }
        }
        Ok(())
    }
}

pub(crate) fn describe(
    view: &dyn View,
    moment: Moment,
    rows: Vec<Row>,
    detail: Detail,
) -> Result<Vec<Entry>> {
    let mut entries = Vec::with_capacity(rows.len());
    Describer::of(view, moment, &rows, detail)?.append(&mut entries, rows.into_iter())?;
    Ok(entries)
}
