//! Write locks (RFC 4918 §6, §7). Every call takes the time, so that no test has to sleep.

mod own;
mod set;
mod shared;

use std::fmt::Write;
use std::sync::Arc;
use std::time::SystemTime;

use axum::http::StatusCode;
use serde::{Deserialize, Serialize};
use vfs_core::VfsPath;

pub(crate) use self::own::OwnLocks;
pub(crate) use self::set::LockSet;
pub(crate) use self::shared::SharedLocks;
use super::clients::Client;
use super::{DavRequest, limits};
use crate::http::markup::push_escaped;
use crate::http::{HttpError, HttpResult};

pub(crate) const TOKEN_SCHEME: &str = "opaquelocktoken:";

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

    fn document_name(&self) -> String {
        self.token.trim_start_matches(TOKEN_SCHEME).to_owned()
    }
}

pub(crate) enum Locks {
    Own(OwnLocks),
    /// In the database that other nodes serve too.
    Shared(SharedLocks),
}

/// How many locks there are: in all, of one user, and on one resource.
fn check_room([all, of_user, on_resource]: [usize; 3]) -> HttpResult<()> {
    let exceeded = if all >= limits::LOCKS {
        format!("the server holds at most {} locks", limits::LOCKS)
    } else if of_user >= limits::LOCKS_PER_USER {
        format!("a user holds at most {} locks", limits::LOCKS_PER_USER)
    } else if on_resource >= limits::LOCKS_PER_RESOURCE {
        format!("a resource has at most {} locks", limits::LOCKS_PER_RESOURCE)
    } else {
        return Ok(());
    };
    Err(HttpError::new(StatusCode::FORBIDDEN, exceeded))
}

impl Locks {
    pub fn may_have_any(&self) -> bool {
        !matches!(self, Self::Own(own) if own.is_empty())
    }

    /// The live locks on `key` and its ancestors, and if wanted, on its descendants.
    pub async fn around(
        &self,
        key: &VfsPath,
        with_descendants: bool,
        now: SystemTime,
    ) -> HttpResult<LockSet> {
        match self {
            Self::Own(own) => Ok(own.around(key, with_descendants, now)),
            Self::Shared(shared) => Box::pin(shared.around(key, with_descendants, now)).await,
        }
    }

    /// Adds a lock that was found not to conflict.
    pub async fn add(&self, lock: Arc<Lock>, now: SystemTime) -> HttpResult<()> {
        check_room(match self {
            Self::Own(own) => own.count_beside(&lock, now).await?,
            Self::Shared(shared) => shared.count_beside(&lock).await?,
        })?;
        self.replace(lock, now).await
    }

    /// Stores a lock durably, in place of any with its token.
    pub async fn replace(&self, lock: Arc<Lock>, now: SystemTime) -> HttpResult<()> {
        match self {
            Self::Own(own) => own.replace(lock).await,
            Self::Shared(shared) => shared.replace(&lock, now).await,
        }
    }

    pub async fn remove(&self, locks: Vec<Arc<Lock>>) -> HttpResult<()> {
        match self {
            _ if locks.is_empty() => Ok(()),
            Self::Own(own) => own.remove(locks).await,
            Self::Shared(shared) => shared.remove(&locks).await,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn expired_locks_vanish_and_give_their_room_back() {
        let (locks, start) = (Locks::Own(OwnLocks::default()), SystemTime::UNIX_EPOCH);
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
