//! Media types, by the ending of a name.

use vfs_core::Entry;

pub(crate) fn media_type(entry: &Entry) -> &'static str {
    if entry.is_dir() { "httpd/unix-directory" } else { type_of_file(&entry.name) }
}

pub(crate) fn type_of_file(name: &str) -> &'static str {
    let extension = name.rsplit_once('.').map_or("", |(_, extension)| extension);
    mime_guess::from_ext(extension).first_raw().unwrap_or("application/octet-stream")
}

/// Plain text cannot name its own encoding, and a browser would assume an old one. A byte-order mark
/// still overrules this.
pub(super) fn with_charset(media_type: &'static str) -> &'static str {
    match media_type {
        "text/plain" => "text/plain; charset=utf-8",
        "text/markdown" | "text/x-markdown" => "text/markdown; charset=utf-8",
        "text/csv" => "text/csv; charset=utf-8",
        "text/tab-separated-values" => "text/tab-separated-values; charset=utf-8",
        other => other,
    }
}
