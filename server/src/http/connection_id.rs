//! Tells the requests of one connection from those of all others.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// A number that no other connection of this process has. Its requests carry it as an extension.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct ConnectionId(u64);

impl ConnectionId {
    pub fn unique() -> Self {
        static NEXT: AtomicU64 = AtomicU64::new(0);
        Self(NEXT.fetch_add(1, Relaxed))
    }
}
