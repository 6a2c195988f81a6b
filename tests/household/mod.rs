//! Running it for several people.

mod configuration;
mod network;
mod quotas;
mod repeated_gets;
mod rights;
mod users;
