//! Counts everything in the catalog again, and compares that with what it has recorded.

use std::collections::{BTreeMap, HashMap};

use vfs_core::Result;

use super::collect::children_of;
use crate::catalog::rows::*;
use crate::catalog::{CatalogTable, Keys, Record, View, intact, unseal};
use crate::store::Store;

/// Visits the rows that pass their checksum.
pub(super) fn each_intact<R: Record>(
    view: &dyn View,
    keys: Keys,
    mut visit: impl FnMut(&[u8], R) -> Result<()>,
) -> Result<()> {
    view.each_raw(R::TABLE, keys, |key, value| {
        unseal(key, value).map_or(Ok(()), |row| visit(key, row)).map(|()| true)
    })
}

/// A chunk whose row is missing, or disagrees with the references to it.
pub(super) struct Miscount {
    pub hash: Hash,
    pub row: Option<Chunk>,
    pub references: u64,
}

/// A folder whose row is missing or wrong, or that nothing refers to.
pub(super) struct Misfiled {
    pub id: u64,
    pub row: Option<Folder>,
    pub references: u64,
    pub beneath: Tally,
}

/// The differences between a recount of the catalog and what the catalog has recorded.
#[derive(Default)]
pub(super) struct Survey {
    pub unreadable: Vec<(CatalogTable, Vec<u8>)>,
    pub chunks: Vec<Miscount>,
    pub folders: Vec<Misfiled>,
    /// Unreferenced chunks that the collector would not find.
    pub unmarked: Vec<Hash>,
    /// Entries of the trash whose row is gone, and rows that the trash lacks.
    pub trash: Vec<(Vec<u8>, Option<Trashed>)>,
    /// The right totals, if the recorded ones differ.
    pub totals: Option<Totals>,
    pub missing: Vec<&'static str>,
}

impl Survey {
    pub fn take(store: &Store, view: &dyn View) -> Result<Self> {
        let mut survey = Self::default();
        for (table, _) in
            CatalogTable::ALL.into_iter().filter(|(table, _)| *table != CatalogTable::Quarantine)
        {
            view.each_raw(table, Keys::all(), |key, value| {
                survey
                    .unreadable
                    .extend(intact(key, value).is_none().then(|| (table, key.to_vec())));
                store.check_open().map(|()| true)
            })?;
        }
        let lacks = [
            ("identity", view.single::<Identity>().is_err()),
            ("horizons", view.single::<Horizons>().is_err()),
            ("policy", view.single::<Policy>().is_err()),
            ("root", !matches!(view.get::<Row>(&Row::key(0, "")), Ok(Some(_)))),
        ];
        survey.missing =
            lacks.into_iter().filter_map(|(name, is_missing)| is_missing.then_some(name)).collect();
        survey.count_chunks(store, view)?;
        survey.count_folders(view)?;
        survey.count_totals(view)?;
        Ok(survey)
    }

    /// Sums the hashes of all references, and of all counts, in 256 groups. Only a group whose
    /// sums differ is counted hash by hash, so memory does not grow with the store.
    fn count_chunks(&mut self, store: &Store, view: &dyn View) -> Result<()> {
        let weight =
            |hash: &[u8]| hash.last_chunk().map_or(0, |bytes| u128::from_le_bytes(*bytes) | 1);
        let mut balance = [0u128; 256];
        let is_complete = each_reference(store, view, |hash| {
            balance[usize::from(hash[0])] =
                balance[usize::from(hash[0])].wrapping_add(weight(&hash));
        })?;
        each_intact(view, Keys::all(), |hash, chunk: Chunk| {
            let group = &mut balance[usize::from(hash[0])];
            *group = group.wrapping_sub(weight(hash).wrapping_mul(chunk.references.into()));
            if chunk.references == 0 && !matches!(view.get::<Garbage>(hash), Ok(Some(_))) {
                self.unmarked.extend(Hash::try_from(hash));
            }
            Ok(())
        })?;
        let uneven: Vec<u8> = (0..=255).filter(|&group| balance[usize::from(group)] != 0).collect();
        for groups in uneven.chunks(16) {
            let mut counts = BTreeMap::<Hash, u64>::new();
            each_reference(store, view, |hash| {
                if groups.contains(&hash[0]) {
                    *counts.entry(hash).or_default() += 1;
                }
            })?;
            for &group in groups {
                each_intact(view, Keys::prefixed(&[group]), |key, chunk: Chunk| {
                    let hash = Hash::try_from(key).unwrap_or_default();
                    let references = counts.remove(&hash).unwrap_or(0);
                    // An index that cannot be read may hold the references that seem to be missing.
                    if references > chunk.references
                        || (references < chunk.references && is_complete)
                    {
                        self.chunks.push(Miscount { hash, row: Some(chunk), references });
                    }
                    Ok(())
                })?;
            }
            self.chunks.extend(counts.into_iter().map(|(hash, references)| Miscount {
                hash,
                row: None,
                references,
            }));
        }
        Ok(())
    }

    fn count_folders(&mut self, view: &dyn View) -> Result<()> {
        let mut counted = HashMap::<u64, Misfiled>::new();
        fn folder(counted: &mut HashMap<u64, Misfiled>, id: u64) -> &mut Misfiled {
            counted.entry(id).or_insert(Misfiled {
                id,
                row: None,
                references: 0,
                beneath: Tally::default(),
            })
        }
        let mut parents = HashMap::<u64, u64>::new();
        each_intact(view, Keys::all(), |key, row: Row| {
            let parent = folder(&mut counted, leading_number(key));
            parent.beneath = parent.beneath.plus(Tally::of(&row, Tally::default()));
            if row.is_dir() {
                folder(&mut counted, row.id).references += 1;
                parents.insert(row.id, leading_number(key));
            }
            Ok(())
        })?;
        let direct: Vec<_> = counted.values().map(|folder| (folder.id, folder.beneath)).collect();
        for (id, tally) in direct {
            let above =
                std::iter::successors(parents.get(&id), |id| parents.get(id)).take(parents.len());
            above.for_each(|&id| {
                folder(&mut counted, id).beneath = folder(&mut counted, id).beneath.plus(tally)
            });
        }
        each_intact(view, Keys::all(), |_, past: Past| {
            if past.row.is_dir() {
                folder(&mut counted, past.row.id).references += 1;
            }
            Ok(())
        })?;
        each_intact(view, Keys::all(), |key, row: Folder| {
            folder(&mut counted, leading_number(key)).row = Some(row);
            Ok(())
        })?;
        counted.remove(&0);
        counted.remove(&STAGES);
        for folder in counted.into_values() {
            let is_right = match &folder.row {
                Some(row) if row.references == 0 && folder.references == 0 => {
                    matches!(view.get::<Doomed>(&folder.id.to_be_bytes()), Ok(Some(_)))
                }
                Some(row) => (row.references, row.beneath) == (folder.references, folder.beneath),
                None => false,
            };
            self.folders.extend((!is_right).then_some(folder));
        }
        Ok(())
    }

    fn count_totals(&mut self, view: &dyn View) -> Result<()> {
        let recorded = view.single::<Totals>().ok();
        let mut totals = Totals {
            last_container: recorded.map_or(0, |totals| totals.last_container),
            ..Totals::default()
        };
        each_intact(view, Keys::all(), |_, chunk: Chunk| {
            totals.chunks += 1;
            totals.chunk_bytes += u64::from(chunk.length);
            totals.last_container =
                totals.last_container.max(chunk.address.map_or(0, |address| address.container));
            Ok(())
        })?;
        each_intact(view, Keys::all(), |key, past: Past| {
            let is_held = matches!(view.get::<Held>(key), Ok(Some(_)));
            totals.past_rows += 1;
            totals.history_bytes += past.cost;
            totals.held_bytes += if is_held { past.cost } else { 0 };
            if past.is_in_trash()
                && !past.is_dropped
                && !is_held
                && !matches!(view.get::<Trashed>(&past.trash_key()), Ok(Some(_)))
            {
                self.trash
                    .push((past.trash_key(), Some(Trashed { past_key: key.to_vec().into() })));
            }
            Ok(())
        })?;
        each_intact(view, Keys::all(), |key, trashed: Trashed| {
            self.trash.extend(
                matches!(view.get::<Past>(&trashed.past_key), Ok(None))
                    .then(|| (key.to_vec(), None)),
            );
            Ok(())
        })?;
        self.totals = (recorded != Some(totals)).then_some(totals);
        Ok(())
    }

    pub fn describe(&self) -> Vec<String> {
        let absent = self.chunks.iter().filter(|miscount| miscount.row.is_none()).count();
        let counted = [
            (self.unreadable.len(), "catalog rows that fail their checksum"),
            (absent, "chunks that are referred to but not in the catalog"),
            (
                self.chunks.len() - absent + self.unmarked.len(),
                "chunks with a wrong count of references",
            ),
            (self.folders.len(), "folders with wrong counts, or that nothing refers to"),
            (self.trash.len(), "wrong entries in the trash"),
            (usize::from(self.totals.is_some()), "rows of totals that are wrong"),
        ];
        let counted = counted
            .into_iter()
            .filter(|(count, _)| *count > 0)
            .map(|(count, what)| format!("{what}: {count}"));
        counted
            .chain(self.missing.iter().map(|name| format!("the catalog lacks its {name}")))
            .collect()
    }
}

/// Visits every reference to a chunk. False if an index could not be read.
fn each_reference(store: &Store, view: &dyn View, mut visit: impl FnMut(Hash)) -> Result<bool> {
    let mut visit_row = |row: Row| {
        row.references().for_each(&mut visit);
        Ok(())
    };
    each_intact(view, Keys::all(), |_, row| visit_row(row))?;
    each_intact(view, Keys::all(), |_, past: Past| visit_row(past.row))?;
    let mut is_complete = true;
    each_intact(view, Keys::all(), |hash, chunk: Chunk| {
        let children = children_of(store, Hash::try_from(hash).unwrap_or_default(), chunk)?;
        is_complete &= children.is_some();
        children.into_iter().flatten().for_each(&mut visit);
        Ok(())
    })?;
    Ok(is_complete)
}
