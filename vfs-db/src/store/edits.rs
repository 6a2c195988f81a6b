//! Runs an [`Edit`] as a transaction of the catalog, and hands its result back.

use std::sync::Arc;

use tokio::sync::oneshot;
use vfs_core::history::Actor;
use vfs_core::{Error, ErrorKind, Result};

use super::{Store, Suspects};
use crate::catalog::rows::{Address, Hash};
use crate::catalog::{Footprint, Job, Purpose, Transaction};
use crate::clock::Clock;
use crate::tree::Edit;

/// The [`Job`] that runs a closure as an [`Edit`], and sends its result after the commit.
struct EditJob<T, F> {
    purpose: Purpose,
    footprint: Option<Footprint>,
    work: F,
    result: Option<(T, Vec<(Hash, Address)>)>,
    suspects: Suspects,
    clock: Clock,
    reply: oneshot::Sender<Result<T>>,
}

impl<T: Send, F: FnMut(&mut Edit) -> Result<T> + Send> Job for EditJob<T, F> {
    fn purpose(&self) -> Purpose {
        self.purpose
    }

    fn footprint(&self) -> Option<&Footprint> {
        self.footprint.as_ref()
    }

    fn run(&mut self, transaction: &dyn Transaction) -> Result<()> {
        let mut edit = Edit::new(transaction);
        self.result = Some(((self.work)(&mut edit)?, edit.finish()?));
        self.clock.store_if_missing(transaction)
    }

    fn finish(self: Box<Self>, outcome: Result<()>) {
        let Self { work, result, suspects, reply, .. } = *self;
        drop(work);
        let result = outcome.and_then(|()| result.ok_or_else(stopped));
        let _ = reply.send(result.map(|(value, released)| {
            suspects.add(released);
            value
        }));
    }
}

/// A transaction that goes on whether or not it is waited for.
pub(crate) struct Pending<T>(oneshot::Receiver<Result<T>>);

impl<T> Pending<T> {
    pub fn has_ended(&self) -> bool {
        !self.0.is_empty()
    }

    /// Blocks until it is durable.
    pub fn wait(self) -> Result<T> {
        self.0.blocking_recv().map_err(|_| stopped())?
    }
}

fn stopped() -> Error {
    Error::from(ErrorKind::Io).because("the transaction was abandoned")
}

impl Store {
    /// Waits until all that has been committed is durable, even in a store that does not sync.
    pub fn make_durable(&self) -> Result<()> {
        self.edit_blocking(Purpose::Upkeep, |_| Ok(()))
    }

    /// Like [`edit`](Self::edit), but does not wait.
    pub fn begin_edit<T: Send + 'static>(
        &self,
        purpose: Purpose,
        work: impl FnMut(&mut Edit) -> Result<T> + Send + 'static,
    ) -> Pending<T> {
        self.submit(None, purpose, work)
    }

    fn submit<T: Send + 'static>(
        &self,
        footprint: Option<Footprint>,
        purpose: Purpose,
        work: impl FnMut(&mut Edit) -> Result<T> + Send + 'static,
    ) -> Pending<T> {
        let (suspects, (reply, answer)) = (self.suspects.clone(), oneshot::channel());
        self.catalog.submit(Box::new(EditJob {
            purpose,
            footprint,
            work,
            result: None,
            suspects,
            clock: self.clock.clone(),
            reply,
        }));
        Pending(answer)
    }

    /// Runs `work` as one transaction, perhaps more than once, and waits until it is durable.
    pub async fn edit<T: Send + 'static>(
        &self,
        purpose: Purpose,
        work: impl FnMut(&mut Edit) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        self.edit_within(None, purpose, work).await
    }

    /// Like [`edit`](Self::edit), for work that may be known to touch little.
    pub async fn edit_within<T: Send + 'static>(
        &self,
        footprint: Option<Footprint>,
        purpose: Purpose,
        work: impl FnMut(&mut Edit) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        self.submit(footprint, purpose, work).0.await.map_err(|_| stopped())?
    }

    pub fn edit_blocking<T: Send + 'static>(
        &self,
        purpose: Purpose,
        work: impl FnMut(&mut Edit) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        self.begin_edit(purpose, work).wait()
    }
}

/// A store, and the person whom its history names for the edits made through this.
#[derive(Clone, Copy)]
pub(crate) struct Editor<'a> {
    pub store: &'a Arc<Store>,
    pub actor: &'a Option<Actor>,
}

impl Editor<'_> {
    /// Like [`Store::edit`].
    pub async fn edit<T: Send + 'static>(
        self,
        purpose: Purpose,
        mut work: impl FnMut(&mut Edit) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let actor = self.actor.clone();
        let work = move |edit: &mut Edit| {
            edit.actor.clone_from(&actor);
            work(edit)
        };
        self.store.edit(purpose, work).await
    }
}
