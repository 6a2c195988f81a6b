use std::time::SystemTime;

use crate::{ETag, Entry, Error, ErrorKind, Properties, Result, StageOffset};

/// The most bytes of property names and values that one entry may have.
pub const MAX_PROPERTY_BYTES: usize = 1 << 20;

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

/// Whether an operation made a new entry.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
pub enum Outcome {
    /// The path was free.
    Created,
    /// Something was there before.
    Replaced,
}

impl Outcome {
    /// The outcome for a path that `existed` or did not.
    pub fn of(existed: bool) -> Self {
        if existed { Self::Replaced } else { Self::Created }
    }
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
    /// The content is small and at hand, so nothing is saved by a refusal before the commit.
    pub is_small: bool,
    /// The content is that of a [sparse](Entry::is_sparse) file, so its zeros should take no space.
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

/// Changes to metadata. What is none or empty stays as it is.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
#[non_exhaustive]
pub struct Update {
    /// The creation time, where the backend can set it.
    #[cfg_attr(feature = "serde", serde(with = "crate::times::optional"))]
    pub created: Option<SystemTime>,
    /// The modification time.
    #[cfg_attr(feature = "serde", serde(with = "crate::times::optional"))]
    pub modified: Option<SystemTime>,
    /// The access time.
    #[cfg_attr(feature = "serde", serde(with = "crate::times::optional"))]
    pub accessed: Option<SystemTime>,
    /// Lets the change go ahead where the times may not be set, as suits a copy or an upload.
    /// [`Written::entry`](crate::Written::entry) tells which time a written file got.
    #[cfg_attr(feature = "serde", serde(default))]
    pub times_are_optional: bool,
    /// Unix permission bits.
    pub mode: Option<u32>,
    /// Unix user and group ids, where permitted.
    pub owner: Option<(u32, u32)>,
    /// Removes every property before `properties` apply.
    pub clear_properties: bool,
    /// Properties to set, or with none to remove, in order.
    pub properties: Vec<(String, Option<Vec<u8>>)>,
}

impl Update {
    /// Sets only the modification time.
    pub fn modified(time: SystemTime) -> Self {
        Self { modified: Some(time), ..Self::default() }
    }

    /// Sets or removes one property.
    pub fn property(name: &str, value: Option<&[u8]>) -> Self {
        Self { properties: vec![(name.to_owned(), value.map(Vec::from))], ..Self::default() }
    }

    /// Makes the metadata equal to that of `entry`, read with its properties.
    pub fn like(entry: &Entry) -> Self {
        Self {
            created: Some(entry.created),
            modified: Some(entry.modified),
            accessed: Some(entry.accessed),
            times_are_optional: true,
            mode: Some(entry.mode),
            owner: Some((entry.owner, entry.group)),
            clear_properties: true,
            properties: entry
                .properties
                .iter()
                .map(|(k, v)| (k.clone(), Some(v.clone())))
                .collect(),
        }
    }

    /// Whether any property may change.
    pub fn touches_properties(&self) -> bool {
        self.clear_properties || !self.properties.is_empty()
    }

    /// The properties that `current` become. Fails beyond [`MAX_PROPERTY_BYTES`].
    pub fn new_properties(&self, current: Properties) -> Result<Properties> {
        let mut properties = if self.clear_properties { Properties::new() } else { current };
        for (name, value) in &self.properties {
            match value {
                Some(value) => properties.insert(name.clone(), value.clone()),
                None => properties.remove(name),
            };
        }
        let total: usize = properties.iter().map(|(name, value)| name.len() + value.len()).sum();
        if total > MAX_PROPERTY_BYTES {
            return Err(Error::from(ErrorKind::NoSpace).because(format!(
                "an entry has at most {MAX_PROPERTY_BYTES} bytes of properties"
            )));
        }
        Ok(properties)
    }

    /// Applies every change to `entry`, or on failure none.
    pub fn apply(&self, entry: &mut Entry) -> Result<()> {
        if self.touches_properties() {
            entry.properties = self.new_properties(entry.properties.clone())?;
        }
        entry.created = self.created.unwrap_or(entry.created);
        entry.modified = self.modified.unwrap_or(entry.modified);
        entry.accessed = self.accessed.unwrap_or(entry.accessed);
        entry.mode = self.mode.unwrap_or(entry.mode);
        (entry.owner, entry.group) = self.owner.unwrap_or((entry.owner, entry.group));
        Ok(())
    }
}
