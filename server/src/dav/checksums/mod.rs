//! The SHA-1 and MD5 of files, which ownCloud's `checksums` property reports.

mod hashing;
mod listed;

use std::fmt;

pub(super) use self::hashing::Hashing;
pub(super) use self::listed::ListedSums;

/// The checksums of one content: its SHA-1, and then its MD5.
#[derive(Clone, Copy)]
pub(super) struct Sums([u8; 36]);

impl fmt::Display for Sums {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (label, bytes) in [("SHA1:", &self.0[..20]), (" MD5:", &self.0[20..])] {
            f.write_str(label)?;
            bytes.iter().try_for_each(|byte| write!(f, "{byte:02x}"))?;
        }
        Ok(())
    }
}
