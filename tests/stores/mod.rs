//! The database store and mounts, through the binary.

pub mod clock;
mod commands;
mod disks;
mod folder_history;
mod folder_kills;
mod full_history;
mod history;
mod state;
pub mod sync;
