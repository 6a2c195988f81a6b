//! Which packs there are, and what each holds.

use std::collections::HashSet;

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use vfs_core::Result;

use super::{ADD_ROW, PARALLEL_REQUESTS, Packs, format};
use crate::catalog::rows::{Address, Hash};
use crate::postgres::session::Parameters;

/// A row of `ourdav.packs`.
#[derive(Clone, Copy)]
pub(super) struct Pack {
    pub id: u64,
    header: u64,
    pub bytes: u64,
    /// The bytes that the catalog refers to. This is only a guide: the catalog is read again before
    /// a pack is deleted.
    pub live: i64,
}

impl Packs {
    /// `sql` selects id, header, bytes and live.
    pub(super) fn select(&self, sql: &'static str, parameters: Parameters) -> Result<Vec<Pack>> {
        let pack = |row: tokio_postgres::Row| Pack {
            id: row.get::<_, i64>(0) as u64,
            header: row.get::<_, i32>(1) as u64,
            bytes: row.get::<_, i64>(2) as u64,
            live: row.get(3),
        };
        Ok(self
            .database
            .wait(self.database.query(sql, parameters))?
            .into_iter()
            .map(pack)
            .collect())
    }

    fn each_page(&self, mut visit: impl FnMut(Vec<Pack>) -> Result<()>) -> Result<()> {
        let sql = "SELECT id, header, bytes, live FROM ourdav.packs WHERE id > $1 AND NOT is_doomed ORDER BY id LIMIT 256";
        let mut last = 0;
        loop {
            let page = self.select(sql, &[&last])?;
            let Some(pack) = page.last() else { return Ok(()) };
            last = pack.id as i64;
            visit(page)?;
        }
    }

    /// What each pack's header lists; none if it is missing or damaged.
    pub(super) fn members(&self, packs: &[Pack]) -> Result<Vec<Option<Vec<Hash>>>> {
        let reads = stream::iter(packs).map(async |pack| {
            let header = self.bucket.read_start(pack.id, pack.header).await?;
            let members = header.and_then(|header| format::members(&header));
            Ok(members.map(|members| members.into_iter().map(|(hash, ..)| hash).collect()))
        });
        self.database.wait(reads.buffered(PARALLEL_REQUESTS).try_collect())
    }

    /// The packs in use whose header cannot be read.
    pub(super) fn flawed(&self, progress: &dyn Fn(u64)) -> Result<Vec<u64>> {
        let mut flawed = Vec::new();
        self.each_page(|mut page| {
            page.retain(|pack| pack.live > 0);
            for (pack, members) in page.iter().zip(self.members(&page)?) {
                flawed.extend(members.is_none().then_some(pack.id));
                progress(pack.live as u64);
            }
            Ok(())
        })?;
        Ok(flawed)
    }

    pub(super) fn each_chunk(
        &self,
        visit: &mut dyn FnMut(Address, Bytes) -> Result<()>,
    ) -> Result<()> {
        self.each_page(|page| {
            for pack in page {
                let whole = self.bucket.read_start(pack.id, pack.header + pack.bytes);
                let whole = self.database.wait(whole)?.unwrap_or_default();
                for (_, offset, length) in format::members(&whole).unwrap_or_default() {
                    let range = offset as usize..offset as usize + length as usize;
                    if range.end <= whole.len() {
                        visit(Address { container: pack.id, offset }, whole.slice(range))?;
                    }
                }
            }
            Ok(())
        })
    }

    /// Takes the doom off the packs that are still in the bucket, until the next collection. A
    /// database that was restored to an earlier day may find its content only in them.
    pub(super) fn reprieve_doomed(&self) -> Result<()> {
        let reprieve = "
            UPDATE ourdav.packs SET is_doomed = false, doomed_at = NULL WHERE id = ANY($1) AND is_doomed";
        self.database.wait(async {
            let mut pages = self.bucket.list().try_chunks(1000);
            while let Some(page) = pages.try_next().await.map_err(|failed| failed.1)? {
                let ids: Vec<_> = page.iter().map(|(id, _)| *id as i64).collect();
                self.database.query(reprieve, &[&ids]).await?;
            }
            Ok(())
        })
    }

    /// Gives a row to each object that has none, so that it is collected like any other. A node
    /// that stalled can leave such an object, and so can restoring the database.
    pub(super) fn adopt_strays(&self) -> Result<()> {
        self.database.wait(async {
            let mut pages = self.bucket.list().try_chunks(1000);
            while let Some(page) = pages.try_next().await.map_err(|failed| failed.1)? {
                let ids: Vec<_> = page.iter().map(|(id, _)| *id as i64).collect();
                let known = self
                    .database
                    .query("SELECT id FROM ourdav.packs WHERE id = ANY($1)", &[&ids])
                    .await?;
                let known: HashSet<i64> = known.iter().map(|row| row.get(0)).collect();
                for (id, size) in page.into_iter().filter(|(id, _)| !known.contains(&(*id as i64)))
                {
                    let start = self.bucket.read_start(id, format::FIXED_BYTES as u64).await?;
                    let header =
                        start.and_then(|start| i32::try_from(format::header_length(&start)?).ok());
                    if let Some(header) = header.filter(|&header| size > header as u64) {
                        let bytes = size as i64 - i64::from(header);
                        self.database.query(ADD_ROW, &[&(id as i64), &header, &bytes]).await?;
                    }
                }
            }
            Ok(())
        })
    }
}
