//! Running the server: the one implementation behind the administration page and its commands,
//! and health and metrics.
//!
//! [`People`] needs only the state, which any process may change. [`Storage`] needs the open stores
//! and the locks, so a command sends those [`Job`]s to the server that has them.

mod administrators;
pub(crate) mod backups;
mod health;
mod homes;
mod invitations;
mod jobs;
mod locks;
mod metrics;
mod mounts;
mod people;
mod profile;
mod rights;
mod space;
pub(crate) mod state_check;
mod status;
mod storage;
mod storage_gauges;
mod users;
mod vitals;

pub(crate) use self::administrators::settle_administrators;
pub(crate) use self::health::health;
pub(crate) use self::homes::{Fate, FormerHome, Settled};
pub(crate) use self::invitations::{Invitee, Issued, WELCOME_PATH};
pub(crate) use self::jobs::Job;
pub(crate) use self::locks::LockInfo;
pub(crate) use self::metrics::Metrics;
pub(crate) use self::mounts::MountedStore;
pub(crate) use self::people::People;
pub(crate) use self::profile::Profile;
pub(crate) use self::rights::Reach;
pub(crate) use self::space::{HomeSpace, MountSpace, Sizes, Space};
pub(crate) use self::state_check::StateCheck;
pub(crate) use self::status::Status;
pub(crate) use self::storage::Storage;
pub(crate) use self::users::{Origin, UserInfo};
pub(crate) use self::vitals::{CertificateHealth, Vitals};
