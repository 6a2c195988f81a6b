//! The allowance that a quota gives to history.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Instant;

use parking_lot::Mutex;
use vfs_core::{Error, Result, VfsPath};
use vfs_db::HistoryUse;

use super::meter::PAUSE_FACTOR;
use crate::stores::Backend;

/// Twice the quota, so that the whole of a day ago fits, and as much again of what came since.
const QUOTAS: u64 = 2;
const LEAST_BYTES: u64 = 8 << 20;
const LEAST_RECORD_BYTES: u64 = 32 << 20;
/// History is thinned each time that this part of the allowance has been written.
const STEPS: u64 = 8;
/// What any change counts for towards the next thinning.
const CHANGE_BYTES: u64 = 1024;

/// Keeps one folder's history within its allowance. Whatever enters history was written before, so
/// counting what is written tells when to look, and most changes pay one addition for it.
pub(super) struct HistoryAllowance {
    folder: VfsPath,
    /// Each store that holds a part of the folder, with that part's path in it.
    stores: Vec<(Backend, VfsPath)>,
    bytes: u64,
    /// What has been written since the last thinning began.
    written: AtomicU64,
    /// What thinning has left, if that is too much, and when it is worth trying again.
    excess: Mutex<Option<(HistoryUse, Instant)>>,
    thinning: tokio::sync::Mutex<()>,
}

impl HistoryAllowance {
    pub fn new(folder: &VfsPath, stores: Vec<(Backend, VfsPath)>, quota: u64) -> Self {
        let bytes = quota.saturating_mul(QUOTAS).max(LEAST_BYTES);
        // Nothing is known of what was written before the start, so the first step is shorter.
        let (written, (excess, thinning)) = ((bytes / STEPS / 2).into(), Default::default());
        Self { folder: folder.clone(), stores, bytes, written, excess, thinning }
    }

    /// Makes room for a change that writes so many `bytes`, or refuses it.
    pub async fn admit(&self, bytes: u64, is_replacing: bool) -> Result<()> {
        if self.stores.is_empty() {
            return Ok(());
        }
        self.written.fetch_add(bytes.min(self.bytes).saturating_add(CHANGE_BYTES), SeqCst);
        if self.is_due() {
            Box::pin(self.thin()).await;
        }
        self.check(is_replacing)
    }

    /// Refuses a change if the last thinning left too much.
    pub fn check(&self, is_replacing: bool) -> Result<()> {
        self.excess.lock().map_or(Ok(()), |(left, _)| self.judge(left, is_replacing))
    }

    fn is_due(&self) -> bool {
        self.written.load(SeqCst) > self.bytes / STEPS
            || self.excess.lock().is_some_and(|(_, retry)| retry <= Instant::now())
    }

    async fn thin(&self) {
        let _alone = self.thinning.lock().await;
        if !self.is_due() {
            return;
        }
        self.written.store(0, SeqCst);
        let (started, mut excess) = (Instant::now(), None);
        for (store, path) in &self.stores {
            match thin(store, path, self.bytes).await {
                Ok(left) => excess = excess.or(self.judge(left, true).is_err().then_some(left)),
                // Damage in the past must not keep anyone from saving.
                Err(error) => tracing::warn!(cause = ?error.to_string(), "cannot thin history"),
            }
        }
        let retry = Instant::now() + started.elapsed() * PAUSE_FACTOR;
        *self.excess.lock() = excess.map(|left| (left, retry));
    }

    /// New files add no history until they are deleted, so they are let through for longer.
    fn judge(&self, left: HistoryUse, is_replacing: bool) -> Result<()> {
        let (bytes, records) = (self.bytes, self.bytes.max(LEAST_RECORD_BYTES));
        let most = if is_replacing { bytes } else { bytes.saturating_add(bytes / 2) };
        // A quota that is only a little larger may bring the same least allowance.
        let remedy = |needed: u64| {
            let quota = needed / QUOTAS;
            format!("ask for a quota of more than {quota} bytes, or for history to be purged")
        };
        let cause = if left.record_bytes > records {
            let end = match left.is_forever {
                true => "they are kept forever",
                false => "they go when their history expires, after seven days at the least",
            };
            format!(
                "the quota allows {records} bytes for the records of changes, and there have been \
                 too many; {end}; {}",
                remedy(left.record_bytes)
            )
        } else if left.protected_bytes > most {
            let reason = if left.is_forever {
                "all of it is kept forever;"
            } else if left.lasting_bytes > most {
                "it is in deleted folders that must stay whole, for a snapshot or for other history \
                 in them;"
            } else {
                "none of it may go yet, such as what files held a day ago; try again in 24 hours, or"
            };
            let remedy = remedy(left.protected_bytes);
            format!("the quota allows {bytes} bytes of history, and {reason} {remedy}")
        } else {
            return Ok(());
        };
        Err(Error::over_quota().at(&self.folder).because(cause))
    }
}

async fn thin(store: &Backend, path: &VfsPath, allowance: u64) -> Result<HistoryUse> {
    match store {
        Backend::Store(db) => db.thin_history(path, allowance).await,
        Backend::Folder(folder) => {
            let (found, mut left) =
                (folder.thin_history(path, allowance).await?, HistoryUse::default());
            (left.protected_bytes, left.record_bytes) = (found.protected_bytes, found.record_bytes);
            left.is_forever = found.is_forever;
            Ok(left)
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_refusal_names_only_remedies_that_work() {
        let judge = |quota, left| {
            HistoryAllowance::new(&VfsPath::root(), Vec::new(), quota).judge(left, true)
        };
        let much = 100_000_000;
        for (bytes, is_forever, waiting_helps) in [
            ([much, 0, 0], false, true),
            ([much, 0, 0], true, false),
            ([0, much, 0], false, true),
            ([0, much, 0], true, false),
            ([0, much, much], false, false),
        ] {
            let mut left = HistoryUse::default();
            [left.record_bytes, left.protected_bytes, left.lasting_bytes] = bytes;
            left.is_forever = is_forever;
            let text = judge(1000, left).unwrap_err().to_string();
            assert_eq!(text.contains("expires") || text.contains("again"), waiting_helps, "{text}");
            assert!(text.contains("more than 50000000 bytes") && text.contains("purged"), "{text}");
            judge(50_000_001, left).unwrap();
        }
    }
}
