//! What a directory holds at any depth, in two numbers.

use twox_hash::XxHash3_128;

use crate::unix_time::to_unix;
use crate::{ETag, Entry};

/// A directory's deep change marker and size, as [`Vfs::subtree`](crate::Vfs::subtree) gives them.
///
/// A backend or wrapper builds one from its parts:
///
/// ```
/// use vfs_core::{ETag, Subtree};
///
/// let mut folder = Subtree::EMPTY;
/// folder.include("photos", Subtree::new(ETag(7), 300));
/// folder.include("notes", Subtree::new(ETag(8), 20));
/// assert_eq!(folder.size, 320);
/// assert_ne!(folder.marked(b"read-only").tag, folder.tag);
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Subtree {
    /// Differs whenever anything beneath the directory does.
    pub tag: ETag,
    /// The total size of the files beneath it.
    pub size: u64,
}

impl Subtree {
    /// A directory to which no member has been added yet.
    pub const EMPTY: Self = Self::new(ETag(0), 0);

    /// One with this tag and size.
    pub const fn new(tag: ETag, size: u64) -> Self {
        Self { tag, size }
    }

    /// Stands in for a part that cannot be read now. Its tag is new each time, so that nobody takes
    /// that part for unchanged.
    pub fn unknown() -> Self {
        Self::new(ETag(fastrand::u128(..)), 0)
    }

    /// An entry by itself, without what lies beneath it.
    pub fn of(entry: &Entry) -> Self {
        let (seconds, nanos) = to_unix(entry.modified);
        let numbers = [entry.id, seconds as u64, nanos.into()].map(u64::to_le_bytes);
        Self::new(entry.etag, entry.size).marked(numbers.as_flattened())
    }

    /// Adds a member. The order in which members are added makes no difference.
    pub fn include(&mut self, name: &str, member: Self) {
        self.tag.0 = self.tag.0.wrapping_add(member.marked(name.as_bytes()).tag.0);
        self.size = self.size.saturating_add(member.size);
    }

    /// The same size, with a tag that also depends on `note`.
    #[must_use]
    pub fn marked(self, note: &[u8]) -> Self {
        let bytes = [&self.tag.0.to_le_bytes()[..], note].concat();
        Self { tag: ETag(XxHash3_128::oneshot(&bytes)), ..self }
    }
}
