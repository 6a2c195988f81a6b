//! The read-only folders beneath `FOLDER/.ourdav`.

use std::collections::BTreeMap;
use std::time::SystemTime;

use vfs_core::history::{View as Selected, ViewPath, When};
use vfs_core::{Detail, ETag, Entry, Error, ErrorKind, Kind, Links, Result, VfsPath};

use super::versions::Versions;
use super::{lineage, sequence_of, trash, versions};
use crate::catalog::rows::{EndReason, Past, Row, Snapshot};
use crate::catalog::{Keys, View};
use crate::listing::Pager;
use crate::tree::{Finder, Moment, ResolvedRow, Tree, describe};

/// What a path leads to: a stored row, or a folder that a history view makes up.
#[expect(clippy::large_enum_variant, reason = "it is only returned, and nearly always a row")]
pub(crate) enum Found {
    Row(ResolvedRow),
    Virtual(VirtualFolder),
}

impl Found {
    pub fn into_row(self) -> Result<ResolvedRow> {
        match self {
            Self::Row(resolved) => Ok(resolved),
            Self::Virtual(_) => Err(Error::from(ErrorKind::Forbidden)
                .because("this list cannot be copied, only what is in it")),
        }
    }
}

/// A folder that has no row.
pub(crate) struct VirtualFolder {
    listing: Listed,
    name: String,
    /// The path whose history it lists.
    origin: VfsPath,
    now: SystemTime,
}

/// What a [`VirtualFolder`] lists.
enum Listed {
    Views,
    NamesWithVersions,
    Versions(Vec<ResolvedRow>),
    Trash,
    Snapshots,
    /// Moments are reached by name only.
    Moments,
}

/// What a path through the reserved name leads to.
pub(crate) fn find(view: &dyn View, path: &VfsPath, links: Links) -> Result<Found> {
    let missing = || Error::new(ErrorKind::NotFound, path);
    let ViewPath { folder, view: selected, within, .. } = ViewPath::parse(path)?;
    let inside = path.skip(folder.depth()).take(3);
    let live = Tree::at(view, Moment::Now).locate(&folder, Links::Follow)?;
    let folder = if path.is_pinned() { live.path.clone().pinned() } else { live.path.clone() };
    let top = folder.concat(&inside)?;
    let virtual_folder = |listing, origin| {
        if live.directory().is_err() && versions::folders_ever_at(view, &folder)?.is_empty() {
            return Err(missing());
        }
        Ok(Found::Virtual(VirtualFolder {
            listing,
            name: path.name().to_owned(),
            origin,
            now: view.now()?,
        }))
    };
    let as_of = |when: When| {
        let then = lineage::folder_then(view, sequence_of(view, &when)?, &folder);
        then.map_err(|error| error.at(path))?.ok_or_else(missing)
    };
    let base = match selected {
        Selected::Index => return virtual_folder(Listed::Views, folder.clone()),
        Selected::AllVersions => return virtual_folder(Listed::NamesWithVersions, folder.clone()),
        Selected::Trash => return virtual_folder(Listed::Trash, folder.clone()),
        Selected::Snapshots => return virtual_folder(Listed::Snapshots, folder.clone()),
        Selected::Moments => return virtual_folder(Listed::Moments, folder.clone()),
        Selected::Versions(name) => {
            let origin = folder.join(&name)?;
            let all = Versions::of(view, &origin)?.ok_or_else(missing)?;
            if within.is_root() {
                return virtual_folder(Listed::Versions(all.listed(&top)?), origin);
            }
            return all.find(&top, &within)?.map(Found::Row).ok_or_else(missing);
        }
        Selected::TrashItem(name) => {
            trash::find(view, &folder, &name)?.ok_or_else(missing)?.resolved()
        }
        Selected::Snapshot(name) => as_of(When::Snapshot(name))?,
        Selected::Moment(time) => as_of(When::At(time))?,
        _ => return Err(missing()),
    };
    descend(view, base, &top, &within, links).map(Found::Row).map_err(|error| error.at(path))
}

/// Goes from the top of a view down to `within`. Links are followed, but not out of the view.
fn descend(
    view: &dyn View,
    mut base: ResolvedRow,
    top: &VfsPath,
    within: &VfsPath,
    links: Links,
) -> Result<ResolvedRow> {
    if within.is_root() {
        (base.row.name, base.path) = (top.name().to_owned(), top.clone());
        let is_lone_link = base.row.kind == Kind::Symlink && links == Links::Follow;
        return if is_lone_link { Err(ErrorKind::NotFound.into()) } else { Ok(base) };
    }
    if !base.row.is_dir() {
        return Err(ErrorKind::NotFound.into());
    }
    let at = Tree { view, moment: base.moment, top: base.row.id }.locate(within, links)?;
    let row = if at.path.is_root() { base.row } else { at.existing()?.clone() };
    let origin = base.origin.map(|origin| origin.concat(&at.path)).transpose()?;
    Ok(ResolvedRow { row, moment: base.moment, path: top.concat(&at.path)?, origin })
}

fn folder_entry(name: &str, origin: &VfsPath, time: SystemTime) -> Entry {
    let mut entry = Entry::new(name, Kind::Directory).dated(time);
    entry.etag = ETag(time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_nanos());
    (entry.mode, entry.origin) = (0o555, Some(origin.clone()));
    entry
}

/// The entries of rows that a view shows under names of its own.
pub(super) fn entries_of(
    view: &dyn View,
    resolved_rows: Vec<ResolvedRow>,
    detail: Detail,
) -> Result<Vec<Entry>> {
    let (rows, origins): (Vec<_>, Vec<_>) =
        resolved_rows.into_iter().map(|resolved| (resolved.row, resolved.origin)).unzip();
    let mut entries = describe(view, Moment::After(0), rows, detail)?;
    entries.iter_mut().zip(origins).for_each(|(entry, origin)| entry.origin = origin);
    Ok(entries)
}

impl VirtualFolder {
    pub fn entry(&self) -> Entry {
        folder_entry(&self.name, &self.origin, self.now)
    }

    pub fn pager(self, view: &dyn View, detail: Detail) -> Result<Box<dyn Pager>> {
        let Self { listing, origin, now, .. } = self;
        Ok(match listing {
            Listed::Views => Box::new(Vec::from(
                ["versions", "trash", "snapshots", "at"]
                    .map(|name| folder_entry(name, &origin, now)),
            )),
            Listed::Moments => Box::new(Vec::new()),
            Listed::Versions(resolved_rows) => {
                Box::new(RowPager(resolved_rows.into_iter(), detail))
            }
            Listed::Trash => Box::new(trash::TrashPager::new(origin, detail)),
            Listed::NamesWithVersions => {
                let live = Tree::at(view, Moment::Now).locate(&origin, Links::Follow)?;
                let keys = Tree::member_keys(live.directory().map_or(u64::MAX, |row| row.id));
                Box::new(NamePager { origin, live: keys.clone(), keys: Some(keys) })
            }
            Listed::Snapshots => {
                let mut entries = Vec::new();
                view.each(Keys::all(), |_, Snapshot { name, taken, .. }| {
                    let then = lineage::folder_then(view, taken.sequence, &origin);
                    let was_there = match then {
                        Err(error)
                            if matches!(
                                error.kind(),
                                ErrorKind::Forbidden | ErrorKind::LinkLoop
                            ) =>
                        {
                            false
                        }
                        then => then?.is_some(),
                    };
                    entries.extend(was_there.then(|| folder_entry(&name, &origin, taken.time)));
                    Ok(())
                })?;
                Box::new(entries)
            }
        })
    }
}

/// A pager over rows that have been found already.
struct RowPager(std::vec::IntoIter<ResolvedRow>, Detail);

impl Pager for RowPager {
    fn page(&mut self, view: &dyn View) -> Result<(Vec<Entry>, bool)> {
        Ok((entries_of(view, self.0.by_ref().take(64).collect(), self.1)?, self.0.len() > 0))
    }
}

/// A pager over the names in a folder under which a file once had other content.
struct NamePager {
    origin: VfsPath,
    /// The past rows that are still to be read, and after them the live ones.
    keys: Option<Keys>,
    live: Keys,
}

impl NamePager {
    const ROWS: usize = 1000;

    /// The files that have brought all their versions along from another name.
    fn renamed_files(&mut self, view: &dyn View) -> Result<(Vec<Entry>, bool)> {
        let (page, mut entries) = (view.page::<Row>(&self.live, Self::ROWS)?, Vec::new());
        let mut finder = Finder::new(view);
        finder.prefetch(page.iter().map(|(_, row)| row.id))?;
        for (key, row) in &page {
            self.live.pass(key);
            if row.kind == Kind::File
                && finder.place(row.id)?.is_some_and(|it| it.arrival.is_some())
            {
                let mut is_listed = false;
                view.each_while(Past::keys_of(key), |_, past: Past| {
                    is_listed = has_version(&past);
                    Ok(!is_listed)
                })?;
                if !is_listed {
                    let mut entry =
                        folder_entry(&row.name, &self.origin.join(&row.name)?, row.stored);
                    entry.id = row.id;
                    entries.push(entry);
                }
            }
        }
        Ok((entries, page.len() == Self::ROWS))
    }
}

fn has_version(past: &Past) -> bool {
    past.row.size > 0 && !past.is_dropped && past.end_reason != EndReason::Updated
}

impl Pager for NamePager {
    fn page(&mut self, view: &dyn View) -> Result<(Vec<Entry>, bool)> {
        let Some(mut keys) = self.keys.take() else { return self.renamed_files(view) };
        let (page, mut entries) = (view.page::<Past>(&keys, Self::ROWS)?, BTreeMap::new());
        for (key, past) in &page {
            keys.pass(key);
            if has_version(past) {
                let Row { name, id, .. } = &past.row;
                let mut entry = folder_entry(name, &self.origin.join(name)?, past.died.time);
                // The name is hidden with the file that had it last.
                entry.id = *id;
                entries.insert(Past::row_key(key), entry);
            }
        }
        if let Some((listed, _)) = entries.last_key_value() {
            keys.start = keys.start.clone().max([listed, &[1][..]].concat());
        }
        self.keys = (page.len() == Self::ROWS).then_some(keys);
        Ok((entries.into_values().collect(), true))
    }
}
