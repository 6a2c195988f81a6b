//! Work on a store as a whole: giving space back, checking, repairing, copying.

pub(crate) mod background;
pub(crate) mod backup;
pub(crate) mod check;
pub(crate) mod collect;
pub(crate) mod dump;
#[cfg(feature = "postgres")]
pub(crate) mod import;
pub(crate) mod repair;
pub(crate) mod stats;
mod survey;
