use std::borrow::Cow;
use std::fmt;

use unicode_normalization::{UnicodeNormalization, is_nfc};

/// The one name that is never listed and cannot be created. History is reached through it.
pub const RESERVED_NAME: &str = ".ourdav";
/// The longest name. A backend may allow less.
pub const MAX_NAME_BYTES: usize = 1024;
/// The longest path.
pub const MAX_PATH_BYTES: usize = 8192;
/// The most segments in a path.
pub const MAX_DEPTH: usize = 256;

/// An absolute path with no empty, `.` or `..` segment, so it cannot leave the root.
///
/// It keeps the Unicode spelling it was given; compare [`folded`](Self::folded) paths to ignore it.
#[derive(Clone, PartialEq, Eq, Hash, PartialOrd, Ord)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
#[cfg_attr(feature = "serde", serde(try_from = "String"))]
pub struct VfsPath(String);

/// The spelling (NFC) under which the composed and decomposed forms of a name are equal.
pub fn fold_name(name: &str) -> Cow<'_, str> {
    if name.is_ascii() || is_nfc(name) {
        name.into()
    } else {
        name.nfc().collect::<String>().into()
    }
}

impl VfsPath {
    /// The root, `/`.
    pub fn root() -> Self {
        Self("/".into())
    }

    /// Appends a name that the caller has checked.
    pub(crate) fn push_unchecked(&mut self, name: &str) {
        self.0.extend([if self.is_root() { "" } else { "/" }, name]);
    }

    /// Removes the last name. False at the root.
    pub fn pop(&mut self) -> bool {
        let had_name = !self.is_root();
        let end = self.last_slash().max(1);
        self.0.truncate(end);
        had_name
    }

    fn last_slash(&self) -> usize {
        self.0.bytes().rposition(|byte| byte == b'/').unwrap_or(0)
    }

    /// The containing directory; none for the root.
    pub fn parent(&self) -> Option<Self> {
        let mut parent = self.clone();
        parent.pop().then_some(parent)
    }

    /// The last segment; empty for the root.
    pub fn name(&self) -> &str {
        &self.0[self.last_slash() + 1..]
    }

    /// The names from the root down.
    pub fn segments(&self) -> impl DoubleEndedIterator<Item = &str> {
        self.0.split('/').filter(|name| !name.is_empty())
    }

    /// The number of segments.
    pub fn depth(&self) -> usize {
        if self.is_root() { 0 } else { self.0.bytes().filter(|&byte| byte == b'/').count() }
    }

    /// Whether this is `/`.
    pub fn is_root(&self) -> bool {
        self.0.len() == 1
    }

    /// Whether this is `ancestor` or lies beneath it, on a segment boundary.
    pub fn starts_with(&self, ancestor: &Self) -> bool {
        ancestor.is_root()
            || self.0.strip_prefix(&*ancestor.0).is_some_and(|r| r.is_empty() || r.starts_with('/'))
    }

    /// Whether either path contains the other.
    pub fn overlaps(&self, other: &Self) -> bool {
        self.starts_with(other) || other.starts_with(self)
    }

    /// The path without its first `count` segments.
    pub fn skip(&self, count: usize) -> Self {
        let start = self.0.match_indices('/').nth(count);
        start.map_or_else(Self::root, |(at, _)| Self(self.0[at..].to_owned()))
    }

    /// The path of its first `count` segments.
    pub fn take(&self, count: usize) -> Self {
        let end = self.0.match_indices('/').nth(count).map_or(self.0.len(), |(at, _)| at);
        Self(self.0[..end.max(1)].to_owned())
    }

    /// The same path with every name folded by [`fold_name`].
    pub fn folded(&self) -> Self {
        Self(fold_name(&self.0).into_owned())
    }

    /// The index of the first segment that is [`RESERVED_NAME`].
    pub fn reserved_at(&self) -> Option<usize> {
        self.0
            .contains(RESERVED_NAME)
            .then(|| self.segments().position(|name| name == RESERVED_NAME))?
    }

    /// The path as text, starting with `/`.
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl fmt::Display for VfsPath {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl fmt::Debug for VfsPath {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}
