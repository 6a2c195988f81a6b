//! The calls that differ between platforms. `--cfg ourdav_portable` selects the POSIX ones on
//! Linux too, so that they can be tested there.

#[cfg_attr(all(target_os = "linux", not(ourdav_portable)), path = "linux.rs")]
#[cfg_attr(not(all(target_os = "linux", not(ourdav_portable))), path = "portable.rs")]
mod platform;
mod stat;

pub(crate) use platform::*;
