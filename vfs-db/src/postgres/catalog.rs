use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use vfs_core::{Result, VfsPath};

use super::commits::Commits;
use super::database::{Database, Use};
use super::lease::Lease;
use super::lookahead::PathView;
use super::view::ReadTxn;
use super::{advisory_locks, schema};
use crate::catalog::rows::Hash;
use crate::catalog::{Catalog, Generations, Job, View};
use crate::store::pins::Pins;

const VACUUM_TIME: Duration = Duration::from_secs(6 * 3600);

/// The catalog as one table in PostgreSQL, with this process's lease on it.
pub(super) struct PostgresCatalog {
    lease: Lease,
    commits: Commits,
    database: Arc<Database>,
}

impl PostgresCatalog {
    pub fn start(database: Arc<Database>, pins: Pins) -> Result<Self> {
        let lease = Lease::take(database.clone(), pins)?;
        Ok(Self { lease, commits: Commits::new(database.clone()), database })
    }
}

impl Catalog for PostgresCatalog {
    fn view(&self) -> Result<Box<dyn View + '_>> {
        let session = self.database.wait(self.database.session(Use::Reading))?;
        Ok(Box::new(ReadTxn::new(&self.database, session)))
    }

    fn read_along(
        &self,
        path: &VfsPath,
        read: &mut dyn FnMut(&dyn View) -> Result<()>,
    ) -> Result<()> {
        if path.reserved_at().is_none() {
            let view = PathView::read(&self.database, path)?;
            let outcome = read(&view);
            if !view.has_missed.get() {
                return outcome;
            }
        }
        read(&*self.view()?)
    }

    fn submit(&self, job: Box<dyn Job>) {
        self.commits.submit(job);
    }

    fn generations(&self) -> Option<&Generations> {
        None
    }

    fn pinned_elsewhere(&self, go_on: &dyn Fn() -> Result<()>) -> Result<HashSet<Hash>> {
        self.lease.call_roll(go_on)
    }

    fn try_to_collect(&self) -> Result<Option<Box<dyn Send>>> {
        let lock = self
            .database
            .wait(advisory_locks::try_alone(self.database.clone(), advisory_locks::COLLECTOR))?;
        Ok(lock.map(|lock| Box::new(lock) as _))
    }

    /// As far as that goes without stopping every node.
    fn erase_traces(&self) -> Result<()> {
        self.database.wait(async {
            let session = self.database.session(Use::Writing).await?;
            session.script("VACUUM ourdav.catalog", VACUUM_TIME).await
        })
    }

    fn size(&self) -> Result<u64> {
        let size = "SELECT pg_total_relation_size('ourdav.catalog') + pg_total_relation_size('ourdav.stripes')";
        Ok(self.database.wait(self.database.query(size, &[]))?[0].get::<_, i64>(0) as u64)
    }

    fn check_health(&self) -> Result<()> {
        self.database.wait(schema::check_version(&self.database))
    }
}
