//! What stands between a request and a change: the right to it, preconditions, and locks.

use std::sync::Arc;
use std::time::SystemTime;

use axum::http::StatusCode;
use vfs_core::{Entry, ErrorKind, Links, Reach, VfsExt, VfsPath};

use super::clients::Client;
use super::headers::conditions::{Conditions, Verdict};
use super::headers::if_header::{self, List, Test};
use super::headers::{IF, lock_token};
use super::locks::{Lock, LockSet};
use super::properties::SYNC_TOKEN_SCHEME;
use super::{DavRequest, deep_etags};
use crate::http::{HttpError, HttpResult};
use crate::state::{Note, PathClaim, PathLockGuard};

/// What a request does to a path.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Effect {
    /// Reads it, with all beneath it.
    Read,
    /// Changes its content or properties, creating it if need be.
    Edit,
    /// Removes it with all beneath it.
    Remove,
    /// Puts something else in its place, or in a free one.
    Replace,
    /// Locks it, perhaps with all beneath it.
    Lock,
}

/// A path that a request acts on, with the locks around it.
pub(crate) struct Subject {
    effect: Effect,
    /// Free of links and spelled as stored.
    pub path: VfsPath,
    /// What locks and claims are filed under.
    pub key: VfsPath,
    pub locks: LockSet,
}

impl Subject {
    fn new(path: VfsPath, effect: Effect) -> Self {
        Self { effect, key: path.folded(), path, locks: LockSet::default() }
    }
}

/// The paths that a request acts on, ready to be checked against its conditions and against WebDAV
/// locks. The first is the requested path. After [`hold`](Self::hold), no other request can change
/// or lock them while this lives.
pub(crate) struct Preconditions<'a, const N: usize> {
    request: &'a DavRequest,
    lists: Vec<List<'a>>,
    pub subjects: [Subject; N],
    held: Option<PathLockGuard>,
}

impl<'a, const N: usize> Preconditions<'a, N> {
    /// Loads the paths and their WebDAV locks without holding them, so they may change at any time.
    pub async fn preview(
        request: &'a DavRequest,
        wanted: [(&VfsPath, Effect); N],
    ) -> HttpResult<Self> {
        let mut preconditions = Self::resolve(request, wanted).await?;
        preconditions.load_locks().await?;
        Ok(preconditions)
    }

    /// Takes the path locks, and then loads the WebDAV locks.
    pub async fn hold(
        request: &'a DavRequest,
        wanted: [(&VfsPath, Effect); N],
    ) -> HttpResult<Self> {
        let (path_locks, kinds) = (&request.dav.path_locks, request.dav.kinds_read_with_locks);
        // Across nodes the paths are always resolved once they are held, so a guess will do before.
        let may_guess = path_locks.are_across_nodes()
            && wanted.iter().all(|(typed, _)| request.fs.is_writable(typed));
        let mut preconditions = match may_guess {
            true => Self::as_typed(request, wanted)?,
            false => Self::resolve(request, wanted).await?,
        };
        loop {
            let claims = preconditions.claims().await?;
            let held = path_locks.lock_with_notes(claims, kinds).await?;
            if held.had_to_wait {
                // A request that held the locks before may have moved a link on the path.
                let before =
                    std::mem::replace(&mut preconditions, Self::resolve(request, wanted).await?);
                if !before.subjects.iter().zip(&preconditions.subjects).all(|(a, b)| a.key == b.key)
                {
                    continue;
                }
            }
            preconditions.held = Some(held);
            for subject in &preconditions.subjects {
                let names = &request.dav.caseless_names;
                match subject.effect {
                    Effect::Remove if request.client == Client::Explorer => {
                        names.note_vacancy(&subject.key);
                    }
                    Effect::Read | Effect::Remove => {}
                    _ => names.note(&subject.key),
                }
            }
            preconditions.load_locks().await?;
            return Ok(preconditions);
        }
    }

    fn as_typed(request: &'a DavRequest, wanted: [(&VfsPath, Effect); N]) -> HttpResult<Self> {
        let lists = request.header("If")?.map(if_header::parse).transpose()?.unwrap_or_default();
        let subjects = wanted.map(|(path, effect)| Subject::new(path.clone(), effect));
        Ok(Self { request, lists, subjects, held: None })
    }

    async fn resolve(request: &'a DavRequest, wanted: [(&VfsPath, Effect); N]) -> HttpResult<Self> {
        let mut preconditions = Self::as_typed(request, wanted)?;
        for (subject, (typed, effect)) in preconditions.subjects.iter_mut().zip(wanted) {
            let links = match effect {
                Effect::Remove | Effect::Replace => Links::Keep,
                _ => Links::Follow,
            };
            let path = request.fs.resolve(typed, links).await?;
            if effect != Effect::Read && !request.fs.is_writable(&path) {
                return Err(typed.error(ErrorKind::Forbidden, "it is read-only").into());
            }
            *subject = Subject::new(path, effect);
        }
        Ok(preconditions)
    }

    /// The notes on a subject's `key` and its ancestors, if they came with the path locks.
    pub fn notes_along<T: Note>(&self, key: &VfsPath) -> HttpResult<Option<Vec<Arc<T>>>> {
        self.held.as_ref().map_or(Ok(None), |held| held.notes_along(key))
    }

    async fn claims(&self) -> HttpResult<Vec<PathClaim>> {
        let claim = |subject: &Subject| PathClaim {
            key: subject.key.clone(),
            is_deep: subject.effect != Effect::Edit,
            is_shared: subject.effect == Effect::Read,
        };
        let mut claims: Vec<_> = self.subjects.iter().map(claim).collect();
        for tag in self.lists.iter().filter_map(|list| list.tag) {
            let key = self.tagged(tag).await?.map(|path| path.folded());
            claims.extend(key.map(|key| PathClaim { key, is_deep: false, is_shared: true }));
        }
        Ok(claims)
    }

    async fn load_locks(&mut self) -> HttpResult<()> {
        for subject in &mut self.subjects {
            let with_descendants = match subject.effect {
                // webdavclient3 names a file's lock when it asks about the file's folder.
                Effect::Read => !self.lists.is_empty(),
                effect => effect != Effect::Edit,
            };
            let (locks, held) =
                (&self.request.dav.locks, self.held.as_ref().filter(|_| !with_descendants));
            let along = held.map_or(Ok(None), |held| held.notes_along::<Lock>(&subject.key))?;
            subject.locks = match along {
                Some(along) => along.into_iter().collect(),
                None => locks.around(&subject.key, with_descendants, SystemTime::now()).await?,
            };
        }
        Ok(())
    }

    /// The resolved path that a tag of the `If` header names, if the caller can reach it.
    async fn tagged(&self, tag: &str) -> HttpResult<Option<VfsPath>> {
        let Some(path) = self.request.path_of(tag).await? else { return Ok(None) };
        unless_unreachable(self.request.fs.resolve(&path, Links::Follow).await.map(Some))
    }

    /// Whether the outcome depends on what is at the requested path now.
    pub fn is_conditional(&self) -> bool {
        !self.lists.is_empty() || Conditions::are_in(&self.request.head.headers)
    }

    /// Checks preconditions against the `current` entry at the requested path, then locks.
    pub async fn check(&self, current: Option<&Entry>) -> HttpResult<()> {
        self.check_preconditions(current).await?;
        for subject in &self.subjects {
            self.check_locks(subject).await?;
        }
        Ok(())
    }

    pub async fn check_preconditions(&self, current: Option<&Entry>) -> HttpResult<()> {
        let current = deep_etags::as_named(self.request, &self.subjects[0].path, current).await;
        let current = current.as_deref();
        self.check_if_header(current).await?;
        match Conditions::evaluate(&self.request.head, current) {
            Verdict::Failed(header) => {
                Err(HttpError::precondition_failed(format!("{header} does not hold")))
            }
            _ => Ok(()),
        }
    }

    /// RFC 4918 §10.4.3: one list that holds is enough.
    async fn check_if_header(&self, current: Option<&Entry>) -> HttpResult<()> {
        for list in &self.lists {
            let holds = match list.tag {
                // Clients leave the tag off for a destination or a parent too, as RFC 2518 allowed.
                None => {
                    let current_tokens =
                        self.current_sync_tokens(list, &self.subjects[0].path).await?;
                    list.holds(current.map(|entry| entry.etag), |token| {
                        current_tokens.contains(&token)
                            || self
                                .subjects
                                .iter()
                                .any(|s| s.locks.concerning(&s.key).any(|l| l.token == token))
                    })
                }
                Some(tag) => match self.tagged(tag).await? {
                    Some(path) => self.holds_for(list, &path).await?,
                    None => list.holds(None, |_| false),
                },
            };
            if holds {
                return Ok(());
            }
        }
        match self.lists.is_empty() {
            true => Ok(()),
            false => Err(HttpError::precondition_failed("the If header does not hold")),
        }
    }

    async fn holds_for(&self, list: &List<'_>, path: &VfsPath) -> HttpResult<bool> {
        let entry = unless_unreachable(self.request.fs.find(path, Links::Follow).await)?;
        let entry = deep_etags::as_named(self.request, path, entry.as_ref()).await;
        let key = path.folded();
        let locks = self.request.dav.locks.around(&key, false, SystemTime::now()).await?;
        let current_tokens = self.current_sync_tokens(list, path).await?;
        Ok(list.holds(entry.map(|entry| entry.etag), |token| {
            current_tokens.contains(&token) || locks.covering(&key).any(|lock| lock.token == token)
        }))
    }

    /// RFC 6578 §5: a sync token is a state of its collection until something in it changes.
    async fn current_sync_tokens<'l>(
        &self,
        list: &List<'l>,
        path: &VfsPath,
    ) -> HttpResult<Vec<&'l str>> {
        let mut current = Vec::new();
        for (_, test) in &list.tests {
            if let Test::Token(token) = *test
                && let Some(inner) = token.strip_prefix(SYNC_TOKEN_SCHEME)
            {
                match self.request.fs.changes(path, Some(inner), Reach::Descendants, 1).await {
                    Err(error) if error.kind() == ErrorKind::Unavailable => {
                        return Err(error.into());
                    }
                    page => current
                        .extend(page.is_ok_and(|page| page.changes.is_empty()).then_some(token)),
                }
            }
        }
        Ok(current)
    }

    /// Whether the request names this lock. Word names it in `Lock-Token` instead of `If`.
    pub fn submits(&self, lock: &Lock) -> bool {
        let mut tests = self.lists.iter().flat_map(|list| &list.tests);
        tests.any(|(_, test)| matches!(test, Test::Token(token) if *token == lock.token))
            || lock_token(self.request).is_ok_and(|token| token == Some(&lock.token))
    }

    async fn check_locks(&self, subject: &Subject) -> HttpResult<()> {
        let Subject { effect, path, key, locks } = subject;
        if matches!(effect, Effect::Remove | Effect::Replace)
            && self.request.dav.locks.may_have_any()
        {
            self.check_lock_through_link(subject).await?;
        }
        if locks.is_empty() || *effect == Effect::Read {
            return Ok(());
        }
        if *effect != Effect::Lock {
            self.require_token(locks, key)?;
        }
        if matches!(effect, Effect::Remove | Effect::Replace) {
            locks.beneath(key).try_for_each(|lock| self.require_token(locks, &lock.key))?;
        }
        // RFC 4918 §7.4: a lock on a collection, of any depth, protects its list of members.
        match key.parent().map(|parent| self.require_token(locks, &parent)) {
            Some(Err(_))
                if matches!(effect, Effect::Edit | Effect::Lock)
                    && self.request.fs.find(path, Links::Keep).await?.is_some() =>
            {
                Ok(())
            }
            checked => checked.unwrap_or(Ok(())),
        }
    }

    /// A lock taken through a link is filed under the target, but protects the link's URL too.
    async fn check_lock_through_link(&self, subject: &Subject) -> HttpResult<()> {
        let target =
            self.request.fs.resolve(&subject.path, Links::Follow).await.map(|path| path.folded());
        let Some(target) = target.ok().filter(|target| *target != subject.key) else {
            return Ok(());
        };
        let locks = self.request.dav.locks.around(&target, false, SystemTime::now()).await?;
        let through_link =
            locks.iter().filter(|lock| lock.root.folded() == subject.key).cloned().collect();
        self.require_token(&through_link, &target)
    }

    /// Of several shared locks on a resource, one is enough.
    fn require_token(&self, locks: &LockSet, key: &VfsPath) -> HttpResult<()> {
        let Some(first) = locks.covering(key).next() else { return Ok(()) };
        if locks.covering(key).any(|lock| lock.user == self.request.user && self.submits(lock)) {
            return Ok(());
        }
        Err(locked(self.request, first, "lock-token-submitted"))
    }
}

/// Whether the request has an `If` header or a conditional header of RFC 9110.
pub(crate) fn has_preconditions(request: &DavRequest) -> bool {
    request.head.headers.contains_key(IF) || Conditions::are_in(&request.head.headers)
}

/// Checks the preconditions of a request that changes nothing.
pub(crate) async fn check_for_reading(request: &DavRequest, entry: &Entry) -> HttpResult<()> {
    let check = async {
        let preconditions =
            Preconditions::preview(request, [(&request.path, Effect::Read)]).await?;
        preconditions.check_preconditions(Some(entry)).await
    };
    // Boxed, because it would make the future of every read large.
    if has_preconditions(request) { Box::pin(check).await } else { Ok(()) }
}

/// A plain 423: Finder and rclone both misread a 207 here.
pub(crate) fn locked(request: &DavRequest, lock: &Lock, condition: &str) -> HttpError {
    if !request.fs.is_writable(&lock.root) {
        // Beyond the caller's rights, even its name may be a secret.
        return HttpError::new(StatusCode::LOCKED, "it is locked").with_condition(condition, None);
    }
    let holder = lock.user.as_deref().unwrap_or("an anonymous user");
    let href = request.href_of(&lock.root, lock.is_on_collection);
    HttpError::new(StatusCode::LOCKED, format!("{} is locked by {holder}", lock.root))
        .with_condition(condition, Some(&href))
}

/// To the `If` header, what the caller may not see has no state.
fn unless_unreachable<T>(result: vfs_core::Result<Option<T>>) -> HttpResult<Option<T>> {
    match result {
        Err(error) if matches!(error.kind(), ErrorKind::Forbidden | ErrorKind::LinkLoop) => {
            Ok(None)
        }
        result => Ok(result?),
    }
}
