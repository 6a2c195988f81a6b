//! The pools of connections, and the runtime that drives them.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use deadpool_postgres::{Manager, Pool};
use parking_lot::Mutex;
use tokio::runtime::{Handle, Runtime};
use tokio_postgres::{Config, Row};
use tokio_postgres_rustls::MakeRustlsConnect;
use vfs_core::Result;

use super::PostgresStore;
use super::advisory_locks::HeldLocks;
use super::session::{Parameters, Session};
use crate::store::finished;

/// How many shared transactions run at once. With two, one gathers while the other is flushed.
pub(super) const SHARED_COMMITS: usize = 2;

/// What a connection is for. Each use has a pool of its own, because the holder of one connection
/// may need another, and a single pool could then deadlock.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Use {
    Reading,
    Writing,
    /// Shared commits, which must not wait behind changes that wait for a lock.
    Groups,
    Lease,
    Locks(&'static str),
}

/// The pools of connections to one database, and the runtime that drives them.
pub(super) struct Database {
    /// A runtime of its own, so that blocking callers make progress whatever the application's
    /// does.
    runtime: Option<Runtime>,
    pub handle: Handle,
    config: Config,
    connector: MakeRustlsConnect,
    pub pool_size: usize,
    pools: Mutex<HashMap<Use, Pool>>,
    pub locks: HeldLocks,
}

impl Database {
    /// Blocks, but does not connect yet.
    pub fn new(address: &PostgresStore) -> Result<Arc<Self>> {
        let connection = address.connection()?;
        let connector = connection.security.connector()?;
        let runtime = tokio::runtime::Builder::new_multi_thread()
            .thread_name("cluster")
            .enable_all()
            .build()?;
        Ok(Arc::new(Self {
            handle: runtime.handle().clone(),
            runtime: Some(runtime),
            config: connection.config,
            connector,
            pool_size: connection.pool_size,
            pools: Mutex::default(),
            locks: HeldLocks::default(),
        }))
    }

    fn pool(&self, purpose: Use) -> Pool {
        let new = || {
            Pool::builder(Manager::new(self.config.clone(), self.connector.clone()))
                .max_size(if purpose == Use::Groups { SHARED_COMMITS } else { self.pool_size })
                .wait_timeout(Some(Duration::from_secs(30)))
                .create_timeout(Some(Duration::from_secs(10)))
                .runtime(deadpool_postgres::Runtime::Tokio1)
                .build()
                .expect("a pool with a runtime can have timeouts")
        };
        self.pools.lock().entry(purpose).or_insert_with(new).clone()
    }

    /// Must run on this runtime, which then drives the connection.
    pub async fn session(&self, purpose: Use) -> Result<Session> {
        Session::open(&self.pool(purpose), self.handle.clone()).await
    }

    /// Runs one statement as a transaction of its own.
    pub async fn query(&self, sql: &'static str, parameters: Parameters<'_>) -> Result<Vec<Row>> {
        self.session(Use::Reading).await?.query(sql, parameters).await
    }

    /// Runs async work for a blocking caller.
    pub fn wait<T>(&self, work: impl Future<Output = T>) -> T {
        self.handle.block_on(work)
    }

    /// Runs work on this runtime for an async caller. The work goes on even if the caller stops
    /// waiting.
    pub async fn detach<T: Send + 'static, F: Future<Output = Result<T>> + Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(Arc<Self>) -> F,
    ) -> Result<T> {
        finished(self.handle.spawn(work(self.clone()))).await
    }
}

impl Drop for Database {
    fn drop(&mut self) {
        if let Some(runtime) = self.runtime.take() {
            runtime.shutdown_background();
        }
    }
}
