//! Limits on the bytes of live files and staged uploads beneath a folder. Each brings an allowance
//! for entries and properties, and one for history.
//!
//! Changes under one quota do not take turns. Each reserves the room that it needs, runs beside the
//! others, and settles what it took. What it replaces is looked at beforehand, so the caller must
//! keep other changes away from the same paths, as the path locks of every WebDAV method do.

mod account;
mod fs;
mod history;
mod measure;
mod meter;
#[cfg(test)]
mod tests;
mod writer;

pub(crate) use self::account::{Mounts, QuotaLedger};
pub(crate) use self::fs::{HomeQuotas, Limits, QuotaFs};
