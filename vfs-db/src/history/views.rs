//! The read-only folders beneath `FOLDER/.ourdav`.

use std::collections::BTreeMap;
use std::time::SystemTime;

use vfs_core::history::{When, names};
use vfs_core::{
    Detail, ETag, Entry, Error, ErrorKind, Kind, Links, RESERVED_NAME, Result, VfsPath,
};

use super::{sequence_of, trash, versions};
use crate::catalog::rows::{Past, Row, Snapshot};
use crate::catalog::{Keys, View};
use crate::listing::Pager;
use crate::tree::{Moment, ResolvedRow, Tree, describe};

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
    let depth = path.reserved_at().ok_or_else(missing)?;
    let live = Tree::at(view, Moment::Now).locate(&path.take(depth), Links::Follow)?;
    let folder = live.path.clone();
    let (inside, within) = (path.skip(depth + 1).take(2), path.skip(depth + 3));
    let top = folder.join(RESERVED_NAME)?.concat(&inside)?;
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
        let moment = Moment::After(sequence_of(view, &when)?);
        let then = Tree::at(view, moment)
            .resolve(&folder, Links::Follow)
            .map_err(|error| error.at(path))?;
        // Links of the past are links too, and a moment that lies ahead can still change.
        let has_strayed = path.is_pinned() && then.path.folded() != folder.folded();
        (then.row.is_dir() && !has_strayed)
            .then_some(ResolvedRow { origin: Some(then.path.clone()), ..then })
            .ok_or_else(missing)
    };
    let base = match inside.segments().collect::<Vec<_>>()[..] {
        [] => return virtual_folder(Listed::Views, folder.clone()),
        ["versions"] => return virtual_folder(Listed::NamesWithVersions, folder.clone()),
        ["trash"] => return virtual_folder(Listed::Trash, folder.clone()),
        ["snapshots"] => return virtual_folder(Listed::Snapshots, folder.clone()),
        ["at"] => return virtual_folder(Listed::Moments, folder.clone()),
        ["versions", name] => {
            let origin = folder.join(name)?;
            let all = versions::of(view, &origin, &top)?.ok_or_else(missing)?;
            if within.is_root() {
                return virtual_folder(Listed::Versions(all), origin);
            }
            let wanted = top.concat(&within)?.folded();
            return all
                .into_iter()
                .find(|resolved| resolved.path.folded() == wanted)
                .map(Found::Row)
                .ok_or_else(missing);
        }
        ["trash", name] => trash::find(view, &folder, name)?.ok_or_else(missing)?,
        ["snapshots", name] => as_of(When::Snapshot(name.to_owned()))?,
        ["at", time] => as_of(When::At(names::parse_moment(time).ok_or_else(|| {
            path.error(ErrorKind::NotFound, "a moment is written like 2026-01-31T09-30-00Z")
        })?))?,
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
                Box::new(NamePager { origin, keys })
            }
            Listed::Snapshots => {
                let mut entries = Vec::new();
                view.each(Keys::all(), |_, Snapshot { name, taken, .. }| {
                    let then = Tree::at(view, Moment::After(taken.sequence))
                        .locate(&origin, Links::Follow);
                    let was_there = match then {
                        Err(error)
                            if matches!(
                                error.kind(),
                                ErrorKind::Forbidden | ErrorKind::LinkLoop
                            ) =>
                        {
                            false
                        }
                        then => then?.directory().is_ok(),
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
    keys: Keys,
}

impl Pager for NamePager {
    fn page(&mut self, view: &dyn View) -> Result<(Vec<Entry>, bool)> {
        const ROWS: usize = 1000;
        let (page, mut entries) = (view.page::<Past>(&self.keys, ROWS)?, BTreeMap::new());
        for (key, past) in &page {
            self.keys.pass(key);
            if past.row.size > 0
                && !past.is_dropped
                && past.end_reason != crate::catalog::rows::EndReason::Updated
            {
                let Row { name, id, .. } = &past.row;
                let mut entry = folder_entry(name, &self.origin.join(name)?, past.died.time);
                // The name is hidden with the file that had it last.
                entry.id = *id;
                entries.insert(Past::row_key(key), entry);
            }
        }
        if let Some((listed, _)) = entries.last_key_value() {
            self.keys.start = self.keys.start.clone().max([listed, &[1][..]].concat());
        }
        Ok((entries.into_values().collect(), page.len() == ROWS))
    }
}
