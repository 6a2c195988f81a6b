//! Remembers the last view that was read, since a walk through it asks once for each entry.

use std::any::Any;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use vfs_core::{Result, VfsPath};

use crate::archive::Archive;

/// Other programs' changes can also bear on a view, and nothing tells of those.
const LIFE: Duration = Duration::from_secs(5);

/// A view's path, with the id and length of each journal that it was read from.
type Key = (VfsPath, Vec<(u64, u64)>);

struct Cached {
    key: Key,
    made: Instant,
    value: Arc<dyn Any + Send + Sync>,
}

/// A cache of one view. It holds no descriptor.
#[derive(Default)]
pub(super) struct Cache(Mutex<Option<Cached>>);

impl Cache {
    /// What `read` gives for the `view` of these `archives`, unless that is known.
    pub fn get<T: Any + Send + Sync>(
        &self,
        view: &VfsPath,
        archives: &[Archive],
        read: impl FnOnce() -> Result<T>,
    ) -> Result<Arc<T>> {
        let states = archives.iter().map(|it| it.journal().map(|it| (it.header.id, it.end)));
        let key = (view.clone(), states.collect::<Result<_, _>>()?);
        self.expire();
        let known = self.0.lock().as_ref().filter(|it| it.key == key).map(|it| it.value.clone());
        if let Some(Ok(value)) = known.map(Arc::downcast) {
            return Ok(value);
        }
        let value = Arc::new(read()?);
        *self.0.lock() = Some(Cached { key, made: Instant::now(), value: value.clone() });
        Ok(value)
    }

    /// Frees a view that is no longer used.
    pub fn expire(&self) {
        self.0.lock().take_if(|cached| cached.made.elapsed() > LIFE);
    }
}
