//! One page of a folder's members in order. However large the folder, only that page is kept.

use std::cmp::Ordering;

use vfs_core::{Detail, Entry, ErrorKind, VfsPath, fold_name};

use super::query::{Column, Query};
use crate::dav::members::Members;
use crate::dav::{DavRequest, limits};
use crate::http::{HttpResult, dates};

const PAGE_ROWS: usize = 300;

/// A member that matches the query.
pub(super) struct Found {
    key: Key,
    pub entry: Entry,
    /// Relative to the folder.
    pub relative: VfsPath,
    pub resolved: VfsPath,
}

/// One page of the members that match.
#[derive(Default)]
pub(super) struct Selection {
    pub rows: Vec<Found>,
    /// How many members match, on all pages.
    pub count: usize,
    /// Where the next page starts.
    pub next: Option<String>,
    /// A search could not look everywhere.
    pub is_incomplete: bool,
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
        let lower = fold_name(&path).to_lowercase();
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

pub(super) async fn select(
    request: &DavRequest,
    folder: &VfsPath,
    query: &Query,
) -> HttpResult<Selection> {
    let mut members = Members::of(request, folder, Detail::Basic, query.is_search).await?;
    let (wanted, after) =
        (fold_name(&query.filter).to_lowercase(), query.after.as_deref().and_then(Key::decode));
    let origin = query.origin.as_ref().map(|href| {
        crate::http::url::decode(href).ok().map(|path| path.skip(request.prefix.depth()).folded())
    });
    let trim = |rows: &mut Vec<Found>| {
        rows.sort_unstable_by(|a, b| a.key.compare(&b.key, query.is_descending));
        rows.truncate(PAGE_ROWS + 1);
    };
    let (mut selection, mut visited) = (Selection::default(), 0);
    while !query.is_search || visited < limits::DEEP_LISTING {
        let (within, page) = match members.next_page().await {
            Ok(Some(page)) => page,
            Ok(None) => break,
            Err(error)
                if query.is_search
                    && matches!(error.kind(), ErrorKind::Forbidden | ErrorKind::Unavailable) =>
            {
                selection.is_incomplete = true;
                continue;
            }
            Err(error) => return Err(error.into()),
        };
        visited += page.len();
        for entry in page {
            let has_origin =
                |meant: &Option<VfsPath>| *meant == entry.origin.as_ref().map(VfsPath::folded);
            if !(wanted.is_empty() || fold_name(&entry.name).to_lowercase().contains(&wanted))
                || !origin.as_ref().is_none_or(has_origin)
            {
                continue;
            }
            let (Ok(relative), Ok(resolved)) =
                (within.relative.join(&entry.name), within.resolve(&entry))
            else {
                continue;
            };
            selection.count += 1;
            let number = match query.column {
                Column::Name => 0,
                Column::Size => entry.size.into(),
                Column::Modified => dates::seconds(entry.modified).into(),
            };
            let key = Key::new(!entry.is_dir(), number, relative.to_string());
            if after.as_ref().is_none_or(|after| key.compare(after, query.is_descending).is_gt()) {
                selection.rows.push(Found { key, entry, relative, resolved });
            }
        }
        if selection.rows.len() > 8 * PAGE_ROWS {
            trim(&mut selection.rows);
        }
    }
    selection.is_incomplete |= query.is_search && visited >= limits::DEEP_LISTING;
    trim(&mut selection.rows);
    if selection.rows.len() > PAGE_ROWS {
        selection.rows.pop();
        selection.next = selection.rows.last().map(|last| last.key.encode());
    }
    Ok(selection)
}
