//! The notes of a server that stands alone.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::hash::BuildHasher;
use std::io;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use foldhash::fast::FixedState;
use parking_lot::RwLock;
use vfs_core::{Durability, VfsPath, async_trait};

use super::{Note, NoteCounts, Notes, StateFolder, decode, encode};
use crate::http::{HttpError, HttpResult};

/// How many notes are written or removed at once. Each takes a thread, which keeps memory of its own.
const WRITERS: usize = 8;
const PURGE_INTERVAL: Duration = Duration::from_secs(10);

/// Notes in memory and, with a state folder, in one file each.
pub(super) struct LocalNotes<T> {
    index: RwLock<NoteIndex<T>>,
    /// The folder for synced changes, and the same one for unsynced changes.
    folders: Option<[StateFolder; 2]>,
    /// Writers of one name take turns at one of these.
    turns: [tokio::sync::Mutex<()>; 32],
    writers: tokio::sync::Semaphore,
}

/// Notes by key and name. A lookup costs the path's depth, not the number of notes.
struct NoteIndex<T> {
    by_key: BTreeMap<String, BTreeMap<String, Arc<T>>>,
    held_by: HashMap<Option<Arc<str>>, usize>,
    /// The names of the files that were damaged at the start, until they are written anew.
    unreadable: HashSet<String>,
    /// When the expired ones were last removed.
    purged: Option<SystemTime>,
}

impl<T: Note> NoteIndex<T> {
    fn insert(&mut self, note: Arc<T>) {
        self.remove(&note);
        self.unreadable.remove(&note.name());
        *self.held_by.entry(note.user().clone()).or_default() += 1;
        self.by_key.entry(note.key().to_string()).or_default().insert(note.name(), note);
    }

    fn remove(&mut self, note: &T) {
        let Some(at_key) = self.by_key.get_mut(note.key().as_str()) else { return };
        if let Some(old) = at_key.remove(&note.name()) {
            self.held_by.entry(old.user().clone()).and_modify(|count| *count -= 1);
        }
        if at_key.is_empty() {
            self.by_key.remove(note.key().as_str());
        }
    }

    fn take_expired(&mut self, now: SystemTime) -> Vec<Arc<T>> {
        if self.purged.is_some_and(|last| now <= last + PURGE_INTERVAL) {
            return Vec::new();
        }
        self.purged = Some(now);
        let all = self.by_key.values().flat_map(BTreeMap::values);
        all.filter(|note| !is_live(&***note, now)).cloned().collect()
    }
}

fn is_live(note: &impl Note, now: SystemTime) -> bool {
    note.expires().is_none_or(|end| now < end)
}

impl<T: Note> LocalNotes<T> {
    pub fn in_memory() -> Self {
        let (by_key, held_by, unreadable) = Default::default();
        let index = NoteIndex { by_key, held_by, unreadable, purged: None };
        Self {
            index: index.into(),
            folders: None,
            turns: Default::default(),
            writers: tokio::sync::Semaphore::new(WRITERS),
        }
    }

    /// Blocks.
    pub fn load(state: &StateFolder, durability: Durability) -> anyhow::Result<Self> {
        let folder = state.subfolder(T::FOLDER, durability)?;
        let mut notes = Self::in_memory();
        for name in folder.names()? {
            let read = || folder.read(&name)?.map(|bytes| decode::<T>(&bytes)).transpose();
            match read() {
                Ok(note) => note.into_iter().for_each(|it| notes.index.get_mut().insert(it.into())),
                Err(error) => {
                    tracing::warn!("{}/{name}.json cannot be read: {error:#}", T::FOLDER);
                    notes.index.get_mut().unreadable.insert(name);
                }
            }
        }
        notes.folders = Some([folder, state.subfolder(T::FOLDER, Durability::Unsynced)?]);
        Ok(notes)
    }

    async fn store(
        &self,
        durability: Durability,
        change: impl FnOnce(StateFolder) -> io::Result<()> + Send + 'static,
    ) -> HttpResult<()> {
        let Some([synced, unsynced]) = &self.folders else { return Ok(()) };
        let folder = if durability == Durability::Synced { synced } else { unsynced }.clone();
        let _permit = self.writers.acquire().await;
        let stored = tokio::task::spawn_blocking(|| change(folder)).await;
        stored.map_err(HttpError::internal)?.map_err(|error| match error.kind() {
            io::ErrorKind::StaleNetworkFileHandle => HttpError::of_state(error.into()),
            io::ErrorKind::StorageFull => vfs_core::Error::from(error).into(),
            _ => HttpError::internal(format!("cannot store {}: {error}", T::FOLDER)),
        })
    }
}

#[async_trait]
impl<T: Note> Notes<T> for LocalNotes<T> {
    fn may_have_any(&self) -> bool {
        !self.index.read().by_key.is_empty()
    }

    fn is_unreadable(&self, like: &T) -> bool {
        let unreadable = &self.index.read().unreadable;
        !unreadable.is_empty() && unreadable.contains(&like.name())
    }

    async fn around(
        &self,
        key: &VfsPath,
        with_descendants: bool,
        now: SystemTime,
    ) -> HttpResult<Vec<Arc<T>>> {
        let by_key = &self.index.read().by_key;
        let along = (0..=key.depth()).filter_map(|depth| by_key.get(key.take(depth).as_str()));
        let start = format!("{}/", key.as_str().trim_end_matches('/'));
        let beneath = by_key
            .range(start.clone()..)
            .take_while(|(other, _)| with_descendants && other.starts_with(&start))
            .filter_map(|(other, notes)| (other != key.as_str()).then_some(notes));
        let notes = along.chain(beneath).flat_map(BTreeMap::values);
        Ok(notes.filter(|note| is_live(&***note, now)).cloned().collect())
    }

    async fn count_beside(&self, note: &T, now: SystemTime) -> HttpResult<NoteCounts> {
        let expired = self.index.write().take_expired(now);
        self.remove(expired, Durability::Synced).await?;
        let NoteIndex { by_key, held_by, .. } = &*self.index.read();
        Ok(NoteCounts {
            all: held_by.values().sum(),
            of_user: held_by.get(note.user()).copied().unwrap_or(0),
            at_key: by_key.get(note.key().as_str()).map_or(0, BTreeMap::len),
        })
    }

    async fn put(&self, note: Arc<T>, durability: Durability) -> HttpResult<()> {
        let turn = FixedState::default().hash_one(note.name()) as usize % self.turns.len();
        let _turn = self.turns[turn].lock().await;
        self.index.write().insert(note.clone());
        self.store(durability, move |folder| folder.write(&note.name(), &encode(&*note))).await
    }

    async fn remove(&self, notes: Vec<Arc<T>>, durability: Durability) -> HttpResult<()> {
        if notes.is_empty() {
            return Ok(());
        }
        notes.iter().for_each(|note| self.index.write().remove(note));
        self.store(durability, move |folder| folder.remove(notes.iter().map(|it| it.name()))).await
    }
}
