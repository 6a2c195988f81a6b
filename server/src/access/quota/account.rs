//! One folder's quota, and the steps that every change beneath that folder goes through.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use vfs_core::{Error, ErrorKind, Result, Vfs, VfsPath};
use vfs_db::{ClusterState, DbFs};

use super::measure;
use super::meter::{Budget, Meter, Reservation, Schedule};
use crate::auth::random;
use crate::state::SharedReservation;

/// A store knows its size, so measuring it is cheap.
const OF_STORE: Schedule = Schedule { life: Duration::from_secs(1), pause: None, step: u64::MAX };
/// A plain folder must be walked.
const OF_PLAIN_FOLDER: Schedule = Schedule {
    life: Duration::from_secs(600),
    pause: Some(Duration::from_secs(1)),
    step: u64::MAX,
};
/// Where other nodes' changes show only in a walk, a node walks each time that it has added this
/// part of the limit.
const STEPS: u64 = 8;
/// How often a change tries for room that other nodes have reserved. The waits add up to about
/// two seconds.
const ATTEMPTS: u32 = 10;

/// The mounts of a tree, each with its store unless it is a plain folder.
pub(crate) type Mounts = Vec<(VfsPath, Option<DbFs>)>;

/// Names a quota across reloads and nodes.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) struct QuotaKey {
    /// A home may be a mount too, with both quotas.
    pub is_home: bool,
    /// The folder's path among all mounts.
    pub path: VfsPath,
}

/// The counts of all quotas, which outlive a reload. Clones share them.
#[derive(Clone, Default)]
pub(crate) struct QuotaLedger {
    meters: Arc<Mutex<HashMap<QuotaKey, Arc<Meter>>>>,
    cluster: Option<ClusterState>,
}

impl QuotaLedger {
    /// With a `cluster`, other nodes write under the same quotas.
    pub fn new(cluster: Option<ClusterState>) -> Self {
        Self { meters: Arc::default(), cluster }
    }
}

/// What a change is expected to do to an [`Account`].
#[derive(Clone, Copy, Default)]
pub(super) struct Change {
    pub added: u64,
    pub removed: u64,
    /// Room that it may count on, though it does not free it yet.
    pub credit: u64,
    /// It must fit even if it adds no more than it removes. Other such changes are always allowed.
    pub must_fit: bool,
    /// It touches more than `added` and `removed`, as a move within the account does. A measurement
    /// beside it could miss those bytes or count them twice.
    pub is_unsized: bool,
}

/// The use of one folder that has a quota.
pub(super) struct Account {
    pub content: Budget,
    key: QuotaKey,
    /// The other nodes, if each change has to reserve its room where they see it.
    cluster: Option<ClusterState>,
}

/// The mounts that hold a part of `folder`.
fn mounts_of<'a>(
    mounts: &'a Mounts,
    folder: &'a VfsPath,
) -> impl Iterator<Item = &'a (VfsPath, Option<DbFs>)> {
    let above = mounts.iter().filter(|(path, _)| folder.starts_with(&path.folded()));
    let beneath = mounts.iter().filter(move |(path, _)| {
        path.depth() > folder.depth() && path.folded().starts_with(folder)
    });
    above.max_by_key(|(path, _)| path.depth()).into_iter().chain(beneath)
}

impl Account {
    /// The account of the folded path `folder` in `fs`.
    pub fn new(
        (fs, mounts): (&Arc<dyn Vfs>, &Mounts),
        folder: &VfsPath,
        limit: u64,
        key: QuotaKey,
        ledger: &QuotaLedger,
    ) -> Self {
        let is_walked = mounts_of(mounts, folder).any(|(_, store)| store.is_none());
        let meter = ledger.meters.lock().entry(key.clone()).or_default().clone();
        // A reload may have put other storage there.
        meter.doubt();
        let schedule = match (is_walked, &ledger.cluster) {
            (false, _) => OF_STORE,
            (true, None) => OF_PLAIN_FOLDER,
            (true, Some(_)) => Schedule { step: limit / STEPS, ..OF_PLAIN_FOLDER },
        };
        let cause = format!("the quota of {limit} bytes would be exceeded");
        let content = Budget {
            meter,
            limit,
            schedule,
            measure: measure::content_of(fs, folder),
            refusal: Error::over_quota().at(folder).because(cause),
        };
        Self { content, key, cluster: ledger.cluster.clone().filter(|_| !is_walked) }
    }

    /// Notes that the folder has changed in a way that could not be booked.
    pub fn doubt(&self) {
        self.content.meter.doubt();
    }

    /// The bytes of content in use, with the latest changes of other nodes.
    pub async fn used(&self) -> Result<u64> {
        match self.cluster {
            Some(_) => self.content.recheck().await?,
            None => self.content.refresh().await?,
        }
        Ok(self.content.used())
    }

    /// Reserves room for a `change`, beyond what is `held` for it already, and runs its `work`.
    /// `outcome` tells what the work has really added and removed.
    pub async fn run<T>(
        &self,
        mut held: Reservation,
        change: Change,
        work: impl Future<Output = Result<T>>,
        outcome: impl FnOnce(&T) -> (u64, u64),
    ) -> Result<T> {
        let Change { added, removed, .. } = change;
        let growth = added.saturating_sub(removed);
        let credit = change.credit.saturating_add(removed.saturating_sub(added));
        let must_fit = growth > 0 || change.must_fit;
        self.content.refresh().await?;
        let mut shared = None;
        if must_fit {
            self.content.reserve(&mut held, growth, credit).await?;
            if let Some(cluster) = &self.cluster {
                shared = Some(Box::pin(self.reserve_across_nodes(cluster, growth, credit)).await?);
            }
        }
        held.begin(if change.is_unsized { u64::MAX } else { added.max(removed) });
        let result = match &shared {
            Some(shared) => Box::pin(shared.keep_during(work)).await,
            None => work.await,
        };
        match &result {
            Ok(done) => {
                let (added, removed) = outcome(done);
                held.settle(added, removed);
            }
            Err(error) if may_have_changed_something(error) => drop(held),
            Err(_) => held.settle(0, 0),
        }
        if let Some(shared) = shared {
            shared.withdraw().await;
        }
        result
    }

    /// Each node publishes its reservation, then reads the others', and then the folder's size. Of
    /// two changes that race, at least one therefore sees the other, as reserved or as made.
    async fn reserve_across_nodes(
        &self,
        cluster: &ClusterState,
        bytes: u64,
        credit: u64,
    ) -> Result<SharedReservation> {
        let limit = self.content.limit.saturating_add(credit);
        let own = SharedReservation::new(cluster, self.key.is_home.into(), &self.key.path, bytes);
        for attempt in 0..ATTEMPTS {
            own.publish().await?;
            let seen =
                async { Ok::<_, Error>((own.total().await?, (self.content.measure)().await?)) };
            let seen = seen.await;
            if matches!(seen, Ok((reserved, used)) if used.saturating_add(reserved) <= limit) {
                return Ok(own);
            }
            own.withdraw().await;
            if seen?.1.saturating_add(bytes) > limit {
                break;
            }
            // Both of two racers may have stepped back, so each waits for a time of its own.
            let millis = u64::from_le_bytes(random::bytes()) % (4 << attempt);
            tokio::time::sleep(Duration::from_millis(millis)).await;
        }
        self.doubt();
        Err(self.content.refusal.clone())
    }
}

/// Other errors are refusals, which by the contract change nothing.
fn may_have_changed_something(error: &Error) -> bool {
    use ErrorKind::{Conflict, Corrupt, Io, Unavailable};
    matches!(error.kind(), Conflict | Corrupt | Io | Unavailable)
}
