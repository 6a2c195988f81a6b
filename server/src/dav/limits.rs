//! Bounds on what one request may ask. `docs/security.md` lists them.

use std::time::Duration;

pub(crate) const XML_BYTES: usize = 2 << 20;
pub(crate) const XML_DEPTH: usize = 64;
pub(crate) const XML_NODES: usize = 50_000;
pub(crate) const XML_NAME_BYTES: usize = 1024;
pub(crate) const PROPERTIES_PER_REQUEST: usize = 2000;
pub(crate) const RANGES: usize = 256;
pub(crate) const IF_CONDITIONS: usize = 1000;
/// Members in the answer to `Depth: infinity`.
pub(crate) const DEEP_LISTING: usize = 250_000;
/// Entries that one search looks at.
pub(crate) const SEARCHED_ENTRIES: usize = 2_000_000;
pub(crate) const SEARCH_TERMS: usize = 64;
pub(crate) const SEARCH_ORDERS: usize = 8;
pub(crate) const SEARCH_TEXT_BYTES: usize = 1024;
/// A longer dead property has no value that a search could compare.
pub(crate) const SEARCHED_VALUE_BYTES: usize = 4096;
/// Results of a SEARCH with `orderby`.
pub(crate) const SORTED_RESULTS: usize = 10_000;
pub(crate) const LOCKS: usize = 50_000;
pub(crate) const LOCKS_PER_USER: usize = 10_000;
pub(crate) const LOCKS_PER_RESOURCE: usize = 256;
pub(crate) const LOCK_OWNER_BYTES: usize = 4096;
/// Unfinished uploads on record.
pub(crate) const UPLOADS_PER_USER: usize = 10_000;
/// Uploads in pieces to a backend that cannot stage them. Each keeps a writer open.
pub(crate) const OPEN_UPLOADS: usize = 64;
pub(crate) const DEFAULT_LOCK_TIMEOUT: Duration = Duration::from_secs(3600);
pub(crate) const MAX_LOCK_TIMEOUT: Duration = Duration::from_secs(24 * 3600);
