//! Sets what the inode itself holds: owner, mode and times.

use std::fs::{File, FileTimes};
use std::io;
use std::io::ErrorKind::{PermissionDenied, Unsupported};
use std::time::SystemTime;

use rustix::fs::{Timespec, Timestamps, UTIME_NOW, futimens};
use vfs_core::Update;

use crate::meta::{access, access_list};
use crate::sys::Status;

/// The times of an inode, as an update for its copy.
pub(crate) fn times(status: &Status) -> Update {
    let mut update = Update::modified(status.modified);
    (update.accessed, update.times_are_optional) = (Some(status.accessed), true);
    update
}

/// The mode, owner and times of an inode, as an update.
pub(crate) fn inode_fields(status: &Status) -> Update {
    let mut update = times(status);
    (update.mode, update.owner) = (Some(status.mode), Some((status.owner, status.group)));
    update
}

pub(crate) fn set_inode_fields(file: &File, update: &Update) -> io::Result<()> {
    if let Some((owner, group)) = update.owner {
        access::set_owner(file, owner, group);
    }
    update.mode.map_or(Ok(()), |mode| access::set_mode(file, mode))?;
    if let Some(list) = &update.access_list {
        access_list::write(file, list, update.owner)?;
    }
    if update.modified.or(update.accessed).is_none() {
        return Ok(());
    }
    let times = FileTimes::new();
    let times = update.modified.map_or(times, |time| times.set_modified(time));
    match file.set_times(update.accessed.map_or(times, |time| times.set_accessed(time))) {
        // Only its owner may choose a file's times, and some mounts give all files to one user.
        Err(error) if matches!(error.kind(), PermissionDenied | Unsupported) => {
            let cause = format!("the server may not set the time of a file here: {error}");
            if !update.times_are_optional {
                return Err(io::Error::new(PermissionDenied, cause));
            }
            tracing::warn!(cause, "the file is dated now instead");
            Ok(())
        }
        set => set,
    }
}

/// Dates a written file now. A failure is no error, since nobody asked for a time. Returns false if the
/// file has only the kernel's coarse time, which may not tell two versions apart.
pub(crate) fn date_now(file: &File) -> bool {
    let is_exact = file.set_modified(SystemTime::now()).is_ok();
    if !is_exact {
        // `UTIME_NOW` needs only the right to write, not ownership.
        let now = Timespec { tv_sec: 0, tv_nsec: UTIME_NOW };
        let _ = futimens(file, &Timestamps { last_access: now, last_modification: now });
    }
    is_exact
}
