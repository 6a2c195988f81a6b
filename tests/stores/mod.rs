//! The database store and mounts, through the binary.

pub mod clock;
mod commands;
mod disks;
mod full_history;
mod history;
mod state;
pub mod sync;
