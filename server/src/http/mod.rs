//! Errors, bodies, URLs, dates, markup and the memory budget. It imports no other module of the
//! server.

mod client_address;
mod connection_id;
pub(crate) mod dates;
mod error;
mod guarded_body;
pub(crate) mod markup;
pub(crate) mod memory;
mod request_body;
mod response_body;
mod seats;
pub(crate) mod url;

pub(crate) use self::client_address::ClientAddress;
pub(crate) use self::connection_id::ConnectionId;
pub(crate) use self::error::{HttpError, HttpResult, empty, typed};
pub(crate) use self::guarded_body::GuardedBody;
pub(crate) use self::request_body::{RequestBody, watched};
pub(crate) use self::response_body::{LISTING_BYTES, PIECE_BYTES, Producer, produced, streamed};
pub(crate) use self::seats::{Occupant, Seat, Seats};
