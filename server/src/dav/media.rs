use std::cell::RefCell;

use vfs_core::Entry;

const UNKNOWN: &str = "application/octet-stream";

pub(crate) fn media_type(entry: &Entry) -> &'static str {
    if entry.is_dir() { "httpd/unix-directory" } else { type_of_file(&entry.name) }
}

pub(crate) fn type_of_file(name: &str) -> &'static str {
    thread_local! {
        /// Neighbours often share their extension, and the table has more than a thousand.
        static LAST: RefCell<(String, &'static str)> = const { RefCell::new((String::new(), UNKNOWN)) };
    }
    let extension = name.bytes().rposition(|byte| byte == b'.').map_or("", |dot| &name[dot + 1..]);
    LAST.with_borrow_mut(|(last, media_type)| {
        if last != extension {
            extension.clone_into(last);
            *media_type = mime_guess::from_ext(extension).first_raw().unwrap_or(UNKNOWN);
        }
        *media_type
    })
}
