//! Write locks (RFC 4918 §6, §7). Every call takes the time, so that no test has to sleep.

mod set;

use std::fmt::Write;
use std::sync::Arc;
use std::time::SystemTime;

use axum::http::StatusCode;
use serde::{Deserialize, Serialize};
use vfs_core::{Durability, VfsPath};

pub(crate) use self::set::LockSet;
use super::clients::Client;
use super::{DavRequest, limits};
use crate::http::markup::push_escaped;
use crate::http::{HttpError, HttpResult};
use crate::state::{Note, NoteCounts, Notes};

pub(crate) const TOKEN_SCHEME: &str = "opaquelocktoken:";

/// A WebDAV write lock, as it is stored.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Lock {
    pub token: String,
    /// The locked path as the client named it.
    pub root: VfsPath,
    /// That path resolved and folded.
    pub key: VfsPath,
    pub is_on_collection: bool,
    pub is_deep: bool,
    pub is_shared: bool,
    /// The only one who may use the token; none for an anonymous caller.
    pub user: Option<Arc<str>>,
    /// The content of the client's `owner` element, as XML.
    pub owner: Option<String>,
    pub expires: SystemTime,
}

impl Lock {
    pub fn write_active(&self, out: &mut String, request: &DavRequest, now: SystemTime) {
        let scope = if self.is_shared { "shared" } else { "exclusive" };
        let depth = if self.is_deep { "infinity" } else { "0" };
        let seconds = self.expires.duration_since(now).unwrap_or_default().as_secs_f64().ceil();
        let _ = write!(
            out,
            "<D:activelock><D:lockscope><D:{scope}/></D:lockscope>\
             <D:locktype><D:write/></D:locktype><D:depth>{depth}</D:depth>"
        );
        out.extend(self.owner.iter().flat_map(|owner| ["<D:owner>", owner, "</D:owner>"]));
        let _ = write!(out, "<D:timeout>Second-{seconds}</D:timeout>");
        // Where a token alone is enough to unlock, it is a secret.
        if self.user == request.user || !request.settings.switches.office_anonymous {
            out.extend(["<D:locktoken><D:href>", &self.token, "</D:href></D:locktoken>"]);
        }
        if request.client != Client::OldOffice {
            out.push_str("<D:lockroot><D:href>");
            push_escaped(out, &request.href_of(&self.root, self.is_on_collection));
            out.push_str("</D:href></D:lockroot>");
        }
        out.push_str("</D:activelock>");
    }
}

impl Note for Lock {
    const KIND: &str = "lock";
    const FOLDER: &str = "locks";

    fn name(&self) -> String {
        self.token.trim_start_matches(TOKEN_SCHEME).to_owned()
    }

    fn key(&self) -> &VfsPath {
        &self.key
    }

    fn user(&self) -> &Option<Arc<str>> {
        &self.user
    }

    fn expires(&self) -> Option<SystemTime> {
        Some(self.expires)
    }

    fn set_expires(&mut self, time: SystemTime) {
        self.expires = time;
    }
}

/// Every [`Lock`], on all nodes.
pub(crate) struct Locks(pub(super) Arc<dyn Notes<Lock>>);

fn check_room(NoteCounts { all, of_user, at_key }: NoteCounts) -> HttpResult<()> {
    let exceeded = if all >= limits::LOCKS {
        format!("the server holds at most {} locks", limits::LOCKS)
    } else if of_user >= limits::LOCKS_PER_USER {
        format!("a user holds at most {} locks", limits::LOCKS_PER_USER)
    } else if at_key >= limits::LOCKS_PER_RESOURCE {
        format!("a resource has at most {} locks", limits::LOCKS_PER_RESOURCE)
    } else {
        return Ok(());
    };
    Err(HttpError::new(StatusCode::FORBIDDEN, exceeded))
}

impl Locks {
    pub fn may_have_any(&self) -> bool {
        self.0.may_have_any()
    }

    /// The live locks on `key` and its ancestors, and if wanted, on its descendants.
    pub async fn around(
        &self,
        key: &VfsPath,
        with_descendants: bool,
        now: SystemTime,
    ) -> HttpResult<LockSet> {
        Ok(self.0.around(key, with_descendants, now).await?.into_iter().collect())
    }

    /// Adds a lock that was found not to conflict.
    pub async fn add(&self, lock: Arc<Lock>, now: SystemTime) -> HttpResult<()> {
        check_room(self.0.count_beside(&lock, now).await?)?;
        let stored = self.replace(lock.clone()).await;
        if stored.is_err() {
            // Nobody learns its token, so it must not hold.
            let _ = self.remove(vec![lock]).await;
        }
        stored
    }

    /// Stores a lock durably, in place of any with its token.
    pub async fn replace(&self, lock: Arc<Lock>) -> HttpResult<()> {
        self.0.put(lock, Durability::Synced).await
    }

    pub async fn remove_all_of(&self, user: &str, now: SystemTime) -> HttpResult<()> {
        let mut locks = self.0.around(&VfsPath::root(), true, now).await?;
        locks.retain(|lock| lock.user.as_deref() == Some(user));
        self.remove(locks).await
    }

    pub async fn remove(&self, locks: Vec<Arc<Lock>>) -> HttpResult<()> {
        self.0.remove(locks, Durability::Synced).await
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::state::{Cluster, SingleNode};

    #[tokio::test]
    async fn expired_locks_vanish_and_give_their_room_back() {
        let (locks, start) =
            (Locks(SingleNode::default().notes().unwrap()), SystemTime::UNIX_EPOCH);
        let later = start + std::time::Duration::from_secs(60);
        let lock = |n: usize| {
            let key: VfsPath = format!("/{n}").parse().unwrap();
            let (token, root, user, owner) = (n.to_string(), key.clone(), Some("ann".into()), None);
            let (is_on_collection, is_deep, is_shared) = (false, false, false);
            Arc::new(Lock {
                token,
                root,
                key,
                is_on_collection,
                is_deep,
                is_shared,
                user,
                owner,
                expires: later,
            })
        };
        for n in 0..limits::LOCKS_PER_USER {
            locks.add(lock(n), start).await.unwrap();
        }
        let refused = locks.add(lock(usize::MAX), start).await.unwrap_err();
        assert_eq!(refused.cause, "a user holds at most 10000 locks");
        assert!(!locks.around(&lock(7).key, false, start).await.unwrap().is_empty());
        assert!(locks.around(&lock(7).key, false, later).await.unwrap().is_empty());
        locks.add(lock(usize::MAX), later).await.unwrap();
    }
}
