//! redb writes a commit's pages in no order, and syncs them all at once. Every sync of the journal
//! would wait behind that, so a commit in the background goes out in order and in steps.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::ourdb::DiskFile;

const MOST_HELD_BYTES: u64 = 8 << 20;

/// Waits until the next step may begin, and gives its size in bytes.
type Pace = Arc<dyn Fn() -> u64 + Send + Sync>;

/// A file that can hold its writes back until its next sync.
pub(super) struct WriteBack {
    file: Arc<dyn DiskFile>,
    /// Some while writes are held back.
    pace: Mutex<Option<Pace>>,
    held: Mutex<Held>,
}

/// Writes by their offsets. None overlaps another.
#[derive(Default)]
struct Held {
    writes: BTreeMap<u64, Vec<u8>>,
    bytes: u64,
    /// One is lost, perhaps on a reader's thread, so no sync may succeed.
    has_failed: bool,
}

impl Held {
    fn overlaps(&self, offset: u64, length: usize) -> bool {
        let last = self.writes.range(..offset + length as u64).next_back();
        last.is_some_and(|(start, data)| start + data.len() as u64 > offset)
    }

    /// Writes the last one with its neighbours, up to about so many bytes, and counts them. From the
    /// end, because redb's header is of no use before the pages that it names.
    fn write_run(&mut self, file: &dyn DiskFile, most_bytes: u64) -> io::Result<u64> {
        if self.has_failed {
            return Err(io::Error::other("an earlier write failed"));
        }
        let Some((mut start, last)) = self.writes.pop_last() else { return Ok(0) };
        let (end, mut run) = (start + last.len() as u64, vec![last]);
        while end - start < most_bytes
            && let Some(before) = self.writes.last_entry()
            && before.key() + before.get().len() as u64 == start
        {
            start = *before.key();
            run.push(before.remove());
        }
        self.bytes -= end - start;
        let parts: Vec<_> = run.iter().rev().map(Vec::as_slice).collect();
        file.write_parts_at(start, &parts).inspect_err(|_| self.has_failed = true)?;
        Ok(end - start)
    }

    fn write_all(&mut self, file: &dyn DiskFile) -> io::Result<()> {
        while self.write_run(file, u64::MAX)? > 0 {}
        Ok(())
    }
}

impl WriteBack {
    pub fn new(file: Arc<dyn DiskFile>) -> Self {
        Self { file, pace: None.into(), held: Mutex::default() }
    }

    pub fn in_steps<T>(
        &self,
        pace: impl Fn() -> u64 + Send + Sync + 'static,
        commit: impl FnOnce() -> T,
    ) -> T {
        *self.pace.lock() = Some(Arc::new(pace));
        let outcome = commit();
        *self.pace.lock() = None;
        outcome
    }

    /// Tells whether it was the last. Readers get in between its runs.
    fn write_step(&self, mut bytes: u64) -> io::Result<bool> {
        loop {
            let mut held = self.held.lock();
            bytes = bytes.saturating_sub(held.write_run(&*self.file, bytes)?);
            if bytes == 0 || held.bytes == 0 {
                return Ok(held.bytes == 0);
            }
        }
    }

    fn write_out_if(&self, is_needed: impl FnOnce(&Held) -> bool) -> io::Result<()> {
        let mut held = self.held.lock();
        if is_needed(&held) { held.write_all(&*self.file) } else { Ok(()) }
    }
}

impl DiskFile for WriteBack {
    fn size(&self) -> io::Result<u64> {
        self.write_out_if(|_| true).and_then(|()| self.file.size())
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.write_out_if(|held| held.overlaps(offset, buffer.len()))?;
        match self.file.read_at(offset, buffer) {
            // A held write may lengthen the file.
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => {
                self.write_out_if(|_| true).and_then(|()| self.file.read_at(offset, buffer))
            }
            read => read,
        }
    }

    fn write_at(&self, offset: u64, data: &[u8]) -> io::Result<()> {
        let is_held_back = self.pace.lock().is_some();
        let mut held = self.held.lock();
        if held.overlaps(offset, data.len()) {
            held.write_all(&*self.file)?;
        }
        if !is_held_back || data.is_empty() || held.bytes + data.len() as u64 > MOST_HELD_BYTES {
            drop(held);
            return self.file.write_at(offset, data);
        }
        held.bytes += data.len() as u64;
        held.writes.insert(offset, data.to_vec());
        Ok(())
    }

    fn resize(&self, size: u64) -> io::Result<()> {
        self.write_out_if(|_| true).and_then(|()| self.file.resize(size))
    }

    fn sync(&self) -> io::Result<()> {
        let is_holding = self.held.lock().bytes > 0;
        let pace = self.pace.lock().clone().filter(|_| is_holding);
        loop {
            let is_last = self.write_step(pace.as_ref().map_or(u64::MAX, |pace| pace()))?;
            self.file.sync()?;
            if is_last {
                return Ok(());
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const PAGE: usize = 4096;

    /// Notes the first page and the length of each write, and a sync as none.
    #[derive(Default)]
    struct Noting(Mutex<Vec<Option<(usize, usize)>>>);

    impl DiskFile for Noting {
        fn size(&self) -> io::Result<u64> {
            Ok(0)
        }

        fn read_at(&self, _: u64, _: &mut [u8]) -> io::Result<()> {
            Ok(())
        }

        fn write_at(&self, offset: u64, data: &[u8]) -> io::Result<()> {
            self.0.lock().push(Some((offset as usize / PAGE, data.len() / PAGE)));
            Ok(())
        }

        fn resize(&self, _: u64) -> io::Result<()> {
            Ok(())
        }

        fn sync(&self) -> io::Result<()> {
            self.0.lock().push(None);
            Ok(())
        }
    }

    /// What reaches the file when these pages are written, one is read, and all are synced.
    fn calls(pages: impl IntoIterator<Item = usize>, step: u64) -> Vec<Option<(usize, usize)>> {
        let noting = Arc::<Noting>::default();
        let file = WriteBack::new(noting.clone());
        let commit = || {
            for page in pages {
                file.write_at((page * PAGE) as u64, &[7; PAGE])?;
            }
            file.read_at(5 * PAGE as u64, &mut [0; PAGE]).and_then(|()| file.sync())
        };
        file.in_steps(move || step, commit).unwrap();
        noting.0.lock().clone()
    }

    #[test]
    fn pages_go_out_in_steps_with_their_neighbours_and_the_header_last() {
        let steps = calls([3, 0, 9, 4, 7, 2, 6], 3 * PAGE as u64);
        assert_eq!(
            steps,
            [Some((9, 1)), Some((6, 2)), None, Some((2, 3)), None, Some((0, 1)), None]
        );
    }

    #[test]
    fn only_so_much_is_held() {
        let (most, first) = (MOST_HELD_BYTES as usize / PAGE, 6);
        let steps = calls(first..=first + most, u64::MAX);
        assert_eq!(steps, [Some((first + most, 1)), Some((first, most)), None]);
    }

    #[test]
    fn a_write_that_failed_for_a_reader_fails_the_sync() {
        let named = tempfile::NamedTempFile::new().unwrap();
        let file = WriteBack::new(Arc::new(std::fs::File::open(named.path()).unwrap()));
        let commit = || [file.write_at(0, b"x"), file.read_at(0, &mut [0]), file.sync()];
        assert_eq!(file.in_steps(|| 1, commit).map(|call| call.is_ok()), [true, false, false]);
    }

    #[test]
    fn it_reads_like_a_plain_file_and_is_one_after_a_sync() {
        for seed in 0..100 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let beneath = Arc::new(tempfile::tempfile().unwrap());
            let (file, mut model) = (WriteBack::new(beneath.clone()), Vec::new());
            let whole =
                |file: &dyn DiskFile| file.read_new(0, file.size().unwrap() as usize).unwrap();
            let mut act = |number: u8| {
                let (start, length) = (rng.usize(..60), rng.usize(1..9));
                match rng.u8(..20) {
                    0 => {
                        model.resize(start, 0);
                        file.resize(start as u64).unwrap();
                    }
                    1 => {
                        file.sync().unwrap();
                        assert_eq!(whole(&*beneath), model, "seed {seed}");
                    }
                    2 => assert_eq!(whole(&file), model, "seed {seed}"),
                    3..8 if start + length <= model.len() => {
                        let read = file.read_new(start as u64, length).unwrap();
                        assert_eq!(read, model[start..][..length], "seed {seed}");
                    }
                    _ => {
                        model.resize(model.len().max(start + length), 0);
                        let data = &mut model[start..][..length];
                        data.iter_mut().zip(number..).for_each(|(byte, value)| *byte = value);
                        file.write_at(start as u64, data).unwrap();
                    }
                }
            };
            file.in_steps(|| 10, || (1..40).for_each(&mut act));
            (40..50).for_each(act);
        }
    }
}
