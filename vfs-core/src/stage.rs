//! Staged uploads: new content that arrives over several writes, and shows only when it is whole.

use std::fmt;
use std::time::SystemTime;

use crate::{Error, ErrorKind, Result, VfsPath};

/// The name of a [`Stage`]. Whoever begins one chooses it at random.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
pub struct StageId(pub u64);

impl fmt::Display for StageId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}", self.0)
    }
}

impl std::str::FromStr for StageId {
    type Err = std::num::ParseIntError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        u64::from_str_radix(text, 16).map(Self)
    }
}

/// The first bytes of a file's new content, which [`Writer::suspend`](crate::Writer::suspend) has
/// stored durably. They are in no listing, history or change feed.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stage {
    /// Its name.
    pub id: StageId,
    /// The [resolved](crate::Vfs::resolve) path of the file that it will make or replace.
    pub target: VfsPath,
    /// How many bytes it holds.
    pub size: u64,
    /// When it last grew.
    pub modified: SystemTime,
}

impl Stage {
    /// A stage for `target` that has held `size` bytes since `modified`.
    pub fn new(id: StageId, target: VfsPath, size: u64, modified: SystemTime) -> Self {
        Self { id, target, size, modified }
    }

    /// Whether its target is at or beneath `path`.
    pub fn is_within(&self, path: &VfsPath) -> bool {
        self.target.folded().starts_with(&path.folded())
    }
}

/// The place in a [`Stage`] at which a write goes on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
pub struct StageOffset {
    /// The stage.
    pub id: StageId,
    /// The size that the stage must have; 0 begins a new one.
    pub offset: u64,
}

impl StageOffset {
    /// Checks against the stage that has this id now, if one does, for a write to the resolved
    /// path `target`.
    pub fn check(self, current: Option<&Stage>, target: &VfsPath) -> Result<()> {
        if current.is_some_and(|stage| stage.target.folded() != target.folded()) {
            return Err(target.error(ErrorKind::Conflict, "the upload was begun for another file"));
        }
        match current.map_or(0, |stage| stage.size) {
            size if size == self.offset => Ok(()),
            size => Err(target.error(ErrorKind::InvalidOffset, format!("{size} bytes are staged"))),
        }
    }
}

pub(crate) fn unsupported() -> Error {
    Error::from(ErrorKind::Unsupported).because("this storage cannot stage uploads")
}
