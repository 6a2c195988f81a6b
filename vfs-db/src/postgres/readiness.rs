//! What opening a database would do to it, found out by reading alone.

use vfs_core::{Error, ErrorKind, Result};

use super::database::Database;
use super::{NEEDS_BLOBS, PostgresStore, schema};
use crate::store::blocking;

/// What a database holds.
#[doc(hidden)]
pub enum Readiness {
    /// No store.
    Empty,
    /// A store that opening would upgrade.
    Older,
    /// A store that opening leaves as it is.
    Current,
}

impl PostgresStore {
    /// Fails if the database cannot be reached, or if a store could not be made in an empty one.
    #[doc(hidden)]
    pub async fn readiness(&self) -> Result<Readiness> {
        let address = self.clone();
        blocking(move || {
            let database = Database::new(&address)?;
            match database.wait(read(&database))? {
                Readiness::Empty if address.blobs.is_none() => {
                    Err(Error::from(ErrorKind::InvalidPath).because(NEEDS_BLOBS))
                }
                readiness => Ok(readiness),
            }
        })
        .await
    }
}

async fn read(database: &Database) -> Result<Readiness> {
    let tables = "SELECT FROM pg_tables WHERE schemaname = 'ourdav' AND tablename = 'settings'";
    if database.query(tables, &[]).await?.is_empty() {
        return Ok(Readiness::Empty);
    }
    let version = "SELECT version FROM ourdav.settings WHERE blobs IS NOT NULL";
    Ok(match database.query(version, &[]).await?.first().map(|row| row.get::<_, i32>(0)) {
        None => Readiness::Empty,
        Some(version) if (version as usize) < schema::MIGRATIONS.len() => Readiness::Older,
        Some(_) => Readiness::Current,
    })
}
