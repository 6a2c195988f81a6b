//! Listings and downloads.

pub(crate) mod cached;
pub(crate) mod listing;
pub(crate) mod reader;
pub(crate) mod subtree;
