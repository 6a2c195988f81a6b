//! Staged uploads. Each is a file's row under the parent id [`STAGES`], which no path reaches. Its
//! name is the stage's id, and its `target` the path that it is for. It makes no history or event.

use vfs_core::{Kind, Result, Stage, StageId, StageOffset, VfsPath};

use super::{Edit, Tree};
use crate::catalog::rows::{Content, Row, STAGES};
use crate::catalog::{CatalogTable, View, unseal};

fn key(id: StageId) -> Vec<u8> {
    Row::key(STAGES, &id.to_string())
}

fn describe(row: &Row) -> Option<Stage> {
    let target = row.target.as_ref()?.parse().ok()?;
    Some(Stage::new(row.name.parse().ok()?, target, row.size, row.modified))
}

/// A damaged row is left to `check`, so that it stops no other upload.
pub(crate) fn list(view: &dyn View, within: &VfsPath) -> Result<Vec<Stage>> {
    let mut stages = Vec::new();
    view.each_raw(CatalogTable::Entries, Tree::member_keys(STAGES), |key, value| {
        let stage = unseal(key, value).ok().and_then(|row| describe(&row));
        stages.extend(stage.filter(|stage| stage.is_within(within)));
        Ok(true)
    })?;
    Ok(stages)
}

/// The row of a stage, if there is one for the resolved path `target`.
pub(crate) fn row(view: &dyn View, target: &VfsPath, id: StageId) -> Result<Option<Row>> {
    let is_for_target = |row: &Row| describe(row).is_some_and(|stage| stage.is_within(target));
    Ok(view.get::<Row>(&key(id))?.filter(is_for_target))
}

/// The content that a write to the resolved path `target` goes on from.
pub(crate) fn content(
    view: &dyn View,
    target: &VfsPath,
    at: StageOffset,
) -> Result<Option<Content>> {
    let row = view.get::<Row>(&key(at.id))?;
    at.check(row.as_ref().and_then(describe).as_ref(), target)?;
    Ok(row.and_then(|row| row.content))
}

/// Stores a stage that has no row. The caller has locked `target`.
pub(crate) fn insert(
    edit: &mut Edit,
    target: &VfsPath,
    id: StageId,
    content: Option<Content>,
    size: u64,
) -> Result<()> {
    let (name, target) = (id.to_string(), Some(target.to_string()));
    let row = Row { name, target, content, size, ..edit.new_row(Kind::File)? };
    edit.insert(STAGES, row)
}

/// Removes a stage's row, if there is one, and gives its size. The caller has locked `target`.
pub(crate) fn remove(edit: &mut Edit, target: &VfsPath, id: StageId) -> Result<u64> {
    let Some(row) = row(edit.view(), target, id)? else { return Ok(0) };
    edit.refer(&row, -1)?;
    edit.transaction.delete::<Row>(&key(id)).map(|()| row.size)
}
