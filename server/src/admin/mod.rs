//! What whoever runs the server gets: health and metrics.

mod health;
mod metrics;
pub(crate) mod state_check;

pub(crate) use self::health::{Probe, health};
pub(crate) use self::metrics::Metrics;
pub(crate) use self::state_check::StateCheck;
