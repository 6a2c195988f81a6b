//! Group commit for folders: concurrent changes to one folder share its syncs.

use std::collections::HashMap;
use std::io;
use std::sync::Arc;

use parking_lot::{Condvar, Mutex, MutexGuard};

/// The folders being synced, by device and inode.
#[derive(Default)]
pub(crate) struct FolderSyncs(Mutex<HashMap<(u64, u64), Arc<Folder>>>);

/// One folder's syncs, and the callers that wait for them.
#[derive(Default)]
struct Folder {
    syncs: Mutex<Syncs>,
    ended: Condvar,
}

/// The count of a folder's syncs. They run one at a time, and are numbered from 1.
#[derive(Default)]
struct Syncs {
    begun: u64,
    ended: u64,
    last_failure: Option<(u64, io::Error)>,
}

impl FolderSyncs {
    /// Returns once a sync that began after this call has ended, running `sync` if no other does.
    pub fn share(
        &self,
        identity: (u64, u64),
        sync: impl FnOnce() -> io::Result<()>,
    ) -> io::Result<()> {
        let folder = self.0.lock().entry(identity).or_default().clone();
        let outcome = folder.share(sync);
        let mut all = self.0.lock();
        drop(folder);
        if all.get(&identity).is_some_and(|folder| Arc::strong_count(folder) == 1) {
            all.remove(&identity);
        }
        outcome
    }
}

impl Folder {
    fn share(&self, sync: impl FnOnce() -> io::Result<()>) -> io::Result<()> {
        let mut syncs = self.syncs.lock();
        // A sync that is under way may have missed the caller's change, so the next one is needed. It may
        // also have included the change and lost it, so its failure counts too.
        let (first_concerned, needed) = (syncs.ended + 1, syncs.begun + 1);
        self.ended.wait_while(&mut syncs, |syncs| syncs.ended < needed.min(syncs.begun));
        if syncs.ended < needed {
            syncs.begun = needed;
            if let Err(error) = MutexGuard::unlocked(&mut syncs, sync) {
                syncs.last_failure = Some((needed, error));
            }
            syncs.ended = needed;
            self.ended.notify_all();
        }
        match &syncs.last_failure {
            Some((number, error)) if *number >= first_concerned => {
                Err(io::Error::new(error.kind(), error.to_string()))
            }
            _ => Ok(()),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

    use super::*;

    /// Runs a sync that ends with `first` once three more callers wait. Gives their outcomes, and
    /// how many syncs they ran.
    fn behind(first: io::Result<()>) -> ([bool; 3], usize) {
        let (all, count) = (FolderSyncs::default(), AtomicUsize::new(0));
        let follow = || all.share((1, 2), || Ok(_ = count.fetch_add(1, SeqCst))).is_ok();
        let outcomes = std::thread::scope(|scope| {
            let mut followers = None;
            let _ = all.share((1, 2), || {
                followers = Some([(); 3].map(|()| scope.spawn(follow)));
                let folder = all.0.lock()[&(1, 2)].clone();
                while folder.ended.notify_all() < 3 {
                    std::thread::sleep(std::time::Duration::from_millis(5));
                }
                first
            });
            followers.unwrap().map(|follower| follower.join().unwrap())
        });
        assert!(all.0.lock().is_empty());
        (outcomes, count.into_inner())
    }

    #[test]
    fn those_who_come_during_a_sync_share_the_next() {
        assert_eq!(behind(Ok(())), ([true; 3], 1));
    }

    #[test]
    fn a_failure_reaches_all_whose_changes_it_may_have_dropped() {
        assert_eq!(behind(Err(io::Error::other("injected"))).0, [false; 3]);
    }
}
