//! Several nodes over a real PostgreSQL and a real S3 server.

mod administration;
mod backups;
mod bucket;
mod checksums;
mod clock;
mod clones;
mod cloud;
mod commands;
mod connections;
mod counts;
mod directories;
mod failures;
mod growing;
#[path = "../../vfs-db/tests/db/history_model.rs"]
mod history_model;
mod links;
mod nodes;
mod provider;
mod psql;
mod quotas;
mod round_trips;
mod s3;
pub mod services;
mod sessions;
mod shares;
mod sharing;
mod stalls;
mod store;
mod upgrade;
mod whole_way;
