//! System calls and what they deal in. Nothing here knows the served folder or its settings.

mod acl;
pub(crate) mod attributes;
mod directory;
mod erase;
pub(crate) mod names;
mod off_runtime;
pub(crate) mod os;
pub(crate) mod sparse;
mod status;
mod temp_name;

pub(crate) use acl::{Acl, Rights};
pub(crate) use directory::{Directory, GUARDED, Members, Place};
pub(crate) use erase::{MAX_NESTING, check_nesting, check_same_mount, erase, refusal};
pub(crate) use off_runtime::OffRuntime;
pub(crate) use os::fstat;
pub(crate) use status::Status;
pub(crate) use temp_name::{TempName, is_abandoned, is_in_use, is_temporary, mark_in_use};
