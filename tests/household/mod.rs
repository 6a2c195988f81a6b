//! Running it for several people.

mod accounts;
pub mod allowances;
mod closed;
mod configuration;
mod fairness;
mod keep_alive;
mod memory;
mod moved_past;
mod network;
mod quotas;
mod rights;
mod users;
