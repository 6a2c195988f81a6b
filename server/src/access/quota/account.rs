//! One folder's quota, and the steps that every change beneath that folder goes through.

use std::collections::HashMap;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use parking_lot::Mutex;
use vfs_core::{Error, ErrorKind, Result, Vfs, VfsPath};
use vfs_db::ClusterState;

use super::history::HistoryAllowance;
use super::measure::{self, ENTRY_BYTES, Usage};
use super::meter::{Budget, Meter, Reservation, Schedule};
use crate::auth::random;
use crate::state::{SharedGrowth, SharedReservation};
use crate::stores::Backend;

/// A store knows its size, so measuring it is cheap.
const OF_STORE: Schedule =
    Schedule { life: Some(Duration::from_secs(1)), pause: None, step: u64::MAX };
/// A plain folder must be walked.
const OF_PLAIN_FOLDER: Schedule = Schedule {
    life: Some(Duration::from_secs(600)),
    pause: Some(Duration::from_secs(1)),
    step: u64::MAX,
};
/// Entries and properties may take this part of the quota, and at least so many bytes.
const METADATA_PART: u64 = 4;
const LEAST_METADATA_BYTES: u64 = 4 << 20;
/// Uploads under way may hold twice the quota and this much more. Each can count on the room of the
/// file that it replaces, so the quota alone does not bound them.
const SPARE_ARRIVING_BYTES: u64 = 4 << 20;
/// Other nodes' entries and properties show only in a walk, so a node walks each time that it has
/// added this part of their allowance.
const STEPS: u64 = 8;
/// How often a change tries for room that other nodes have reserved. The waits add up to about
/// two seconds.
const ATTEMPTS: u32 = 10;

/// The mounts of a tree, each with its backend if that is one of ours.
pub(crate) type Mounts = Vec<(VfsPath, Option<Backend>)>;

/// Names a quota across reloads and nodes.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) struct QuotaKey {
    /// A home may be a mount too, with both quotas.
    pub is_home: bool,
    /// The folder's path among all mounts.
    pub path: VfsPath,
}

/// The meters of one quota.
#[derive(Clone, Default)]
struct Meters {
    content: Arc<Meter>,
    metadata: Arc<Meter>,
    arriving: Arc<Meter>,
    growth: Arc<OnceLock<Arc<SharedGrowth>>>,
}

/// The counts of all quotas, which outlive a reload. Clones share them.
#[derive(Clone, Default)]
pub(crate) struct QuotaLedger {
    meters: Arc<Mutex<HashMap<QuotaKey, Meters>>>,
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
    pub added: Usage,
    pub removed: Usage,
    /// It only takes something away, which is always allowed.
    pub is_removal: bool,
    /// It copies out of history, which must not be thinned before that is done.
    pub is_restore: bool,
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
    pub metadata: Budget,
    pub history: HistoryAllowance,
    /// The bytes of uploads under way.
    pub arriving: Arc<Meter>,
    /// Whether a plain folder holds a part of it.
    pub is_walked: bool,
    key: QuotaKey,
    /// The other nodes, if each change has to reserve its room where they see it.
    cluster: Option<ClusterState>,
    /// How they learn what it has added, unless a store tells them.
    growth: Option<Arc<SharedGrowth>>,
}

/// The mounts that hold a part of `folder`.
fn mounts_of<'a>(
    mounts: &'a Mounts,
    folder: &'a VfsPath,
) -> impl Iterator<Item = &'a (VfsPath, Option<Backend>)> {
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
        let is_walked =
            mounts_of(mounts, folder).any(|(_, it)| !matches!(it, Some(Backend::Store(_))));
        let meters = ledger.meters.lock().entry(key.clone()).or_default().clone();
        let step = |limit| if ledger.cluster.is_some() { limit / STEPS } else { u64::MAX };
        let refusal = |cause| Error::over_quota().at(folder).because(cause);
        let content = Budget {
            meter: meters.content,
            limit,
            schedule: if is_walked { OF_PLAIN_FOLDER } else { OF_STORE },
            measure: measure::content_of(fs, folder),
            refusal: refusal(format!("the quota of {limit} bytes would be exceeded")),
        };
        let allowance = (limit / METADATA_PART).max(LEAST_METADATA_BYTES);
        let metadata = Budget {
            meter: meters.metadata,
            limit: allowance,
            schedule: Schedule { life: None, step: step(allowance), ..OF_PLAIN_FOLDER },
            measure: measure::metadata_of(fs, folder),
            refusal: refusal(format!(
                "the quota allows {allowance} bytes for entries and properties, and each file or \
                 folder counts as {ENTRY_BYTES}"
            )),
        };
        let stores = mounts_of(mounts, folder)
            .filter_map(|(mount, store)| Some((store.clone()?, folder.skip(mount.depth()))));
        let growth = ledger.cluster.as_ref().filter(|_| is_walked).map(|cluster| {
            let new = || SharedGrowth::new(cluster, key.is_home.into(), &key.path).into();
            meters.growth.get_or_init(new).clone()
        });
        let account = Self {
            content,
            metadata,
            history: HistoryAllowance::new(folder, stores.collect(), limit),
            arriving: meters.arriving,
            is_walked,
            key,
            cluster: ledger.cluster.clone(),
            growth,
        };
        // A reload may have put other storage there.
        account.doubt();
        account
    }

    /// Notes that the folder has changed in a way that could not be booked.
    pub fn doubt(&self) {
        self.content.meter.doubt();
        self.metadata.meter.doubt();
    }

    /// The bytes of content in use, with the latest changes of other nodes.
    pub async fn used(&self) -> Result<u64> {
        if self.cluster.is_some() && !self.is_walked {
            self.content.recheck().await?;
        } else {
            self.learn_growth().await?;
            self.content.refresh(0).await?;
        }
        Ok(self.content.used())
    }

    /// Books what other nodes have added in a plain folder. What they removed shows in the next walk.
    async fn learn_growth(&self) -> Result<()> {
        let Some(shared) = &self.growth else { return Ok(()) };
        let book = |bytes| {
            self.content.meter.book(bytes);
            // The last walk may have found them already.
            self.content.meter.doubt();
        };
        shared.learn(book).await
    }

    /// The bytes in use with all that any node has settled. A count of more than `room` is checked.
    async fn used_by_all_nodes(&self, room: u64) -> Result<u64> {
        if !self.is_walked {
            return (self.content.measure)().await;
        }
        self.learn_growth().await?;
        if self.content.used() > room {
            self.content.recheck().await?;
        }
        Ok(self.content.used())
    }

    /// Lets an upload hold so many `bytes` on the disk until it ends.
    pub fn admit_arriving(&self, held: &mut Reservation, bytes: u64) -> Result<()> {
        let limit = self.content.limit.saturating_mul(2).saturating_add(SPARE_ARRIVING_BYTES);
        if bytes > held.bytes() && !held.try_hold(bytes, limit) {
            let cause =
                format!("the quota allows {limit} bytes of uploads at once; try again later");
            return Err(self.content.refusal.clone().because(cause));
        }
        Ok(())
    }

    /// Runs the `work` of a change that holds no room yet, and does just what is expected.
    pub async fn run_as_expected<T>(
        &self,
        change: Change,
        work: impl Future<Output = Result<T>>,
    ) -> Result<T> {
        let held = self.content.meter.reservation();
        self.run(held, change, work, |_| (change.added, change.removed)).await
    }

    /// Reserves room for a `change`, beyond the `content` that is held for it already, and runs its
    /// `work`. `outcome` tells what the work has really added and removed.
    pub async fn run<T>(
        &self,
        mut content: Reservation,
        change: Change,
        work: impl Future<Output = Result<T>>,
        outcome: impl FnOnce(&T) -> (Usage, Usage),
    ) -> Result<T> {
        let mut metadata = self.metadata.meter.reservation();
        let shared = self.reserve(&mut content, &mut metadata, change).await?;
        let sway =
            |added: u64, removed| if change.is_unsized { u64::MAX } else { added.max(removed) };
        content.begin(sway(change.added.content, change.removed.content));
        metadata.begin(sway(change.added.metadata, change.removed.metadata));
        let result = match &shared {
            Some(shared) => Box::pin(shared.keep_during(work)).await,
            None => work.await,
        };
        let done = match &result {
            Ok(done) => Some(outcome(done)),
            Err(error) => (!may_have_changed_something(error)).then(Default::default),
        };
        if let Some((added, removed)) = done {
            content.settle(added.content, removed.content);
            metadata.settle(added.metadata, removed.metadata);
        }
        if let Some(shared) = shared {
            let (added, removed) = done.unwrap_or((change.added, change.removed));
            let announced = match &self.growth {
                Some(growth) => {
                    growth.announce(added.content.saturating_sub(removed.content)).await
                }
                None => Ok(()),
            };
            // Otherwise the reservation stands in for the growth, until it expires.
            if announced.is_ok() {
                shared.withdraw().await;
            }
        }
        result
    }

    async fn reserve(
        &self,
        content: &mut Reservation,
        metadata: &mut Reservation,
        change: Change,
    ) -> Result<Option<SharedReservation>> {
        let Change { added, removed, .. } = change;
        let growth = added.content.saturating_sub(removed.content);
        let credit = change.credit.saturating_add(removed.content.saturating_sub(added.content));
        let must_fit = growth > 0 || change.must_fit;
        if change.is_unsized || added.content.max(removed.content) > 0 || must_fit {
            self.content.refresh(growth).await?;
        }
        if must_fit {
            self.content.reserve(content, growth, credit).await?;
        }
        if let growth @ 1.. = added.metadata.saturating_sub(removed.metadata) {
            self.metadata.refresh(growth).await?;
            self.metadata.reserve(metadata, growth, 0).await?;
        }
        if change.is_restore {
            self.history.check(false)?;
        } else if !change.is_removal {
            let is_replacing = removed.content > 0 || removed.metadata > ENTRY_BYTES;
            self.history.admit(added.content.saturating_add(added.metadata), is_replacing).await?;
        }
        match self.cluster.as_ref().filter(|_| must_fit) {
            Some(cluster) => {
                Box::pin(self.reserve_across_nodes(cluster, growth, credit)).await.map(Some)
            }
            None => Ok(None),
        }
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
            let used = self.used_by_all_nodes(limit.saturating_sub(bytes));
            let seen = async { Ok::<_, Error>((own.total().await?, used.await?)) };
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
        self.content.meter.doubt();
        Err(self.content.refusal.clone())
    }
}

/// Other errors are refusals, which by the contract change nothing.
fn may_have_changed_something(error: &Error) -> bool {
    use ErrorKind::{Conflict, Corrupt, Io, Unavailable};
    matches!(error.kind(), Conflict | Corrupt | Io | Unavailable)
}
