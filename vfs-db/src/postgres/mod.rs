//! A store that many processes serve at once: PostgreSQL as the catalog, an object store for
//! content. `docs/cluster.md` gives the argument for its safety.

mod address;
mod advisory_locks;
mod catalog;
mod cluster_state;
mod commits;
mod database;
mod error;
mod gathered;
mod groups;
mod import;
mod lease;
mod logs;
mod lookahead;
mod packs;
mod readiness;
mod schema;
mod session;
mod stripes;
mod tls;
mod transaction;
mod view;

use std::sync::Arc;

use vfs_core::{Error, ErrorKind, Result};

pub use self::address::PostgresStore;
pub use self::advisory_locks::AdvisoryLock;
use self::catalog::PostgresCatalog;
pub use self::cluster_state::{ClusterState, FoundNote, StoredNote};
use self::database::Database;
pub(crate) use self::import::{ImportLock, ImportRecord, unfinished_import};
pub use self::packs::BucketStatus;
pub(crate) use self::packs::Fence;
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

/// An open store, with the state that its servers share and the fence around its bucket.
type Opened = (Store, ClusterState, Arc<Fence>);

/// What a store is opened for.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Opening {
    Existing,
    OrCreate,
    /// Like `OrCreate`, and also admits a store that an import has not finished with.
    ToImport,
}

/// Connects, brings the tables up to date, and makes the store if it is new and may be made.
pub(crate) fn open(address: &PostgresStore, may_create: bool) -> Result<Opened> {
    open_for(address, if may_create { Opening::OrCreate } else { Opening::Existing })
}

pub(crate) fn open_to_import(address: &PostgresStore) -> Result<(Store, ClusterState, ImportLock)> {
    let (store, state, _) = open_for(address, Opening::ToImport)?;
    let lock = ImportLock::take(state.0.clone())?;
    Ok((store, state, lock))
}

fn open_for(address: &PostgresStore, opening: Opening) -> Result<Opened> {
    let database = Database::new(address)?;
    let _alone = database.wait(advisory_locks::for_setup(database.clone()))?;
    let recorded = database.wait(schema::migrate(&database, opening != Opening::Existing))?;
    let imports = database.wait(ImportRecord::read(&database))?;
    if imports.unfinished.is_some() && opening != Opening::ToImport {
        return Err(unfinished_import());
    }
    let Some(url) = address.blobs.as_ref().or(recorded.as_ref()) else {
        return Err(Error::from(ErrorKind::InvalidPath).because(NEEDS_BLOBS));
    };
    let is_new = recorded.is_none();
    let address::Connection { takes_over, delete_after, .. } = address.connection()?;
    if !is_new && !takes_over {
        database.wait(schema::check_binding(&database, url))?;
    }
    let bucket = Arc::new(Bucket::new(url, &address.s3_options, is_new)?);
    let fence = Fence::new(database.clone(), bucket.clone(), delete_after);

    let pins = Pins::default();
    let catalog = PostgresCatalog::start(database.clone(), pins.clone())?;
    let packs = Arc::new(Packs::new(database.clone(), bucket.clone(), fence.clone(), pins.clone()));
    let store = Store::new(Box::new(catalog), packs, pins);
    let identity = store.edit_blocking(Purpose::Upkeep, move |edit| {
        if is_new && edit.view().get::<Identity>(Identity::KEY)?.is_none() {
            operations::initialize(edit)?;
        }
        edit.view().single::<Identity>()
    })?;
    check_format_number(identity.format, crate::catalog::rows::FORMAT)?;
    database.wait(async {
        bucket.bind_to(imports.blobs_id.unwrap_or(identity.id), is_new).await?;
        if takes_over {
            fence.take_over().await?;
        }
        if is_new || takes_over {
            // The second mark removes the first, and so all four rights have been tried.
            fence.renew().await?;
            fence.renew().await?;
            return schema::bind(&database, url).await;
        }
        // A command that only reads may have a key that only reads.
        fence.try_to_renew().await;
        Ok(())
    })?;
    fence.keep_renewing();
    if is_new {
        tracing::warn!("made a new, empty store in {address}");
    }
    Ok((store, ClusterState(database), fence))
}
