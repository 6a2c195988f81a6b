//! Counts that many transactions add to at once: a folder's, and the totals.
//!
//! Such a count is its row in the catalog plus its *stripes* in `ourdav.stripes`. A commit adds to
//! any stripe that no other holds, or makes a new one. So it never waits, a count has about as many
//! stripes as it has had writers at one time, and there is nothing to fold.

use std::borrow::Cow;

use vfs_core::backend::{from_unix, to_unix};

use crate::catalog::rows::{Folder, FolderChange, Single, Tally, Totals};
use crate::catalog::{CatalogTable, Record, seal, unseal};

const LATEST: usize = 3;
const SUMS: usize = 6;

/// Takes the keys, then the [`LATEST`] numbers of each, then its [`SUMS`]. The sums wrap.
pub(super) const ADD: &str = "
    INSERT INTO ourdav.stripes AS stripe
    SELECT added.key,
        coalesce((SELECT number FROM ourdav.stripes WHERE key = added.key LIMIT 1 FOR UPDATE SKIP LOCKED), txid_current()),
        ($2::bigint[])[n * 3 - 2 : n * 3], ($3::bigint[])[n * 6 - 5 : n * 6]
    FROM unnest($1::bytea[]) WITH ORDINALITY AS added(key, n)
    WHERE (SELECT true FROM ourdav.catalog WHERE key = added.key)
    ON CONFLICT (key, number) DO UPDATE SET latest = greatest(stripe.latest, excluded.latest), sums = ARRAY(
        SELECT ((a::numeric + b + 27670116110564327424) % 18446744073709551616 - 9223372036854775808)::bigint
        FROM unnest(stripe.sums, excluded.sums) AS pair(a, b))";

/// An addition to a count. Stripes give the same result in any order.
#[derive(Clone, Copy, Default)]
pub(super) struct Stripe {
    /// Of these the greatest holds, compared from the left.
    pub latest: [i64; LATEST],
    pub sums: [i64; SUMS],
}

/// Whether the row with this stored key can have stripes. The view `ourdav.striped_rows` agrees.
pub(super) fn is_striped(stored_key: &[u8]) -> bool {
    stored_key.split_first().is_some_and(|(&table, key)| {
        table == CatalogTable::Folders as u8 || (table == Totals::TABLE as u8 && key == Totals::KEY)
    })
}

impl Stripe {
    pub fn of_folder(change: &FolderChange, sequence: u64) -> Self {
        let Tally { bytes, files, folders } = change.beneath;
        let (references, changes) = (change.references as u64, change.members_changed.into());
        let time = change.modified.map(to_unix);
        Self {
            latest: time
                .map_or([0; 3], |(seconds, nanos)| [sequence as i64, seconds, nanos.into()]),
            sums: [bytes, files, folders, references, changes, change.revision].map(|n| n as i64),
        }
    }

    pub fn of_totals(change: &Totals) -> Self {
        let Totals { chunks, chunk_bytes, past_rows, history_bytes, held_bytes, last_container } =
            *change;
        Self {
            latest: [last_container as i64, 0, 0],
            sums: [chunks, chunk_bytes, past_rows, history_bytes, held_bytes, 0].map(|n| n as i64),
        }
    }

    pub fn plus(self, other: Self) -> Self {
        Self {
            latest: self.latest.max(other.latest),
            sums: std::array::from_fn(|index| self.sums[index].wrapping_add(other.sums[index])),
        }
    }

    fn add_to_folder(self, folder: &mut Folder) {
        let [bytes, files, folders, references, changes, revision] = self.sums.map(|n| n as u64);
        folder.beneath = folder.beneath.plus(Tally { bytes, files, folders });
        folder.references = folder.references.saturating_add_signed(references as i64);
        // Commits end in any order, so the highest number among them would not change with each.
        folder.changed = folder.changed.wrapping_add(changes);
        folder.revision = folder.revision.wrapping_add(revision);
        let [sequence, seconds, nanos] = self.latest;
        if sequence > 0 {
            folder.modified = from_unix(seconds, nanos as u32);
        }
    }

    fn add_to_totals(self, totals: &mut Totals) {
        let [chunks, chunk_bytes, past_rows, history_bytes, held_bytes, _] =
            self.sums.map(|n| n as u64);
        let last_container = self.latest[0] as u64;
        *totals = totals.plus(Totals {
            chunks,
            chunk_bytes,
            past_rows,
            history_bytes,
            held_bytes,
            last_container,
        });
    }
}

/// A row's value with its stripes added, given as `ourdav.striped_rows` lists them. A damaged value
/// stays as it is, for its reader to report.
pub(super) fn whole<'a>(stored_key: &[u8], value: &'a [u8], numbers: &[i64]) -> Cow<'a, [u8]> {
    let stripes = numbers.as_chunks::<{ LATEST + SUMS }>().0.iter().map(|numbers| Stripe {
        latest: std::array::from_fn(|index| numbers[index]),
        sums: std::array::from_fn(|index| numbers[LATEST + index]),
    });
    let (Some(sum), key) = (stripes.reduce(Stripe::plus), &stored_key[1..]) else {
        return value.into();
    };
    match stored_key[0] == CatalogTable::Folders as u8 {
        true => changed(key, value, |folder| sum.add_to_folder(folder)),
        false => changed(key, value, |totals| sum.add_to_totals(totals)),
    }
}

fn changed<'a, R: Record>(
    key: &[u8],
    value: &'a [u8],
    change: impl FnOnce(&mut R),
) -> Cow<'a, [u8]> {
    let Ok(mut record) = unseal::<R>(key, value) else { return value.into() };
    change(&mut record);
    seal(key, &record).into()
}
