//! RFC 4918 and RFC 9110, beyond what litmus checks.

mod bad_input;
mod content;
mod early_dates;
mod folder;
mod folder_names;
mod folder_syncs;
mod locks;
mod properties;
mod standards;
