use std::borrow::Cow;
use std::cmp::Ordering;
use std::fmt;
use std::hash::{Hash, Hasher};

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
#[derive(Clone)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
#[cfg_attr(feature = "serde", serde(try_from = "String", into = "String"))]
pub struct VfsPath {
    text: String,
    is_pinned: bool,
}

/// The spelling (NFC) under which the composed and decomposed forms of a name are equal.
pub fn fold_name(name: &str) -> Cow<'_, str> {
    if name.is_ascii() || is_nfc(name) {
        name.into()
    } else {
        name.nfc().collect::<String>().into()
    }
}

/// The spelling under which a name is equal to those that differ from it only in letter case.
pub fn fold_case(name: &str) -> String {
    // Lower case and then upper, so that ß, ẞ and SS come out equal.
    fold_name(name).to_lowercase().to_uppercase()
}

impl VfsPath {
    /// The root, `/`.
    pub fn root() -> Self {
        Self { text: "/".into(), is_pinned: false }
    }

    /// The same path, on which a backend follows no link: where it would, it fails with
    /// [`ErrorKind::Conflict`](crate::ErrorKind::Conflict).
    ///
    /// Pin a [resolved](crate::Vfs::resolve) path after judging it, and it cannot lead elsewhere by the
    /// time that it is used. Paths made from it are pinned too. Comparisons ignore the pin.
    pub fn pinned(self) -> Self {
        Self { is_pinned: true, ..self }
    }

    /// Whether it is [pinned](Self::pinned).
    pub fn is_pinned(&self) -> bool {
        self.is_pinned
    }

    fn with_text(&self, text: String) -> Self {
        Self { text, is_pinned: self.is_pinned }
    }

    /// Appends a name that the caller has checked.
    pub(crate) fn push_unchecked(&mut self, name: &str) {
        self.text.extend([if self.is_root() { "" } else { "/" }, name]);
    }

    /// Removes the last name. False at the root.
    pub fn pop(&mut self) -> bool {
        let had_name = !self.is_root();
        let end = self.last_slash().max(1);
        self.text.truncate(end);
        had_name
    }

    fn last_slash(&self) -> usize {
        self.text.bytes().rposition(|byte| byte == b'/').unwrap_or(0)
    }

    /// The containing directory; none for the root.
    pub fn parent(&self) -> Option<Self> {
        let mut parent = self.clone();
        parent.pop().then_some(parent)
    }

    /// The last segment; empty for the root.
    pub fn name(&self) -> &str {
        &self.text[self.last_slash() + 1..]
    }

    /// The names from the root down.
    pub fn segments(&self) -> impl DoubleEndedIterator<Item = &str> {
        self.text.split('/').filter(|name| !name.is_empty())
    }

    /// The number of segments.
    pub fn depth(&self) -> usize {
        if self.is_root() { 0 } else { self.text.bytes().filter(|&byte| byte == b'/').count() }
    }

    /// Whether this is `/`.
    pub fn is_root(&self) -> bool {
        self.text.len() == 1
    }

    /// Whether this is `ancestor` or lies beneath it, on a segment boundary.
    pub fn starts_with(&self, ancestor: &Self) -> bool {
        ancestor.is_root()
            || self
                .text
                .strip_prefix(&*ancestor.text)
                .is_some_and(|r| r.is_empty() || r.starts_with('/'))
    }

    /// Whether either path contains the other.
    pub fn overlaps(&self, other: &Self) -> bool {
        self.starts_with(other) || other.starts_with(self)
    }

    /// The path without its first `count` segments.
    pub fn skip(&self, count: usize) -> Self {
        let start = self.text.match_indices('/').nth(count);
        self.with_text(start.map_or("/", |(at, _)| &self.text[at..]).to_owned())
    }

    /// The path of its first `count` segments.
    pub fn take(&self, count: usize) -> Self {
        let end = self.text.match_indices('/').nth(count).map_or(self.text.len(), |(at, _)| at);
        self.with_text(self.text[..end.max(1)].to_owned())
    }

    /// The same path with every name folded by [`fold_name`].
    pub fn folded(&self) -> Self {
        self.with_text(fold_name(&self.text).into_owned())
    }

    /// The index of the first segment that is [`RESERVED_NAME`].
    pub fn reserved_at(&self) -> Option<usize> {
        self.text
            .contains(RESERVED_NAME)
            .then(|| self.segments().position(|name| name == RESERVED_NAME))?
    }

    /// The path as text, starting with `/`.
    pub fn as_str(&self) -> &str {
        &self.text
    }
}

impl PartialEq for VfsPath {
    fn eq(&self, other: &Self) -> bool {
        self.text == other.text
    }
}

impl Eq for VfsPath {}

impl PartialOrd for VfsPath {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl Ord for VfsPath {
    fn cmp(&self, other: &Self) -> Ordering {
        self.text.cmp(&other.text)
    }
}

impl Hash for VfsPath {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.text.hash(state);
    }
}

impl From<VfsPath> for String {
    fn from(path: VfsPath) -> Self {
        path.text
    }
}

impl fmt::Display for VfsPath {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}

impl fmt::Debug for VfsPath {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.text.fmt(f)
    }
}
