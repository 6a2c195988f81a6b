//! The budget for buffers. Whatever is about to fill a buffer first reserves its size.

mod budget;
mod ledger;
mod request;

pub(crate) use self::budget::{Budget, Reservation};
pub(crate) use self::ledger::{Client, Need, Owner};
pub(crate) use self::request::RequestMemory;
