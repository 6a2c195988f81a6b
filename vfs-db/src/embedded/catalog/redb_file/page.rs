//! One page of a B-tree in redb's file. No length or offset in it is trusted.

use twox_hash::XxHash3_128;

const LEAF: u8 = 1;
const BRANCH: u8 = 2;
/// Trying every bit takes time by the square of the length. Longer pages hold a single row.
const MOST_CORRECTED_BYTES: usize = 8 << 10;

/// A page's number, and the checksum that the page must have.
#[derive(Clone, Copy)]
pub(super) struct Link {
    pub number: u64,
    pub checksum: u128,
}

impl Link {
    /// Reads the link to a tree's root, which is there if the byte at `flag` is not zero.
    pub fn to_root(bytes: &[u8], flag: usize, at: usize) -> Option<Self> {
        let number = u64::from_le_bytes(field(bytes, at)?);
        let checksum = u128::from_le_bytes(field(bytes, at + 8)?);
        (*bytes.get(flag)? != 0).then_some(Self { number, checksum })
    }
}

/// The lengths of a table's keys and values, where those are fixed.
#[derive(Clone, Copy, Default)]
pub(super) struct Widths {
    pub key: Option<usize>,
    pub value: Option<usize>,
}

pub(super) fn field<const N: usize>(bytes: &[u8], at: usize) -> Option<[u8; N]> {
    bytes.get(at..)?.first_chunk().copied()
}

pub(super) fn length(bytes: &[u8], at: usize) -> Option<usize> {
    field(bytes, at).map(|word| u32::from_le_bytes(word) as usize)
}

/// Looks for the one bit whose flipping makes `bytes` right, and leaves it flipped.
pub(super) fn correct_one_bit(bytes: &mut [u8], is_right: impl Fn(&[u8]) -> bool) -> bool {
    bytes.len() <= MOST_CORRECTED_BYTES
        && (0..bytes.len() * 8).any(|bit| {
            bytes[bit / 8] ^= 1 << (bit % 8);
            let is_found = is_right(bytes);
            bytes[bit / 8] ^= u8::from(!is_found) << (bit % 8);
            is_found
        })
}

/// A leaf or branch page, with the layout of its table.
pub(super) struct Page<'a> {
    pub bytes: &'a [u8],
    pub widths: Widths,
}

impl<'a> Page<'a> {
    /// How many keys the page has, or 0 if it is not of this kind.
    fn keys_as(&self, kind: u8) -> usize {
        match self.bytes {
            &[found, _, low, high, ..] if found == kind => u16::from_le_bytes([low, high]).into(),
            _ => 0,
        }
    }

    /// Where the first `count` keys of a leaf end.
    fn keys_end(&self, count: usize) -> Option<usize> {
        let Widths { key, value } = self.widths;
        let lists = usize::from(key.is_none()) + usize::from(value.is_none());
        match key {
            None if count > 0 => length(self.bytes, 4 * count),
            _ => Some(4 + 4 * lists * self.keys_as(LEAF) + key.unwrap_or(0) * count),
        }
    }

    /// Where the first `count` values of a leaf end.
    fn values_end(&self, count: usize) -> Option<usize> {
        let (Widths { key, value }, rows) = (self.widths, self.keys_as(LEAF));
        match value {
            None if count > 0 => length(self.bytes, 4 * (count + key.map_or(rows, |_| 0))),
            _ => Some(self.keys_end(rows)? + value.unwrap_or(0) * count),
        }
    }

    /// The keys and values that lie within it. A branch has none.
    pub fn rows(&self) -> impl Iterator<Item = (&'a [u8], &'a [u8])> {
        (0..self.keys_as(LEAF)).filter_map(|n| {
            let key = self.bytes.get(self.keys_end(n)?..self.keys_end(n + 1)?)?;
            Some((key, self.bytes.get(self.values_end(n)?..self.values_end(n + 1)?)?))
        })
    }

    /// The links of a branch. A leaf has none.
    pub fn children(&self) -> impl Iterator<Item = Link> {
        let keys = self.keys_as(BRANCH);
        let count = if keys == 0 { 0 } else { keys + 1 };
        (0..count).filter_map(move |n| {
            let number = u64::from_le_bytes(field(self.bytes, 8 + 16 * count + 8 * n)?);
            Some(Link { number, checksum: u128::from_le_bytes(field(self.bytes, 8 + 16 * n)?) })
        })
    }

    /// The hash of the bytes in use. `None` if their end cannot be told.
    pub fn checksum(&self) -> Option<u128> {
        let end = match (self.keys_as(LEAF), self.keys_as(BRANCH), self.widths.key) {
            (0, 0, _) => return None,
            (0, keys, Some(width)) => 8 + 24 * (keys + 1) + width * keys,
            (0, keys, None) => length(self.bytes, 8 + 24 * (keys + 1) + 4 * (keys - 1))?,
            (rows, ..) => self.values_end(rows)?,
        };
        self.bytes.get(..end).map(XxHash3_128::oneshot)
    }
}
