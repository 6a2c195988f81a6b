use std::{fmt, io};

use crate::VfsPath;

/// The result of a filesystem operation.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// The kind of a failure. A server derives its status from this.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
#[non_exhaustive]
pub enum ErrorKind {
    /// Nothing is at the path.
    #[error("not found")]
    NotFound,
    /// The directory that would hold the new entry is missing, or is not a directory.
    #[error("the parent folder does not exist")]
    ParentMissing,
    /// Something is at the path already.
    #[error("already exists")]
    AlreadyExists,
    /// The operation needs a directory.
    #[error("not a folder")]
    NotADirectory,
    /// The operation needs a file.
    #[error("is a folder")]
    IsADirectory,
    /// The [`Precondition`](crate::Precondition) did not hold.
    #[error("precondition failed")]
    PreconditionFailed,
    /// Permissions, a read-only mount or a rule of the filesystem forbid it.
    #[error("forbidden")]
    Forbidden,
    /// Source and destination are the same, or one contains the other.
    #[error("source and destination are the same, or one contains the other")]
    Overlap,
    /// Symbolic links form a cycle.
    #[error("too many symbolic links")]
    LinkLoop,
    /// The text is not a valid path or name.
    #[error("invalid path")]
    InvalidPath,
    /// A name or path exceeds a limit.
    #[error("path too long")]
    TooLong,
    /// A write would start beyond the end of the file.
    #[error("the offset lies beyond the end of the file")]
    InvalidOffset,
    /// Another change got in the way. Nothing was lost.
    #[error("changed meanwhile")]
    Conflict,
    /// The disk, a quota or the room for properties is used up.
    #[error("out of space")]
    NoSpace,
    /// The filesystem lacks this optional capability.
    #[error("not supported")]
    Unsupported,
    /// The change feed cannot continue from this token.
    #[error("unknown or expired token")]
    ExpiredToken,
    /// The storage cannot be reached now.
    #[error("storage unavailable")]
    Unavailable,
    /// Stored data failed verification.
    #[error("damaged data")]
    Corrupt,
    /// Any other failure of the storage.
    #[error("input/output error")]
    Io,
}

/// A failure, with its [`ErrorKind`] and the path it concerns.
#[derive(Clone, Debug)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
pub struct Error {
    kind: ErrorKind,
    path: Option<VfsPath>,
    cause: Option<String>,
    #[cfg_attr(feature = "serde", serde(default))]
    is_over_quota: bool,
}

impl Error {
    /// An error about `path`.
    pub fn new(kind: ErrorKind, path: &VfsPath) -> Self {
        Self::from(kind).at(path)
    }

    /// An [`ErrorKind::NoSpace`] that is due to a quota, and not to the disk.
    pub fn over_quota() -> Self {
        Self { is_over_quota: true, ..ErrorKind::NoSpace.into() }
    }

    /// Whether it was made by [`over_quota`](Self::over_quota).
    pub fn is_over_quota(&self) -> bool {
        self.is_over_quota
    }

    /// Adds the cause in words. Clients may see it.
    pub fn because(mut self, cause: impl Into<String>) -> Self {
        self.cause = Some(cause.into());
        self
    }

    /// Sets the path.
    pub fn at(mut self, path: &VfsPath) -> Self {
        self.path = Some(path.clone());
        self
    }

    /// Sets the path unless there is one.
    pub fn or_at(self, path: &VfsPath) -> Self {
        if self.path.is_some() { self } else { self.at(path) }
    }

    /// What went wrong.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    /// The path concerned; none for a failure of the whole store.
    pub fn path(&self) -> Option<&VfsPath> {
        self.path.as_ref()
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(path) = &self.path {
            write!(f, "{path}: ")?;
        }
        write!(f, "{}", self.kind)?;
        self.cause.iter().try_for_each(|cause| write!(f, ": {cause}"))
    }
}

impl std::error::Error for Error {}

impl From<ErrorKind> for Error {
    fn from(kind: ErrorKind) -> Self {
        Self { kind, path: None, cause: None, is_over_quota: false }
    }
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        use io::ErrorKind as Os;
        let kind = match error.kind() {
            Os::NotFound => return ErrorKind::NotFound.into(),
            Os::AlreadyExists | Os::DirectoryNotEmpty => ErrorKind::AlreadyExists,
            Os::NotADirectory => ErrorKind::NotADirectory,
            Os::IsADirectory => ErrorKind::IsADirectory,
            Os::PermissionDenied | Os::ReadOnlyFilesystem | Os::ResourceBusy => {
                ErrorKind::Forbidden
            }
            Os::QuotaExceeded => return Self::over_quota().because(error.to_string()),
            Os::StorageFull | Os::FileTooLarge => ErrorKind::NoSpace,
            Os::InvalidFilename => ErrorKind::TooLong,
            Os::InvalidData => ErrorKind::Corrupt,
            Os::NotConnected | Os::StaleNetworkFileHandle | Os::TimedOut => ErrorKind::Unavailable,
            _ => ErrorKind::Io,
        };
        Self::from(kind).because(error.to_string())
    }
}
