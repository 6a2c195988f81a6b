//! The tree logic, written once over any catalog.

mod copy;
mod describe;
mod edit;
mod finder;
mod ledger;
pub(crate) mod losses;
pub(crate) mod operations;
pub(crate) mod places;
mod read;
pub(crate) mod stages;
mod sweep;

pub(crate) use self::copy::TreeCopy;
pub(crate) use self::describe::{Describer, describe, wanted_properties};
pub(crate) use self::edit::{Edit, Slot};
pub(crate) use self::finder::Finder;
pub(crate) use self::read::{Moment, ResolvedRow, Tree};
