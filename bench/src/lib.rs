//! What the bare programs share.

use std::fs::File;
use std::io;

/// Syncs the file and drops it from the page cache, as ourdav does with a large upload.
pub fn write_out(file: &File) -> io::Result<()> {
    file.sync_data().and_then(|()| write_behind(file))
}

/// Starts writing the file out, and drops from the page cache what has been written.
pub fn write_behind(file: &File) -> io::Result<()> {
    #[cfg(target_os = "linux")]
    rustix::fs::fadvise(file, 0, None, rustix::fs::Advice::DontNeed)?;
    Ok(())
}
