//! Keeps a copy of the database, such as a physical clone, from deleting what the original needs.
//!
//! A database keeps leaving *marks* in the bucket: empty objects under random names, which it has
//! recorded first. It removes only marks that it knows, and never its newest. So after a copy is
//! made, each of the two leaves a mark that the other does not know, and that stays. Deletion waits
//! long enough for that to happen, and stops at the sight of such a mark.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use vfs_core::Result;

use super::Bucket;
use crate::postgres::database::Database;

/// The time between two marks of a process, unless deletion waits less than four times as long.
const MARK_INTERVAL: Duration = Duration::from_secs(600);

/// A row outlives its mark by far, since a node that was paused may write or list that late.
const FORGET: &str =
    "DELETE FROM ourdav.marks WHERE made < now() - interval '30 days' AND name <> ALL($1)";
const WAITING: &str =
    "SELECT coalesce(sum(header + bytes), 0)::bigint FROM ourdav.packs WHERE is_doomed";

/// What keeps erased content in the bucket of a store in PostgreSQL.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct BucketStatus {
    /// The bytes of the packs that nothing refers to, and that have not been deleted yet.
    pub waiting_bytes: u64,
    /// How long each of those waits.
    pub delete_after: Duration,
    /// Whether a copy of the database has used the bucket too, so that nothing is deleted.
    pub is_fenced: bool,
    /// Whether the bucket keeps deleted objects as earlier versions.
    pub keeps_versions: bool,
}

/// This database's marks in the bucket, and what it has seen of another's.
pub(crate) struct Fence {
    database: Arc<Database>,
    bucket: Arc<Bucket>,
    pub delete_after: Duration,
    is_fenced: AtomicBool,
    keeps_versions: AtomicBool,
}

/// The names of the marks in the bucket.
struct Marks {
    /// Oldest first.
    own: Vec<String>,
    foreign: Vec<String>,
}

impl Fence {
    pub(in crate::postgres) fn new(
        database: Arc<Database>,
        bucket: Arc<Bucket>,
        delete_after: Duration,
    ) -> Arc<Self> {
        let (is_fenced, keeps_versions) = Default::default();
        Arc::new(Self { database, bucket, delete_after, is_fenced, keeps_versions })
    }

    /// The bucket is read first: by then, every mark of this database that it shows has its row.
    async fn marks(&self) -> Result<Marks> {
        let names = self.bucket.marks().await?;
        let known = "SELECT name, number FROM ourdav.marks WHERE name = ANY($1)";
        let rows = self.database.query(known, &[&names]).await?;
        let numbers: HashMap<String, i64> =
            rows.iter().map(|row| (row.get(0), row.get(1))).collect();
        let (mut own, foreign): (Vec<_>, _) =
            names.into_iter().partition(|name| numbers.contains_key(name));
        own.sort_by_key(|name| numbers[name]);
        Ok(Marks { own, foreign })
    }

    /// Like [`marks`](Self::marks), and logs when another's appear.
    async fn look(&self) -> Result<Marks> {
        let marks = self.marks().await?;
        let is_fenced = !marks.foreign.is_empty();
        if !self.is_fenced.swap(is_fenced, Relaxed) && is_fenced {
            tracing::error!(
                "another copy of this database has used its --blobs, so neither deletes content. \
                 Stop all that uses the wrong copy, and run one command on the right one with \
                 take_over=true in the URL"
            );
        }
        Ok(marks)
    }

    pub async fn allows_deletion(&self) -> Result<bool> {
        Ok(self.look().await?.foreign.is_empty())
    }

    /// Leaves a new mark, looks for another database's, and removes the older ones of this one.
    pub async fn renew(&self) -> Result<()> {
        // Not fastrand, whose state a clone of a running machine would share.
        let mut random = [0; 16];
        getrandom::fill(&mut random).map_err(|error| std::io::Error::other(error.to_string()))?;
        let name = format!("{:032x}", u128::from_le_bytes(random));
        self.database.query("INSERT INTO ourdav.marks (name) VALUES ($1)", &[&name]).await?;
        self.keeps_versions.store(self.bucket.write_mark(&name).await?, Relaxed);
        let Marks { own, .. } = self.look().await?;
        self.bucket.delete_marks(&own[..own.len().saturating_sub(1)]).await?;
        self.database.query(FORGET, &[&own]).await.map(drop)
    }

    /// Like [`renew`](Self::renew), for a caller that can go on without.
    pub async fn try_to_renew(&self) {
        if let Err(error) = self.renew().await {
            tracing::warn!(%error, "cannot leave this database's mark in the bucket");
        }
    }

    /// Renews the mark for as long as the fence is in use.
    pub fn keep_renewing(self: &Arc<Self>) {
        let interval = match self.delete_after {
            Duration::ZERO => MARK_INTERVAL,
            wait => (wait / 4).clamp(Duration::from_secs(1), MARK_INTERVAL),
        };
        let fence = Arc::downgrade(self);
        self.database.handle.spawn(async move {
            loop {
                tokio::time::sleep(interval).await;
                let Some(fence) = fence.upgrade() else { return };
                fence.try_to_renew().await;
            }
        });
    }

    /// Removes the marks of other databases. All waits begin anew, so that a copy which is still in
    /// use has the time to leave another.
    pub async fn take_over(&self) -> Result<()> {
        let wait_anew = "UPDATE ourdav.packs SET doomed_at = clock_timestamp() WHERE is_doomed";
        self.database.query(wait_anew, &[]).await?;
        self.bucket.delete_marks(&self.marks().await?.foreign).await
    }

    /// Blocks. The marks are as they were last seen.
    pub fn status(&self) -> Result<BucketStatus> {
        let waiting = self.database.wait(self.database.query(WAITING, &[]))?;
        Ok(BucketStatus {
            waiting_bytes: waiting[0].get::<_, i64>(0) as u64,
            delete_after: self.delete_after,
            is_fenced: self.is_fenced.load(Relaxed),
            keeps_versions: self.keeps_versions.load(Relaxed),
        })
    }
}
