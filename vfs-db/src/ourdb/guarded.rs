use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use super::{Disk, DiskFile};

/// A disk that remembers a failed sync. The kernel may have dropped the unwritten pages, and would
/// report the next sync as a success, so nothing written afterwards could be trusted.
#[derive(Clone)]
pub(crate) struct GuardedDisk {
    disk: Arc<dyn Disk>,
    has_failed: Arc<AtomicBool>,
}

/// A file of a [`GuardedDisk`], to which it reports a failed sync.
struct GuardedFile(Arc<dyn DiskFile>, GuardedDisk);

impl GuardedDisk {
    pub fn new(disk: Arc<dyn Disk>) -> Self {
        Self { disk, has_failed: Arc::default() }
    }

    pub fn check_writable(&self) -> io::Result<()> {
        match self.has_failed.load(SeqCst) {
            true => Err(io::Error::other(
                "a sync failed; writes are refused until the store is opened again",
            )),
            false => Ok(()),
        }
    }

    /// Refuses later writes if `result` is a failure.
    pub fn vital<T>(&self, result: io::Result<T>) -> io::Result<T> {
        result.inspect_err(|_| self.has_failed.store(true, SeqCst))
    }
}

impl Disk for GuardedDisk {
    fn open(&self, name: &str) -> io::Result<Arc<dyn DiskFile>> {
        Ok(Arc::new(GuardedFile(self.disk.open(name)?, self.clone())))
    }

    fn create(&self, name: &str) -> io::Result<Arc<dyn DiskFile>> {
        Ok(Arc::new(GuardedFile(self.disk.create(name)?, self.clone())))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        self.disk.rename(from, to)
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.disk.remove(name)
    }

    fn list(&self) -> io::Result<Vec<String>> {
        self.disk.list()
    }

    fn sync(&self) -> io::Result<()> {
        self.vital(self.disk.sync())
    }

    fn space(&self) -> io::Result<Option<(u64, u64)>> {
        self.disk.space()
    }
}

impl DiskFile for GuardedFile {
    fn size(&self) -> io::Result<u64> {
        self.0.size()
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.0.read_at(offset, buffer)
    }

    fn read_new(&self, offset: u64, length: usize) -> io::Result<Vec<u8>> {
        self.0.read_new(offset, length)
    }

    fn read_cached(&self, offset: u64, buffer: &mut [u8]) -> bool {
        self.0.read_cached(offset, buffer)
    }

    fn write_at(&self, offset: u64, data: &[u8]) -> io::Result<()> {
        self.0.write_at(offset, data)
    }

    fn write_parts_at(&self, offset: u64, parts: &[&[u8]]) -> io::Result<()> {
        self.0.write_parts_at(offset, parts)
    }

    fn resize(&self, size: u64) -> io::Result<()> {
        self.0.resize(size)
    }

    fn sync(&self) -> io::Result<()> {
        // Linux goes on showing the pages that it failed to write, and a restart would trust them.
        self.1.vital(self.0.sync()).inspect_err(|_| self.0.write_behind())
    }

    fn allocate(&self, size: u64) {
        self.0.allocate(size);
    }

    fn write_behind(&self) {
        self.0.write_behind();
    }
}
