//! Knows a request that differs from an earlier one only in its path, without parsing it.

use constant_time_eq::constant_time_eq;

use super::request::MOST_HEAD_BYTES;

/// The methods that may be repeated, as a request begins with them.
const METHODS: [&[u8]; 2] = [b"GET ", b"PROPFIND "];

/// For each method, the last request that was answered well.
pub(super) struct Earlier<P>([Option<Pattern<P>>; METHODS.len()]);

struct Pattern<P> {
    /// From the end of the target to the end of the request.
    rest: Box<[u8]>,
    meaning: Meaning<P>,
}

/// What a request comes to. That is worked out only once it is repeated.
pub(super) enum Meaning<P> {
    Unknown,
    NoPrecedent,
    Precedent(P),
}

pub(super) struct Repeat<'a, 'b, P> {
    pub meaning: &'a mut Meaning<P>,
    pub target: &'b str,
    pub length: usize,
}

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

/// The place in [`METHODS`] and the path of a request that has no query, and what follows it.
fn split(request: &[u8]) -> Option<(usize, &[u8], &[u8])> {
    let method = METHODS.iter().position(|method| request.starts_with(method))?;
    let line = Some(&request[METHODS[method].len()..]).filter(|line| line.starts_with(b"/"))?;
    let (target, rest) = line.split_at(line.iter().position(|&byte| !IS_IN_PATH[byte as usize])?);
    rest.starts_with(b" ").then_some((method, target, rest))
}

impl<P> Earlier<P> {
    pub fn new() -> Self {
        Self(Default::default())
    }

    /// `request` is all of one that has taken the usual way. If it has a precedent, that may have ended.
    pub fn keep(&mut self, request: &[u8]) {
        if self.find(request).is_some_and(|repeat| matches!(repeat.meaning, Meaning::NoPrecedent)) {
            return;
        }
        if let Some((method, _, rest)) = split(request).filter(|_| request.len() <= MOST_HEAD_BYTES)
        {
            self.0[method] = Some(Pattern { rest: rest.into(), meaning: Meaning::Unknown });
        }
    }

    /// The request that `bytes` begin with, if it fits. A proxy sends many callers over one
    /// connection, so this must not tell how much of another's password was guessed.
    pub fn find<'b>(&mut self, bytes: &'b [u8]) -> Option<Repeat<'_, 'b, P>> {
        let (method, target, after) = split(&bytes[..bytes.len().min(MOST_HEAD_BYTES)])?;
        let Pattern { rest, meaning } = self.0[method].as_mut()?;
        let fits = constant_time_eq(after.get(..rest.len())?, rest);
        let length = METHODS[method].len() + target.len() + rest.len();
        Some(Repeat { meaning, target: str::from_utf8(target).ok().filter(|_| fits)?, length })
    }
}
