//! Several nodes over a real PostgreSQL and a real S3 server.

mod administration;
mod checksums;
mod clock;
mod cloud;
mod commands;
mod directories;
mod failures;
#[path = "../../vfs-db/tests/db/history_model.rs"]
mod history_model;
mod links;
mod nodes;
mod quotas;
pub mod services;
mod sessions;
mod shares;
mod sharing;
mod store;
