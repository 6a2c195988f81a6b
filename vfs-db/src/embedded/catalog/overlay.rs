use std::io;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::ourdb::DiskFile;

/// A copy-on-write view of a file, whose changes stay in memory. redb writes when it recovers, so
/// this is how a catalog is read on a disk that can no longer be written.
pub(crate) struct Overlay {
    file: Arc<dyn DiskFile>,
    stored_size: u64,
    size_and_writes: Mutex<(u64, Vec<Write>)>,
}

/// One write: its offset and its bytes.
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
