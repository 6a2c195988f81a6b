//! Making, updating, deleting, copying and moving entries and whole trees.

pub(crate) mod entries;
mod letter_case;
pub(crate) mod publish;
pub(crate) mod removal;
pub(crate) mod transfer;
