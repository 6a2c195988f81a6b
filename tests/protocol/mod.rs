//! RFC 4918 and RFC 9110, beyond what litmus checks.

mod bad_input;
pub mod checksums;
mod content;
mod early_dates;
mod folder;
pub mod folder_access;
mod folder_filesystems;
mod folder_names;
mod folder_steps;
pub mod folder_syncs;
mod http;
mod links;
mod locks;
mod properties;
mod quirks;
mod search;
mod standards;
pub mod uploads;
