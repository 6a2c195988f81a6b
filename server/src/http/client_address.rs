//! Where a request comes from.

use std::net::IpAddr;

/// The address of a request's client, behind any trusted proxies, as an extension.
#[derive(Clone, Copy)]
pub(crate) struct ClientAddress(pub IpAddr);
