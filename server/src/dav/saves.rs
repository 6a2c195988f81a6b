//! Keeps a file's identity through a save that takes several requests.
//!
//! Office programs write a new file, move the original aside or delete it, move the new file into
//! its name, and delete what they moved aside. Only the server knows that one user did all of that,
//! so it notes each step for a few seconds, and then has the new file [inherit](vfs_core::Vfs::inherit).

use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use quick_cache::sync::Cache;
use serde::{Deserialize, Serialize};
use vfs_core::{Assign, Bookmark, Durability, FileId, Kind, Links, VfsExt, VfsPath};

use super::DavRequest;
use crate::http::HttpResult;
use crate::state::{Cluster, Note, Notes};

/// How long a step of a save counts.
const WINDOW: Duration = Duration::from_secs(10);
const REMEMBERED_WRITES: usize = 4096;

/// What a user has just done to a file.
#[derive(Clone, Serialize, Deserialize)]
enum Step {
    /// Deleted it, while it had this name or after moving it away from it.
    Deleted,
    /// Moved it away from this name. The `heir` is their new file that has been moved in since.
    MovedAway { heir: Option<FileId> },
    /// Moved it here from the name `home`.
    MovedHere { home: VfsPath },
}

/// The note of a [`Step`].
#[derive(Clone, Serialize, Deserialize)]
struct StepNote {
    key: VfsPath,
    user: Option<Arc<str>>,
    original: FileId,
    step: Step,
    expires: SystemTime,
}

impl Note for StepNote {
    const KIND: &str = "save";
    const FOLDER: &str = "saves";

    /// A later step at a path takes the place of the one before, whoever made that.
    fn name(&self) -> String {
        blake3::hash(self.key.as_str().as_bytes()).to_hex()[..32].to_owned()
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
}

/// The saves that may be under way.
pub(crate) struct Saves {
    steps: Arc<dyn Notes<StepNote>>,
    /// Who wrote which files last on this node, and when. A plain folder records no author.
    writes: Cache<VfsPath, (Option<Arc<str>>, Instant)>,
    /// When the expired notes were last removed.
    tidied: parking_lot::Mutex<Instant>,
}

/// A file that is about to be moved or deleted.
pub(super) struct Departure {
    key: VfsPath,
    id: Option<FileId>,
    /// Whether the caller has just written it.
    is_new: bool,
}

impl Saves {
    pub fn new(cluster: &impl Cluster) -> Self {
        let (writes, tidied) = (Cache::new(REMEMBERED_WRITES), Instant::now().into());
        Self { steps: cluster.passing_notes(), writes, tidied }
    }

    /// Notes a PUT to the resolved and folded path `key`.
    pub(super) fn written(&self, request: &DavRequest, key: &VfsPath) {
        self.writes.insert(key.clone(), (request.user.clone(), Instant::now()));
    }

    /// Looks at a resolved path before a MOVE or DELETE. None unless a file is there.
    pub(super) async fn departure(
        &self,
        request: &DavRequest,
        path: &VfsPath,
    ) -> Option<Departure> {
        let file = request.fs.find(path, Links::Keep).await.ok()?;
        let (file, key) = (file.filter(|file| file.kind == Kind::File)?, path.folded());
        let is_recent = |time: SystemTime| time.elapsed().unwrap_or_default() < WINDOW;
        let is_new = match self.writes.get(&key).filter(|(_, time)| time.elapsed() < WINDOW) {
            Some((writer, _)) => writer == request.user,
            // Another node may have written it.
            None => {
                file.author.is_some()
                    && file.author.as_deref() == request.user.as_deref()
                    && (is_recent(file.created) || is_recent(file.modified))
            }
        };
        Some(Departure { key, id: request.fs.identify(path, Assign::Never).await.ok(), is_new })
    }

    /// Follows a MOVE to a resolved path, which was free if `is_created`.
    pub(super) async fn moved(
        &self,
        request: &DavRequest,
        file: Option<Departure>,
        to: &VfsPath,
        is_created: bool,
    ) {
        let Some(Departure { key: home, id, is_new }) = file else { return };
        self.writes.remove(&home);
        let follow = async {
            let vacancy = match is_new && is_created {
                true => self.step_at(request, &to.folded()).await?,
                false => None,
            };
            match vacancy.filter(|note| Some(note.original) != id) {
                Some(StepNote { step: Step::Deleted, original, .. }) => {
                    let heir = request.fs.identify(to, Assign::IfNeeded).await?;
                    self.hand_on(request, to, heir, original).await
                }
                Some(StepNote { step: Step::MovedAway { .. }, original, key, .. }) => {
                    let heir = Some(request.fs.identify(to, Assign::IfNeeded).await?);
                    self.note(request, key, original, Step::MovedAway { heir }).await
                }
                _ => {
                    let Some(id) = id else { return Ok(()) };
                    self.note(request, home.clone(), id, Step::MovedAway { heir: None }).await?;
                    self.note(request, to.folded(), id, Step::MovedHere { home }).await
                }
            }
        };
        warn_of(follow.await);
    }

    /// Follows a DELETE.
    pub(super) async fn deleted(&self, request: &DavRequest, file: Option<Departure>) {
        let Some(Departure { key, id: Some(id), .. }) = file else { return };
        self.writes.remove(&key);
        let follow = async {
            let home = match self.step_at(request, &key).await? {
                Some(StepNote { step: Step::MovedHere { home }, original, .. })
                    if original == id =>
                {
                    self.step_at(request, &home).await?.filter(|note| note.original == id)
                }
                _ => None,
            };
            match home {
                Some(StepNote { step: Step::MovedAway { heir: Some(heir) }, key, .. }) => {
                    self.hand_on(request, &key, heir, id).await
                }
                Some(StepNote { key, .. }) => self.note(request, key, id, Step::Deleted).await,
                None => self.note(request, key, id, Step::Deleted).await,
            }
        };
        warn_of(follow.await);
    }

    /// The note is removed first, so that no second file can inherit the same identity.
    async fn hand_on(
        &self,
        request: &DavRequest,
        path: &VfsPath,
        heir: FileId,
        original: FileId,
    ) -> HttpResult<()> {
        let note = self.note_at(&path.folded()).await?;
        self.steps.remove(note.into_iter().map(Arc::new).collect(), Durability::Unsynced).await?;
        Ok(request.fs.inherit(&Bookmark { id: heir, path: path.clone() }, original).await?)
    }

    async fn note_at(&self, key: &VfsPath) -> HttpResult<Option<StepNote>> {
        let notes = self.steps.around(key, false, SystemTime::now()).await?;
        Ok(notes.into_iter().find(|note| note.key == *key).map(Arc::unwrap_or_clone))
    }

    /// The caller's own last step at `key`.
    async fn step_at(&self, request: &DavRequest, key: &VfsPath) -> HttpResult<Option<StepNote>> {
        Ok(self.note_at(key).await?.filter(|note| note.user == request.user))
    }

    async fn note(
        &self,
        request: &DavRequest,
        key: VfsPath,
        original: FileId,
        step: Step,
    ) -> HttpResult<()> {
        let (user, now) = (request.user.clone(), SystemTime::now());
        let note = StepNote { key, user, original, step, expires: now + WINDOW };
        if self.is_tidying_due() {
            // Counting removes the notes that have expired.
            self.steps.count_beside(&note, now).await?;
        }
        self.steps.put(note.into(), Durability::Unsynced).await
    }

    fn is_tidying_due(&self) -> bool {
        let mut tidied = self.tidied.lock();
        let is_due = tidied.elapsed() > WINDOW;
        *tidied = if is_due { Instant::now() } else { *tidied };
        is_due
    }
}

/// The request has succeeded all the same.
fn warn_of(outcome: HttpResult<()>) {
    if let Err(error) = outcome {
        tracing::warn!(cause = ?error.cause, "a file that was saved may count as new");
    }
}
