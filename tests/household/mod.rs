//! Running it for several people.

mod configuration;
mod network;
mod quotas;
mod repeated_requests;
mod rights;
mod users;
