//! What was deleted beneath a folder, at any depth, as one flat list.

use vfs_core::history::names;
use vfs_core::{Detail, Entry, Result, VfsPath, fold_name};

use super::views;
use crate::catalog::rows::{Event, Past, Trashed};
use crate::catalog::{Keys, View};
use crate::listing::Pager;
use crate::tree::{Moment, ResolvedRow};

const PAGE_ROWS: usize = 64;

/// The row under its name in the trash, if it belongs in the trash of `folder`.
fn in_trash(folder: &VfsPath, past: Past) -> Option<ResolvedRow> {
    let belongs = past.is_in_trash()
        && !past.is_dropped
        && past.path.parent()?.folded().starts_with(&folder.folded());
    let Past { mut row, died, event, path, .. } = belongs.then_some(past)?;
    row.name = names::trashed(&row.name, row.is_dir(), died.time, (died.sequence, event));
    Some(ResolvedRow {
        row,
        moment: Moment::After(died.sequence - 1),
        path: path.clone(),
        origin: Some(path),
    })
}

pub(super) fn find(view: &dyn View, folder: &VfsPath, name: &str) -> Result<Option<ResolvedRow>> {
    let Some((sequence, index)) = names::key_of_trashed(name) else { return Ok(None) };
    let key =
        view.get::<Event>(&Event::key(sequence, index))?.and_then(|event| event.past_key(sequence));
    let past = key.map_or(Ok(None), |key| view.get::<Past>(&key))?;
    Ok(past
        .and_then(|past| in_trash(folder, past))
        .filter(|resolved| fold_name(&resolved.row.name) == fold_name(name)))
}

/// A pager over the trash of one folder.
pub(super) struct TrashPager {
    folder: VfsPath,
    keys: Keys,
    detail: Detail,
}

impl TrashPager {
    pub fn new(folder: VfsPath, detail: Detail) -> Self {
        let beneath = format!("{}/", folder.folded().as_str().trim_end_matches('/'));
        Self { keys: Keys::prefixed(Trashed::prefix(&beneath)), folder, detail }
    }
}

impl Pager for TrashPager {
    fn page(&mut self, view: &dyn View) -> Result<(Vec<Entry>, bool)> {
        let page = view.page::<Trashed>(&self.keys, PAGE_ROWS)?;
        page.last().inspect(|(key, _)| self.keys.pass(key));
        let rows = view.get_all::<Past>(
            &page.iter().map(|(_, trashed)| &trashed.past_key).collect::<Vec<_>>(),
        )?;
        let resolved_rows =
            rows.into_iter().flatten().filter_map(|past| in_trash(&self.folder, past)).collect();
        Ok((views::entries_of(view, resolved_rows, self.detail)?, page.len() == PAGE_ROWS))
    }
}
