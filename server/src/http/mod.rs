//! Errors, bodies, URLs, dates and markup. It imports no other module of the server.

mod body;
pub(crate) mod dates;
mod error;
pub(crate) mod markup;
pub(crate) mod url;

pub(crate) use self::body::{PIECE_BYTES, Producer, RequestBody, produced, streamed};
pub(crate) use self::error::{HttpError, HttpResult, empty, typed};
