//! Keeps users' text text in XML and HTML.

pub(crate) const XML_DECLARATION: &str = "<?xml version=\"1.0\" encoding=\"utf-8\"?>\n";
pub(crate) const XML_TYPE: &str = "application/xml; charset=utf-8";

/// Whether XML 1.0 can carry the character at all.
pub(crate) fn is_xml_char(c: char) -> bool {
    matches!(c, '\t' | '\n' | '\r' | ' '..='\u{fffd}' | '\u{10000}'..)
}

/// Appends text that is safe in content and in a double-quoted attribute.
pub(crate) fn push_escaped(out: &mut String, text: &str) {
    // 0xEF begins U+FFFE and U+FFFF.
    let is_special = |byte| byte < b' ' || matches!(byte, b'&' | b'<' | b'>' | b'"' | 0xEF);
    // A fold has no early exit, so the compiler can check many bytes at once.
    if !text.bytes().fold(false, |found, byte| found | is_special(byte)) {
        return out.push_str(text);
    }
    for c in text.chars() {
        match c {
            '&' => out.push_str("&amp;"),
            '<' => out.push_str("&lt;"),
            '>' => out.push_str("&gt;"),
            '"' => out.push_str("&quot;"),
            '\t' => out.push_str("&#9;"),
            '\n' => out.push_str("&#10;"),
            '\r' => out.push_str("&#13;"),
            c if is_xml_char(c) => out.push(c),
            _ => out.push(char::REPLACEMENT_CHARACTER),
        }
    }
}

pub(crate) fn escaped(text: &str) -> String {
    let mut out = String::new();
    push_escaped(&mut out, text);
    out
}
