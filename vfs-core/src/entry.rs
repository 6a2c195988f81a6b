use std::collections::BTreeMap;
use std::fmt::{self, Write};
use std::time::{SystemTime, UNIX_EPOCH};

use crate::VfsPath;

/// Extended attributes by name. WebDAV keeps its dead properties here.
pub type Properties = BTreeMap<String, Vec<u8>>;

/// The type of an entry.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
#[non_exhaustive]
pub enum Kind {
    /// A regular file.
    File,
    /// A directory.
    Directory,
    /// A symbolic link.
    Symlink,
    /// Something the contract cannot carry: a device, a FIFO or a socket. It is
    /// listed so that a move between filesystems can refuse instead of dropping it.
    Other,
}

/// A strong validator: it differs whenever the content of a path does.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
pub struct ETag(pub u128);

impl ETag {
    /// The tag as 32 lower-case hexadecimal digits.
    pub fn to_hex(self) -> [u8; 32] {
        let bytes = self.0.to_be_bytes();
        std::array::from_fn(|i| {
            b"0123456789abcdef"[usize::from(bytes[i / 2] >> (4 - i % 2 * 4)) & 15]
        })
    }
}

impl fmt::Display for ETag {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:032x}", self.0)
    }
}

/// The metadata of a file, directory or link.
#[derive(Clone, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
#[non_exhaustive]
pub struct Entry {
    /// Identifies the entry within its backend. It may change when the file is replaced, or be used
    /// again; [`Vfs::identify`](crate::Vfs::identify) gives an identity that lasts.
    pub id: u64,
    /// The name as stored; empty for the root.
    pub name: String,
    /// What it is.
    pub kind: Kind,
    /// The length of a file; 0 for anything else.
    pub size: u64,
    /// Whether the file has holes: runs of zeros that take no space.
    #[cfg_attr(feature = "serde", serde(default))]
    pub is_sparse: bool,
    /// When it was made.
    #[cfg_attr(feature = "serde", serde(with = "crate::times"))]
    pub created: SystemTime,
    /// When its content last changed, or the time a client gave.
    #[cfg_attr(feature = "serde", serde(with = "crate::times"))]
    pub modified: SystemTime,
    /// When it was last read, as far as the backend records that.
    #[cfg_attr(feature = "serde", serde(with = "crate::times"))]
    pub accessed: SystemTime,
    /// Unix permission bits.
    pub mode: u32,
    /// Unix user id.
    pub owner: u32,
    /// Unix group id.
    pub group: u32,
    /// Changes whenever the content does, and not when only properties do.
    pub etag: ETag,
    /// Whether no other content in this filesystem has the same `etag`, at any path or time.
    #[cfg_attr(feature = "serde", serde(default))]
    pub has_unique_etag: bool,
    /// Where a link points.
    pub target: Option<String>,
    /// Who wrote the content, if the backend records it.
    pub author: Option<String>,
    /// For an entry in a history view, the path it had. Access rules apply to this path.
    pub origin: Option<VfsPath>,
    /// For an entry in a history view that has been moved since, alone or with a folder: where it is
    /// now, or was last. Access rules apply to this path too.
    #[cfg_attr(feature = "serde", serde(default))]
    pub moved_to: Option<VfsPath>,
    /// Whether `moved_to` is the path that [`Update::leaves_for`](crate::Update::leaves_for) gave.
    #[cfg_attr(feature = "serde", serde(default))]
    #[doc(hidden)]
    pub has_left_mount: bool,
    /// Filled only when asked for with [`Detail::Properties`](crate::Detail::Properties).
    pub properties: Properties,
}

impl Entry {
    /// An empty entry with the usual mode, dated at the epoch, for a backend to fill in.
    pub fn new(name: impl Into<String>, kind: Kind) -> Self {
        Self {
            id: 0,
            name: name.into(),
            kind,
            size: 0,
            is_sparse: false,
            created: UNIX_EPOCH,
            modified: UNIX_EPOCH,
            accessed: UNIX_EPOCH,
            mode: if kind == Kind::File { 0o644 } else { 0o755 },
            owner: 0,
            group: 0,
            etag: ETag(0),
            has_unique_etag: false,
            target: None,
            author: None,
            origin: None,
            moved_to: None,
            has_left_mount: false,
            properties: Properties::new(),
        }
    }

    /// Sets all three times.
    pub fn dated(mut self, time: SystemTime) -> Self {
        (self.created, self.modified, self.accessed) = (time, time, time);
        self
    }

    /// Whether this is a directory.
    pub fn is_dir(&self) -> bool {
        self.kind == Kind::Directory
    }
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

/// The result of a committed write.
#[derive(Clone, Debug)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
#[non_exhaustive]
pub struct Written {
    /// The file as this commit left it.
    pub entry: Entry,
    /// Whether the file is new.
    pub outcome: Outcome,
}

impl Written {
    /// A commit that left `entry`.
    pub fn new(entry: Entry, outcome: Outcome) -> Self {
        Self { entry, outcome }
    }
}

/// Space in bytes, as RFC 4331 reports it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
#[non_exhaustive]
pub struct Space {
    /// In use by whatever shares the allowance.
    pub used: u64,
    /// Still to be had; none if there is no known limit.
    pub available: Option<u64>,
}

impl Space {
    /// So much is used, and so much available.
    pub fn new(used: u64, available: Option<u64>) -> Self {
        Self { used, available }
    }
}

/// The optional parts of the contract that hold at a path.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Capabilities {
    /// Read-only views of the past exist under [`RESERVED_NAME`](crate::RESERVED_NAME).
    pub history: bool,
    /// What is replaced or removed now stays in those views for a while.
    pub trash: bool,
    /// [`Vfs::changes`](crate::Vfs::changes) works.
    pub changes: bool,
}

impl Capabilities {
    /// Neither history nor a change feed.
    pub const NONE: Self = Self { history: false, trash: false, changes: false };
    /// History without a change feed.
    pub const HISTORY: Self = Self { history: true, trash: true, changes: false };
    /// History and the change feed.
    pub const HISTORY_AND_CHANGES: Self = Self { history: true, trash: true, changes: true };
}

/// One line of a printed tree. Control characters are escaped, so a name cannot drive a terminal.
impl fmt::Display for Entry {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let line = match (&self.target, self.kind) {
            (Some(target), _) => format!("{} -> {target}", self.name),
            (_, Kind::Directory) => format!("{}/", self.name),
            _ => format!("{} ({} bytes)", self.name, self.size),
        };
        line.chars().try_for_each(|c| match c.is_control() {
            true => write!(f, "{}", c.escape_default()),
            false => f.write_char(c),
        })
    }
}
