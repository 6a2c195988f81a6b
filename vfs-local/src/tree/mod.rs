//! Deleting, copying and moving files and whole trees.

mod copier;
mod letter_case;
pub(crate) mod removal;
pub(crate) mod transfer;
