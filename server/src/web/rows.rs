//! One page of a folder's members in order. However large the folder, only that page is kept.

use std::cmp::Ordering;
use std::time::SystemTime;

use futures_util::TryStreamExt;
use jiff::Timestamp;
use vfs_core::history::TrashItem;
use vfs_core::{Detail, Entry, VfsPath};

use super::document::readme_rank;
use super::history::{self, naming::original_name};
use super::query::{Column, Query};
use crate::dav::DavRequest;
use crate::dav::search::{Hit, Search, plain};
use crate::http::{HttpResult, dates};

pub(super) const PAGE_ROWS: usize = 300;

/// A member that matches the query.
pub(super) struct Found {
    key: Key,
    /// Under the name that people know it by.
    pub entry: Entry,
    /// Relative to the folder. For an `item`, its whole path, since it may lie in another mount.
    pub relative: VfsPath,
    pub resolved: VfsPath,
    pub item: Option<Box<TrashItem>>,
}

impl Found {
    pub fn of(Hit { entry, relative, resolved }: Hit, column: Column) -> Self {
        let number = match column {
            Column::Name => 0,
            Column::Size => entry.size.into(),
            Column::Modified => dates::seconds(entry.modified).into(),
        };
        let key = Key::new(!entry.is_dir(), number, relative.to_string());
        Self { key, entry, relative, resolved, item: None }
    }
}

/// One page of the members that match.
#[derive(Default)]
pub(super) struct Selection {
    pub rows: Vec<Found>,
    /// How many members match, on all pages; 0 if they were not counted.
    pub count: usize,
    /// Where the next page starts.
    pub next: Option<String>,
    /// A search could not look everywhere.
    pub is_incomplete: bool,
    /// In the trash, the time of the latest deletion.
    pub newest: Option<SystemTime>,
    /// The name of the folder's README, for the first page of an unfiltered listing.
    pub readme: Option<String>,
}

/// What a row is sorted by. It also marks where the next page starts.
struct Key {
    is_file: bool,
    number: i128,
    natural: String,
    path: String,
}

impl Key {
    fn new(is_file: bool, number: i128, path: String) -> Self {
        // Padded digits sort as numbers do: "2" before "10".
        let lower = plain(&path);
        let runs = lower
            .as_bytes()
            .chunk_by(|a, b| a.is_ascii_digit() == b.is_ascii_digit())
            .filter_map(|run| str::from_utf8(run).ok());
        let mut natural = String::with_capacity(lower.len() + 20);
        for run in runs {
            let padding = if run.as_bytes()[0].is_ascii_digit() {
                20usize.saturating_sub(run.len())
            } else {
                0
            };
            natural.extend(std::iter::repeat_n('0', padding));
            natural.push_str(run);
        }
        Self { is_file, number, natural, path }
    }

    fn encode(&self) -> String {
        format!("{}{}{}", if self.is_file { 'f' } else { 'd' }, self.number, self.path)
    }

    fn decode(text: &str) -> Option<Self> {
        let (head, path) = text.split_at(text.find('/')?);
        Some(Self::new(head.starts_with('f'), head.get(1..)?.parse().ok()?, path.to_owned()))
    }

    /// Folders come first in either direction.
    fn compare(&self, other: &Self, is_descending: bool) -> Ordering {
        let order = (self.number, &self.natural, &self.path).cmp(&(
            other.number,
            &other.natural,
            &other.path,
        ));
        self.is_file.cmp(&other.is_file).then(if is_descending { order.reverse() } else { order })
    }
}

/// Keeps the rows of one page, of all that are offered in any order.
struct Picker<'a> {
    query: &'a Query,
    after: Option<Key>,
    selection: Selection,
}

impl<'a> Picker<'a> {
    fn new(query: &'a Query) -> Self {
        let after = query.after.as_deref().and_then(Key::decode);
        Self { query, after, selection: Selection::default() }
    }

    fn offer(&mut self, found: Found) {
        self.selection.count += 1;
        let follows = |after| found.key.compare(after, self.query.is_descending).is_gt();
        if self.after.as_ref().is_none_or(follows) {
            self.selection.rows.push(found);
        }
        if self.selection.rows.len() > 8 * PAGE_ROWS {
            self.trim();
        }
    }

    fn trim(&mut self) {
        sort(&mut self.selection.rows, self.query.is_descending);
        self.selection.rows.truncate(PAGE_ROWS + 1);
    }

    fn finish(mut self) -> Selection {
        self.trim();
        if self.selection.rows.len() > PAGE_ROWS {
            self.selection.rows.pop();
            self.selection.next = self.selection.rows.last().map(|last| last.key.encode());
        }
        self.selection
    }
}

pub(super) fn sort(rows: &mut [Found], is_descending: bool) {
    rows.sort_unstable_by(|a, b| a.key.compare(&b.key, is_descending));
}

/// A search for what `query` asks of the resolved `folder`, by the names that people know.
pub(super) async fn search(
    request: &DavRequest,
    folder: &VfsPath,
    query: &Query,
) -> HttpResult<Search> {
    let condition = query.filter.condition()?;
    let search = Search::of(request, folder, condition, Detail::Basic, query.is_search).await?;
    Ok(search.with_naming(|within, entry| {
        entry.origin.as_ref().filter(|_| entry.target.is_none())?;
        original_name(&within.resolve(entry).ok()?, entry).map(String::from)
    }))
}

pub(super) async fn select(
    request: &DavRequest,
    folder: &VfsPath,
    query: &Query,
) -> HttpResult<Selection> {
    let mut search = search(request, folder, query).await?;
    let (mut picker, mut readmes) = (Picker::new(query), Vec::new());
    let shows_readme = query.filter.is_empty() && query.after.is_none();
    while let Some(hits) = search.next_hits().await? {
        for hit in hits {
            // A list of versions shows each under the file's name, which is not its own.
            let has_own_name = hit.entry.name == hit.relative.name();
            let rank = readme_rank(&hit.entry).filter(|_| shows_readme && has_own_name);
            readmes.extend(rank.map(|rank| (rank, hit.entry.name.clone())));
            picker.offer(Found::of(hit, query.column));
        }
    }
    let readme = readmes.into_iter().min().map(|(_, name)| name);
    Ok(Selection { is_incomplete: search.is_incomplete, readme, ..picker.finish() })
}

/// An item of the trash as its row shows it: under its old name, and dated by its deletion.
pub(super) fn as_shown(item: &TrashItem) -> Entry {
    let mut entry = item.entry.clone();
    (entry.name, entry.size, entry.modified) =
        (item.belongs_at.name().to_owned(), item.size, item.deleted);
    entry
}

/// One page of the trash of `folder`. There, the time of a row is that of its deletion.
pub(super) async fn select_deleted(
    request: &DavRequest,
    folder: &VfsPath,
    query: &Query,
) -> HttpResult<Selection> {
    history::admit(request).await?;
    let mut pages = request.fs.history().trash(folder).await.map_err(history::explain)?;
    let (mut picker, condition) = (Picker::new(query), query.filter.condition()?);
    let is_in_order = query.column == Column::Modified && query.is_descending;
    while let Some(page) = pages.try_next().await? {
        for item in page {
            picker.selection.newest.get_or_insert(item.deleted);
            let entry = as_shown(&item);
            if !condition.holds(&entry) {
                continue;
            }
            let number = match query.column {
                Column::Name => 0,
                Column::Size => item.size.into(),
                Column::Modified => {
                    Timestamp::try_from(item.deleted).unwrap_or_default().as_nanosecond()
                }
            };
            // All that follows is older than a whole page, so it need not be read, nor counted.
            let last = picker.selection.rows.get(PAGE_ROWS);
            if is_in_order && last.is_some_and(|last| number < last.key.number) {
                return Ok(Selection { count: 0, ..picker.finish() });
            }
            let key = Key::new(true, number, format!("/{}{}", entry.name, item.path));
            let (relative, resolved) = (item.path.clone(), item.path.clone());
            picker.offer(Found { key, entry, relative, resolved, item: Some(Box::new(item)) });
        }
    }
    Ok(picker.finish())
}
