//! The identities of a store's entries: their row's id, with the time at which that id began.

use bytes::Bytes;
use vfs_core::{Assign, Bookmark, Error, ErrorKind, FileId, Links, Result, VfsPath};

use crate::catalog::rows::{
    Cause, EndReason, Indexing, Place, Row, STAGES, Single, leading_number,
};
use crate::catalog::{CatalogTable, Keys, Purpose, View, unseal};
use crate::store::Store;
use crate::tree::{Edit, Finder, Moment, Slot, Tree, places};

/// How many rows of an older store are indexed in one transaction.
const BATCH_ROWS: usize = 5000;

pub(crate) fn identify(store: &Store, path: &VfsPath, assign: Assign) -> Result<FileId> {
    let unsupported = |cause| Err(path.error(ErrorKind::Unsupported, cause));
    if path.reserved_at().is_some() {
        return unsupported("what is in a history view has no identity");
    }
    let indexed = store.read_along(path, |view| {
        let tree = Tree::at(view, Moment::Now);
        let at = tree.locate(path, Links::Follow)?;
        let row = tree.row(&at)?;
        places::unindexed(view, &at)?.is_empty().then(|| places::identity(view, &row)).transpose()
    })?;
    if let Some(id) = indexed {
        return Ok(id);
    }
    if assign == Assign::Never {
        return unsupported("it has no identity yet");
    }
    let path = path.clone();
    store.edit_blocking(Purpose::Upkeep, move |edit| {
        let at = edit.lock_one(&path, Links::Follow)?;
        let row = edit.tree().row(&at)?;
        places::mend_path(edit, &at)?;
        places::identity(edit.view(), &row)
    })
}

pub(crate) fn of_members(
    store: &Store,
    folder: &VfsPath,
    names: &[String],
    assign: Assign,
) -> Result<Vec<Result<FileId>>> {
    let indexed = match indexed_members(&*store.catalog.view()?, folder, names) {
        Err(error) if error.kind() == ErrorKind::Corrupt => vec![None; names.len()],
        indexed => indexed?,
    };
    let answer = |(name, id): (&String, Option<FileId>)| {
        id.map_or_else(|| identify(store, &folder.join(name)?, assign), Ok)
    };
    Ok(names.iter().zip(indexed).map(answer).collect())
}

/// The identities of those members that are no links and have their place, with one read of each table.
fn indexed_members(
    view: &dyn View,
    folder: &VfsPath,
    names: &[String],
) -> Result<Vec<Option<FileId>>> {
    let at = Tree::at(view, Moment::Now).locate(folder, Links::Follow)?;
    if folder.reserved_at().is_some() || !places::unindexed(view, &at)?.is_empty() {
        return Ok(vec![None; names.len()]);
    }
    let parent = at.directory()?.id;
    let keys: Vec<_> = names.iter().map(|name| Row::key(parent, name)).collect();
    let rows = view.get_all::<Row>(&keys)?;
    let keys: Vec<_> = rows.iter().flatten().map(|row| Place::key(row.id)).collect();
    let mut places = view.get_all::<Place>(&keys)?.into_iter();
    let identity = |row: Option<Row>| {
        let (row, place) = (row?, places.next()??);
        (row.target.is_none() && place.is_of(parent, &row)).then(|| FileId::new(place.born, row.id))
    };
    Ok(rows.into_iter().map(identity).collect())
}

pub(crate) fn whereabouts(view: &dyn View, marks: &[Bookmark]) -> Result<Vec<Option<VfsPath>>> {
    let mut finder = Finder::new(view);
    marks.iter().map(|mark| finder.live_path(mark.id)).collect()
}

pub(crate) fn inherit(edit: &mut Edit, heir: &Bookmark, ended: FileId) -> Result<()> {
    // The lock on history keeps the expiry from erasing the place of `ended` meanwhile.
    edit.lock_history(true)?;
    let at = edit.lock_one(&heir.path, Links::Keep)?;
    let (old, id) = (at.file()?.clone(), ended.serial());
    let former = edit.transaction.claim::<Place>(&Place::key(id))?;
    let is_free = match &former {
        // A member of a deleted folder is not noted as ended until that folder is collected.
        Some(place) => {
            FileId::new(place.born, id) == ended
                && (place.ended.is_some() || Finder::new(edit.view()).live_path(ended)?.is_none())
        }
        None => (1..edit.stamp()?.sequence).contains(&Edit::commit_of(id)),
    };
    if !is_free || places::identity(edit.view(), &old)? != heir.id {
        return Err(Error::new(ErrorKind::Conflict, &heir.path));
    }
    let (slot, new) = (Slot::of(&at), Row { id, ..old.clone() });
    if let Some(member) = former.as_ref().filter(|place| place.ended.is_none()) {
        places::note_heir(edit, member.parent)?;
    }
    edit.cause = Some(Cause::Continued);
    let arrival = former.and_then(|place| place.arrival);
    let place = Place { born: ended.born(), arrival, ..Place::new(slot.parent(), &new) };
    edit.transaction.put(&Place::key(id), &place)?;
    edit.set(&slot, Some((old.clone(), EndReason::Updated)), Some(new))?;
    places::end(edit, &slot, &old, Some(id))
}

/// Indexes the rows that an earlier release stored. After a crash, it goes on where it was.
pub(crate) fn index_older_rows(store: &Store) -> Result<()> {
    let next = |view: &dyn View| -> Result<Option<Bytes>> {
        Ok(view.get::<Indexing>(Indexing::KEY)?.map_or(Some(Bytes::new()), |state| state.next))
    };
    while next(&*store.catalog.view()?)?.is_some() {
        store.edit_blocking(Purpose::Upkeep, move |edit| {
            edit.transaction.lock(&[VfsPath::root()], false)?;
            let view = edit.view();
            let Some(start) = next(view)? else { return Ok(()) };
            let (mut rows, mut next) = (Vec::new(), None);
            view.each_raw(CatalogTable::Entries, Keys::from(&start), |key, value| {
                if rows.len() == BATCH_ROWS {
                    next = Some(Bytes::copy_from_slice(key));
                    return Ok(false);
                }
                // A damaged row is left to `check`.
                let (parent, row) = (leading_number(key), unseal::<Row>(key, value).ok());
                rows.extend(row.filter(|_| parent != 0 && parent != STAGES).map(|it| (parent, it)));
                Ok(true)
            })?;
            let keys: Vec<_> = rows.iter().map(|(_, row)| Place::key(row.id)).collect();
            let known = view.get_all::<Place>(&keys)?;
            for (((parent, row), key), _) in
                rows.iter().zip(&keys).zip(known).filter(|(_, known)| known.is_none())
            {
                edit.transaction.put(key, &Place::new(*parent, row))?;
            }
            edit.transaction.put_single(&Indexing { next })
        })?;
    }
    Ok(())
}
