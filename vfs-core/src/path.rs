use std::borrow::Cow;
use std::fmt;

use unicode_normalization::{UnicodeNormalization, is_nfc};

use crate::{Error, ErrorKind, Result};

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
pub struct VfsPath(Cow<'static, str>);

/// The spelling (NFC) under which the composed and decomposed forms of a name are equal.
pub fn fold_name(name: &str) -> Cow<'_, str> {
    if name.is_ascii() || is_nfc(name) {
        name.into()
    } else {
        name.nfc().collect::<String>().into()
    }
}

/// Most paths have nothing to normalize, and are too short to exceed a limit.
fn is_surely_normal(text: &str) -> bool {
    let is_odd = |pair: &[u8]| matches!(pair, [b'/', b'/' | b'.'] | [_, 0]);
    text.len() <= 2 * MAX_DEPTH
        && matches!(text.as_bytes(), [b'/', .., last] if *last != b'/')
        && !text.as_bytes().windows(2).any(is_odd)
}

impl VfsPath {
    /// The root, `/`.
    pub fn root() -> Self {
        Self("/".into())
    }

    /// Normalizes `text`. Fails if `..` would leave the root or a limit is exceeded.
    pub fn new(text: &str) -> Result<Self> {
        if is_surely_normal(text) {
            return Ok(Self(text.to_owned().into()));
        }
        let mut path = Self::root();
        if text.len() > 1 {
            path.reserve(text.len().min(MAX_PATH_BYTES));
        }
        for segment in text.split('/') {
            match segment {
                "" | "." => {}
                ".." if path.pop() => {}
                ".." => return Err(path.error(ErrorKind::InvalidPath, "'..' leaves the root")),
                name => path.push(name)?,
            }
        }
        Ok(path)
    }

    /// Appends one name.
    pub fn push(&mut self, name: &str) -> Result<()> {
        if matches!(name, "" | "." | "..") || name.bytes().any(|byte| byte == b'/' || byte == 0) {
            let rule = "a name cannot be empty, '.' or '..', or hold '/' or NUL";
            return Err(self.error(ErrorKind::InvalidPath, rule));
        }
        let exceeded = if name.len() > MAX_NAME_BYTES {
            format!("a name has at most {MAX_NAME_BYTES} bytes")
        } else if self.0.len() + 1 + name.len() > MAX_PATH_BYTES {
            format!("a path has at most {MAX_PATH_BYTES} bytes")
        } else if self.0.len() >= MAX_DEPTH && self.depth() >= MAX_DEPTH {
            format!("a path has at most {MAX_DEPTH} segments")
        } else {
            let text = self.reserve(1 + name.len());
            if text.len() > 1 {
                text.push('/');
            }
            text.push_str(name);
            return Ok(());
        };
        Err(self.error(ErrorKind::TooLong, exceeded))
    }

    pub(crate) fn reserve(&mut self, more: usize) -> &mut String {
        if let Cow::Borrowed(text) = self.0 {
            self.0 = (String::with_capacity(text.len() + more) + text).into();
        }
        self.0.to_mut()
    }

    /// Removes the last name. False at the root.
    pub fn pop(&mut self) -> bool {
        let had_name = !self.is_root();
        let end = self.last_slash().max(1);
        self.0.to_mut().truncate(end);
        had_name
    }

    fn last_slash(&self) -> usize {
        self.0.bytes().rposition(|byte| byte == b'/').unwrap_or(0)
    }

    /// The path of the child `name`.
    pub fn join(&self, name: &str) -> Result<Self> {
        let mut child = self.clone();
        child.push(name)?;
        Ok(child)
    }

    /// This path followed by every segment of `rest`.
    pub fn concat(&self, rest: &Self) -> Result<Self> {
        let mut whole = self.clone();
        rest.segments().try_for_each(|name| whole.push(name))?;
        Ok(whole)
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
        start.map_or_else(Self::root, |(at, _)| Self(self.0[at..].to_owned().into()))
    }

    /// The path of its first `count` segments.
    pub fn take(&self, count: usize) -> Self {
        let end = self.0.match_indices('/').nth(count).map_or(self.0.len(), |(at, _)| at);
        Self(self.0[..end.max(1)].to_owned().into())
    }

    /// The same path with every name folded by [`fold_name`].
    pub fn folded(&self) -> Self {
        Self(fold_name(&self.0).into_owned().into())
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

    /// An error about this path, with its cause in words.
    pub fn error(&self, kind: ErrorKind, cause: impl Into<String>) -> Error {
        Error::new(kind, self).because(cause)
    }
}

impl TryFrom<String> for VfsPath {
    type Error = Error;

    fn try_from(text: String) -> Result<Self> {
        Self::new(&text)
    }
}

impl std::str::FromStr for VfsPath {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        Self::new(text)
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

#[cfg(test)]
mod tests {
    use super::*;

    fn path(text: &str) -> VfsPath {
        VfsPath::new(text).unwrap()
    }

    #[test]
    fn normalizes_and_stays_inside_the_root() {
        assert_eq!(path("a//b/./c/../").as_str(), "/a/b");
        assert_eq!(VfsPath::new("/a/../..").unwrap_err().kind(), ErrorKind::InvalidPath);
        for name in ["", ".", "..", "a/b", "a\0"] {
            assert_eq!(VfsPath::root().join(name).unwrap_err().kind(), ErrorKind::InvalidPath);
        }
    }

    #[test]
    fn a_path_means_the_same_if_it_needs_normalizing() {
        let pieces = ["/", ".", "a", "é", "\0"];
        let short = (0..5usize.pow(6)).map(|number| {
            (0..6).map(|place| pieces[number / 5usize.pow(place) % 5]).collect::<String>()
        });
        for text in short.chain([MAX_DEPTH, MAX_DEPTH + 1].map(|depth| "/a".repeat(depth))) {
            let read = |text: &str| VfsPath::new(text).map_err(|error| error.kind());
            assert_eq!(read(&text), read(&format!("//{text}")), "{text:?}");
        }
    }

    #[test]
    fn prefixes_end_on_segment_boundaries() {
        assert!(path("/a/b").starts_with(&path("/a")));
        assert!(!path("/ab").starts_with(&path("/a")));
        let whole = path("/a/b");
        let parts = [0, 1, 2, 3].map(|n| format!("{} {}", whole.take(n), whole.skip(n)));
        assert_eq!(parts, ["/ /a/b", "/a /b", "/a/b /", "/a/b /"]);
    }

    #[test]
    fn limits_are_exact() {
        assert!(VfsPath::new(&"/a".repeat(MAX_DEPTH)).is_ok());
        assert!(VfsPath::new(&"a".repeat(MAX_NAME_BYTES)).is_ok());
        for text in ["/a".repeat(MAX_DEPTH + 1), "a".repeat(MAX_NAME_BYTES + 1)] {
            assert_eq!(VfsPath::new(&text).unwrap_err().kind(), ErrorKind::TooLong);
        }
    }
}
