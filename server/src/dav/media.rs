//! Media types, by the ending of a name.

use vfs_core::Entry;

pub(crate) fn media_type(entry: &Entry) -> &'static str {
    if entry.is_dir() { "httpd/unix-directory" } else { type_of_file(&entry.name) }
}

pub(crate) fn type_of_file(name: &str) -> &'static str {
    let extension = name.rsplit_once('.').map_or("", |(_, extension)| extension);
    mime_guess::from_ext(extension).first_raw().unwrap_or("application/octet-stream")
}
