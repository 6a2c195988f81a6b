//! Notes: small records that are filed under a path, and that every node of a cluster sees.

use std::collections::{BTreeMap, HashMap};
use std::hash::BuildHasher;
use std::sync::Arc;
use std::time::Duration;

use foldhash::fast::FixedState;
use parking_lot::RwLock;
use serde::Deserialize;
use tokio::task::spawn_blocking;
use vfs_core::{Durability, Result, VfsPath, async_trait};
use vfs_db::ClusterState;

use super::StateFolder;

const KIND: &str = "upload";
/// PostgreSQL wants a time for every note.
const FOREVER: Duration = Duration::from_secs(100 * 365 * 24 * 3600);

/// One note. Its content is a JSON document that repeats `key` and `user`.
#[derive(Clone, Deserialize)]
pub(crate) struct Note {
    #[serde(skip)]
    pub name: String,
    /// The resolved and folded path that it is about.
    pub key: VfsPath,
    pub user: Option<Arc<str>>,
    #[serde(skip)]
    pub content: Vec<u8>,
}

/// Where notes are kept.
#[async_trait]
pub(crate) trait Notes: Send + Sync {
    /// Stores a note in place of any with its name. Even an unsynced one survives a kill.
    async fn put(&self, note: Note, durability: Durability) -> Result<()>;
    async fn remove(&self, notes: Vec<Note>) -> Result<()>;
    /// The contents of the notes on `key`, and if wanted beneath it. Others may come too.
    async fn at(&self, key: &VfsPath, with_descendants: bool) -> Result<Vec<Vec<u8>>>;
    async fn count_of(&self, user: &Option<Arc<str>>) -> Result<usize>;
}

#[async_trait]
impl Notes for ClusterState {
    async fn put(&self, note: Note, _durability: Durability) -> Result<()> {
        let Note { name, key: path, user, content } = note;
        let holder = user.as_deref().unwrap_or_default().to_owned();
        self.put_note(KIND, vfs_db::Note { name, path, holder, content, life: FOREVER }).await
    }

    async fn remove(&self, notes: Vec<Note>) -> Result<()> {
        self.remove_notes(KIND, notes.into_iter().map(|note| note.name).collect()).await
    }

    async fn at(&self, key: &VfsPath, with_descendants: bool) -> Result<Vec<Vec<u8>>> {
        let notes = self.notes_around(KIND, key, with_descendants).await?;
        Ok(notes.into_iter().map(|(content, _)| content).collect())
    }

    async fn count_of(&self, user: &Option<Arc<str>>) -> Result<usize> {
        let holder = user.as_deref().unwrap_or_default();
        Ok(self.count_notes(KIND, holder, &VfsPath::root()).await?[1])
    }
}

/// The notes of a server that stands alone: in memory and, with a state folder, in one file each.
#[derive(Default)]
pub(crate) struct LocalNotes {
    table: RwLock<Table>,
    /// The folder for synced changes, and the same one for unsynced changes.
    folders: Option<[StateFolder; 2]>,
    /// Writers of one name take turns at one of these.
    turns: [tokio::sync::Mutex<()>; 32],
}

#[derive(Default)]
struct Table {
    by_key: BTreeMap<(VfsPath, String), Note>,
    held_by: HashMap<Option<Arc<str>>, usize>,
}

impl Table {
    fn insert(&mut self, note: Note) {
        self.remove(&note);
        *self.held_by.entry(note.user.clone()).or_default() += 1;
        self.by_key.insert((note.key.clone(), note.name.clone()), note);
    }

    fn remove(&mut self, note: &Note) {
        if let Some(old) = self.by_key.remove(&(note.key.clone(), note.name.clone())) {
            self.held_by.entry(old.user).and_modify(|count| *count -= 1);
        }
    }
}

impl LocalNotes {
    /// Blocks.
    pub fn load(state: &StateFolder, name: &str, durability: Durability) -> anyhow::Result<Self> {
        let folder = state.subfolder(name, durability)?;
        let (mut table, mut torn) = (Table::default(), Vec::new());
        for name in folder.names()? {
            let content = folder.read(&name)?.unwrap_or_default();
            match super::decode::<Note>(&content) {
                Ok(note) => table.insert(Note { name, content, ..note }),
                Err(error) => {
                    tracing::warn!(name, "dropping the note of an unfinished upload: {error:#}");
                    torn.push(name);
                }
            }
        }
        if !torn.is_empty() {
            folder.remove(torn)?;
        }
        let folders = Some([folder, state.subfolder(name, Durability::Unsynced)?]);
        Ok(Self { table: RwLock::new(table), folders, ..Self::default() })
    }

    async fn store(
        &self,
        durability: Durability,
        change: impl FnOnce(StateFolder) -> std::io::Result<()> + Send + 'static,
    ) -> Result<()> {
        let Some([synced, unsynced]) = &self.folders else { return Ok(()) };
        let folder = if durability == Durability::Synced { synced } else { unsynced }.clone();
        let stored = spawn_blocking(|| change(folder)).await.map_err(std::io::Error::other)?;
        stored.map_err(|error| {
            let cause = format!("cannot write to the server's state folder: {error}");
            match error.kind() {
                std::io::ErrorKind::StorageFull | std::io::ErrorKind::StaleNetworkFileHandle => {
                    vfs_core::Error::from(error)
                }
                _ => vfs_core::ErrorKind::Io.into(),
            }
            .because(cause)
        })
    }
}

#[async_trait]
impl Notes for LocalNotes {
    async fn put(&self, note: Note, durability: Durability) -> Result<()> {
        let turn = FixedState::default().hash_one(&note.name) as usize % self.turns.len();
        let _turn = self.turns[turn].lock().await;
        self.table.write().insert(note.clone());
        self.store(durability, move |folder| folder.write(&note.name, &note.content)).await
    }

    async fn remove(&self, notes: Vec<Note>) -> Result<()> {
        notes.iter().for_each(|note| self.table.write().remove(note));
        let names = notes.into_iter().map(|note| note.name);
        self.store(Durability::Unsynced, |folder| folder.remove(names)).await
    }

    async fn at(&self, key: &VfsPath, with_descendants: bool) -> Result<Vec<Vec<u8>>> {
        let table = self.table.read();
        let from_key = table.by_key.range((key.clone(), String::new())..).map(|(_, note)| note);
        let notes = from_key.take_while(|note| match with_descendants {
            true => note.key.as_str().starts_with(key.as_str()),
            false => note.key == *key,
        });
        Ok(notes.map(|note| note.content.clone()).collect())
    }

    async fn count_of(&self, user: &Option<Arc<str>>) -> Result<usize> {
        Ok(self.table.read().held_by.get(user).copied().unwrap_or(0))
    }
}
