//! The text that stands for a name on disk, which may be any bytes.
//!
//! Each byte that is not UTF-8 is shown as a stand-in: a private-use character from U+EF80 to
//! U+EFFF. A name that already looks like the text of another name has its stand-ins escaped too,
//! byte by byte. So every name has one text and every text one name, which rights and locks rely on.

use std::borrow::Cow;
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::{OsStrExt, OsStringExt};

/// A stand-in is this plus its byte.
const STAND_IN_BASE: u32 = 0xEF00;

/// The text for a name on disk.
pub(crate) fn to_text(name: &OsStr) -> Cow<'_, str> {
    match name.to_str() {
        Some(text) if !is_escaped(text) => text.into(),
        _ => escape(name.as_bytes()).into(),
    }
}

/// The inverse of [`to_text`].
pub(crate) fn to_disk(text: &str) -> Cow<'_, OsStr> {
    match is_escaped(text) {
        true => OsString::from_vec(unescape(text)).into(),
        false => OsStr::new(text).into(),
    }
}

/// [`to_text`] for each name of a path or a link's target.
pub(crate) fn path_to_text(path: &OsStr) -> String {
    let names = path.as_bytes().split(|&byte| byte == b'/');
    names.map(|name| to_text(OsStr::from_bytes(name))).collect::<Vec<_>>().join("/")
}

/// The inverse of [`path_to_text`].
pub(crate) fn path_to_disk(text: &str) -> OsString {
    text.split('/').map(to_disk).collect::<Vec<_>>().join(OsStr::new("/"))
}

/// False if the text, of a name or a whole path, is sure to be the same on disk.
pub(crate) fn has_stand_ins(text: &str) -> bool {
    !text.is_ascii() && text.chars().any(|c| byte_behind(c).is_some())
}

/// Whether `text` results from escaping, once or several times, a name that is not UTF-8.
fn is_escaped(text: &str) -> bool {
    if !has_stand_ins(text) {
        return false;
    }
    // Each round leaves at most a third of the stand-ins, so the recursion is shallow.
    let name = unescape(text);
    escape(&name) == text && str::from_utf8(&name).map_or(true, is_escaped)
}

fn escape(name: &[u8]) -> String {
    let stand_in = |byte: u8| char::from_u32(STAND_IN_BASE + u32::from(byte));
    let mut text = String::new();
    for chunk in name.utf8_chunks() {
        for c in chunk.valid().chars() {
            match byte_behind(c) {
                Some(_) => text.extend(c.encode_utf8(&mut [0; 4]).bytes().filter_map(stand_in)),
                None => text.push(c),
            }
        }
        text.extend(chunk.invalid().iter().copied().filter_map(stand_in));
    }
    text
}

fn unescape(text: &str) -> Vec<u8> {
    let mut name = Vec::with_capacity(text.len());
    for c in text.chars() {
        match byte_behind(c) {
            Some(byte) => name.push(byte),
            None => name.extend(c.encode_utf8(&mut [0; 4]).bytes()),
        }
    }
    name
}

fn byte_behind(c: char) -> Option<u8> {
    u8::try_from(u32::from(c).wrapping_sub(STAND_IN_BASE)).ok().filter(|byte| !byte.is_ascii())
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Clients and stores hold these texts.
    #[test]
    fn the_spelling_never_changes() {
        for (name, text) in [
            (&b"men\xfc.txt"[..], "men\u{effc}.txt"),
            ("menü \u{f0b7}".as_bytes(), "menü \u{f0b7}"),
            ("men\u{effc}".as_bytes(), "men\u{efee}\u{efbf}\u{efbc}"),
            // As bytes these would be "é", which needs no stand-ins.
            ("\u{efc3}\u{efa9}".as_bytes(), "\u{efc3}\u{efa9}"),
        ] {
            assert_eq!(to_text(OsStr::from_bytes(name)), text);
            assert_eq!(to_disk(text).as_bytes(), name);
        }
    }

    #[test]
    fn names_and_texts_pair_off() {
        let texts = ["a", "é", "/", "\u{efc3}", "\u{efa9}", "\u{efee}", "\u{efbf}", "\u{efbc}"];
        let bytes = [b"\xc3", b"\xa9", b"\xee", b"\xbf", b"\xfc"].map(|byte| &byte[..]);
        let pieces = [&texts.map(str::as_bytes)[..], &bytes].concat();
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..20_000 {
            let text: String = (0..rng.usize(..6)).map(|_| rng.choice(texts).unwrap()).collect();
            assert_eq!(path_to_text(&path_to_disk(&text)), text);
            let name = (0..rng.usize(..6)).flat_map(|_| *rng.choice(&pieces).unwrap());
            let name = OsString::from_vec(name.copied().collect());
            assert_eq!(path_to_disk(&path_to_text(&name)), name);
        }
    }
}
