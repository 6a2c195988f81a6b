//! The start of redb's file: its geometry, and two slots for its last two commits.

use twox_hash::XxHash3_128;

use super::page::{Link, correct_one_bit, field};

pub(super) const BYTES: usize = 320;
/// Where the byte lies that names the slot in force, which redb calls the primary.
pub(super) const FLAGS_AT: usize = 9;
pub(super) const PRIMARY_FLAG: u8 = 1;
const TWO_PHASE_FLAG: u8 = 4;
const MAGIC: &[u8] = b"redb\x1A\x0A\xA9\x0D\x0A";
pub(super) const PAGE_BYTES: u32 = 4096;
pub(super) const REGION_PAGES: u32 = 1 << 20;

/// One commit: the roots of the two trees that list its tables.
#[derive(Clone, Copy)]
pub(super) struct Slot {
    pub id: u64,
    pub our_tables: Option<Link>,
    /// The free pages and the like.
    pub system_tables: Option<Link>,
}

/// The raw bytes of the file's header.
pub(super) struct Header(pub [u8; BYTES]);

fn decode_slot(bytes: &[u8]) -> Option<Slot> {
    let (fields, checksum) = bytes.split_last_chunk()?;
    (XxHash3_128::oneshot(fields) == u128::from_le_bytes(*checksum)).then_some(Slot {
        id: u64::from_le_bytes(field(fields, 104)?),
        our_tables: Link::to_root(fields, 1, 8),
        system_tables: Link::to_root(fields, 2, 40),
    })
}

impl Header {
    /// Whether the primary slot's commit was synced before the slot became primary, and so cannot
    /// be torn.
    pub fn is_two_phase(&self) -> bool {
        self.0[FLAGS_AT] & TWO_PHASE_FLAG != 0
    }

    /// The primary, then the other. None for one that fails its checksum.
    pub fn slots(&self) -> [Option<Slot>; 2] {
        let primary = usize::from(self.0[FLAGS_AT] & PRIMARY_FLAG);
        [primary, 1 - primary].map(|slot| decode_slot(&self.0[64 + 128 * slot..][..128]))
    }

    pub fn is_sound(&self) -> bool {
        let geometry = [PAGE_BYTES, 0, REGION_PAGES].map(u32::to_le_bytes);
        self.0.starts_with(MAGIC)
            && self.0[12..].starts_with(geometry.as_flattened())
            && self.slots().iter().all(Option::is_some)
    }

    pub fn correct_slots(&mut self) {
        for slot in self.0[64..].chunks_mut(128).filter(|slot| decode_slot(slot).is_none()) {
            correct_one_bit(slot, |slot| decode_slot(slot).is_some());
        }
    }
}
