//! The database store and mounts, through the binary.

pub mod clock;
mod commands;
mod history;
pub mod sync;
