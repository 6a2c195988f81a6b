//! Extended attributes.

use std::fs::File;

use rustix::io::Errno;

use crate::sys::os::xattr;

/// The attribute for our record of an entry. It is a single one, so that the record changes atomically.
pub(crate) const RECORD: &str = "user.ourdav";
/// The attribute that gives a file the identity of one that it has replaced.
pub(crate) const MARK: &str = "user.ourdav.id";
/// The attribute that tells since when a file has had its content, if that is before its birth.
pub(crate) const SINCE: &str = "user.ourdav.since";
pub(crate) const ACL: &str = "system.posix_acl_access";
pub(crate) const DEFAULT_ACL: &str = "system.posix_acl_default";
/// Linux's limit for one attribute.
const MAX_BYTES: usize = 64 << 10;

pub(crate) fn read(file: &File, name: &[u8]) -> rustix::io::Result<Vec<u8>> {
    let mut value = vec![0; 1024];
    let length = match xattr::get(file, name, &mut value) {
        Err(Errno::RANGE) => {
            value.resize(MAX_BYTES, 0);
            xattr::get(file, name, &mut value)
        }
        length => length,
    };
    value.truncate(length?);
    Ok(value)
}

/// Copies other programs' attributes as far as permitted. The [`ACL`] is not among them, because a
/// failure to copy it cannot be ignored.
pub(crate) fn copy_foreign(from: &File, to: &File) {
    for name in xattr::names(from).unwrap_or_default().split(|&byte| byte == 0) {
        // New content must not inherit privileges, nor a signature of the old content.
        let bound_to_content = name.starts_with(b"security.") && name != b"security.selinux";
        if !["", RECORD, MARK, SINCE, ACL].map(str::as_bytes).contains(&name) && !bound_to_content {
            let _ = read(from, name).and_then(|value| xattr::set(to, name, &value));
        }
    }
}
