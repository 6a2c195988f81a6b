//! Typed, checksummed rows over the catalog's bytes.

use std::collections::HashMap;

use bytes::Bytes;
use vfs_core::{Error, ErrorKind, Result};

use super::codec::Field;
use super::rows::{Chunk, Hash, Record, Single};
use super::{CatalogTable, Keys, Transaction, View, Visit};

/// The most rows that a long scan holds in memory at once.
const PAGE_ROWS: usize = 1000;

/// redb verifies its own checksums only after a crash, so each row carries one.
fn checksum(key: &[u8], fields: &[u8]) -> [u8; 4] {
    let mut hasher = crc32fast::Hasher::new_with_initial(crc32fast::hash(key));
    hasher.update(fields);
    hasher.finalize().to_le_bytes()
}

/// Encodes a row's value: its fields, then their checksum.
pub(crate) fn seal(key: &[u8], record: &impl Field) -> Vec<u8> {
    let mut value = Vec::with_capacity(160);
    record.put(&mut value);
    value.extend(checksum(key, &value));
    value
}

/// The fields of a row, if it passes its checksum.
pub(crate) fn intact<'a>(key: &[u8], value: &'a [u8]) -> Option<&'a [u8]> {
    let (fields, sum) = value.split_last_chunk()?;
    (checksum(key, fields) == *sum).then_some(fields)
}

pub(crate) fn unseal<R: Record>(key: &[u8], value: &[u8]) -> Result<R> {
    intact(key, value).and_then(|mut fields| R::take(&mut fields)).ok_or_else(|| {
        Error::from(ErrorKind::Corrupt)
            .because(format!("a row of the table '{}' fails its checksum", R::TABLE.name()))
    })
}

/// The records that `read` visits, in the order of `keys`.
fn gather<R: Record + Clone>(
    keys: &[impl AsRef<[u8]>],
    read: impl FnOnce(&[&[u8]], Visit) -> Result<()>,
) -> Result<Vec<Option<R>>> {
    let keys: Vec<&[u8]> = keys.iter().map(AsRef::as_ref).collect();
    let (mut in_order, mut others) = (Vec::with_capacity(keys.len()), HashMap::new());
    if !keys.is_empty() {
        read(&keys, &mut |key, value| {
            let record = unseal(key, value)?;
            // They usually come in order, which spares hashing.
            match keys.get(in_order.len()) == Some(&key) {
                true => in_order.push(Some(record)),
                false => drop(others.insert(key.to_vec(), record)),
            }
            Ok(())
        })?;
    }
    if in_order.len() < keys.len() {
        // A key that is asked for twice may be visited once.
        let found =
            keys.iter().zip(&in_order).filter_map(|(key, r)| Some((key.to_vec(), r.clone()?)));
        others.extend(found);
        in_order.extend(keys[in_order.len()..].iter().map(|key| others.get(*key).cloned()));
    }
    Ok(in_order)
}

fn one<R: Record>(read: impl FnOnce(Visit) -> Result<()>) -> Result<Option<R>> {
    let mut found = None;
    read(&mut |key, value| unseal(key, value).map(|record| found = Some(record)))?;
    Ok(found)
}

fn present<R: Single>(single: Option<R>) -> Result<R> {
    let name = String::from_utf8_lossy(R::KEY);
    single.ok_or_else(|| {
        Error::from(ErrorKind::Corrupt).because(format!("the catalog lacks its {name}"))
    })
}

impl dyn View + '_ {
    pub fn get<R: Record>(&self, key: &[u8]) -> Result<Option<R>> {
        one(|visit| self.get_raw(R::TABLE, &[key], visit))
    }

    pub fn get_all<R: Record + Clone>(&self, keys: &[impl AsRef<[u8]>]) -> Result<Vec<Option<R>>> {
        gather(keys, |keys, visit| self.get_raw(R::TABLE, keys, visit))
    }

    pub fn single<R: Single>(&self) -> Result<R> {
        present(self.get(R::KEY)?)
    }

    pub fn first<R: Record>(&self, keys: &Keys) -> Result<Option<(Vec<u8>, R)>> {
        Ok(self.page(keys, 1)?.pop())
    }

    pub fn page<R: Record>(&self, keys: &Keys, limit: usize) -> Result<Vec<(Vec<u8>, R)>> {
        let mut page = Vec::new();
        self.scan_raw(R::TABLE, keys, limit, &mut |key, value| {
            unseal(key, value).map(|r| page.push((key.to_vec(), r)))
        })?;
        Ok(page)
    }

    /// Visits rows until `visit`, which may use the catalog, returns false.
    pub fn each_raw(
        &self,
        table: CatalogTable,
        mut keys: Keys,
        mut visit: impl FnMut(&[u8], &[u8]) -> Result<bool>,
    ) -> Result<()> {
        // Many visits end early, so the pages start small.
        let mut limit = 16;
        loop {
            let mut page = Vec::new();
            self.scan_raw(table, &keys, limit, &mut |key, value| {
                page.push((key.to_vec(), value.to_vec()));
                Ok(())
            })?;
            for (key, value) in &page {
                if !visit(key, value)? {
                    return Ok(());
                }
            }
            match page.last() {
                Some((last, _)) if page.len() == limit => keys.pass(last),
                _ => return Ok(()),
            }
            // Chunk rows can hold a megabyte of properties each.
            let bytes: usize = page.iter().map(|(_, value)| value.len()).sum();
            limit = if bytes > 1 << 20 { 16 } else { PAGE_ROWS.min(limit * 4) };
        }
    }

    pub fn each_while<R: Record>(
        &self,
        keys: Keys,
        mut visit: impl FnMut(&[u8], R) -> Result<bool>,
    ) -> Result<()> {
        self.each_raw(R::TABLE, keys, |key, value| visit(key, unseal(key, value)?))
    }

    pub fn each<R: Record>(
        &self,
        keys: Keys,
        mut visit: impl FnMut(&[u8], R) -> Result<()>,
    ) -> Result<()> {
        self.each_while(keys, |key, record| visit(key, record).map(|()| true))
    }
}

impl dyn Transaction + '_ {
    pub fn put<R: Record>(&self, key: &[u8], record: &R) -> Result<()> {
        self.set_raw(R::TABLE, key, Some(&seal(key, record)))
    }

    pub fn put_single<R: Single>(&self, record: &R) -> Result<()> {
        self.put(R::KEY, record)
    }

    pub fn delete<R: Record>(&self, key: &[u8]) -> Result<()> {
        self.set_raw(R::TABLE, key, None)
    }

    pub fn claim_all<R: Record + Clone>(
        &self,
        keys: &[impl AsRef<[u8]>],
    ) -> Result<Vec<Option<R>>> {
        gather(keys, |keys, visit| self.claim_raw(R::TABLE, keys, visit))
    }

    pub fn claim<R: Record>(&self, key: &[u8]) -> Result<Option<R>> {
        one(|visit| self.claim_raw(R::TABLE, &[key], visit))
    }

    pub fn claim_single<R: Single>(&self) -> Result<R> {
        present(self.claim(R::KEY)?)
    }
}

/// The error for damage in a store, with the advice to check it.
pub(crate) fn damaged(cause: &str) -> Error {
    Error::from(ErrorKind::Corrupt).because(format!("{cause}; run `ourdav check`"))
}

/// The bytes of chunks that lie in their own rows, as properties do.
pub(crate) fn inline_bytes(view: &dyn View, hashes: &[Hash]) -> Result<Vec<Bytes>> {
    let rows = view.get_all::<Chunk>(hashes)?.into_iter();
    rows.map(|row| Ok(row.ok_or_else(|| damaged("properties are not in the catalog"))?.inline))
        .collect()
}
