//! What the bare programs share.

use std::fs::File;
use std::io;

/// Syncs the file and drops it from the page cache, as ourdav does with a large upload.
pub fn write_out(file: &File) -> io::Result<()> {
    file.sync_data()?;
    #[cfg(target_os = "linux")]
    rustix::fs::fadvise(file, 0, None, rustix::fs::Advice::DontNeed)?;
    Ok(())
}
