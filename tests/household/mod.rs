//! Running it for several people.

mod accounts;
mod closed;
mod configuration;
mod keep_alive;
mod network;
mod quotas;
mod rights;
mod users;
