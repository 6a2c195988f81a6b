use crate::{ETag, Error, ErrorKind, Result, StageOffset, Update};

/// Whether a backend syncs a change before it reports success.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Durability {
    /// What was acknowledged survives a power loss.
    #[default]
    Synced,
    /// Faster, but a crash may lose the changes of the last moments.
    Unsynced,
}

/// What to do with a link at the end of a path. Links before the end are always followed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
pub enum Links {
    /// Act on what it points to.
    Follow,
    /// Act on the link itself.
    Keep,
}

/// How much of an entry to read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
pub enum Detail {
    /// Everything but the properties.
    Basic,
    /// The properties too.
    Properties,
}

/// What to do if the destination exists.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
pub enum Existing {
    /// Replace it, with all beneath it.
    Replace,
    /// Fail with [`ErrorKind::AlreadyExists`].
    Keep,
}

/// How much of a directory to copy.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
pub enum Extent {
    /// The directory and all beneath it.
    Tree,
    /// The directory and its properties, empty.
    Alone,
}

/// How far below a directory the change feed looks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reach {
    /// Its direct members.
    Children,
    /// Everything beneath it.
    Descendants,
}

/// What must hold at the instant of a commit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
#[non_exhaustive]
pub enum Precondition {
    /// Nothing.
    Any,
    /// The path is free.
    Absent,
    /// The file exists with this tag.
    Matches(ETag),
}

impl Precondition {
    /// Checks against the tag of the file now at the path.
    pub fn check(self, current: Option<ETag>) -> Result<()> {
        let holds = match self {
            Self::Any => true,
            Self::Absent => current.is_none(),
            Self::Matches(wanted) => current == Some(wanted),
        };
        if holds { Ok(()) } else { Err(ErrorKind::PreconditionFailed.into()) }
    }
}

/// Where written bytes go. A missing file counts as empty.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
pub enum Position {
    /// They are the whole new content.
    #[default]
    Whole,
    /// After the end of the file, as it is at the commit.
    Append,
    /// Over the bytes from this offset on, which cannot lie beyond the end. The rest stays.
    At(u64),
}

impl Position {
    /// The offset of a partial write into a file of `size` bytes; none for a whole write.
    pub fn offset(self, size: u64) -> Result<Option<u64>> {
        match self {
            Self::Whole => Ok(None),
            Self::Append => Ok(Some(size)),
            Self::At(offset) if offset <= size => Ok(Some(offset)),
            Self::At(_) => {
                Err(Error::from(ErrorKind::InvalidOffset)
                    .because(format!("the file has {size} bytes")))
            }
        }
    }
}

/// How to write a file.
#[derive(Clone, Debug, Default)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
#[non_exhaustive]
pub struct WriteOptions {
    /// Where the bytes go.
    pub position: Position,
    /// How many bytes will come, if known, so that a write that cannot fit fails early.
    pub length: Option<u64>,
    /// The content is small and has already arrived, so the backend may put off its checks until the commit.
    pub is_small: bool,
    /// The content is that of a [sparse](crate::Entry::is_sparse) file, so its zeros should take no space.
    #[cfg_attr(feature = "serde", serde(default))]
    pub is_sparse: bool,
    /// Who writes, for backends that record it.
    pub author: Option<String>,
    /// Metadata to change in the same commit.
    pub update: Update,
    /// The bytes follow those of a stage, and a commit publishes both as the whole new content.
    /// Only for [`Position::Whole`], and only where [`Vfs::stages`](crate::Vfs::stages) works.
    #[cfg_attr(feature = "serde", serde(default))]
    pub stage: Option<StageOffset>,
}

impl From<Position> for WriteOptions {
    fn from(position: Position) -> Self {
        Self { position, ..Self::default() }
    }
}
