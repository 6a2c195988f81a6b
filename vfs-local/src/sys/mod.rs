//! System calls and what they deal in. Nothing here knows the served folder or its settings.

pub(crate) mod acl;
pub(crate) mod attributes;
pub(crate) mod directory;
pub(crate) mod erase;
pub(crate) mod names;
pub(crate) mod off_runtime;
pub(crate) mod os;
pub(crate) mod sparse;
pub(crate) mod status;
pub(crate) mod temp_name;
