//! The checksums in one answer, and whether it waits for them.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use tokio::task::JoinSet;
use tokio::time::{Instant, timeout_at};
use vfs_core::{Entry, ErrorKind, Result, Vfs, VfsPath};

use super::hashing::Job;
use super::{Hashing, Sums};
use crate::dav::DavRequest;
use crate::state::{Derived, FactKey, FactKind};

/// An answer that waits sends something this often, so that neither client nor proxy gives up.
const LONGEST_SILENCE: Duration = Duration::from_secs(2);

/// What is known of one content's checksums.
enum Lookup {
    Known(Sums),
    Missing(Job),
    Failed,
}

/// The checksums of the files that one answer reports.
pub(in crate::dav) struct ListedSums {
    derived: Derived,
    hashing: Arc<Hashing>,
    fs: Arc<dyn Vfs>,
    pub waits: bool,
    /// Those of the page at hand.
    page: HashMap<FactKey, Lookup>,
    /// The one job that is being waited for. It ends with the answer.
    awaited: JoinSet<Result<Sums>>,
    silent_until: Instant,
}

impl ListedSums {
    pub fn new(request: &DavRequest) -> Self {
        Self {
            derived: request.dav.derived.clone(),
            hashing: request.dav.hashing.clone(),
            fs: request.fs.clone(),
            waits: request.awaits_checksums,
            page: HashMap::new(),
            awaited: JoinSet::new(),
            silent_until: Instant::now() + LONGEST_SILENCE,
        }
    }

    fn key(&self, path: &VfsPath, file: &Entry) -> FactKey {
        self.derived.key(FactKind::Checksums, &*self.fs, path, file, "")
    }

    /// Looks up a page of files, and has the missing ones hashed.
    pub async fn look_up(&mut self, files: Vec<(VfsPath, &Entry)>) {
        let keys: Vec<_> = files.iter().map(|(path, file)| self.key(path, file)).collect();
        let facts = self.derived.get_all(keys.clone()).await;
        self.page.clear();
        self.awaited = JoinSet::new();
        for (((path, file), key), fact) in files.into_iter().zip(keys).zip(facts) {
            let missing =
                || Lookup::Missing(self.hashing.enqueue(self.fs.clone(), path, file, key));
            self.page.insert(key, Sums::decode(fact).map_or_else(missing, Lookup::Known));
        }
    }

    /// The key of a file that is in the page now.
    async fn find(&mut self, path: &VfsPath, file: &Entry) -> FactKey {
        let key = self.key(path, file);
        if !self.page.contains_key(&key) {
            self.look_up(vec![(path.clone(), file)]).await;
        }
        key
    }

    /// Whether the file can be reported. If not, send something and ask again about the same file.
    pub async fn is_ready(&mut self, path: &VfsPath, file: &Entry) -> Result<bool> {
        if !self.waits {
            return Ok(true);
        }
        let key = self.find(path, file).await;
        let job = match self.page.get(&key) {
            Some(Lookup::Missing(job)) => job,
            Some(_) => return Ok(true),
            // A purge has just renewed the keys.
            None => return Ok(false),
        };
        if self.awaited.is_empty() {
            let (hashing, job) = (self.hashing.clone(), job.clone());
            self.awaited.spawn(async move { hashing.run(&job).await });
        }
        let Ok(Some(done)) = timeout_at(self.silent_until, self.awaited.join_next()).await else {
            self.silent_until = Instant::now() + LONGEST_SILENCE;
            return Ok(false);
        };
        let lookup = match done.map_err(std::io::Error::other)? {
            Ok(sums) => Lookup::Known(sums),
            // The client would take all files on storage that is away for unchanged.
            Err(error) if error.kind() == ErrorKind::Unavailable => return Err(error),
            Err(error) => {
                tracing::warn!(cause = ?error.to_string(), "a file is listed without checksums");
                Lookup::Failed
            }
        };
        self.page.insert(key, lookup);
        Ok(true)
    }

    /// A file's checksums, if they are known. It never waits for hashing.
    pub async fn of(&mut self, path: &VfsPath, file: &Entry) -> Option<Sums> {
        let key = self.find(path, file).await;
        match self.page.get(&key)? {
            Lookup::Known(sums) => Some(*sums),
            _ => None,
        }
    }
}
