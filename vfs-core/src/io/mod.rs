//! What our own backends share for input and output. Not a stable interface.

mod buffer_pool;
mod offload;
mod pacing;

pub use buffer_pool::BufferPool;
pub use offload::{blocking, finished};
pub use pacing::{EAGER_STEP_BYTES, LARGEST_STEP_BYTES, Pacer};

/// How much of an upload stays in the page cache. Beyond this it goes to the disk as it arrives, or
/// it would push out what others read, and make their syncs wait for all of it.
pub const CACHED_UPLOAD_BYTES: u64 = 8 << 20;
