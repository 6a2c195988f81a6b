//! The router's layers, from the outermost: trace, proxy, CORS and login.

pub(super) mod cors;
mod entrance;
pub(super) mod login;
pub(super) mod proxy;
pub(super) mod trace;

pub(super) use self::proxy::Arrival;
