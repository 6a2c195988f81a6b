//! The format of what is kept about an entry beyond its inode. `docs/storage.md` gives the layout.

use std::io;
use std::time::SystemTime;

use vfs_core::backend::{decode_properties, encode_properties, from_unix, to_unix};
use vfs_core::{ETag, Properties};

use crate::sys::Status;

const VERSION: u8 = 1;
const HAS_STAMP: u8 = 1;
pub(crate) const IN_SIDECAR: u8 = 2;

/// An entry's properties, and the stamp that preserves its ETag.
#[derive(Clone, Default)]
pub(crate) struct Record {
    pub stamp: Option<Stamp>,
    pub properties: Properties,
    /// Whether the properties lie in a sidecar, because extended attributes are missing or too small.
    pub has_sidecar: bool,
}

/// A file's earlier ETag, with the conditions under which it still holds. A change of metadata moves
/// the inode's change time, and would otherwise change the ETag.
#[derive(Clone, Copy)]
pub(crate) struct Stamp {
    pub etag: ETag,
    /// The stamp holds only while this equals [`Status::content_hint`].
    pub content_hint: ETag,
    /// The stamp holds while the change time lies in this span. The span is over before the
    /// change is acknowledged, so any later write ends it.
    pub span: [SystemTime; 2],
}

impl Record {
    pub fn of(properties: Properties) -> Self {
        Self { properties, ..Self::default() }
    }

    pub fn etag(&self, status: &Status) -> ETag {
        let holds = |stamp: &Stamp| {
            stamp.content_hint == status.content_hint()
                && (stamp.span[0]..=stamp.span[1]).contains(&status.changed)
        };
        self.stamp.filter(holds).map_or_else(|| status.etag(), |stamp| stamp.etag)
    }

    pub fn is_empty(&self) -> bool {
        self.stamp.is_none() && self.properties.is_empty()
    }

    pub fn encode(&self, flags: u8) -> Vec<u8> {
        let mut bytes = vec![VERSION, flags | if self.stamp.is_some() { HAS_STAMP } else { 0 }];
        if let Some(stamp) = self.stamp {
            bytes.extend([stamp.etag, stamp.content_hint].iter().flat_map(|t| t.0.to_le_bytes()));
            for (seconds, nanos) in stamp.span.map(to_unix) {
                bytes.extend(seconds.to_le_bytes().into_iter().chain(nanos.to_le_bytes()));
            }
        }
        if flags & IN_SIDECAR == 0 {
            bytes.extend(encode_properties(&self.properties));
        }
        bytes
    }

    pub fn decode(mut bytes: &[u8]) -> io::Result<Self> {
        fn take<const N: usize>(bytes: &mut &[u8]) -> io::Result<[u8; N]> {
            let field = bytes.split_off(..N).and_then(|field| field.try_into().ok());
            field.ok_or_else(unreadable)
        }
        fn time(bytes: &mut &[u8]) -> io::Result<SystemTime> {
            Ok(from_unix(i64::from_le_bytes(take(bytes)?), u32::from_le_bytes(take(bytes)?)))
        }
        let [VERSION, flags] = take(&mut bytes)? else { return Err(unreadable()) };
        let stamp = match flags & HAS_STAMP {
            0 => None,
            _ => Some(Stamp {
                etag: ETag(u128::from_le_bytes(take(&mut bytes)?)),
                content_hint: ETag(u128::from_le_bytes(take(&mut bytes)?)),
                span: [time(&mut bytes)?, time(&mut bytes)?],
            }),
        };
        let properties = decode_properties(bytes).map_err(|_| unreadable())?;
        Ok(Self { stamp, properties, has_sidecar: flags & IN_SIDECAR != 0 })
    }
}

fn unreadable() -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, "its properties are damaged or in a newer format")
}
