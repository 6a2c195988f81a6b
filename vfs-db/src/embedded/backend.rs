use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use parking_lot::{Mutex, RwLock};
use redb::{BackendError, StorageBackend};

use crate::ourdb::DiskFile;

/// redb's storage over a [`DiskFile`]. After one failure it refuses everything, so that a broken
/// instance cannot touch the file once another has opened it.
pub(super) struct Backend {
    pub file: Arc<dyn DiskFile>,
    pub fuse: Arc<Fuse>,
}

#[derive(Default)]
pub(super) struct Fuse {
    is_blown: AtomicBool,
    /// Shared by the calls under way.
    calls: RwLock<()>,
}

impl Fuse {
    pub fn is_blown(&self) -> bool {
        self.is_blown.load(SeqCst)
    }

    pub fn blow(&self) {
        self.is_blown.store(true, SeqCst);
    }

    /// Returns once no call that began earlier can reach the file any more.
    pub fn blow_and_wait(&self) {
        self.blow();
        drop(self.calls.write());
    }
}

impl Backend {
    fn attempt<T>(
        &self,
        call: impl FnOnce(&dyn DiskFile) -> io::Result<T>,
    ) -> Result<T, BackendError> {
        let _under_way = self.fuse.calls.read();
        if self.fuse.is_blown() {
            return Err(io::Error::new(
                io::ErrorKind::NotConnected,
                "the catalog is being reopened",
            )
            .into());
        }
        Ok(call(&*self.file).inspect_err(|_| self.fuse.blow())?)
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

/// A file whose changes stay in memory. redb writes when it recovers, so this is how a catalog is
/// read on a disk that can no longer be written.
pub(super) struct Overlay {
    file: Arc<dyn DiskFile>,
    stored_size: u64,
    size_and_writes: Mutex<(u64, Vec<Write>)>,
}

/// An offset and the bytes there.
type Write = (u64, Vec<u8>);

impl Overlay {
    pub fn new(file: Arc<dyn DiskFile>) -> io::Result<Self> {
        let stored_size = file.size()?;
        Ok(Self { file, stored_size, size_and_writes: Mutex::new((stored_size, Vec::new())) })
    }
}

impl DiskFile for Overlay {
    fn size(&self) -> io::Result<u64> {
        Ok(self.size_and_writes.lock().0)
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        let end = offset + buffer.len() as u64;
        let (stored, beyond) =
            buffer.split_at_mut(end.min(self.stored_size).saturating_sub(offset) as usize);
        beyond.fill(0);
        if !stored.is_empty() {
            self.file.read_at(offset, stored)?;
        }
        for (at, data) in &self.size_and_writes.lock().1 {
            let (from, to) = (offset.max(*at), end.min(at + data.len() as u64));
            if from < to {
                buffer[(from - offset) as usize..(to - offset) as usize]
                    .copy_from_slice(&data[(from - at) as usize..(to - at) as usize]);
            }
        }
        Ok(())
    }

    fn write_at(&self, offset: u64, data: &[u8]) -> io::Result<()> {
        self.size_and_writes.lock().1.push((offset, data.to_vec()));
        Ok(())
    }

    fn resize(&self, size: u64) -> io::Result<()> {
        self.size_and_writes.lock().0 = size;
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        Ok(())
    }
}
