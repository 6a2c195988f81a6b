use std::fs::{self, File};
use std::io;
use std::io::ErrorKind::{QuotaExceeded, StorageFull};
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

/// One flat folder of files. All I/O of a store passes through here, so a test can inject faults.
pub trait Disk: Send + Sync + 'static {
    /// Opens a file that exists.
    fn open(&self, name: &str) -> io::Result<Arc<dyn DiskFile>>;
    /// Makes an empty file, in place of any with that name.
    fn create(&self, name: &str) -> io::Result<Arc<dyn DiskFile>>;
    /// Renames a file, in place of any with the new name.
    fn rename(&self, from: &str, to: &str) -> io::Result<()>;
    /// Removes a name. The file stays readable while it is open.
    fn remove(&self, name: &str) -> io::Result<()>;
    /// Every name.
    fn list(&self) -> io::Result<Vec<String>>;
    /// Makes the changes to names durable.
    fn sync(&self) -> io::Result<()>;
    /// The bytes available and the disk's size, if known.
    fn space(&self) -> io::Result<Option<(u64, u64)>>;
}

/// An open file on a [`Disk`].
pub trait DiskFile: Send + Sync + 'static {
    /// Its length in bytes.
    fn size(&self) -> io::Result<u64>;
    /// Fills `buffer`, or fails.
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()>;
    /// Like [`read_at`](Self::read_at), into a new buffer.
    fn read_new(&self, offset: u64, length: usize) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; length];
        self.read_at(offset, &mut bytes).map(|()| bytes)
    }
    /// Fills `buffer` only if that needs no waiting, and tells whether it did.
    fn read_cached(&self, _offset: u64, _buffer: &mut [u8]) -> bool {
        false
    }
    /// Writes all of `data`, or fails having perhaps written some.
    fn write_at(&self, offset: u64, data: &[u8]) -> io::Result<()>;
    /// Like [`write_at`](Self::write_at), with the data in several parts.
    fn write_parts_at(&self, offset: u64, parts: &[&[u8]]) -> io::Result<()> {
        self.write_at(offset, &parts.concat())
    }
    /// Cuts it, or extends it with zeros.
    fn resize(&self, size: u64) -> io::Result<()>;
    /// Makes its content and length durable.
    fn sync(&self) -> io::Result<()>;
    /// A hint to start writing it out, and to keep none of it in memory.
    fn write_behind(&self) {}
    /// A hint to set disk space aside for this many bytes.
    fn allocate(&self, _size: u64) {}
}

/// The empty file whose lock holds a folder. NFS shares a regular file's lock between hosts, but
/// keeps a directory's lock to one host.
pub(crate) const LOCK: &str = "lock";

/// A real folder, which one process at a time may hold.
pub struct FolderDisk {
    path: PathBuf,
    folder: File,
    _lock: Option<File>,
}

impl FolderDisk {
    /// Makes the folder if need be. Fails with [`io::ErrorKind::WouldBlock`] while it is held.
    pub fn open(path: impl Into<PathBuf>) -> io::Result<Self> {
        let path = std::path::absolute(path.into())?;
        let missing = path.ancestors().take_while(|folder| !folder.exists()).count();
        fs::create_dir_all(&path).map_err(naming(&path))?;
        // Root may make a store in a service's folder, which the service must be able to open.
        if let Some(existing) = path.ancestors().nth(missing)
            && rustix::process::geteuid().is_root()
        {
            let owner = existing.metadata()?;
            for made in path.ancestors().take(missing) {
                let _ = std::os::unix::fs::lchown(made, Some(owner.uid()), Some(owner.gid()));
            }
        }
        for parent in path.ancestors().skip(1).take(missing) {
            File::open(parent)?.sync_all()?;
        }
        let folder = File::open(&path).map_err(naming(&path))?;
        let lock = match create_file(&folder, &path.join(LOCK), false) {
            // A store from before this file must still open on a full disk, to delete from it.
            Err(error) if matches!(error.kind(), StorageFull | QuotaExceeded) => {
                tracing::warn!(%error, "{} is locked for this host only", path.display());
                None
            }
            lock => Some(lock?),
        };
        lock.iter().try_for_each(File::try_lock)?;
        // Earlier releases lock only the folder.
        folder.try_lock()?;
        // A restored store is told by its new lock, and rsync replaces only a file that differs.
        let _ = lock.as_ref().map(|lock| lock.set_modified(std::time::SystemTime::now()));
        Ok(Self { path, folder, _lock: lock })
    }
}

/// Adds the path to a refusal, which is of no use without one. Other errors may reach clients.
fn naming(path: &Path) -> impl FnOnce(io::Error) -> io::Error {
    move |error| match error.kind() {
        kind @ io::ErrorKind::PermissionDenied => {
            io::Error::new(kind, format!("{}: {error}", path.display()))
        }
        _ => error,
    }
}

fn create_file(folder: &File, path: &Path, truncate: bool) -> io::Result<File> {
    let mut options = File::options();
    options.read(true).write(true).create(true).truncate(truncate).mode(0o600);
    let file = options.open(path).map_err(naming(path))?;
    // Root may run a command on a service's store, which must still open afterwards.
    if rustix::process::geteuid().is_root() {
        let folder = rustix::fs::fstat(folder)?;
        let _ = std::os::unix::fs::fchown(&file, Some(folder.st_uid), Some(folder.st_gid));
    }
    Ok(file)
}

pub(crate) fn names_in(folder: &Path) -> io::Result<Vec<String>> {
    let members = folder.read_dir().map_err(naming(folder))?;
    members.map(|member| Ok(member?.file_name().to_string_lossy().into())).collect()
}

impl Disk for FolderDisk {
    fn open(&self, name: &str) -> io::Result<Arc<dyn DiskFile>> {
        let path = self.path.join(name);
        Ok(Arc::new(File::options().read(true).write(true).open(&path).map_err(naming(&path))?))
    }

    fn create(&self, name: &str) -> io::Result<Arc<dyn DiskFile>> {
        Ok(Arc::new(create_file(&self.folder, &self.path.join(name), true)?))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        fs::rename(self.path.join(from), self.path.join(to)).map_err(naming(&self.path))
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        fs::remove_file(self.path.join(name)).map_err(naming(&self.path))
    }

    fn list(&self) -> io::Result<Vec<String>> {
        names_in(&self.path)
    }

    fn sync(&self) -> io::Result<()> {
        self.folder.sync_all()
    }

    fn space(&self) -> io::Result<Option<(u64, u64)>> {
        let disk = rustix::fs::fstatvfs(&self.folder)?;
        let bytes = |blocks: u64| blocks.saturating_mul(disk.f_frsize);
        Ok((disk.f_blocks > 0).then(|| (bytes(disk.f_bavail), bytes(disk.f_blocks))))
    }
}

impl DiskFile for File {
    fn size(&self) -> io::Result<u64> {
        Ok(self.metadata()?.len())
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.read_exact_at(buffer, offset)
    }

    /// Spares filling the buffer with zeros first.
    fn read_new(&self, offset: u64, length: usize) -> io::Result<Vec<u8>> {
        // rustix asserts that there is room.
        let mut bytes = Vec::with_capacity(length.max(1));
        let count = rustix::io::retry_on_intr(|| {
            rustix::io::pread(self, rustix::buffer::spare_capacity(&mut bytes), offset)
        })?
        .min(length);
        bytes.resize(length, 0);
        self.read_exact_at(&mut bytes[count..], offset + count as u64).map(|()| bytes)
    }

    #[cfg(target_os = "linux")]
    fn read_cached(&self, offset: u64, buffer: &mut [u8]) -> bool {
        let (length, flags) = (buffer.len(), rustix::io::ReadWriteFlags::NOWAIT);
        rustix::io::preadv2(self, &mut [io::IoSliceMut::new(buffer)], offset, flags) == Ok(length)
    }

    fn write_at(&self, offset: u64, data: &[u8]) -> io::Result<()> {
        self.write_all_at(data, offset)
    }

    #[cfg(target_os = "linux")]
    fn write_parts_at(&self, mut offset: u64, parts: &[&[u8]]) -> io::Result<()> {
        let parts = parts.iter().filter(|part| !part.is_empty());
        let mut rest = &mut parts.map(|part| io::IoSlice::new(part)).collect::<Vec<_>>()[..];
        while !rest.is_empty() {
            let count = rustix::io::retry_on_intr(|| rustix::io::pwritev(self, rest, offset))?;
            if count == 0 {
                return Err(io::ErrorKind::WriteZero.into());
            }
            io::IoSlice::advance_slices(&mut rest, count);
            offset += count as u64;
        }
        Ok(())
    }

    fn resize(&self, size: u64) -> io::Result<()> {
        self.set_len(size)
    }

    fn sync(&self) -> io::Result<()> {
        self.sync_data()
    }

    #[cfg(target_os = "linux")]
    fn allocate(&self, size: u64) {
        let _ = rustix::fs::fallocate(self, rustix::fs::FallocateFlags::empty(), 0, size);
    }

    #[cfg(target_os = "linux")]
    fn write_behind(&self) {
        let _ = rustix::fs::fadvise(self, 0, None, rustix::fs::Advice::DontNeed);
    }
}

/// The content of a small file, if it exists.
pub(crate) fn read_whole(disk: &dyn Disk, name: &str) -> io::Result<Option<Vec<u8>>> {
    let file = match disk.open(name) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
        file => file?,
    };
    let mut content = vec![0; file.size()?.min(64 << 20) as usize];
    file.read_at(0, &mut content).map(|()| Some(content))
}

/// Replaces a small file durably, and all at once.
pub(crate) fn replace_whole(disk: &dyn Disk, name: &str, content: &[u8]) -> io::Result<()> {
    let draft = format!("{name}.new");
    let file = disk.create(&draft)?;
    file.write_at(0, content)?;
    file.sync()?;
    disk.rename(&draft, name)?;
    disk.sync()
}

/// Removes a file for good, if it exists.
pub(crate) fn remove_durably(disk: &dyn Disk, name: &str) -> io::Result<()> {
    match disk.remove(name) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        removed => removed.and_then(|()| disk.sync()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The system takes 1,024 at a time.
    #[test]
    fn any_number_of_parts_is_written_in_order() {
        let (file, mut random) = (tempfile::tempfile().unwrap(), fastrand::Rng::with_seed(1));
        let parts: Vec<_> = (0..3000).map(|_| vec![random.u8(..); random.usize(..9)]).collect();
        file.write_parts_at(5, &parts.iter().map(Vec::as_slice).collect::<Vec<_>>()).unwrap();
        file.write_parts_at(0, &[b"", b""]).unwrap();
        let whole = parts.concat();
        assert_eq!(file.size().unwrap(), 5 + whole.len() as u64);
        assert_eq!(file.read_new(5, whole.len()).unwrap(), whole);
        assert_eq!(file.read_new(5, 0).unwrap(), b"");
    }
}
