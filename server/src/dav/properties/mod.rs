//! Live and dead properties.

mod annotator;
mod live;
mod reporter;
mod selection;

pub(crate) use self::annotator::Annotator;
pub(crate) use self::live::{Live, MICROSOFT, OWNCLOUD};
pub(crate) use self::reporter::{
    MULTISTATUS_END, MULTISTATUS_START, Reporter, Resource, SYNC_TOKEN_SCHEME,
};
pub(crate) use self::selection::{Selection, check_count};
