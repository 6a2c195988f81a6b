//! What a transaction has changed and not yet sent, and the statements that carry it.

use std::collections::{BTreeMap, HashSet};

use tokio_postgres::types::ToSql;

use super::stripes::{self, Stripe, is_striped};

/// Locks rows that were claimed without a lock, and fails as a conflict if one has changed since.
const CONFIRM: &str = "
    SELECT ourdav.refuse('40001', 'another change came first')
    FROM unnest($1::bytea[], $2::bytea[]) AS seen(key, value)
    WHERE seen.value IS DISTINCT FROM (SELECT value FROM ourdav.catalog WHERE key = seen.key FOR UPDATE)";
const WRITE: &str = "
    WITH removed AS (DELETE FROM ourdav.catalog WHERE key = ANY($1)),
        added AS (INSERT INTO ourdav.catalog SELECT * FROM unnest($2::bytea[], $3::bytea[])),
        replaced AS (DELETE FROM ourdav.stripes WHERE key = ANY($6))
    INSERT INTO ourdav.catalog SELECT * FROM unnest($4::bytea[], $5::bytea[])
    ON CONFLICT (key) DO UPDATE SET value = excluded.value";
const ACCOUNT: &str = "
    WITH changed AS (
        UPDATE ourdav.packs SET live = live + ($2::bigint[])[array_position($1::bigint[], id)]
        WHERE id = ANY($1) AND NOT is_doomed RETURNING id
    )
    SELECT ourdav.refuse('55000', 'this node was out of touch for too long to keep the upload; try again')
    FROM unnest($1::bigint[], $2::bigint[]) AS pack(id, bytes)
    WHERE pack.bytes >= 0 AND pack.id NOT IN (SELECT id FROM changed)";

/// An SQL statement that owns its parameters.
pub(super) type OwnedStatement = (&'static str, Vec<Box<dyn ToSql + Sync>>);

/// The changes that a transaction has not sent yet, and what it relies on. Keys are stored ones.
#[derive(Clone, Default)]
pub(super) struct Gathered {
    pub writes: BTreeMap<Vec<u8>, Option<Vec<u8>>>,
    pub bytes: usize,
    /// Claimed and not found. No row can be locked there, so these stay absent to this transaction,
    /// and it fails with a conflict if it adds one that another has added meanwhile.
    pub absent: HashSet<Vec<u8>>,
    /// Claimed and not locked yet, each with the value that it must still have by then.
    pub seen: BTreeMap<Vec<u8>, Vec<u8>>,
    pub stripes: BTreeMap<Vec<u8>, Stripe>,
    /// By how many bytes the use of each pack changes.
    pub packs: BTreeMap<i64, i64>,
}

fn statement<T: ToSql + Sync + 'static>(
    sql: &'static str,
    columns: impl IntoIterator<Item = Vec<T>>,
) -> OwnedStatement {
    (sql, columns.into_iter().map(|column| Box::new(column) as _).collect())
}

impl Gathered {
    /// Sets a row as a whole, which for a count includes its stripes.
    pub fn set(&mut self, key: Vec<u8>, value: Option<&[u8]>) {
        self.bytes += 100 + key.len() + value.map_or(0, <[u8]>::len);
        self.stripes.remove(&key);
        self.writes.insert(key, value.map(<[u8]>::to_vec));
    }

    pub fn add(&mut self, key: Vec<u8>, stripe: Stripe) {
        let sum = self.stripes.entry(key).or_default();
        *sum = sum.plus(stripe);
    }

    /// The statements for all that has been gathered, in the order in which they take locks.
    pub fn take(&mut self) -> Vec<OwnedStatement> {
        let mut statements = Vec::new();
        if !self.seen.is_empty() {
            let (keys, values) = std::mem::take(&mut self.seen).into_iter().unzip();
            statements.push(statement::<Vec<u8>>(CONFIRM, [keys, values]));
        }
        if !self.writes.is_empty() {
            statements.push(statement(WRITE, self.take_writes()));
        }
        if !self.packs.is_empty() {
            let (ids, bytes) = std::mem::take(&mut self.packs).into_iter().unzip();
            statements.push(statement::<i64>(ACCOUNT, [ids, bytes]));
        }
        if !self.stripes.is_empty() {
            let latest: Vec<_> = self.stripes.values().flat_map(|stripe| stripe.latest).collect();
            let sums: Vec<_> = self.stripes.values().flat_map(|stripe| stripe.sums).collect();
            let keys: Vec<_> = std::mem::take(&mut self.stripes).into_keys().collect();
            statements.push((stripes::ADD, vec![Box::new(keys), Box::new(latest), Box::new(sums)]));
        }
        statements
    }

    /// The parameters of [`WRITE`].
    fn take_writes(&mut self) -> [Vec<Vec<u8>>; 6] {
        let mut columns: [Vec<Vec<u8>>; 6] = Default::default();
        for (key, value) in std::mem::take(&mut self.writes) {
            let column = match value {
                None if self.absent.contains(&key) => continue,
                None => 0,
                Some(_) if self.absent.remove(&key) => 1,
                Some(_) => 3,
            };
            columns[5].extend(is_striped(&key).then(|| key.clone()));
            columns[column].push(key);
            columns[column + 1].extend(value);
        }
        self.bytes = 0;
        columns
    }
}
