//! The identity of a file or directory, which outlasts its content and its path.

use std::fmt;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use crate::{Error, ErrorKind, VfsPath};

/// A file that is older than this is nobody's temporary file.
const TEMPORARY_AGE: Duration = Duration::from_secs(24 * 3600);

/// The identity of a file or directory. No other one ever has it. Its text is 32 hexadecimal digits.
///
/// It stays through overwriting, renaming, moves of an ancestor and restarts. A copy gets its own,
/// unless it overwrites a file, and so does what is moved to another mount. When a file is moved
/// over another, [`survivor`](Self::survivor) tells which of the two stays.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
#[cfg_attr(feature = "serde", serde(into = "String", try_from = "String"))]
pub struct FileId(u128);

impl FileId {
    /// The identity that began at `born`. The `serial` tells it from others of that instant.
    pub fn new(born: SystemTime, serial: u64) -> Self {
        let nanos = born.duration_since(UNIX_EPOCH).unwrap_or_default().as_nanos();
        Self(nanos << 64 | u128::from(serial))
    }

    /// When it began.
    pub fn born(self) -> SystemTime {
        UNIX_EPOCH + Duration::from_nanos((self.0 >> 64) as u64)
    }

    /// The number that it was made with.
    pub fn serial(self) -> u64 {
        self.0 as u64
    }

    /// The identity of a file after it was `moved` over the `replaced` one.
    ///
    /// A file that was made after the one it replaces, and within the last day, counts as a temporary
    /// file, so the move is a save. Any other keeps its identity, and that of the replaced file ends.
    pub fn survivor(moved: Self, replaced: Self) -> Self {
        let is_recent = moved.born().elapsed().unwrap_or_default() < TEMPORARY_AGE;
        if is_recent && moved.born() >= replaced.born() { replaced } else { moved }
    }
}

impl fmt::Display for FileId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:032x}", self.0)
    }
}

impl From<FileId> for String {
    fn from(id: FileId) -> Self {
        id.to_string()
    }
}

impl TryFrom<String> for FileId {
    type Error = std::num::ParseIntError;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        u128::from_str_radix(&text, 16).map(Self)
    }
}

/// An identity, with the resolved path at which it was last seen.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Bookmark {
    /// The identity.
    pub id: FileId,
    /// It names the mount, and spares some backends a search.
    pub path: VfsPath,
}

/// Whether [`Vfs::identify`](crate::Vfs::identify) may write. Some storage records an identity only
/// when it is first asked for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Assign {
    /// It may.
    IfNeeded,
    /// It fails with [`ErrorKind::Unsupported`] instead: nobody knows that entry's identity yet.
    Never,
}

pub(crate) fn unsupported() -> Error {
    Error::from(ErrorKind::Unsupported).because("this storage gives its files no identity")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_young_file_is_a_temporary_one() {
        let hours_old = |n: u64| FileId::new(SystemTime::now() - Duration::from_secs(n * 3600), n);
        for (moved, replaced, survivor) in [(0, 99, 99), (23, 99, 99), (25, 99, 25), (2, 1, 2)] {
            assert_eq!(FileId::survivor(hours_old(moved), hours_old(replaced)).serial(), survivor);
        }
    }
}
