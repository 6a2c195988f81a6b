//! Makes "check locks and preconditions, then change" one step. Changes to unrelated paths never
//! wait for one another.

use std::hash::BuildHasher;
use std::sync::Arc;

use foldhash::fast::FixedState;
use parking_lot::Mutex;
use tokio::sync::SetOnce;
use vfs_core::VfsPath;
use vfs_db::{Commons, Turn};

/// A request's need for one resolved and folded path.
#[derive(Clone, Debug)]
pub(crate) struct Claim {
    pub key: VfsPath,
    /// Covers everything beneath the path too.
    pub is_deep: bool,
    /// Only reads, so it can stand beside other readers.
    pub is_shared: bool,
}

impl Claim {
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

struct Visitor {
    claims: Vec<Claim>,
    left: SetOnce<()>,
}

/// Each with its [`only_file`], which spares most looks at its claims.
type Visitors = Arc<Mutex<Vec<(Option<u64>, Arc<Visitor>)>>>;

/// A hash of the path, if the claims are to nothing else. Where two differ, neither is in the way.
fn only_file(claims: &[Claim]) -> Option<u64> {
    let [Claim { key, is_deep: false, .. }] = claims else { return None };
    Some(FixedState::default().hash_one(key))
}

/// Visitors wait only for those who came before them, so none starves and none deadlocks.
#[derive(Clone, Default)]
pub(crate) struct Gate {
    visitors: Visitors,
    /// Where other nodes serve the same tree.
    shared: Option<(Commons, &'static str)>,
}

pub(crate) struct Pass {
    visitors: Visitors,
    visitor: Arc<Visitor>,
    pub had_to_wait: bool,
    _shared: Option<Turn>,
}

impl Gate {
    /// With `commons`, the gates of this name on all nodes are one.
    pub fn new(commons: Option<&Commons>, name: &'static str) -> Self {
        Self { visitors: Arc::default(), shared: commons.map(|commons| (commons.clone(), name)) }
    }

    pub fn is_shared(&self) -> bool {
        self.shared.is_some()
    }

    pub async fn enter(&self, claims: Vec<Claim>) -> vfs_core::Result<Pass> {
        let mut pass = self.enter_here(claims).await;
        if let Some((commons, name)) = &self.shared {
            // Only an exclusive turn keeps out those beneath, so the reader of a tree takes one.
            let claims = pass.visitor.claims.iter();
            let paths: Vec<_> =
                claims.map(|claim| (&claim.key, claim.is_deep || !claim.is_shared)).collect();
            (pass._shared, pass.had_to_wait) =
                (Some(Box::pin(commons.turn(name, &paths)).await?), true);
        }
        Ok(pass)
    }

    /// Keeps out only the requests of this process.
    pub async fn enter_here(&self, claims: Vec<Claim>) -> Pass {
        let (file, visitor) =
            (only_file(&claims), Arc::new(Visitor { claims, left: SetOnce::new() }));
        let in_the_way = |(their_file, earlier): &&(Option<u64>, Arc<Visitor>)| {
            let excludes = |theirs| visitor.claims.iter().any(|own| own.excludes(theirs));
            file.zip(*their_file).is_none_or(|(own, theirs)| own == theirs)
                && earlier.claims.iter().any(excludes)
        };
        let ahead: Vec<_> = {
            let mut visitors = self.visitors.lock();
            let ahead = visitors.iter().filter(in_the_way).map(|(_, it)| it.clone()).collect();
            visitors.push((file, visitor.clone()));
            ahead
        };
        let pass = Pass {
            visitors: self.visitors.clone(),
            visitor,
            had_to_wait: !ahead.is_empty(),
            _shared: None,
        };
        for earlier in ahead {
            earlier.left.wait().await;
        }
        pass
    }
}

impl Drop for Pass {
    fn drop(&mut self) {
        self.visitors.lock().retain(|(_, visitor)| !Arc::ptr_eq(visitor, &self.visitor));
        let _ = self.visitor.left.set(());
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    fn claim(path: &str, is_deep: bool, is_shared: bool) -> Vec<Claim> {
        vec![Claim { key: path.parse().unwrap(), is_deep, is_shared }]
    }

    #[tokio::test]
    async fn only_overlapping_changes_wait() {
        let gate = Gate::default();
        let copying = gate.enter_here(claim("/a", true, true)).await;
        for free in [claim("/ab", true, false), claim("/a/f", true, true), claim("/", false, false)]
        {
            assert!(gate.enter_here(free).now_or_never().is_some());
        }
        assert!(gate.enter_here(claim("/", true, false)).now_or_never().is_none());
        let mut writing = Box::pin(gate.enter_here(claim("/a/f", false, false)));
        assert!((&mut writing).now_or_never().is_none());
        assert!(
            gate.enter_here(claim("/a", true, true)).now_or_never().is_none(),
            "it jumped the queue"
        );
        drop(copying);
        let writing = writing.await;
        assert!(writing.had_to_wait);
        assert!(gate.enter_here(claim("/a/f", false, false)).now_or_never().is_none());
        assert!(gate.enter_here(claim("/a/g", false, false)).now_or_never().is_some());
    }
}
