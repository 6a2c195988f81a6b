//! Copies a tree, in one transaction or in many.
//!
//! Until the copy is placed, no row points to its top folder. Between two transactions it is thus a
//! doomed folder with right counts: no path reaches it, and the collector frees it after a crash.

use std::collections::HashSet;
use std::sync::Arc;

use vfs_core::{Error, ErrorKind, Extent, Result, VfsPath};

use super::{Edit, Finder, Moment, Tree, places};
use crate::catalog::Keys;
use crate::catalog::rows::{Doomed, Folder, Row, Tally};

/// Moves can nest a tree deeper than any path; this bounds the open folders.
const MAX_NESTING: usize = 1000;
/// How many members are read at once.
const PAGE_ROWS: usize = 256;

/// A copy of an entry with all beneath it, as far as it has come. It shares their content.
#[derive(Clone)]
pub(crate) struct TreeCopy {
    pub moment: Moment,
    /// The id of the entry that is copied.
    pub original: u64,
    /// The last commit that worked on it.
    pub last_step: u64,
    /// The ids of the members that it leaves out.
    pub omitted: Arc<HashSet<u64>>,
    /// The folder that it will replace. A file in there whose earlier content is lost is taken over as it is.
    pub replaced: Option<VfsPath>,
    /// Its members stand for their originals, and so share their versions.
    pub is_restore: bool,
    /// It began as a copy of the present, whose folders have their times in rows of their own.
    is_of_present: bool,
    top: Row,
    /// The folders that are being filled, from the top down.
    open: Vec<OpenFolder>,
}

/// A folder of the copy that may still lack members.
#[derive(Clone)]
struct OpenFolder {
    id: u64,
    /// The keys of the original's members that have not been read.
    rest: Option<Keys>,
    /// Subfolders from the last page, which are still empty.
    unfilled: Vec<OpenFolder>,
}

impl OpenFolder {
    fn new(original: u64, id: u64) -> Self {
        Self { id, rest: Some(Tree::member_keys(original)), unfilled: Vec::new() }
    }
}

/// A new row like `row`. A folder's is that of an empty one.
fn new_row_like(edit: &mut Edit, is_of_present: bool, row: Row) -> Result<Row> {
    let row = if is_of_present { edit.with_folder(row)?.0 } else { row };
    let copy = Row { id: edit.new_id()?, stored: edit.stamp()?.time, ..row };
    if copy.is_dir() {
        edit.new_folder(&copy, Tally::default());
    }
    Ok(copy)
}

/// The file that a `dropped` row was of, if it lives beneath `folder`, under the name that it had.
fn successor_in(edit: &Edit, folder: &VfsPath, dropped: Row) -> Result<Option<Row>> {
    let live = Finder::new(edit.view()).live(dropped.id)?;
    let live = live.filter(|(path, row)| !row.is_dir() && path.starts_with(folder));
    Ok(live.map(|(_, row)| Row { name: dropped.name, ..row }))
}

impl TreeCopy {
    /// Begins a copy of `row` as it was at `moment`.
    pub fn begin(edit: &mut Edit, moment: Moment, row: Row, extent: Extent) -> Result<Self> {
        let (is_of_present, (omitted, replaced)) = (moment == Moment::Now, Default::default());
        let (original, top) = (row.id, new_row_like(edit, is_of_present, row)?);
        let has_members = top.is_dir() && extent == Extent::Tree;
        let open = Vec::from_iter(has_members.then(|| OpenFolder::new(original, top.id)));
        let last_step = edit.stamp()?.sequence;
        Ok(Self {
            moment,
            original,
            last_step,
            omitted,
            replaced,
            is_restore: false,
            is_of_present,
            top,
            open,
        })
    }

    /// The id of the copy's top.
    pub fn id(&self) -> u64 {
        self.top.id
    }

    pub fn is_complete(&self) -> bool {
        self.open.is_empty()
    }

    /// Copies about `rows` more, and counts them off.
    pub fn advance(&mut self, edit: &mut Edit, rows: &mut usize) -> Result<()> {
        self.resume(edit)?;
        while *rows > 0
            && let Some(folder) = self.open.last_mut()
        {
            if let Some(subfolder) = folder.unfilled.pop() {
                self.open.push(subfolder);
            } else if let Some(keys) = folder.rest.take() {
                *rows = rows.saturating_sub(1 + self.copy_page(edit, &keys)?);
            } else {
                self.open.pop();
            }
        }
        Ok(())
    }

    /// Copies what is left, and gives the row that the caller must place in this transaction.
    pub fn finish(mut self, edit: &mut Edit) -> Result<Row> {
        self.advance(edit, &mut { usize::MAX })?;
        let key = self.top.id.to_be_bytes();
        if self.top.is_dir() && edit.view().get::<Doomed>(&key)?.is_some() {
            edit.transaction.delete::<Doomed>(&key)?;
        }
        Ok(Row { stored: edit.stamp()?.time, ..self.top })
    }

    /// Checks that the earlier steps are still there. In a store that does not sync, a failed commit
    /// can take those before it along.
    fn resume(&mut self, edit: &mut Edit) -> Result<()> {
        let sequence = edit.stamp()?.sequence;
        if sequence != self.last_step {
            let top = edit.view().get::<Folder>(&self.top.id.to_be_bytes())?;
            if top.is_none_or(|top| top.changed != self.last_step) {
                return Err(Error::from(ErrorKind::Unavailable)
                    .because("a part of the copy was lost with a failed commit; try again"));
            }
            edit.mark_members_changed(self.top.id);
            self.last_step = sequence;
        }
        Ok(())
    }

    /// Copies the first members with these keys into the innermost folder, and gives their number.
    fn copy_page(&mut self, edit: &mut Edit, keys: &Keys) -> Result<usize> {
        let members = Tree::at(edit.view(), self.moment).members(keys, PAGE_ROWS)?;
        let (count, mut added) = (members.rows.len(), Tally::default());
        if count > 0 && self.open.len() > MAX_NESTING {
            return Err(
                Error::from(ErrorKind::TooLong).because("its folders are nested too deeply")
            );
        }
        let Some(folder) = self.open.last_mut() else { return Ok(0) };
        folder.rest = members.rest;
        for (member, is_whole) in members.rows {
            let member = match &self.replaced {
                _ if self.omitted.contains(&member.id) => None,
                _ if is_whole => Some(member),
                Some(replaced) => successor_in(edit, replaced, member)?,
                None => None,
            };
            let Some(member) = member else { continue };
            let (original, copy) = (member.id, new_row_like(edit, self.is_of_present, member)?);
            folder.unfilled.extend(copy.is_dir().then(|| OpenFolder::new(original, copy.id)));
            added = added.plus(Tally::of(&copy, Tally::default()));
            if let Some(state) = self.moment.sequence().filter(|_| self.is_restore) {
                places::note_descent(edit, &copy, original, state)?;
            }
            edit.insert(folder.id, copy)?;
        }
        edit.count_beneath(self.open.iter().map(|folder| folder.id), added);
        Ok(count)
    }
}
