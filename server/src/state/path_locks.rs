//! Path locks, which make "check, then change" one step. Changes to unrelated paths never
//! wait for one another.

use std::hash::BuildHasher;
use std::sync::Arc;
use std::time::SystemTime;

use foldhash::fast::FixedState;
use parking_lot::Mutex;
use tokio::sync::SetOnce;
use vfs_core::VfsPath;
use vfs_db::{AdvisoryLock, ClusterState, FoundNote};

use super::Note;
use super::database::decode_around;
use crate::http::HttpResult;

/// A lock that is wanted on one resolved and folded path.
#[derive(Clone, Debug)]
pub(crate) struct PathClaim {
    pub key: VfsPath,
    /// Covers everything beneath the path too.
    pub is_deep: bool,
    /// Only reads, so it can stand beside other readers.
    pub is_shared: bool,
}

impl PathClaim {
    pub fn tree(key: VfsPath) -> Self {
        Self { key, is_deep: true, is_shared: false }
    }

    fn covers(&self, other: &Self) -> bool {
        if self.is_deep { other.key.starts_with(&self.key) } else { other.key == self.key }
    }

    fn excludes(&self, other: &Self) -> bool {
        !(self.is_shared && other.is_shared) && (self.covers(other) || other.covers(self))
    }
}

/// A request that holds its locks or waits for them.
struct Waiter {
    claims: Vec<PathClaim>,
    left: SetOnce<()>,
}

/// The waiters in order of arrival, each with its [`only_file`].
type Queue = Arc<Mutex<Vec<(Option<u64>, Arc<Waiter>)>>>;

/// A hash of the path, if the claims are for that one entry alone. Two waiters whose hashes differ
/// cannot conflict, which spares comparing their paths.
fn only_file(claims: &[PathClaim]) -> Option<u64> {
    let [PathClaim { key, is_deep: false, .. }] = claims else { return None };
    Some(FixedState::default().hash_one(key))
}

/// Reader-writer locks on paths and trees. A request waits only for those that came before it, so
/// none starves and none deadlocks.
#[derive(Clone, Default)]
pub(crate) struct PathLocks {
    queue: Queue,
    /// Where other nodes serve the same tree.
    cluster: Option<(ClusterState, &'static str)>,
}

/// Path locks that are held until this is dropped.
pub(crate) struct PathLockGuard {
    queue: Queue,
    waiter: Arc<Waiter>,
    pub had_to_wait: bool,
    on_other_nodes: Option<Box<ClusterLock>>,
}

/// The part of a [`PathLockGuard`] that other nodes see, with the notes that were read along with it.
struct ClusterLock {
    _lock: AdvisoryLock,
    kinds: &'static [&'static str],
    notes: Vec<FoundNote>,
    granted: SystemTime,
}

impl PathLockGuard {
    /// The notes on a claimed `key` and its ancestors, as of when the locks were granted. None unless
    /// they [came with the locks](PathLocks::lock_with_notes).
    pub fn notes_along<T: Note>(&self, key: &VfsPath) -> HttpResult<Option<Vec<Arc<T>>>> {
        let held = self.on_other_nodes.as_ref().filter(|held| held.kinds.contains(&T::KIND));
        let Some(held) = held else { return Ok(None) };
        let found = held.notes.iter().filter(|note| note.kind == T::KIND);
        let found = found.map(|note| (&note.content[..], held.granted + note.life));
        decode_around(found, key, false).map(Some)
    }
}

impl PathLocks {
    /// Locks that also keep out those of the same `realm` on other nodes.
    pub(super) fn across_nodes(state: ClusterState, realm: &'static str) -> Self {
        Self { queue: Arc::default(), cluster: Some((state, realm)) }
    }

    pub fn are_across_nodes(&self) -> bool {
        self.cluster.is_some()
    }

    pub async fn lock(&self, claims: Vec<PathClaim>) -> vfs_core::Result<PathLockGuard> {
        self.lock_with_notes(claims, &[]).await
    }

    /// Where locks take a round trip, that one also brings the notes of these `kinds`.
    pub async fn lock_with_notes(
        &self,
        claims: Vec<PathClaim>,
        kinds: &'static [&'static str],
    ) -> vfs_core::Result<PathLockGuard> {
        let mut held = self.lock_on_this_node(claims).await;
        if let Some((cluster_state, name)) = &self.cluster {
            // A shared advisory lock does not keep out changes beneath its path, so the reader of a
            // tree takes an exclusive one.
            let claims = held.waiter.claims.iter();
            let paths: Vec<_> =
                claims.map(|claim| (&claim.key, claim.is_deep || !claim.is_shared)).collect();
            let (_lock, notes) = Box::pin(cluster_state.lock_paths(name, &paths, kinds)).await?;
            let lock = ClusterLock { _lock, kinds, notes, granted: SystemTime::now() };
            (held.on_other_nodes, held.had_to_wait) = (Some(lock.into()), true);
        }
        Ok(held)
    }

    /// Keeps out only the requests of this process.
    pub async fn lock_on_this_node(&self, claims: Vec<PathClaim>) -> PathLockGuard {
        let (file, waiter) =
            (only_file(&claims), Arc::new(Waiter { claims, left: SetOnce::new() }));
        let in_the_way = |(their_file, earlier): &&(Option<u64>, Arc<Waiter>)| {
            let excludes = |theirs| waiter.claims.iter().any(|own| own.excludes(theirs));
            file.zip(*their_file).is_none_or(|(own, theirs)| own == theirs)
                && earlier.claims.iter().any(excludes)
        };
        let ahead: Vec<_> = {
            let mut queue = self.queue.lock();
            let ahead = queue.iter().filter(in_the_way).map(|(_, it)| it.clone()).collect();
            queue.push((file, waiter.clone()));
            ahead
        };
        let held = PathLockGuard {
            queue: self.queue.clone(),
            waiter,
            had_to_wait: !ahead.is_empty(),
            on_other_nodes: None,
        };
        for earlier in ahead {
            earlier.left.wait().await;
        }
        held
    }
}

impl Drop for PathLockGuard {
    fn drop(&mut self) {
        self.queue.lock().retain(|(_, waiter)| !Arc::ptr_eq(waiter, &self.waiter));
        let _ = self.waiter.left.set(());
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    fn claim(path: &str, is_deep: bool, is_shared: bool) -> Vec<PathClaim> {
        vec![PathClaim { key: path.parse().unwrap(), is_deep, is_shared }]
    }

    #[tokio::test]
    async fn only_overlapping_changes_wait() {
        let path_locks = PathLocks::default();
        let copying = path_locks.lock_on_this_node(claim("/a", true, true)).await;
        for free in [claim("/ab", true, false), claim("/a/f", true, true), claim("/", false, false)]
        {
            assert!(path_locks.lock_on_this_node(free).now_or_never().is_some());
        }
        assert!(path_locks.lock_on_this_node(claim("/", true, false)).now_or_never().is_none());
        let mut writing = Box::pin(path_locks.lock_on_this_node(claim("/a/f", false, false)));
        assert!((&mut writing).now_or_never().is_none());
        assert!(
            path_locks.lock_on_this_node(claim("/a", true, true)).now_or_never().is_none(),
            "it jumped the queue"
        );
        drop(copying);
        let writing = writing.await;
        assert!(writing.had_to_wait);
        assert!(path_locks.lock_on_this_node(claim("/a/f", false, false)).now_or_never().is_none());
        assert!(path_locks.lock_on_this_node(claim("/a/g", false, false)).now_or_never().is_some());
    }
}
