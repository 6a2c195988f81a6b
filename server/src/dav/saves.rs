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
/// How long before its move into place a new file may have been written: the original may be moved
/// aside and deleted in between.
const LONGEST_WAIT: Duration = WINDOW.saturating_mul(3);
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
    /// When the original left its name. Its heir was written at most one step earlier.
    began: SystemTime,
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
    writes: Cache<VfsPath, (Option<Arc<str>>, SystemTime)>,
    /// When the expired notes were last removed.
    tidied: parking_lot::Mutex<Instant>,
}

/// A file that is about to be moved or deleted.
pub(super) struct Departure {
    key: VfsPath,
    id: Option<FileId>,
    /// When the caller wrote it, if that was just now.
    written: Option<SystemTime>,
}

impl Departure {
    /// The same file under the identity that its share links have gone over to, if they have.
    pub fn known_as(self, id: Option<FileId>) -> Self {
        Self { id: id.or(self.id), ..self }
    }
}

impl Saves {
    pub fn new(cluster: &impl Cluster) -> Self {
        let (writes, tidied) = (Cache::new(REMEMBERED_WRITES), Instant::now().into());
        Self { steps: cluster.passing_notes(), writes, tidied }
    }

    /// Notes a PUT to the resolved and folded path `key`.
    pub(super) fn written(&self, request: &DavRequest, key: &VfsPath) {
        self.writes.insert(key.clone(), (request.user.clone(), SystemTime::now()));
    }

    /// Looks at a resolved path before a MOVE or DELETE. None unless a file is there.
    pub(super) async fn departure(
        &self,
        request: &DavRequest,
        path: &VfsPath,
    ) -> Option<Departure> {
        let file = request.fs.find(path, Links::Keep).await.ok()?;
        let (file, key) = (file.filter(|file| file.kind == Kind::File)?, path.folded());
        let is_recent = |time: &SystemTime| time.elapsed().unwrap_or_default() < LONGEST_WAIT;
        let written = match self.writes.get(&key).filter(|(_, time)| is_recent(time)) {
            Some((writer, time)) => (writer == request.user).then_some(time),
            // Another node may have written it.
            None if file.author.is_some() && file.author.as_deref() == request.user.as_deref() => {
                Some(file.created.max(file.modified)).filter(is_recent)
            }
            None => None,
        };
        Some(Departure { key, id: request.fs.identify(path, Assign::Never).await.ok(), written })
    }

    /// Looks at a resolved path before a DELETE. Gives the file there, or the originals that the caller
    /// has just moved into the folder there.
    pub(super) async fn deletions(&self, request: &DavRequest, path: &VfsPath) -> Vec<Departure> {
        if let Some(file) = self.departure(request, path).await {
            return vec![file];
        }
        let (folder, mut files) = (path.folded(), Vec::new());
        for note in self.steps.around(&folder, true, SystemTime::now()).await.unwrap_or_default() {
            if matches!(note.step, Step::MovedHere { .. })
                && note.user == request.user
                && note.key.starts_with(&folder)
            {
                files.extend(self.departure(request, &note.key).await);
            }
        }
        files
    }

    /// Follows a MOVE to a resolved path, which was free if `is_created`.
    pub(super) async fn moved(
        &self,
        request: &DavRequest,
        file: Option<Departure>,
        to: &VfsPath,
        is_created: bool,
    ) {
        let Some(Departure { key: home, id, written }) = file else { return };
        self.writes.remove(&home);
        let follow = async {
            let vacancy = match written.filter(|_| is_created) {
                Some(written) => {
                    let note = self.step_at(request, &to.folded()).await?;
                    note.filter(|note| note.began - WINDOW < written)
                }
                None => None,
            };
            match vacancy.filter(|note| Some(note.original) != id) {
                Some(StepNote { step: Step::Deleted, original, .. }) => {
                    let heir = request.fs.identify(to, Assign::IfNeeded).await?;
                    self.hand_on(request, to, heir, original).await
                }
                Some(StepNote { step: Step::MovedAway { .. }, original, key, began, .. }) => {
                    let heir = Some(request.fs.identify(to, Assign::IfNeeded).await?);
                    self.note(request, key, original, Step::MovedAway { heir }, began).await
                }
                _ => {
                    let Some(id) = id else { return Ok(()) };
                    let (away, now) = (Step::MovedAway { heir: None }, SystemTime::now());
                    self.note(request, home.clone(), id, away, now).await?;
                    self.note(request, to.folded(), id, Step::MovedHere { home }, now).await
                }
            }
        };
        warn_of(follow.await);
    }

    /// Follows a DELETE.
    pub(super) async fn deleted(&self, request: &DavRequest, files: Vec<Departure>) {
        for file in files {
            self.file_deleted(request, file).await;
        }
    }

    async fn file_deleted(&self, request: &DavRequest, file: Departure) {
        let Departure { key, id: Some(id), .. } = file else { return };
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
                Some(StepNote { key, began, .. }) => {
                    self.note(request, key, id, Step::Deleted, began).await
                }
                None => self.note(request, key, id, Step::Deleted, SystemTime::now()).await,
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
        began: SystemTime,
    ) -> HttpResult<()> {
        let (user, now) = (request.user.clone(), SystemTime::now());
        // `MovedHere` only points to the note at the original's name, which the heir's arrival renews.
        let steps = if matches!(step, Step::MovedHere { .. }) { 2 } else { 1 };
        let note = StepNote { key, user, original, step, began, expires: now + WINDOW * steps };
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
