//! The server's own state: locks, stored users and share links, as versioned JSON documents.

mod cluster;
mod database;
mod derived;
mod folder;
mod growth;
mod local_notes;
mod logs;
mod notes;
mod open_path;
mod path_locks;
mod reservations;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, bail, ensure};
use parking_lot::Mutex;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use vfs_core::async_trait;

pub(crate) use self::cluster::{Cluster, SingleNode};
pub(crate) use self::derived::{DERIVED_FOLDER, Derived, FactKey, FactKind, erase_facts_in};
pub(crate) use self::folder::{StateFolder, pass_to_owner_of_parent, revision_of};
pub(crate) use self::growth::SharedGrowth;
pub(crate) use self::logs::{Log, Logs};
pub(crate) use self::notes::{Note, NoteCounts, Notes};
pub(crate) use self::open_path::OpenPath;
pub(crate) use self::path_locks::{PathClaim, PathLockGuard, PathLocks};
pub(crate) use self::reservations::SharedReservation;

/// The version that is written. Version 1 lacks the identities of share links and the records of
/// external and removed accounts, which a release that knows only that one would drop.
const VERSION: u32 = 2;
/// Stands in for a document's checksum while that is worked out.
const BLANK_CHECKSUM: &str = "0000000000000000";

/// Where this user's ourdav keeps what belongs in no store.
pub(crate) fn user_folder() -> Option<PathBuf> {
    let base = std::env::var_os("XDG_STATE_HOME").map(PathBuf::from);
    let base = base.filter(|base| base.is_absolute());
    Some(base.or_else(|| Some(std::env::home_dir()?.join(".local/state")))?.join("ourdav"))
}

/// The name under which something is kept about the folder at a canonical path.
pub(crate) fn name_for(folder: &Path) -> String {
    short_hash(folder.as_os_str().as_encoded_bytes())
}

pub(crate) fn short_hash(bytes: &[u8]) -> String {
    blake3::hash(bytes).to_hex()[..16].to_owned()
}

/// A document as it is stored, with its version and checksum.
#[derive(Serialize, Deserialize)]
struct Versioned<T> {
    version: u32,
    /// Of the whole text, since damage can leave valid JSON. Earlier releases wrote none.
    checksum: Option<String>,
    #[serde(flatten)]
    content: T,
}

pub(crate) fn encode(content: &impl Serialize) -> Vec<u8> {
    let document = Versioned { version: VERSION, checksum: Some(BLANK_CHECKSUM.into()), content };
    let text = serde_json::to_string_pretty(&document).expect("documents have text keys");
    text.replacen(BLANK_CHECKSUM, &short_hash(text.as_bytes()), 1).into()
}

pub(crate) fn decode<T: DeserializeOwned>(bytes: &[u8]) -> anyhow::Result<T> {
    ensure!(!bytes.is_empty(), "it is empty");
    let text = str::from_utf8(bytes)?;
    let Versioned { version, checksum, content } = serde_json::from_str(text)?;
    if !(1..=VERSION).contains(&version) {
        bail!("it has the newer format {version}; upgrade ourdav");
    }
    let fits = |sum: String| short_hash(text.replacen(&sum, BLANK_CHECKSUM, 1).as_bytes()) == sum;
    ensure!(
        checksum.is_none_or(fits),
        "it does not match its checksum; if you have edited it, remove that line"
    );
    Ok(serde_json::from_value(content)?)
}

/// A function from a document's content, if it has any, to its new content.
pub(crate) type Change<'a> = &'a mut (dyn FnMut(Option<Vec<u8>>) -> anyhow::Result<Vec<u8>> + Send);

/// Where documents are kept. Other processes may change them at any time.
#[async_trait]
pub(crate) trait Documents: Send + Sync {
    async fn names(&self) -> anyhow::Result<Vec<String>>;
    /// Differs whenever the document does, and is cheap enough to ask for with every request.
    async fn revision(&self, name: &str) -> anyhow::Result<u128>;
    async fn read(&self, name: &str) -> anyhow::Result<Option<Vec<u8>>>;
    /// Changes a document durably, with no other change in between. `change` may be run again.
    async fn update(&self, name: &str, change: Change<'_>) -> anyhow::Result<()>;
}

/// Documents in memory, for a server without a state folder.
#[derive(Default)]
struct InMemory(Mutex<std::collections::HashMap<String, (u128, Vec<u8>)>>);

#[async_trait]
impl Documents for InMemory {
    async fn names(&self) -> anyhow::Result<Vec<String>> {
        Ok(self.0.lock().keys().cloned().collect())
    }

    async fn revision(&self, name: &str) -> anyhow::Result<u128> {
        Ok(self.0.lock().get(name).map_or(0, |(revision, _)| *revision))
    }

    async fn read(&self, name: &str) -> anyhow::Result<Option<Vec<u8>>> {
        Ok(self.0.lock().get(name).map(|(_, content)| content.clone()))
    }

    async fn update(&self, name: &str, change: Change<'_>) -> anyhow::Result<()> {
        let mut all = self.0.lock();
        let (revision, content) = all.get(name).cloned().unzip();
        all.insert(name.to_owned(), (revision.unwrap_or(0) + 1, change(content)?));
        Ok(())
    }
}

/// One document as a value, read again only when it has changed.
pub(crate) struct Document<T> {
    documents: Arc<dyn Documents>,
    name: &'static str,
    /// Its revision and value, and when it was last asked for and found so.
    known: Mutex<Option<(u128, Arc<T>, Instant)>>,
}

impl<T: Serialize + DeserializeOwned + Default + Send + Sync> Document<T> {
    pub fn new(documents: Arc<dyn Documents>, name: &'static str) -> Self {
        Self { documents, name, known: Mutex::new(None) }
    }

    fn parse(&self, bytes: Option<Vec<u8>>) -> anyhow::Result<T> {
        bytes
            .map_or_else(|| Ok(T::default()), |bytes| decode(&bytes))
            .with_context(|| format!("cannot read the stored {}", self.name))
    }

    /// What [`get`](Self::get) last gave, without asking the storage.
    pub fn last_known(&self) -> Option<Arc<T>> {
        self.known.lock().as_ref().map(|(_, value, _)| value.clone())
    }

    /// The value as it was at most `age` ago. While it cannot be read, this is the last known one.
    pub async fn recent(&self, age: Duration) -> Option<Arc<T>> {
        let known = self.known.lock().clone();
        match known {
            Some((_, value, asked)) if asked.elapsed() < age => Some(value),
            _ => Box::pin(self.get()).await.ok().or_else(|| self.last_known()),
        }
    }

    pub async fn get(&self) -> anyhow::Result<Arc<T>> {
        let asked = Instant::now();
        let revision = self.documents.revision(self.name).await?;
        if let Some((_, value, last)) = self.known.lock().as_mut().filter(|it| it.0 == revision) {
            *last = asked.max(*last);
            return Ok(value.clone());
        }
        let value = Arc::new(self.parse(self.documents.read(self.name).await?)?);
        *self.known.lock() = Some((revision, value.clone(), asked));
        Ok(value)
    }

    pub async fn update(
        &self,
        mut change: impl FnMut(&mut T) -> anyhow::Result<()> + Send,
    ) -> anyhow::Result<()> {
        let mut change = |bytes| {
            let mut value = self.parse(bytes)?;
            change(&mut value).map(|()| encode(&value))
        };
        self.documents.update(self.name, &mut change).await
    }
}
