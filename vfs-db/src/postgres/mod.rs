//! A store that many processes serve at once: PostgreSQL as the catalog, an object store for
//! content. `docs/cluster.md` gives the argument for its safety.

mod address;
mod advisory_locks;
mod catalog;
mod cluster_state;
mod database;
mod error;
mod lease;
mod logs;
mod packs;
mod readiness;
mod schema;
mod session;
mod tls;
mod transaction;
mod view;

use std::sync::Arc;

use vfs_core::{Error, ErrorKind, Result};

pub use self::address::PostgresStore;
pub use self::advisory_locks::AdvisoryLock;
use self::catalog::PostgresCatalog;
pub use self::cluster_state::{ClusterState, StoredNote};
use self::database::Database;
#[cfg(feature = "fuzzing")]
pub(crate) use self::packs::format::members as pack_members;
use self::packs::{Bucket, Packs};
pub use self::readiness::Readiness;
use crate::catalog::Purpose;
use crate::catalog::rows::{Identity, Single};
use crate::opening::check_format_number;
use crate::store::Store;
use crate::store::pins::Pins;
use crate::tree::operations;

const NEEDS_BLOBS: &str = "a new store needs a place for its content (--blobs): s3://… or file://…";

/// Connects, brings the tables up to date, and makes the store if it is new and may be made.
pub(crate) fn open(address: &PostgresStore, may_create: bool) -> Result<(Store, ClusterState)> {
    let database = Database::new(address)?;
    let _alone = database.wait(advisory_locks::for_setup(database.clone()))?;
    let recorded = database.wait(schema::migrate(&database, may_create))?;
    let Some(url) = address.blobs.as_ref().or(recorded.as_ref()) else {
        return Err(Error::from(ErrorKind::InvalidPath).because(NEEDS_BLOBS));
    };
    let is_new = recorded.is_none();
    let takes_over = address.connection()?.takes_over;
    if !is_new && !takes_over {
        database.wait(schema::check_binding(&database, url))?;
    }
    let bucket = Bucket::new(url, &address.s3_options, is_new)?;

    let pins = Pins::default();
    let catalog = PostgresCatalog::start(database.clone(), pins.clone())?;
    let packs = Arc::new(Packs::new(database.clone(), bucket, pins.clone()));
    let store = Store::new(Box::new(catalog), packs.clone(), pins);
    let identity = store.edit_blocking(Purpose::Upkeep, move |edit| {
        if is_new && edit.view().get::<Identity>(Identity::KEY)?.is_none() {
            operations::initialize(edit)?;
        }
        edit.view().single::<Identity>()
    })?;
    check_format_number(identity.format, crate::catalog::rows::FORMAT)?;
    database.wait(packs.bucket.bind_to(identity.id, is_new))?;
    if is_new || takes_over {
        database.wait(schema::bind(&database, url))?;
    }
    if is_new {
        tracing::warn!("made a new, empty store in {address}");
    }
    Ok((store, ClusterState(database)))
}
