//! Shared by backends: path resolution, and the validation that every change starts with.

mod locate;
mod members;
mod properties;

pub use locate::{Child, Located, Tree, check_changeable, check_target, locate, locate_transfer};
#[doc(hidden)]
pub use members::ask_members;
#[doc(hidden)]
pub use properties::{decode_properties, encode_properties};

#[doc(hidden)]
pub use crate::unix_time::{from_unix, to_unix};
