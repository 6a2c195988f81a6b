//! Knows a GET that differs from an earlier one only in its path, without parsing it.

use constant_time_eq::constant_time_eq;

use super::request::MOST_HEAD_BYTES;

/// A GET from the end of its target to the end of its head.
pub(super) struct Pattern(Box<[u8]>);

/// What RFC 3986 allows in a path.
static IS_IN_PATH: [bool; 256] = {
    let (mut table, mut byte) = ([false; 256], 0u8);
    while byte.is_ascii() {
        table[byte as usize] = byte.is_ascii_alphanumeric()
            || matches!(byte, b'!' | b'$'..=b'/' | b':' | b';' | b'=' | b'@' | b'_' | b'~');
        byte += 1;
    }
    table
};

/// The path of a GET that has no query, and what follows it.
fn split(request: &[u8]) -> Option<(&[u8], &[u8])> {
    let line = request.strip_prefix(b"GET ").filter(|line| line.starts_with(b"/"))?;
    let (target, rest) = line.split_at(line.iter().position(|&byte| !IS_IN_PATH[byte as usize])?);
    rest.starts_with(b" ").then_some((target, rest))
}

impl Pattern {
    /// `request` is all of one that has been parsed, and has no body.
    pub fn of(request: &[u8]) -> Option<Self> {
        split(request).map(|(_, rest)| Self(rest.into()))
    }

    /// The path and the length of the request that `bytes` begin with, if it fits. A proxy sends many
    /// callers over one connection, so this must not tell how much of another's password was guessed.
    pub fn find<'a>(&self, bytes: &'a [u8]) -> Option<(&'a str, usize)> {
        let (target, rest) = split(&bytes[..bytes.len().min(MOST_HEAD_BYTES)])?;
        let fits = constant_time_eq(rest.get(..self.0.len())?, &self.0);
        Some((
            str::from_utf8(target).ok().filter(|_| fits)?,
            "GET ".len() + target.len() + self.0.len(),
        ))
    }
}
