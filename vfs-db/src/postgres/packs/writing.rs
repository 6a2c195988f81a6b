//! Writes packs. Small uploads that come at the same time share one.

use bytes::Bytes;
use tokio::sync::oneshot;
use vfs_core::{Error, ErrorKind, Result};

use super::{ADD_ROW, PACK_BYTES, Packs, format, pin_name};
use crate::catalog::rows::{Address, Hash};
use crate::postgres::groups::Groups;
use crate::store::chunk_store::Stored;

/// The most bytes that wait for others to share a pack with.
const SMALL_BYTES: usize = 128 << 10;
/// How many shared packs are written at once, so that one slow request does not hold up all.
const LANES: usize = 4;

/// The chunks of one small upload, and where to say what became of them.
type SmallPut = (Vec<(Hash, Bytes)>, oneshot::Sender<Result<Stored>>);

/// The small uploads that wait for a pack.
pub(super) struct SmallPuts(Groups<SmallPut>);

impl Default for SmallPuts {
    fn default() -> Self {
        Self(Groups::new(LANES, PACK_BYTES / SMALL_BYTES))
    }
}

impl Packs {
    /// Must run to its end, because it may be writing the chunks of others.
    pub(super) async fn store(&self, chunks: &[(Hash, Bytes)]) -> Result<Stored> {
        if chunks.iter().map(|(_, bytes)| bytes.len()).sum::<usize>() > SMALL_BYTES {
            return self.write_pack(chunks).await;
        }
        let (reply, mut answer) = oneshot::channel();
        self.small_puts.0.push((chunks.to_vec(), reply));
        loop {
            tokio::select! {
                biased;
                stored = &mut answer => {
                    let abandoned = |_| Error::from(ErrorKind::Io).because("the pack was abandoned");
                    return stored.map_err(abandoned)?;
                }
                Some((group, _lane)) = self.small_puts.0.next() => self.write_shared(group).await,
            }
        }
    }

    async fn write_shared(&self, group: Vec<SmallPut>) {
        let chunks: Vec<_> = group.iter().flat_map(|(chunks, _)| chunks.clone()).collect();
        let mut written = self.write_pack(&chunks).await;
        for (own, reply) in group {
            let share = written.as_mut().map_err(|error| error.clone()).map(|all| {
                let addresses: Vec<Address> = all.addresses.drain(..own.len()).collect();
                let pin = addresses.first().map(|at| self.pins.pin(pin_name(at.container)));
                Stored { addresses, pin }
            });
            let _ = reply.send(share);
        }
    }

    async fn write_pack(&self, chunks: &[(Hash, Bytes)]) -> Result<Stored> {
        let (container, header) = (fastrand::u64(1..1 << 63), format::header_for(chunks));
        let (pin, start) = (self.pins.pin(pin_name(container)), header.len());
        let mut end = start;
        let place = |(_, bytes): &(Hash, Bytes)| {
            end += bytes.len();
            Address { container, offset: (end - bytes.len()) as u32 }
        };
        let addresses = chunks.iter().map(place).collect();
        let payload =
            [header.into()].into_iter().chain(chunks.iter().map(|(_, bytes)| bytes.clone()));
        let row = (container as i64, start as i32, (end - start) as i64);
        self.database.query(ADD_ROW, &[&row.0, &row.1, &row.2]).await?;
        self.bucket.write(container, payload.collect()).await?;
        Ok(Stored { addresses, pin: Some(pin) })
    }
}
