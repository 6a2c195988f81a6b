//! Errors, bodies, URLs, dates and markup. It imports no other module of the server.

mod connection_id;
pub(crate) mod dates;
mod error;
pub(crate) mod markup;
mod request_body;
mod response_body;
pub(crate) mod url;

pub(crate) use self::connection_id::ConnectionId;
pub(crate) use self::error::{HttpError, HttpResult, empty, typed};
pub(crate) use self::request_body::{RequestBody, watched};
pub(crate) use self::response_body::{PIECE_BYTES, Producer, produced, streamed};
