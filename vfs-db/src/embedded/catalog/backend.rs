use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use parking_lot::RwLock;
use redb::{BackendError, StorageBackend};

use crate::ourdb::DiskFile;

/// redb's storage over a [`DiskFile`]. After one failure it refuses everything, so that a broken
/// instance cannot touch the file once another has opened it.
pub(crate) struct Backend {
    pub file: Arc<dyn DiskFile>,
    pub poison: Arc<Poison>,
}

/// A flag that, once set, makes a [`Backend`] refuse all I/O.
#[derive(Default)]
pub(crate) struct Poison {
    is_set: AtomicBool,
    /// Held shared by each I/O call, so that taking it exclusively waits for those under way.
    calls: RwLock<()>,
}

impl Poison {
    pub fn is_set(&self) -> bool {
        self.is_set.load(SeqCst)
    }

    pub fn set(&self) {
        self.is_set.store(true, SeqCst);
    }

    /// Returns once no call that began earlier can reach the file any more.
    pub fn set_and_wait(&self) {
        self.set();
        drop(self.calls.write());
    }
}

impl Backend {
    fn attempt<T>(
        &self,
        call: impl FnOnce(&dyn DiskFile) -> io::Result<T>,
    ) -> Result<T, BackendError> {
        let _under_way = self.poison.calls.read();
        if self.poison.is_set() {
            return Err(io::Error::new(
                io::ErrorKind::NotConnected,
                "the catalog is being reopened",
            )
            .into());
        }
        Ok(call(&*self.file).inspect_err(|_| self.poison.set())?)
    }
}

impl std::fmt::Debug for Backend {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Backend")
    }
}

impl StorageBackend for Backend {
    fn len(&self) -> Result<u64, BackendError> {
        self.attempt(|file| file.size())
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        self.attempt(|file| file.read_at(offset, out))
    }

    fn set_len(&self, len: u64) -> Result<(), BackendError> {
        self.attempt(|file| file.resize(len))
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        self.attempt(|file| file.sync())
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        self.attempt(|file| file.write_at(offset, data))
    }
}
