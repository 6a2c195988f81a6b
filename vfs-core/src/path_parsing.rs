//! The ways to make a [`VfsPath`] that can fail. They lie apart because an [`Error`] holds a path.

use crate::{Error, ErrorKind, MAX_DEPTH, MAX_NAME_BYTES, MAX_PATH_BYTES, Result, VfsPath};

impl VfsPath {
    /// Normalizes `text`. Fails if `..` would leave the root or a limit is exceeded.
    pub fn new(text: &str) -> Result<Self> {
        let mut path = Self::root();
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
        } else if self.as_str().len() + 1 + name.len() > MAX_PATH_BYTES {
            format!("a path has at most {MAX_PATH_BYTES} bytes")
        } else if self.as_str().len() >= MAX_DEPTH && self.depth() >= MAX_DEPTH {
            format!("a path has at most {MAX_DEPTH} segments")
        } else {
            self.push_unchecked(name);
            return Ok(());
        };
        Err(self.error(ErrorKind::TooLong, exceeded))
    }

    /// The path of the child `name`.
    pub fn join(&self, name: &str) -> Result<Self> {
        let mut child = self.clone();
        child.push(name)?;
        Ok(child)
    }

    /// This path followed by every segment of `rest`.
    pub fn concat(&self, rest: &Self) -> Result<Self> {
        let mut whole = if rest.is_pinned() { self.clone().pinned() } else { self.clone() };
        rest.segments().try_for_each(|name| whole.push(name))?;
        Ok(whole)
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
