//! The calls that differ between platforms. `--cfg ourdav_portable` selects the POSIX ones on
//! Linux too, so that they can be tested there.

#[cfg_attr(all(target_os = "linux", not(ourdav_portable)), path = "linux.rs")]
#[cfg_attr(not(all(target_os = "linux", not(ourdav_portable))), path = "portable.rs")]
mod platform;
mod stat;
#[cfg_attr(all(target_os = "linux", not(ourdav_portable)), path = "inotify.rs")]
#[cfg_attr(not(all(target_os = "linux", not(ourdav_portable))), path = "unwatched.rs")]
mod watch;
#[cfg_attr(
    any(not(any(target_os = "linux", target_vendor = "apple")), ourdav_portable),
    path = "no_xattr.rs"
)]
pub(crate) mod xattr;

use std::ffi::OsStr;
use std::io;
use std::os::fd::AsFd;
use std::time::{Duration, SystemTime};

pub(crate) use platform::*;
pub(crate) use watch::*;

use crate::sys::status::Status;

/// What the kernel tells a [`Watcher`].
#[cfg_attr(not(all(target_os = "linux", not(ourdav_portable))), allow(dead_code))]
pub(crate) enum Notice {
    /// The directory with this watch, or one of its members, has changed.
    Changed(i32),
    /// The directory with this watch was moved, deleted or unmounted.
    Gone(i32),
    /// Notices have been lost.
    Overflow,
}

/// The status of an open file or directory.
pub(crate) fn fstat(file: impl AsFd) -> io::Result<Status> {
    Ok(status(file.as_fd(), OsStr::new(""))?)
}

/// Waits until the kernel's coarse clock has passed `time`, so that any later change to a file gets a
/// later change time, and with it another ETag. That takes a clock tick or two.
pub(crate) fn wait_for_tick_after(time: SystemTime) {
    for _ in 0..50 {
        if earliest_next_change() > time {
            return;
        }
        std::thread::sleep(Duration::from_millis(1));
    }
}
